"""Tables in which each spectrum has its own column of wavelengths, and these differ."""

import numpy as np

from ..messages import TableError, listed, quoted
from ..numerals import looks_numeric
from ..options import Options
from ..splitting.grid import Grid
from ..vocabulary import is_axis_header, quantity_in
from .axis_column import AxisColumn, axis_in_column
from .columns import column_layout
from .layout import Layout
from .preamble import Preamble


def pair_layouts(
    grid: Grid, axis: AxisColumn, preamble: Preamble, options: Options, decimal: str, notes: list[str]
) -> list[Layout]:
    """Give a layout for each axis and the columns to its right; none if all the axes are the same."""
    title_rows = np.flatnonzero(grid.cells[: axis.channels.positions[0], axis.index] == axis.title)
    if not is_axis_header(axis.title) or not len(title_rows):
        return []
    title_row = int(title_rows[-1])
    is_axis = [is_axis_header(cell) for cell in grid.cells[title_row]]
    starts = [axis.index]
    starts += [at for at in range(axis.index + 2, len(is_axis)) if is_axis[at] and not is_axis[at - 1]]
    if len(starts) == 1:
        return []
    value_headers = [grid.cells[title_row, start + 1] for start in starts if start + 1 < len(is_axis)]
    quantities = {quantity_in(header) for header in value_headers} - {None}
    if len(quantities) > 1:
        notes.append(
            f"The spectra of {grid.source} are not all of one kind: {listed(dict.fromkeys(value_headers))}."
        )
    if _are_copies(grid, title_row, starts):
        return []

    for column in range(axis.index):
        if any(map(looks_numeric, grid.cells[title_row + 1 : title_row + 3, column])):
            raise TableError(
                f"{grid.place(title_row, column)}: this column has no wavelengths to its left, as the others "
                "have. Head each column of wavelengths with the word Wavelength."
            )
    layouts = []
    for start, stop in zip(starts, [*starts[1:], len(is_axis)], strict=True):
        pair = _named_pair(grid.columns(range(start, stop)), title_row)
        own_axis = axis_in_column(pair, 0, preamble, options, decimal)
        if own_axis:
            layouts.append(column_layout(pair, own_axis, preamble, options, notes, is_pair=True))
        elif pair.filled[title_row + 1 : title_row + 3, 1:].all(axis=0).any():
            raise TableError(f"{grid.place(title_row, start)}: {quoted(axis.title)} heads no wavelengths.")
        else:
            notes.append(f"Skipped the empty scan in {grid.column_name(start)} of {grid.source}.")
    return layouts


def _are_copies(grid: Grid, title_row: int, columns: list[int]) -> bool:
    """Whether the axes agree, apart from the text of a footer or of reference rows under the first."""
    axes = grid.cells[title_row + 1 :, columns]
    differing = (axes != axes[:, :1]).any(axis=1)
    return not any(any(map(looks_numeric, cells)) for cells in axes[differing])


def _named_pair(pair: Grid, title_row: int) -> Grid:
    """Move a name that stands above the axis into the header of the values, and drop the rows left empty."""
    if title_row and pair.cells[title_row - 1, 0] and not any(pair.cells[title_row - 1, 1:2]):
        pair.cells[title_row, 1:2] = pair.cells[title_row - 1, 0]
        pair.cells[title_row - 1, 0] = ""
    kept = pair.cells.astype(bool).sum(axis=1) > 0
    kept[: title_row + 1] = True
    return pair.rows(np.flatnonzero(kept))
