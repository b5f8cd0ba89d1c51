"""From text to cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import Any

from ..messages import TableError
from ..numerals import is_missing, looks_numeric
from .grid import Grid, check_cell_count

# A line costs about 200 bytes beyond its cells, so this many take 2 GB.
MAX_LINES = 10_000_000
# In a tie the first wins: a comma is the likeliest to stand inside a cell.
DELIMITERS = ("\t", ";", "|", ",")
EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
# The delimiter is judged on the starts of lines from all over the file, so that a preamble counts for little.
SAMPLED_LINES = 40
SAMPLED_CHARACTERS = 2000
# A header stands within this many lines of the top. The longest preambles have about a hundred.
LINES_SEARCHED = 300
# Ways to split a header whose names hold blanks: at wide gaps, or at every blank that no unit follows.
HEADER_GAPS = (re.compile(r"\s{2,}|\t"), re.compile(r"\s+(?![\s(\[%])"))


def split_text(source: str, text: str, delimiter: str | None) -> Grid:
    """Split lines into cells, finding the delimiter if it is None. " " stands for any run of blanks."""
    if not re.search(r"[^\s,;]", text):
        raise TableError(f"{source} is empty.")
    if text.count("\n") > MAX_LINES:
        raise TableError(f"{source} has more than {MAX_LINES:,} lines, the limit. Split it into parts.")
    lines = text.split("\n")
    if hint := EXCEL_HINT.fullmatch(lines[0]):
        delimiter = delimiter or hint[1]
        lines[0] = ""
    delimiter = delimiter or _detect_delimiter(lines)
    cell_count = sum(len(line.split()) for line in lines) if delimiter == " " else text.count(delimiter)
    check_cell_count(source, cell_count)
    _uncomment_header(lines, delimiter)
    if delimiter == " ":
        _quote_spaced_header(lines)
    return Grid.from_rows(source, list(split_lines(source, lines, delimiter)), delimiter)


def is_one_column(text: str) -> bool:
    """Recognise one name over a list of values, whose commas and blanks are then no delimiters."""
    header, _, rest = text.strip().partition("\n")
    if any(delimiter in header for delimiter in DELIMITERS):
        return False
    cells = [line.strip().strip('"') for line in rest.split("\n", SAMPLED_LINES)[:SAMPLED_LINES]]
    if all(looks_numeric(cell) or is_missing(cell) for cell in cells):
        return True
    return len(header.split()) == 1 and not any(delimiter in rest for delimiter in DELIMITERS)


def _uncomment_header(lines: list[str], delimiter: str) -> None:
    """Free a header that was written as the last comment above the data."""
    used = [index for index, line in enumerate(lines[:LINES_SEARCHED]) if line.strip()]
    for above, below in zip(used, used[1:], strict=False):
        if not lines[above].startswith("#") or lines[below].startswith("#"):
            continue
        separator = None if delimiter == " " else delimiter
        record = lines[below].rstrip().rstrip(delimiter).split(separator)
        names = [name.strip() for name in lines[above].split(separator) if name.strip()]
        if not record or not looks_numeric(record[-1].strip()):
            return
        if len(names) == len(record) > 1 and all(name.startswith("#") for name in names):
            # Renishaw marks every name, and puts two tabs between them.
            lines[above] = delimiter.join(name[1:] for name in names)
        elif above == below - 1 and _is_commented_header(lines[: above + 1], lines[below], separator):
            lines[above] = lines[above][2:]
        return


def _is_commented_header(top: list[str], record: str, separator: str | None) -> bool:
    """Recognise the way of NumPy and gnuplot: comments from the top, the last with a name for each cell."""
    if not top[-1].startswith("# ") or not all(line.startswith("#") or not line.strip() for line in top):
        return False
    return len(top[-1][2:].split(separator)) == len(record.split(separator))


def _quote_spaced_header(lines: list[str]) -> None:
    """Keep a name such as "Wavelength (nm)" in one cell, where blanks are also the delimiter."""
    used = [index for index, line in enumerate(lines[:LINES_SEARCHED]) if line.strip()]
    for above, below in zip(used, used[1:], strict=False):
        record = lines[below].split()
        if len(record) < 2 or not all(map(looks_numeric, record[:5])):
            continue
        header = lines[above].strip()
        if len(header.split()) > len(record) and '"' not in header:
            for gap in HEADER_GAPS:
                names = gap.split(header)
                if len(names) == len(record):
                    lines[above] = " ".join(f'"{name}"' for name in names)
                    break
        return


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def split_lines(source: str, lines: list[str], delimiter: str) -> Iterator[list[str]]:
    """Yield each row's stripped cells. A quoted cell may span lines, unless it swallows whole records."""
    reader = _reader(lines, delimiter)
    lines_read = 0
    try:
        for row in reader:
            if reader.line_num > lines_read + 1 and _swallows_rows(row, delimiter):
                raise csv.Error
            lines_read = reader.line_num
            yield list(map(str.strip, row))
    except csv.Error:
        raise TableError(
            f"{source}, row {lines_read + 1}: a quotation mark is never closed, or a cell is far too long."
        ) from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Tell a stray quotation mark from a remark of several lines."""
    continued = (line.split(delimiter) for cell in row for line in cell.split("\n")[1:])
    return any(len(cells) >= len(row) and any(map(looks_numeric, cells[1:])) for cells in continued)


def _detect_delimiter(lines: list[str]) -> str:
    """Choose the delimiter that uncovers the most numbers."""
    used = [line for line in lines if line.strip()]
    sample = [line[:SAMPLED_CHARACTERS] for line in used[:: max(1, len(used) // SAMPLED_LINES)]]
    merits = {delimiter: _merit(sample, delimiter) for delimiter in DELIMITERS}
    best = max(DELIMITERS, key=merits.__getitem__)
    numbers, lines_split = merits[best]
    if best != "," and lines_split > len(sample) / 2:
        return best
    spaced_numbers, _ = _merit(sample, " ")
    # Spaces also occur inside names, so they only win where the other has little to show.
    if lines_split <= len(sample) / 2 and spaced_numbers > 2 * numbers:
        return " "
    if best == "," and spaced_numbers > numbers and _commas_are_decimal(sample):
        return " "
    return best if lines_split else " "


def _merit(sample: list[str], delimiter: str) -> tuple[int, int]:
    """Give a score for the numbers that a delimiter uncovers, and the count of lines that it splits."""
    rows = [next(_reader([line], delimiter)) for line in sample if delimiter == " " or delimiter in line]
    split = [row for row in rows if len(row) > 1]
    numbers = sum(looks_numeric(cell.strip()) for row in split for cell in row)
    # Cutting at decimal commas, or at spaces inside cells, also yields numbers, so those count for less.
    weight = 1 if delimiter in ", " else 3
    return weight * numbers, len(split)


def _commas_are_decimal(sample: list[str]) -> bool:
    """Whether most blank-separated words with a comma are single numbers, as in 850,5 0,51 but not 850, 7."""
    words = [word for line in sample for word in line.split() if "," in word]
    numbers = [word for word in words if looks_numeric(word) and not word.endswith(",")]
    return len(numbers) > len(words) / 2
