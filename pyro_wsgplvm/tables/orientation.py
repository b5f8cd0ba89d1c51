"""Decide whether the spectra of a grid lie in rows or in columns."""

import numpy as np

from .channels import Channels
from .column_layout import AxisColumn, column_layout, find_axis_column
from .grid import Grid
from .header_row import HeaderRow, find_header_row
from .layout import CHANNELS_REMEDY, Layout
from .messages import TableError, listed, option
from .options import Options
from .row_layout import headerless_row_layout, row_layout
from .vocabulary import is_axis_header, is_sample_header, letters

CLEAR_LEAD = 2.5
ORIENTATION_REMEDY = (
    f"Give {option('orientation', 'rows')} if each row is a spectrum, "
    f"or {option('orientation', 'columns')} if each column is."
)


def find_layout(grid: Grid, options: Options, decimal: str, notes: list[str]) -> Layout:
    by_rows, by_columns = options.orientation != "columns", options.orientation != "rows"
    header = find_header_row(grid, options, decimal) if by_rows and options.header_row != 0 else None
    axis = find_axis_column(grid, options, decimal) if by_columns else None
    if axis and by_rows and not options.channels and not _could_be_wavelengths(axis):
        axis = None
    if header and (not axis or _rows_win(grid, header, axis, notes)):
        return row_layout(grid, header, options, decimal, notes)
    if axis and (not by_rows or header or options.channels or not _could_be_sample_numbers(axis)):
        if by_rows:
            notes.append(f"Each column of {grid.source} was read as a spectrum.")
        return column_layout(grid, axis, options, notes)
    if by_rows and options.header_row == 0 and not options.channels:
        return headerless_row_layout(grid, notes)
    raise _no_channels(grid, options)


def _could_be_wavelengths(axis: AxisColumn) -> bool:
    channels = axis.channels
    if is_axis_header(axis.title) or channels.units or channels.is_even:
        return True
    return channels.is_mostly_ordered and len(channels) >= 10


def _could_be_sample_numbers(axis: AxisColumn) -> bool:
    if is_axis_header(axis.title):
        return False
    # "Sample" in the corner may as well describe the names to its right; "ID" hardly does.
    identifies = is_sample_header(axis.title) and letters(axis.title) not in ("sample", "samples", "name")
    return axis.channels.is_counter or (identifies and bool((axis.channels.values % 1 == 0).all()))


def _rows_win(grid: Grid, header: HeaderRow, axis: AxisColumn, notes: list[str]) -> bool:
    """Weigh numbers along the top against numbers down the side: either may be the samples' names."""
    if header.index in axis.channels.positions:
        return _corner_belongs_to_header(header, axis)
    if header.index > axis.channels.positions[0] and is_axis_header(axis.title):
        return False
    lead = _evidence_for_rows(grid, header, axis) - _evidence_for_columns(axis)
    only_counters = header.channels.is_counter and axis.channels.is_counter
    if only_counters and header.channels.has_usual_prefix and not is_axis_header(axis.title):
        lead = max(lead, CLEAR_LEAD)
    if abs(lead) < CLEAR_LEAD:
        across = listed(grid.cells[header.index, header.channels.positions], 3)
        down = listed(grid.cells[axis.channels.positions, axis.index], 3)
        raise TableError(
            f"The wavelengths of {grid.source} could be along the top ({across}) "
            f"or down the side ({down}). {ORIENTATION_REMEDY}"
        )
    if 0 < lead < 2 * CLEAR_LEAD:
        notes.append(f"Each row of {grid.source} was read as a spectrum.")
    return lead > 0


def _corner_belongs_to_header(header: HeaderRow, axis: AxisColumn) -> bool:
    """A number in the corner continues the even steps of one side or the other."""
    if is_axis_header(axis.title):
        return False
    down = np.diff(axis.channels.values[:3])
    return header.channels.is_even or not np.allclose(down, down[-1], rtol=0.15)


def _evidence_for_rows(grid: Grid, header: HeaderRow, axis: AxisColumn) -> float:
    other_headers = grid.filled[header.index].sum() - len(header.channels)
    named = is_sample_header(grid.cells[header.index, axis.index])
    return 1 + _axis_likeness(header.channels) + 2 * named + 2 * (other_headers > 1)


def _evidence_for_columns(axis: AxisColumn) -> float:
    return _axis_likeness(axis.channels) + 5 * is_axis_header(axis.title)


def _axis_likeness(channels: Channels) -> float:
    signs = (
        (3, bool(channels.units)),
        (1, channels.is_even),
        (1, len(channels) >= 50),
        (1, channels.values.min() >= 100),
        (2, channels.is_even and not channels.is_consecutive and len(channels) >= 50),
        (-0.5, channels.is_consecutive),
        (-2, channels.is_counter),
        (-3, not channels.has_usual_prefix),
    )
    return sum(weight for weight, shown in signs if shown)


def _no_channels(grid: Grid, options: Options) -> TableError:
    widest = grid.cells[grid.filled.sum(axis=1).argmax()]
    seen = f"Its first full row has {listed(filter(None, widest), 8)}."
    if options.channels:
        return TableError(
            f"{grid.source} has no headers that match {option('channels', options.channels)}. {seen}"
        )
    if grid.filled.sum(axis=1).max() == 1:
        return TableError(
            f"{grid.source} has a single column. {seen} If that is wrong, name the delimiter, "
            f"such as {option('delimiter', ';')}."
        )
    return TableError(
        f"Found no wavelengths in {grid.source}, along a row or down a column. {seen} {CHANNELS_REMEDY} "
        f"Point to the header with {option('header_row', 2)}, or give {option('header_row', 0)} if there "
        f"is none. If each column is a spectrum, give {option('orientation', 'columns')}."
    )
