"""Decide how the spectra lie in a grid: in rows, in columns, or one under another in a long table."""

from dataclasses import replace

import numpy as np

from ..messages import NoSpectraError, TableError, listed, option
from ..numerals import looks_numeric
from ..options import Options
from ..splitting.grid import Grid
from ..vocabulary import is_axis_header, is_sample_header, letters
from .axis_column import AxisColumn, find_axis_column
from .channels import Channels
from .checks import LARGEST_SHARE_REPEATED
from .columns import column_layout
from .header_row import HeaderRow, find_header_row
from .layout import CHANNELS_REMEDY, Layout
from .long import long_layout
from .pairs import pair_layouts
from .preamble import ROWS_SEARCHED, Preamble, find_preamble, stated_unit
from .rows import headerless_row_layout, row_layout

# The lead in evidence that settles the orientation: more than any one of the weak signs gives.
CLEAR_LEAD = 2.5
ORIENTATION_REMEDY = (
    f"Give {option('orientation', 'rows')} if each row is a spectrum, "
    f"or {option('orientation', 'columns')} if each column is."
)


def find_layouts(grid: Grid, options: Options, decimal: str, notes: list[str]) -> list[Layout]:
    """Find the spectra in a grid. There is one layout, unless the spectra have axes of their own."""
    preamble = find_preamble(grid)
    if layout := long_layout(grid, preamble, options, decimal, notes):
        return [layout]

    may_be_rows = options.orientation != "columns"
    may_be_columns = options.orientation != "rows"
    header = None
    if may_be_rows and options.header_row != 0:
        header = find_header_row(grid, preamble, options, decimal)
    axis = find_axis_column(grid, preamble, options, decimal) if may_be_columns else None
    must_convince = may_be_rows and not options.channels
    if axis and must_convince and not _could_be_wavelengths(axis, header):
        axis = None

    if header and (not axis or _rows_win(grid, preamble, header, axis, notes)):
        return [row_layout(grid, header, options, decimal, notes)]
    if axis and (header or not must_convince or not _could_be_sample_numbers(axis)):
        layouts = pair_layouts(grid, axis, preamble, options, decimal, notes)
        layouts = layouts or [column_layout(grid, axis, preamble, options, notes)]
        if may_be_rows and not (len(layouts) == 1 and layouts[0].is_nameless_scan):
            notes.append(f"Each column of {grid.source} was read as a spectrum.")
        return layouts
    if must_convince and options.header_row == 0:
        return [headerless_row_layout(grid, notes)]
    raise _no_channels(grid, preamble, options)


def _could_be_wavelengths(axis: AxisColumn, header: HeaderRow | None) -> bool:
    """Whether a column's numbers are an axis by their title, their unit or their steps."""
    channels = axis.channels
    # Beside a header of wavelengths, a column such as "Frequency" may only describe the samples.
    title_vouches = axis.index == 0 or header is None or (channels.is_mostly_ordered and len(channels) >= 5)
    if (is_axis_header(axis.title) and title_vouches) or channels.units or channels.is_even:
        return True
    if channels.is_mostly_ordered and len(channels) >= 10:
        return True
    distinct = np.unique(channels.values)
    is_stitched = 0 < len(channels) - len(distinct) <= LARGEST_SHARE_REPEATED * len(channels)
    steps = np.diff(channels.values)
    is_monotonic = (steps >= 0).all() or (steps <= 0).all()
    return bool(is_stitched and is_monotonic and replace(channels, values=distinct).is_even)


def _could_be_sample_numbers(axis: AxisColumn) -> bool:
    """Whether a column's numbers may only number the rows of a table without wavelengths."""
    if is_axis_header(axis.title):
        return False
    # "Sample" in the corner may as well describe the names to its right; "ID" hardly does.
    identifies = is_sample_header(axis.title) and letters(axis.title) not in ("sample", "samples", "name")
    return axis.channels.is_counter or (identifies and axis.channels.is_whole)


def _rows_win(grid: Grid, preamble: Preamble, header: HeaderRow, axis: AxisColumn, notes: list[str]) -> bool:
    """Weigh numbers along the top against numbers down the side: either may be the samples' names."""
    if header.index in axis.channels.positions:
        return _corner_belongs_to_header(header, axis)
    if header.index > axis.channels.positions[0] and is_axis_header(axis.title):
        return False
    lead = _evidence_for_rows(grid, preamble, header, axis) - _evidence_for_columns(header, axis)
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


def _evidence_for_rows(grid: Grid, preamble: Preamble, header: HeaderRow, axis: AxisColumn) -> float:
    """Score the header as the wavelengths, on the scale of `_axis_likeness`."""
    corner = grid.cells[header.index, axis.index]
    other_headers = grid.filled[header.index].sum() - len(header.channels)
    # Horiba writes its series and maps as "#key=" lines, an empty corner, and a spectrum in each row.
    has_hash_settings = any(grid.cells[row, 0].startswith("#") for row in preamble.rows)
    signs = (
        (1, True),  # rows are the commoner layout
        (2, is_sample_header(corner)),
        (2, other_headers > 1),
        (4, has_hash_settings and not corner),
    )
    return _axis_likeness(header.channels, axis.channels) + sum(weight for weight, shown in signs if shown)


def _evidence_for_columns(header: HeaderRow, axis: AxisColumn) -> float:
    """Score the column as the wavelengths. A title that says so outweighs any one other sign."""
    return _axis_likeness(axis.channels, header.channels) + 5 * is_axis_header(axis.title)


def _axis_likeness(channels: Channels, across: Channels) -> float:
    """Score one side's labels as wavelengths, given the other side's.

    The weights only rank the signs: 1 for what sample numbers often show too, 3 for what they hardly do.
    """
    # Times in a series start at zero, which no wavelength is, and sample numbers are whole.
    faces_times = across.values[0] == 0 and channels.values.min() > 0 and not channels.is_whole
    faces_times = faces_times and channels.is_even
    signs = (
        (3, bool(channels.units)),
        (3, faces_times),
        (1, channels.is_even),
        (1, len(channels) >= 50),
        (1, channels.values.min() >= 100),
        (2, channels.is_even and not channels.is_consecutive and len(channels) >= 50),
        (-0.5, channels.is_consecutive),
        (-2, channels.is_counter),
        (-3, not channels.has_usual_prefix),
        (-4, len(np.unique(channels.values)) <= len(channels) / 2),  # a coordinate of a map
    )
    return sum(weight for weight, shown in signs if shown)


def _no_channels(grid: Grid, preamble: Preamble, options: Options) -> TableError:
    """Make the error for a grid with no axis: `NoSpectraError`, unless it starts as a scan does."""
    top = grid.cells[:ROWS_SEARCHED, :3]
    has_spectral_words = any(is_axis_header(cell) for cell in top.flat) or stated_unit(grid, len(top))
    starts_like_a_scan = preamble.end or has_spectral_words or all(map(looks_numeric, top[0]))
    error_type = TableError if starts_like_a_scan else NoSpectraError
    widths = grid.filled.sum(axis=1)
    seen = f"Its first full row has {listed(filter(None, grid.cells[widths.argmax()]), 8)}."
    if options.channels:
        return error_type(
            f"{grid.source} has no headers that match {option('channels', options.channels)}. {seen}"
        )
    if widths.max() == 1:
        return error_type(
            f"{grid.source} has a single column. {seen} If that is wrong, name the delimiter, "
            f"such as {option('delimiter', ';')}."
        )
    return error_type(
        f"Found no wavelengths in {grid.source}, along a row or down a column. {seen} {CHANNELS_REMEDY} "
        f"Point to the header with {option('header_row', 2)}, or give {option('header_row', 0)} if there "
        f"is none. If each column is a spectrum, give {option('orientation', 'columns')}."
    )
