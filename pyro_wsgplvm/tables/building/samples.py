"""Find the column that names the samples."""

from collections import Counter
from dataclasses import dataclass

from ..messages import counted, listed, option
from ..numerals import looks_numeric, unwrapped
from ..vocabulary import is_index_header, is_sample_header, letters, sample_header_rank
from .columns import Column, find_name

NAMING_REMEDY = option("sample_column", "NAME")


@dataclass(frozen=True)
class Samples:
    """The names of the spectra.

    Attributes:
        names: One for each spectrum. They may repeat.
        column: Where they came from; None if they only count the rows.
        files: For each spectrum, the name of its file if the sample is called after that, else its own name.
            None if no sample is called after a file.
    """

    names: list[str]
    column: Column | None
    files: list[str] | None = None


def numbered_samples(count: int) -> Samples:
    """Stand in for names that the file does not give."""
    return Samples([str(number + 1) for number in range(count)], None)


def samples_from(column: Column, notes: list[str]) -> Samples:
    """Take a column's cells as the names, noting those that are blank or repeated."""
    cells = column.cells
    names = [str(unwrapped(cell)) or column.table.row_name(row) for row, cell in enumerate(cells)]
    if unnamed := [name for name, cell in zip(names, cells, strict=True) if not cell]:
        notes.append(f"Samples with no name are called after their place in the file: {listed(unnamed)}.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        notes.append(f"Kept every spectrum of {counted(len(repeated), 'repeated name')}: {listed(repeated)}.")
    return Samples(names, column)


def name_samples(
    columns: list[Column], headers: list[str], count: int, wanted: str | None, source: str, notes: list[str]
) -> tuple[Samples, list[Column]]:
    """Name the samples, and give the columns that are left over. `headers` are as in the file."""
    if _starts_with_coordinates(columns, headers):
        headers = ["position X", *headers[1:]]  # or it would pass for R's row labels
    counters = [i for i in range(len(columns))[:2] if counts_rows(headers[i], columns[i].cells)]
    if wanted is not None:
        chosen: int | None = find_name(wanted, [column.name for column in columns], source)
    else:
        chosen = _choose(columns, headers, counters, notes)
    others = [column for index, column in enumerate(columns) if index != chosen and index not in counters]
    if chosen is None or not any(columns[chosen].cells):
        notes.append(
            f"No column of {source} names the samples, so they are numbered; {NAMING_REMEDY} picks one."
        )
        others = [column for column in others if any(column.cells) or not is_sample_header(column.name)]
        if counters:
            return Samples([str(cell) for cell in columns[counters[0]].cells], None), others
        return numbered_samples(count), others
    for index in set(counters) - {chosen}:
        notes.append(f"Skipped {columns[index].place}, which only counts the rows.")
    return samples_from(columns[chosen], notes), others


def counts_rows(header: str, cells: list[str]) -> bool:
    """Recognise the row numbers that R and pandas add."""
    return is_index_header(header) and any(
        cells == [str(number) for number in range(start, start + len(cells))] for start in (0, 1)
    )


def _starts_with_coordinates(columns: list[Column], headers: list[str]) -> bool:
    """Recognise the X and Y of a map. R also calls its row numbers X, and Y may be a reference value."""
    if [letters(header) for header in headers[:2]] != ["x", "y"]:
        return False
    across, down = columns[0].cells, columns[1].cells
    could_number_rows = all(map(str.isdecimal, across)) and len(set(across)) == len(across)
    return all(map(looks_numeric, across + down)) and (not could_number_rows or len(set(down)) == 1)


def _choose(columns: list[Column], headers: list[str], counters: list[int], notes: list[str]) -> int | None:
    """Pick the column whose header says that it names the samples, or else the first that could."""
    usable = [index for index, column in enumerate(columns) if index not in counters and any(column.cells)]
    ranked = sorted(
        (rank, index) for index in usable if (rank := sample_header_rank(headers[index])) is not None
    )
    if len(ranked) == 1:
        return ranked[0][1]
    guesses = [index for _, index in ranked] or [i for i in usable if _could_name(headers[i], columns[i], i)]
    if not guesses:
        return None
    notes.append(
        f"The sample names were taken from {columns[guesses[0]].name!r}; {NAMING_REMEDY} picks another."
    )
    return guesses[0]


def _could_name(header: str, column: Column, index: int) -> bool:
    """Names are row labels, or else all different and either mostly text or codes such as 007."""
    cells = column.cells
    if index == 0 and is_index_header(header):
        return True
    distinct = all(cells) and len(set(cells)) == len(cells)
    padded = all(map(str.isdecimal, cells)) and any(len(cell) > 1 and cell[0] == "0" for cell in cells)
    return distinct and (padded or sum(map(looks_numeric, cells)) <= len(cells) / 2)
