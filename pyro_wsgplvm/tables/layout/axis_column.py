"""Find the column whose cells label the channels."""

from dataclasses import dataclass

import numpy as np

from ..numerals import looks_numeric
from ..options import Options
from ..splitting.grid import Grid
from ..vocabulary import is_axis_header, is_index_header, letters, unit_in
from .channels import Channels, channel_families, named_channels
from .checks import WIDEST_STEP
from .preamble import ROWS_SEARCHED, Preamble

# In these first columns a title is sought down the whole preamble; in the others, in the top rows only.
COLUMNS_SEARCHED = 4
TOP_ROWS = 3
# A run of this many labels is data, wherever it stands. Preambles and footers have a number here and there.
SURE_RUN = 10


@dataclass(frozen=True)
class AxisColumn:
    """A column of channel labels.

    Attributes:
        index: Its place in the grid.
        channels: The labels, with their rows as positions.
        title: The text above them: the nearest that names an axis, or else the nearest.
    """

    index: int
    channels: Channels
    title: str


def find_axis_column(grid: Grid, preamble: Preamble, options: Options, decimal: str) -> AxisColumn | None:
    """Find the column that labels the channels: one that says so, or else the first that could."""
    used = np.flatnonzero(grid.filled.any(axis=0)).tolist()
    side_by_side: list[AxisColumn] = []
    for column in used:
        if side_by_side and column > side_by_side[-1].index + 1:
            break
        if _has_axis_title(grid, preamble, column):
            axis = axis_in_column(grid, column, preamble, options, decimal)
            if axis and is_axis_header(axis.title):
                side_by_side.append(axis)
    titled = max(side_by_side, key=lambda axis: _preference(axis, options), default=None)
    if titled and titled.channels.is_mostly_ordered:
        return titled
    leftmost = (axis_in_column(grid, column, preamble, options, decimal) for column in used[:2])
    if titled:  # a word such as "nm" in a preamble may happen to stand above the values
        even = (axis for axis in leftmost if axis and axis.channels.is_even and not axis.channels.is_counter)
        return next(even, titled) if titled.index in used[:2] else titled
    first = next(leftmost)
    if first and first.channels.is_counter and is_index_header(first.title):
        second = next(leftmost, None)
        if second and second.channels.is_even:
            return second
    return first


def axis_in_column(
    grid: Grid, column: int, preamble: Preamble, options: Options, decimal: str
) -> AxisColumn | None:
    """Read one column as an axis. None if it has fewer than two labels."""
    cells = grid.cells[:, column].copy()
    if options.header_row:
        cells[: grid.index_of_row(options.header_row) + 1] = ""
    else:
        # A number alone on its line above the table is a title, such as a year.
        first_wide_row = int((grid.filled.sum(axis=1) > 1).argmax())
        cells[: max(first_wide_row, preamble.end)] = ""
    if options.channels:
        channels = named_channels(cells, options.channels, decimal)
    else:
        families = [family for family in channel_families(cells, decimal) if family.has_usual_prefix]
        channels = _without_strays(grid, column, families[0]) if families else None
    if channels is None or len(channels) < 2:
        return None
    rows_above = [row for row in range(channels.positions[0]) if row not in preamble.rows]
    above = [cell for cell in grid.cells[rows_above[::-1], column] if cell]
    return AxisColumn(column, channels, next(filter(is_axis_header, above), above[0] if above else ""))


def _has_axis_title(grid: Grid, preamble: Preamble, column: int) -> bool:
    """A quick look for a title, before a whole column is read as labels."""
    depth = ROWS_SEARCHED if column < COLUMNS_SEARCHED else TOP_ROWS
    cells = grid.cells[preamble.end : preamble.end + depth, column]
    return any(is_axis_header(cell) for cell in cells if cell and not cell.lstrip("-")[:1].isdigit())


def _preference(axis: AxisColumn, options: Options) -> tuple[bool, bool, bool]:
    """Rank axes that stand side by side, such as pixel, wavelength and Raman shift."""
    title = letters(axis.title)
    is_wavenumber = "wavenumber" in title or "ramanshift" in title
    unit = unit_in(axis.title) or ("cm-1" if is_wavenumber else "nm")
    is_counter = axis.channels.is_counter
    return unit == options.stated_unit and not is_counter, not is_counter, "ramanshift" in title


def _without_strays(grid: Grid, column: int, channels: Channels) -> Channels:
    """Drop the numbers of a preamble or a footer that happen to stand in the axis's column."""
    if len(channels) < 3:
        return channels
    steps = np.diff(channels.values)
    line_gaps = np.diff(grid.row_numbers[channels.positions])
    breaks = np.flatnonzero(line_gaps > np.median(line_gaps)) + 1
    runs = list(zip([0, *breaks], [*breaks, len(channels)], strict=True))
    longest = max(runs, key=lambda run: run[1] - run[0])
    usual_step = float(np.median(steps))

    def is_data(start: int, stop: int) -> bool:
        if (start, stop) == longest or stop - start >= SURE_RUN:
            return True
        step_inwards = steps[stop - 1] if start < longest[0] else steps[start - 1]
        continues = not usual_step or 0 < step_inwards / usual_step <= WIDEST_STEP
        return continues and any(_has_value(grid, row, column) for row in channels.positions[start:stop])

    kept = [run for run in runs if is_data(*run)]
    start = kept[0][0]
    stop = kept[-1][1]
    # A count of the points, or a title that starts with a number, may stand right above the first one.
    if stop - start > 2 and usual_step and not 0 < steps[start] / usual_step <= 2:
        row = channels.positions[start]
        if not _has_value(grid, row, column) and grid.present[row].sum() != grid.present[row + 1].sum():
            start += 1
    return channels.part(start, stop)


def _has_value(grid: Grid, row: int, axis: int) -> bool:
    """Whether a row holds a number outside the axis's column."""
    return any(map(looks_numeric, np.delete(grid.cells[row], axis)))
