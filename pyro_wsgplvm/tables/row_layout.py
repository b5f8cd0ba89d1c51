"""Tables with a spectrum in each row."""

from dataclasses import replace

import numpy as np

from .channels import channel_families, numbered_channels
from .grid import Grid
from .header_row import HeaderRow
from .layout import CHANNELS_REMEDY, Layout
from .messages import TableError, listed, option, quoted
from .numerals import looks_numeric
from .options import Options
from .records import align_row_names, spectrum_rows
from .vocabulary import is_axis_header, unit_in


def row_layout(grid: Grid, header: HeaderRow, options: Options, decimal: str, notes: list[str]) -> Layout:
    table, shift = align_row_names(_from_header_down(grid, header, notes), notes)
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


def _from_header_down(grid: Grid, header: HeaderRow, notes: list[str]) -> Grid:
    """Drop the titles, but keep column names that stand one row above the wavelengths."""
    table, start = grid.rows(range(header.index, len(grid))), header.channels.positions[0]
    if header.index and start > 1:
        above = grid.cells[header.index - 1, :start]
        if all(above) and not any(table.cells[0, :start]):
            table.cells[0, :start] = above
            notes.append(f"The headers {listed(above)} were taken from the row above the wavelengths.")
    grid.note_skipped(range(header.index), "above the header", notes)
    return table


def _check_unlabelled_channels(layout: Layout) -> None:
    """Refuse numbers without a header amid or beside the channels: something has slipped."""
    positions = layout.channels.positions
    for column in range(max(positions[0] - 1, 1), min(positions[-1] + 2, len(layout.headers))):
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
    if first and first[0].is_even and first[0].values.min() >= 100 and not (second and second[0].is_even):
        number = int(layout.body.row_numbers[0])
        raise TableError(
            f"Row {number} of {layout.body.source} looks like wavelengths under a header of channel numbers. "
            f"If it is, give {option('header_row', number)}; if not, {option('header_row', number - 1)}."
        )
