"""Find the header, the sample names and the records of a table of reference values."""

from dataclasses import dataclass

import numpy as np

from ..layout.records import align_row_names, check_lengths
from ..messages import TableError, listed, option
from ..numerals import looks_numeric, unwrapped
from ..splitting.grid import Grid
from ..vocabulary import folded, is_sample_header
from .samples import Samples, counts_rows

KEY_REMEDY = f"Name the column of sample names with {option('reference_column', 'NAME')}."

ORDER_REMEDY = f"If both list the samples in the same order, give {option('join_by_order', True)}."


@dataclass(frozen=True)
class ReferenceTable:
    """A table with a record for each sample.

    Attributes:
        headers: The text above each column of `body`.
        body: A row for each record.
        key: The column of sample names.
        names: What to look up in that column for each spectrum: its sample's name, or its file's.
    """

    headers: list[str]
    body: Grid
    key: int
    names: list[str]


def loose_name(name: str) -> str:
    """Undo what typing and spreadsheets do to a name: letter case, spacing, lost leading zeros."""
    text = folded(unwrapped(name))
    return text.lstrip("0") or "0" if text.isdecimal() else text


def find_reference_table(
    grid: Grid, samples: Samples, wanted: str | None, notes: list[str]
) -> ReferenceTable:
    """Find the records by where the samples' names occur. `wanted` is the header over them, if given."""
    names = _names_in_use(grid, samples)
    matches = _matches(grid, names)
    if not matches.any():
        raise TableError(
            f"None of the sample names ({listed(dict.fromkeys(samples.names), 3)}) occurs in {grid.source}. "
            "Check that it has a record for each sample, with a column of their names. "
            f"If those are not the names, choose others with {option('sample_column', 'NAME')}. "
            f"{ORDER_REMEDY}"
        )
    if _names_run_across(grid, matches):
        notes.append(f"Each column of {grid.source} was read as a sample.")
        grid = grid.rows(range(matches.sum(axis=1).argmax(), len(grid))).without_empty_columns().transpose()
        matches = _matches(grid, names)
    header = _header_row(grid, matches, wanted)
    grid.note_skipped(range(header), "above the header", notes)
    table, _ = align_row_names(grid.rows(range(header, len(grid))), notes)
    key = _key_column(table, matches[header + 1 :], samples, wanted)
    if not table.transposed:
        check_lengths(table, (np.flatnonzero(matches[header + 1 :, key]) + 1).tolist(), key, notes)
    return ReferenceTable(table.cells[0].tolist(), table.rows(range(1, len(table))), key, names)


def _names_in_use(grid: Grid, samples: Samples) -> list[str]:
    """A sheet may list the files with their endings, or the samples without."""
    if samples.files is None:
        return samples.names
    recorded = set(map(loose_name, grid.cells.flat))
    by_name = sum(loose_name(name) in recorded for name in samples.names)
    by_file = sum(loose_name(name) in recorded for name in samples.files)
    return samples.files if by_file >= max(by_name, 1) else samples.names


def _matches(grid: Grid, names: list[str]) -> np.ndarray:
    """Mark the cells that hold one of the names. The shape is that of the grid."""
    loose_names = set(map(loose_name, names))
    return np.array([[loose_name(cell) in loose_names for cell in row] for row in grid.cells])


def _names_run_across(grid: Grid, matches: np.ndarray) -> bool:
    """Whether the names stand along the top, with a column for each sample."""
    row = matches.sum(axis=1).argmax()
    is_top = grid.filled[:row].sum(axis=1).max(initial=0) < grid.filled[row].sum() - 1
    return bool(is_top and matches[row].sum() > matches.sum(axis=0).max())


def _header_row(grid: Grid, matches: np.ndarray, wanted: str | None) -> int:
    """Choose among the rows above the first sample: one that says it is the header, else the widest."""
    first_record = int(matches[:, matches.sum(axis=0).argmax()].argmax())
    above = [row for row in range(first_record) if grid.filled[row].any()]
    if not above:
        raise TableError(f"{grid.source} needs a header above its first sample, to name the columns.")
    texts = grid.cells[above]
    words = [sum(bool(cell) and not looks_numeric(cell) for cell in row) for row in texts]
    titled = [any(_heads_names(cell, wanted) for cell in row) for row in texts]
    # R leaves the corner empty, so a header may have one word fewer than a record of text.
    wide = [row for row in above if grid.filled[row].sum() >= grid.filled[first_record].sum() - 1] or above
    return max(wide, key=lambda row: (titled[row] and words[row] > 1, words[row], grid.filled[row, 1:].any()))


def _heads_names(cell: str, wanted: str | None) -> bool:
    return is_sample_header(cell) or (wanted is not None and folded(cell) == folded(wanted))


def _key_column(table: Grid, matches: np.ndarray, samples: Samples, wanted: str | None) -> int:
    """Choose the column to join on, or refuse if several different ones are as likely."""
    headers = [folded(header) for header in table.cells[0]]
    if wanted is not None:
        if folded(wanted) not in headers:
            raise TableError(f"{table.source} has no column {wanted!r}. It has {listed(table.cells[0], 40)}.")
        return headers.index(folded(wanted))
    hits = matches.sum(axis=0)
    own_header = folded(samples.column.name) if samples.column else None
    candidates = [
        column
        for column in np.flatnonzero(hits)
        if not counts_rows(headers[column], table.cells[1:, column].tolist())
    ]
    # Whole numbers match by chance, so numeric names need a header, or the first place, to vouch for them.
    numeric = all(map(looks_numeric, samples.names))
    for chosen in (
        [column for column in candidates if headers[column] == own_header],
        [column for column in candidates if not numeric and hits[column] == hits.max()],
        [column for column in candidates if is_sample_header(headers[column])],
        [column for column in candidates if column == 0 and not any(map(is_sample_header, headers))],
    ):
        if len({tuple(table.cells[1:, column]) for column in chosen}) == 1:
            return int(chosen[0])
        if chosen:
            break
    raise TableError(
        f"Cannot tell which of {listed(table.cells[0], 20)} in {table.source} to join on. {KEY_REMEDY}"
    )
