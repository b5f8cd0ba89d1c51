"""Tables with a spectrum in each row."""

import re
from dataclasses import replace

import numpy as np

from ..messages import NoSpectraError, TableError, counted, listed, option, quoted
from ..numerals import looks_numeric
from ..options import Options
from ..splitting.grid import Grid
from ..vocabulary import is_axis_header, letters, mentions_axis, quantity_in, unit_in
from .channels import Channels, channel_families, numbered_channels
from .header_row import HeaderRow
from .layout import CHANNELS_REMEDY, Layout
from .preamble import stated_quantity, stated_unit
from .records import align_row_names, spectrum_rows

# A wavelength in nm times its wavenumber in cm-1.
NANOMETRES_PER_CENTIMETRE = 1e7
# A map has at most three coordinates.
MOST_COORDINATES = 3
# The prefixes of channels that went into a spectrum, and are not one.
RAW_BLOCK = re.compile(r"raw|dark|white|background")


def row_layout(grid: Grid, header: HeaderRow, options: Options, decimal: str, notes: list[str]) -> Layout:
    """Lay out the rows under a header of channel labels."""
    channels, set_aside = _choose_block(grid, header, options, notes)
    table, shift = align_row_names(_from_header_down(grid, header, notes), notes)
    used = table.filled.sum(axis=0) > 0
    for block in set_aside:
        used[block.positions + shift] = False
    if not used.all():
        table = table.columns(np.flatnonzero(used))
    channels = replace(channels, positions=np.searchsorted(np.flatnonzero(used), channels.positions + shift))

    headers = table.cells[0].tolist()
    if is_axis_header(headers[0]) or mentions_axis(headers[0]):
        channels = channels.with_unit(unit_in(headers[0]))
    channels = channels.with_unit(stated_unit(grid, header.index))
    body = spectrum_rows(table, channels.positions, notes)
    prefix = channels.prefix if quantity_in(channels.prefix) else None
    layout = Layout(headers, body, channels, stated_quantity(grid, header.index) or prefix)
    layout = _with_named_coordinates(layout, notes)
    _check_unlabelled_channels(layout)
    if not channels.is_counter:
        return _without_second_axis(layout, decimal, notes)
    if not options.header_row:
        _check_second_header(layout, decimal)
    return layout


def headerless_row_layout(grid: Grid, notes: list[str]) -> Layout:
    """Take every column whose first cells are mostly numbers as a channel."""
    table = grid.without_empty_columns().with_blank_header()
    numeric = [sum(map(looks_numeric, column)) >= len(column) / 2 for column in table.cells[1:21].T]
    if not any(numeric):
        raise NoSpectraError(f"{grid.source} has no column of numbers.")
    channels = numbered_channels(np.flatnonzero(numeric))
    return Layout(table.cells[0].tolist(), spectrum_rows(table, channels.positions, notes), channels)


def _choose_block(
    grid: Grid, header: HeaderRow, options: Options, notes: list[str]
) -> tuple[Channels, list[Channels]]:
    """Among blocks of channels, such as spectrum_800... and raw_800..., give the spectra and the others."""
    if not header.rivals:
        if options.signal is not None and letters(options.signal) != header.channels.prefix:
            notes.append(f"{grid.source} has one set of channels, so the signal option does not apply.")
        return header.channels, []
    blocks = [header.channels, *header.rivals]
    if options.signal is not None:
        chosen = [block for block in blocks if block.prefix == letters(options.signal)]
    else:
        chosen = [block for block in blocks if quantity_in(block.prefix, abbreviated=True)]
        chosen = chosen or [block for block in blocks if not RAW_BLOCK.search(block.prefix)]
    starts = {block: grid.cells[header.index, block.positions[0]] for block in blocks}
    if len(chosen) != 1:
        raise TableError(
            f"{grid.source} has several sets of channels, from {listed(starts.values())}. {CHANNELS_REMEDY} "
            f"Or name a set by its letters, such as {option('signal', header.channels.prefix or 'NAME')}."
        )
    others = [block for block in blocks if block is not chosen[0]]
    notes.append(
        f"Read the channels of {grid.source} from {quoted(starts[chosen[0]])} and set aside those from "
        f"{listed(starts[block] for block in others)}; {option('signal', 'NAME')} picks another set."
    )
    return chosen[0], others


def _from_header_down(grid: Grid, header: HeaderRow, notes: list[str]) -> Grid:
    """Drop the titles, but keep column names that stand one row above the wavelengths."""
    table = grid.rows(range(header.index, len(grid)))
    start = header.channels.positions[0]
    if header.index and start > 1:
        above = grid.cells[header.index - 1, :start]
        if all(above) and not any(table.cells[0, :start]) and not _is_key(above[0]):
            table.cells[0, :start] = above
            notes.append(f"The headers {listed(above)} were taken from the row above the wavelengths.")
    grid.note_skipped(range(header.index), "above the header", notes)
    return table


def _is_key(cell: str) -> bool:
    return cell.endswith(("=", ":"))


def _with_named_coordinates(layout: Layout, notes: list[str]) -> Layout:
    """Name the columns without headers in which a map or a series gives the place of each spectrum."""
    count = int(layout.channels.positions[0])
    if not 1 < count <= MOST_COORDINATES or any(layout.headers[:count]):
        return layout
    # Names in the first column would mean that the second has merely lost its wavelength.
    if not all(cell[:1].isdigit() or looks_numeric(cell) for cell in layout.body.cells[:, 0]):
        return layout
    names = [f"position {number + 1}" for number in range(count)]
    notes.append(
        f"The first {counted(count, 'column')} of {layout.body.source} have no headers, and were kept "
        f"aside as {listed(names)}."
    )
    return replace(layout, headers=names + layout.headers[count:])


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


def _without_second_axis(layout: Layout, decimal: str, notes: list[str]) -> Layout:
    """Skip a first row that gives the axis again in another unit."""
    body = layout.body
    channels = layout.channels
    families = channel_families(body.cells[0, channels.positions], decimal)
    if len(body) < 2 or not families or len(families[0]) < len(channels):
        return layout
    values = families[0].values
    labels = np.delete(body.cells[0], channels.positions)
    steps = np.diff(values)  # rounding may leave neighbours equal
    is_monotonic = (steps >= 0).all() or (steps <= 0).all()
    says_so = is_monotonic and any(mentions_axis(label) or is_axis_header(label) for label in labels[:2])
    is_reciprocal = np.allclose(values * channels.values, NANOMETRES_PER_CENTIMETRE, rtol=0.01)
    if not (says_so or is_reciprocal):
        return layout
    remedy = option("header_row", int(body.row_numbers[0]))
    body.note_skipped([0], f"with a second axis, which {remedy} would use", notes)
    return replace(layout, body=body.rows(range(1, len(body))))


def _check_second_header(layout: Layout, decimal: str) -> None:
    """Refuse to take wavelengths under a row of channel numbers for a spectrum."""
    if len(layout.body) < 2:
        return
    first = channel_families(layout.body.cells[0, layout.channels.positions], decimal)
    second = channel_families(layout.body.cells[1, layout.channels.positions], decimal)
    if first and first[0].is_even and first[0].values.min() >= 100 and not (second and second[0].is_even):
        number = int(layout.body.row_numbers[0])
        raise TableError(
            f"Row {number} of {layout.body.source} looks like wavelengths under a header of channel numbers. "
            f"If it is, give {option('header_row', number)}; if not, {option('header_row', number - 1)}."
        )
