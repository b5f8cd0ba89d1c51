"""Sort the rows under a header into records, furniture to skip, and damage to refuse."""

from dataclasses import replace

import numpy as np

from ..messages import TableError, counted, option
from ..numerals import is_missing, is_rule, looks_numeric
from ..splitting.grid import Grid
from ..vocabulary import is_sample_header, is_summary_label


def align_row_names(table: Grid, notes: list[str]) -> tuple[Grid, int]:
    """Move the header right by one if it lacks a cell for the row names, as R's write.table leaves it.

    Returns the table, and the number of columns by which its header, row 0, was moved.
    """
    lengths = table.present.sum(axis=1)
    if len(table) < 2 or (lengths[1:] != lengths[0] + 1).any() or not table.filled[1:, lengths[0]].any():
        return table, 0
    names = table.cells[1:, 0]
    if len(set(names)) < len(names) or any(looks_numeric(name) and not name.isdecimal() for name in names):
        return table, 0
    if is_sample_header(table.cells[0, 0]) and all(map(looks_numeric, table.cells[1:, 1])):
        return table, 0
    cells = table.cells.copy()
    cells[0] = np.roll(cells[0], 1)
    present = table.present.copy()
    present[0] = present[1]
    notes.append(f"The header of {table.source} is one cell short, so the first column holds row names.")
    return replace(table, cells=cells, present=present), 1


def spectrum_rows(table: Grid, channels: np.ndarray, notes: list[str]) -> Grid:
    """Give the rows under the header, row 0, that hold spectra."""
    end = len(table)
    while end > 1 and _is_footer(table, end - 1, channels):
        end -= 1
    skipped = [row for row in range(1, end) if _is_furniture(table, row, channels)]
    kept = sorted(set(range(1, end)) - set(skipped))
    if not kept:
        raise TableError(f"{table.source} has a header but no spectra under it.")
    check_lengths(table, kept, int(channels[-1]), notes)
    table.note_skipped(skipped, "with no spectrum", notes)
    table.note_skipped(range(end, len(table)), "below the last spectrum", notes)
    return table.rows(kept)


def check_lengths(table: Grid, rows: list[int], last_needed: int, notes: list[str]) -> None:
    """Refuse rows that run past the header, row 0, or that stop before column `last_needed`."""
    too_long = (table.filled & ~table.present[0]).any(axis=1)
    cut_short = ~table.present[:, last_needed]
    lacks_cells = (table.filled[0] & ~table.present).any(axis=1)
    uneven = too_long | cut_short | lacks_cells
    short = []
    for row in np.array(rows, dtype=int)[uneven[rows]]:
        if too_long[row]:
            raise _ragged(table, row, "more", "Quote cells that contain the delimiter")
        if cut_short[row]:
            raise _ragged(table, row, "fewer", "The row or the file may be cut short: complete or remove it")
        if table.delimiter == " ":  # spaces cannot show which cell is the empty one
            raise _ragged(table, row, "fewer", "Write NA for missing values")
        short.append(row)
    if short:
        notes.append(
            f"In {counted(len(short), 'row')} of {table.source}, starting with {table.row_name(short[0])}, "
            "the last cells are absent and were taken as empty."
        )


def _is_furniture(table: Grid, row: int, channels: np.ndarray) -> bool:
    """Recognise remarks, a line of units or dashes, a repeated header and samples that were never scanned."""
    cells = table.cells[row]
    if np.array_equal(cells, table.cells[0]):
        return True
    if any(looks_numeric(cells[column]) for column in channels):
        return False
    if is_rule(cells[[0, *channels]]) and not any(map(looks_numeric, cells)):
        return True
    if cells[0].startswith("#") and not is_missing(cells[0]):
        return True
    if not table.filled[row, channels].any():
        return bool(table.present[row, channels[-1]] or table.filled[row].sum() == 1)
    labels = set(cells[channels]) - {""}
    if table.filled[row].sum() == 1 and cells[0]:
        return not is_missing(cells[0])
    return row == 1 and len(labels) == 1 and not is_missing(labels.pop())


def _is_footer(table: Grid, row: int, channels: np.ndarray) -> bool:
    """Recognise a summary such as "Mean", or a closing remark, at the bottom of the table."""
    cells = table.cells[row]
    label = cells[table.filled[row].argmax()]
    if is_summary_label(label) and row > 2:
        return True
    spectrum = cells[channels]
    if not any(map(looks_numeric, spectrum)):
        return not (table.present[row, channels[-1]] and all(spectrum))
    # "Samples: 86" may put its number under a channel, just as a row that was cut short does.
    sparse = table.filled[row, channels].mean() < 0.5
    set_apart = table.row_numbers[row] > table.row_numbers[row - 1] + 1 or label.endswith(":")
    return bool(sparse and set_apart and not looks_numeric(label))


def _ragged(table: Grid, row: int, comparison: str, remedy: str) -> TableError:
    return TableError(
        f"{table.source}, {table.row_name(row)} has {comparison} cells than the header "
        f"({table.present[row].sum()} against {table.present[0].sum()}). {remedy}. "
        f"If {table.delimiter!r} is not the delimiter, name it, such as {option('delimiter', ';')}."
    )
