"""Find the header, the sample names and the records of a table of reference values."""

from dataclasses import dataclass

import numpy as np

from .grid import Grid
from .messages import TableError, listed, option
from .numerals import looks_numeric, unwrapped
from .records import align_row_names, check_lengths
from .samples import Samples, counts_rows
from .vocabulary import folded, is_sample_header

KEY_REMEDY = f"Name the column of sample names with {option('reference_column', 'NAME')}."


@dataclass(frozen=True)
class ReferenceTable:
    headers: list[str]
    body: Grid
    key: int  # the column of sample names


def loose_name(name: str) -> str:
    """Undo what typing and spreadsheets do to a name: letter case, spacing, lost leading zeros."""
    text = folded(unwrapped(name))
    return text.lstrip("0") or "0" if text.isdecimal() else text


def find_reference_table(
    grid: Grid, samples: Samples, wanted: str | None, notes: list[str]
) -> ReferenceTable:
    names = set(map(loose_name, samples.names))
    matches = np.array([[loose_name(cell) in names for cell in row] for row in grid.cells])
    if not matches.any():
        raise TableError(
            f"None of the sample names ({listed(dict.fromkeys(samples.names), 3)}) occurs in {grid.source}. "
            "Check that it has a record for each sample, with a column of their names. "
            f"If those are not the names, choose others with {option('sample_column', 'NAME')}."
        )
    if _names_run_across(grid, matches):
        notes.append(f"Each column of {grid.source} was read as a sample.")
        grid = grid.rows(range(matches.sum(axis=1).argmax(), len(grid))).without_empty_columns().transpose()
        matches = np.array([[loose_name(cell) in names for cell in row] for row in grid.cells])
    header = _header_row(grid, matches, wanted)
    grid.note_skipped(range(header), "above the header", notes)
    table, _ = align_row_names(grid.rows(range(header, len(grid))), notes)
    key = _key_column(table, matches[header + 1 :], samples, wanted)
    if not table.transposed:
        check_lengths(table, (np.flatnonzero(matches[header + 1 :, key]) + 1).tolist(), key, notes)
    return ReferenceTable(table.cells[0].tolist(), table.rows(range(1, len(table))), key)


def _names_run_across(grid: Grid, matches: np.ndarray) -> bool:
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
    titled = [
        any(is_sample_header(c) or (wanted and folded(c) == folded(wanted)) for c in row) for row in texts
    ]
    # R leaves the corner empty, so a header may have one word fewer than a record of text.
    wide = [row for row in above if grid.filled[row].sum() >= grid.filled[first_record].sum() - 1] or above
    return max(wide, key=lambda row: (titled[row] and words[row] > 1, words[row], grid.filled[row, 1:].any()))


def _key_column(table: Grid, matches: np.ndarray, samples: Samples, wanted: str | None) -> int:
    headers = [folded(header) for header in table.cells[0]]
    if wanted is not None:
        if folded(wanted) not in headers:
            raise TableError(f"{table.source} has no column {wanted!r}. It has {listed(table.cells[0], 40)}.")
        return headers.index(folded(wanted))
    hits = matches.sum(axis=0)
    own_header = folded(samples.column.name) if samples.column else None
    candidates = [c for c in np.flatnonzero(hits) if not counts_rows(headers[c], table.cells[1:, c].tolist())]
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
