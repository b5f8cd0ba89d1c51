"""From blocks of cells to floats: find the decimal mark, then convert or point at the bad cell."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from ..messages import TableError, option, quoted
from ..numerals import OTHER_MARK, Notation, StoredNumber, looks_numeric, possible_marks
from ..splitting.grid import Grid

# The notation is judged on this many cells with a point or a comma, from the top.
SAMPLED_CELLS = 3000
# Where only one of the marks occurs, so few cells tell as much.
CELLS_FOR_ONE_MARK = 50
# The decimal mark that goes with each delimiter, for numbers such as 1,234 that do not give it away.
USUAL_MARK = {",": ".", "\t": ".", " ": ".", "|": ".", ";": ","}


def evident_notation(cells: np.ndarray) -> Notation | None:
    """Give the notation of most of the cells that can be read in only one way. None if there are none."""
    marked = list(islice(_marked_cells(cells), SAMPLED_CELLS))
    text = "".join(marked)
    has_both_marks = "." in text and "," in text
    telling = ((marks, cell) for cell in marked if len(marks := possible_marks(cell)) == 1)
    evidence = list(islice(telling, SAMPLED_CELLS if has_both_marks else CELLS_FOR_ONE_MARK))
    if not evidence:
        return None
    [(decimal, _)] = Counter(mark for mark, _ in evidence).most_common(1)
    grouped = any(mark == decimal and OTHER_MARK[mark] in cell for mark, cell in evidence)
    return Notation(decimal, grouped)


def block_notation(block: Grid, hint: Notation | None, notes: list[str]) -> Notation:
    """Find the notation of a block from its own cells, else from `hint`, else from the delimiter."""
    notation = evident_notation(block.cells) or hint
    if notation:
        return notation
    doubtful = next(filter(looks_numeric, _marked_cells(block.cells)), None)
    if doubtful is None:
        return Notation()
    mark = "," if "," in doubtful else "."
    remedy = (
        f"{option('decimal', mark)} reads a fraction, {option('decimal', OTHER_MARK[mark])} reads thousands."
    )
    if USUAL_MARK.get(block.delimiter or "\t") != mark:
        row, column = np.argwhere(block.cells == doubtful)[0]
        raise TableError(f"{block.place(row, column)}: {quoted(doubtful)} can be read in two ways. {remedy}")
    if block.delimiter != ",":
        notes.append(f"Numbers such as {quoted(doubtful)} were read as fractions: {remedy}")
    return Notation(mark)


def to_floats(block: Grid, headers: Sequence[str], notation: Notation) -> np.ndarray:
    """Convert every cell, NaN where missing. `headers` name the columns in the error for a bad cell."""
    values = np.empty(block.cells.shape)
    for row, cells in enumerate(block.cells):
        values[row] = _plain_floats(cells.tolist(), notation.decimal)
        for column in np.flatnonzero(~np.isfinite(values[row])).tolist():
            value = notation.parse(cells[column])
            if value is None:
                raise _bad_cell(block.place(row, column), cells[column], headers[column], notation)
            values[row, column] = value
    return values


def _marked_cells(cells: np.ndarray) -> Iterator[str]:
    """Give the cells of text that hold a point or a comma, row by row."""
    rows_at_once = max(1, SAMPLED_CELLS // max(1, cells.shape[1]))
    chunks = (cells[start : start + rows_at_once] for start in range(0, len(cells), rows_at_once))
    return chain.from_iterable(map(_marked_in_chunk, chunks))


def _marked_in_chunk(chunk: np.ndarray) -> list[str]:
    cells = chunk.ravel().tolist()
    text = "".join(cells)
    if "." not in text and "," not in text:
        return []
    return [cell for cell in cells if ("." in cell or "," in cell) and type(cell) is not StoredNumber]


def _plain_floats(cells: list[str], decimal: str) -> list[float]:
    """Convert a row quickly, leaving NaN wherever a closer look is needed."""
    text = "\0".join(cells)
    if "_" in text or OTHER_MARK[decimal] in text:  # float() would accept 1_000
        return [np.nan] * len(cells)
    if decimal == "," or "%" in text:
        cells = (text + "\0").replace(",", ".").replace("%\0", "\0").split("\0")[:-1]
    with suppress(ValueError):
        return list(map(float, cells))
    return list(map(_float_or_nan, cells))


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def _bad_cell(place: str, cell: str, header: str, notation: Notation) -> TableError:
    """Make the error for a cell that is no number, with the remedy for its likely cause."""
    marks = possible_marks(cell)
    if cell.startswith("="):
        remedy = "It is a formula with no stored result: open the file in a spreadsheet and save it again."
    elif OTHER_MARK[notation.decimal] in cell and marks:
        setting = option("decimal", notation.decimal if notation.decimal in marks else marks)
        remedy = f"The decimal mark in use is {notation.decimal!r}: correct the cell, or give {setting}."
    else:
        remedy = "Correct it, or leave it empty if the value is unknown."
    return TableError(f"{place}: {quoted(cell)} for {quoted(header)} is not a number. {remedy}")
