"""Tables with a spectrum in each row."""

from dataclasses import dataclass, replace

import numpy as np

from .channels import Channels, channel_families, numbered_channels
from .grid import Grid
from .layout import CHANNELS_REMEDY, Layout, named_channels
from .messages import TableError, listed, option, quoted
from .numerals import Notation, looks_numeric
from .options import Options
from .records import align_row_names, spectrum_rows
from .vocabulary import is_axis_header, is_sample_header, unit_in

WIDE_ROWS_SEARCHED = 30


@dataclass(frozen=True)
class HeaderRow:
    index: int
    channels: Channels


def find_header_row(grid: Grid, options: Options, decimal: str) -> HeaderRow | None:
    """Find the row that labels the channels, looking no further than the first row of measurements."""
    for index in _candidate_rows(grid, options):
        if options.channels:
            if channels := named_channels(grid.cells[index], options.channels, decimal):
                return HeaderRow(index, channels)
            continue
        families = channel_families(grid.cells[index], decimal)
        if not families or len(families[0]) < 2:
            continue
        if options.header_row or _labels_channels(grid, index, families[0], decimal):
            return HeaderRow(index, families[0])
        if not families[0].prefix:
            break
    return None


def row_layout(grid: Grid, header: HeaderRow, options: Options, decimal: str, notes: list[str]) -> Layout:
    grid.note_skipped(range(header.index), "above the header", notes)
    table = grid.rows(range(header.index, len(grid)))
    table, shift = align_row_names(table, notes)
    used = np.flatnonzero(table.filled.any(axis=0))
    table = table.without_empty_columns()
    channels = replace(header.channels, positions=np.searchsorted(used, header.channels.positions + shift))
    headers = table.cells[0].tolist()
    if not channels.units and is_axis_header(headers[0]) and (unit := unit_in(headers[0])):
        channels = replace(channels, units=frozenset({unit}))
    layout = Layout(headers, spectrum_rows(table, channels.positions, notes), channels)
    _check_unlabelled_channels(layout)
    if not options.channels:
        _check_rival_channels(layout, decimal)
    if not options.header_row:
        _check_second_header(layout, decimal)
    return layout


def headerless_row_layout(grid: Grid, notes: list[str]) -> Layout:
    """Take every column that holds mostly numbers as a channel."""
    table = grid.without_empty_columns().with_blank_header()
    numeric = [sum(map(looks_numeric, column)) >= len(column) / 2 for column in table.cells[1:21].T]
    if not any(numeric):
        raise TableError(f"{grid.source} has no column of numbers.")
    channels = numbered_channels(np.flatnonzero(numeric))
    return Layout(table.cells[0].tolist(), spectrum_rows(table, channels.positions, notes), channels)


def _candidate_rows(grid: Grid, options: Options) -> list[int]:
    if options.header_row:
        return [grid.index_of_row(options.header_row)]
    counts = grid.filled.sum(axis=1)
    return np.flatnonzero(counts > counts.max() / 2)[:WIDE_ROWS_SEARCHED].tolist()


def _labels_channels(grid: Grid, index: int, channels: Channels, decimal: str) -> bool:
    """Tell wavelengths from a first spectrum, and both from a title that mentions numbers."""
    cells = grid.cells[index]
    if channels.prefix or channels.units:
        return channels.has_usual_prefix or len(channels) >= max(3, grid.filled[index].sum() / 2)
    if any(map(is_sample_header, np.delete(cells, channels.positions))):
        return True
    if channels.is_even and (channels.values % 1 == 0).all():
        return True
    in_order = replace(channels, values=np.unique(channels.values))
    if not (channels.is_mostly_ordered or in_order.is_even):
        return False
    return not _resembles_rows_below(grid, index, channels, decimal)


def _resembles_rows_below(grid: Grid, index: int, channels: Channels, decimal: str) -> bool:
    notation = Notation(decimal, grouped=True)
    rows = grid.cells[index + 1 : index + 4, channels.positions]
    below = np.array([[notation.parse(cell) for cell in row] for row in rows], dtype=float)
    below = below[np.isfinite(below)]
    if not len(below):
        return False
    reach = np.ptp(below)
    inside = (channels.values >= below.min() - reach) & (channels.values <= below.max() + reach)
    return bool(inside.mean() > 0.9 and not (channels.is_even and len(channels) >= 10))


def _check_unlabelled_channels(layout: Layout) -> None:
    """Refuse numbers without a header amid or right after the channels: something has slipped."""
    positions = layout.channels.positions
    for column in range(positions[0], min(positions[-1] + 2, len(layout.headers))):
        if layout.headers[column] or column in positions:
            continue
        for row, cell in enumerate(layout.body.cells[:, column]):
            if looks_numeric(cell):
                raise TableError(
                    f"{layout.body.place(row, column)}: {quoted(cell)} has no header above it. "
                    "Give the column one, or check that the row has not slipped sideways."
                )


def _check_rival_channels(layout: Layout, decimal: str) -> None:
    families = channel_families(layout.headers, decimal)
    rivals = [
        family
        for family in families
        if len(family) >= len(layout.channels) and family.is_counter == layout.channels.is_counter
    ]
    if len(rivals) > 1:
        starts = listed(layout.headers[family.positions[0]] for family in rivals)
        raise TableError(
            f"{layout.body.source} has several sets of channels, from {starts}. {CHANNELS_REMEDY}"
        )


def _check_second_header(layout: Layout, decimal: str) -> None:
    """Refuse to take wavelengths under a row of channel numbers for a spectrum."""
    if not layout.channels.is_counter or len(layout.body) < 2:
        return
    first, second = (
        channel_families(row[layout.channels.positions], decimal) for row in layout.body.cells[:2]
    )
    if first and second and first[0].is_even and first[0].values.min() >= 100 and not second[0].is_even:
        number = int(layout.body.row_numbers[0])
        raise TableError(
            f"Row {number} of {layout.body.source} looks like wavelengths under a header of channel numbers. "
            f"If it is, give {option('header_row', number)}; if not, {option('header_row', number - 1)}."
        )
