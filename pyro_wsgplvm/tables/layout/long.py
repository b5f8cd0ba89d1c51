"""Long tables, with a line for each spectrum and wavelength."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..messages import TableError, counted, listed, option, quoted
from ..numerals import looks_numeric
from ..options import Options
from ..splitting.grid import Grid, check_cell_count, place_of_cell
from ..vocabulary import (
    folded,
    is_axis_header,
    is_index_header,
    is_sample_header,
    is_summary_label,
    quantity_in,
    unit_in,
)
from .channels import Channels, channel_families
from .checks import LARGEST_SHARE_REPEATED
from .layout import Layout
from .preamble import ROWS_SEARCHED, Preamble, stated_unit
from .records import check_lengths
from .signals import describes_values

# A long table has a few columns that describe the sample, the wavelength, and a value or two.
MOST_COLUMNS = 20
# Without a header, there are up to three coordinates before the wavelength and the value.
MOST_UNNAMED_COLUMNS = 5
# Fewer channels than this could repeat by chance in a table of something else.
FEWEST_CHANNELS = 3


def long_layout(
    grid: Grid, preamble: Preamble, options: Options, decimal: str, notes: list[str]
) -> Layout | None:
    """Gather the lines of a long table into spectra. None if the table is not long."""
    if options.orientation or options.channels or grid.filled[len(grid) // 2].sum() > MOST_COLUMNS:
        return None
    found = _find_table(grid, preamble, options, decimal)
    if found is None:
        return None
    table, axis = found
    channels = _repeating_axis(table, axis, decimal)
    if channels is None:
        return None
    lines = table.rows(channels.positions)
    headers = table.cells[0].tolist()
    keys, values = _keys_and_values(lines, headers, axis, channels)
    spectrum_of_line, channel_of_line = _place_lines(lines.cells[:, keys], channels.values)
    if not values or len(lines) < FEWEST_CHANNELS * (spectrum_of_line.max() + 1):
        return None

    _check_spectra_are_whole(lines, channel_of_line, spectrum_of_line)
    value = _value_column(table, values, options, notes)
    unused = [column for column in range(len(headers)) if column not in (axis, *keys, *values)]
    table.transpose().note_skipped(unused, "that differ from line to line", notes)
    check_lengths(table, channels.positions.tolist(), max(axis, value), notes)
    _check_lines_without_wavelength(table, axis, value, channels)
    grid.note_skipped(np.flatnonzero(~np.isin(grid.row_numbers, table.row_numbers)), "above the table", notes)
    table.note_skipped(np.setdiff1d(np.arange(1, len(table)), channels.positions), "with no channel", notes)
    notes.append(
        f"{grid.source} was read as a long table, with its wavelengths in {table.column_name(axis)}."
    )

    body = _pivot(lines, keys, value, spectrum_of_line, channel_of_line)
    key_headers = [headers[key] or f"position {number + 1}" for number, key in enumerate(keys)]
    first_lines = np.unique(channel_of_line, return_index=True)[1]
    positions = len(keys) + np.arange(len(first_lines))
    channels = replace(channels, positions=positions, values=channels.values[first_lines])
    first_row = grid.index_of_row(int(lines.row_numbers[0]))
    channels = channels.with_unit(unit_in(headers[axis]) or stated_unit(grid, first_row))
    all_headers = [_key_header(header) for header in key_headers] + lines.cells[first_lines, axis].tolist()
    return Layout(all_headers, body, channels, headers[value])


def _key_header(header: str) -> str:
    # A first column called X is a coordinate here, and not R's row labels.
    return f"position {header}" if folded(header) in ("x", "y", "z") else header


def _find_table(grid: Grid, preamble: Preamble, options: Options, decimal: str) -> tuple[Grid, int] | None:
    """Give the table from its header down, with a blank header if it has none, and its axis's column."""
    rows = [row for row in range(min(len(grid), ROWS_SEARCHED)) if row not in preamble.rows]
    if options.header_row:
        rows = [grid.index_of_row(options.header_row)]
    for row in rows:
        cells = list(filter(None, grid.cells[row, : 2 * MOST_COLUMNS]))
        if len(cells) < 2:
            continue
        if all(map(looks_numeric, cells[-2:])):
            if len(cells) > MOST_UNNAMED_COLUMNS or options.header_row:
                return None
            table = grid.rows(range(row, len(grid))).without_empty_columns().with_blank_header()
            return table, int(np.flatnonzero(table.filled[1])[-2])
        if options.header_row != 0 and sum(map(is_axis_header, cells)) == 1 and _heads_numbers(grid, row):
            if any(len(family) >= FEWEST_CHANNELS for family in channel_families(cells, decimal)):
                return None
            table = grid.rows(range(row, len(grid))).without_empty_columns()
            return table, [is_axis_header(cell) for cell in table.cells[0]].index(True)
    return None


def _heads_numbers(grid: Grid, row: int) -> bool:
    """Whether the axis header in a row has a number within the two rows under it."""
    column = [is_axis_header(cell) for cell in grid.cells[row]].index(True)
    return any(cell.lstrip("-")[:1].isdigit() for cell in grid.cells[row + 1 : row + 3, column])


def _repeating_axis(table: Grid, axis: int, decimal: str) -> Channels | None:
    """Read the axis's column if most of its labels occur more than once."""
    counts = Counter(table.cells[1:, axis])
    del counts[""]
    repeated = sum(count > 1 for count in counts.values())
    if repeated < max(FEWEST_CHANNELS, len(counts) / 2):
        return None
    labels = ["", *table.cells[1:, axis]]
    if is_summary_label(table.cells[-1, 0]) and table.cells[-1, 0] not in table.cells[:-1, 0]:
        labels.pop()
    families = channel_families(labels, decimal)
    if not families or len(families[0]) < len(table) / 2:
        return None
    channels = families[0]
    if table.cells[0, axis]:
        return channels
    # With no header to vouch for it, the column must run through one ordered axis and then start again.
    restarts = np.flatnonzero(channels.values == channels.values[0])
    period = int(restarts[1]) if len(restarts) > 1 else 0
    if period < FEWEST_CHANNELS or not np.array_equal(channels.values[period:], channels.values[:-period]):
        return None
    if not channels.part(0, period).is_mostly_ordered:
        return None
    before_axis = table.cells[channels.positions[:period], :axis]
    return channels if (before_axis == before_axis[0]).all() else None


def _keys_and_values(
    lines: Grid, headers: list[str], axis: int, channels: Channels
) -> tuple[list[int], list[int]]:
    """Sort the other columns into those that describe a spectrum and those that may hold its values."""
    spectrum_count = int(np.unique(channels.values, return_counts=True)[1].max())
    keys = []
    values = []
    for column, header in enumerate(headers):
        cells = lines.cells[:, column]
        if column == axis or not any(cells):
            continue
        is_numeric = any(map(looks_numeric, cells[:100]))
        if is_numeric and (describes_values(header, "") if header else column > axis) and not _is_key(header):
            values.append(column)
        elif is_sample_header(header) or len(set(cells)) <= spectrum_count:
            keys.append(column)
        elif is_numeric and not is_index_header(header):
            values.append(column)
    return keys, values


def _is_key(header: str) -> bool:
    """These headers mean values beside a single axis, but a name or a coordinate in a long table."""
    return folded(header) in ("sample", "spectrum", "target", "y", "a", "r", "t")


def _place_lines(keys: np.ndarray, wavelengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the number of each line's spectrum, and of its channel, both from 0.

    Wavelengths that recur under one key start a replicate, unless they are the few of a stitched scan.
    """
    lines = pd.DataFrame(keys)
    key_columns = list(lines.columns)
    lines["wavelength"] = wavelengths
    lines["repeat"] = lines.groupby(list(lines.columns), sort=False).cumcount()
    repeats = lines[lines["repeat"] > 0]
    if repeats["wavelength"].nunique() > LARGEST_SHARE_REPEATED * lines["wavelength"].nunique():
        spectrum_columns = [*key_columns, "repeat"]
        channel_columns = ["wavelength"]
    else:
        lines["whole table"] = 0  # there may be no keys at all
        spectrum_columns = [*key_columns, "whole table"]
        channel_columns = ["wavelength", "repeat"]
    spectra = lines.groupby(spectrum_columns, sort=False).ngroup()
    channels = lines.groupby(channel_columns, sort=False).ngroup()
    return spectra.to_numpy(), channels.to_numpy()


def _value_column(table: Grid, candidates: list[int], options: Options, notes: list[str]) -> int:
    """Choose the column that `signal` names, or else the only one, or the only one headed by a quantity."""
    headers = table.cells[0]
    if options.signal is not None and not options.wants_all_signals:
        wanted = folded(options.signal)
        chosen = [at for at in candidates if wanted in (folded(headers[at]), str(table.column_numbers[at]))]
    else:
        chosen = [column for column in candidates if quantity_in(headers[column])] or candidates
    if len(chosen) != 1:
        raise TableError(
            f"{table.source} is a long table whose values could be under {listed(headers[candidates], 10)}. "
            f"Choose with {option('signal', 'NAME')}."
        )
    if others := [column for column in candidates if column != chosen[0]]:
        notes.append(
            f"Set aside {counted(len(others), 'column')} of {table.source} ({listed(headers[others])}); "
            f"{option('signal', 'NAME')} reads one as the spectra."
        )
    return chosen[0]


def _check_spectra_are_whole(lines: Grid, channel_of_line: np.ndarray, spectrum_of_line: np.ndarray) -> None:
    """Refuse more spectra than any one channel has: a slip in a name or a reference value has split one."""
    lengths = np.bincount(spectrum_of_line)
    if len(lengths) > np.bincount(channel_of_line).max():
        line = int(np.argmax(spectrum_of_line == lengths.argmin()))
        raise TableError(
            f"{lines.source}, {lines.row_name(line)} ({quoted(lines.text_of_row(line))}) fits none of the "
            "other spectra. In a long table, the lines of a spectrum differ only in wavelength and value."
        )


def _check_lines_without_wavelength(table: Grid, axis: int, value: int, channels: Channels) -> None:
    """Refuse a line amid the table that has a value but no readable wavelength."""
    for row in np.setdiff1d(np.arange(1, channels.positions[-1]), channels.positions):
        if looks_numeric(table.cells[row, value]):
            raise TableError(
                f"{table.place(row, axis)}: {quoted(table.cells[row, axis])} is not a wavelength."
            )


def _pivot(
    lines: Grid, keys: list[int], value: int, spectrum_of_line: np.ndarray, channel_of_line: np.ndarray
) -> Grid:
    """Make a row for each spectrum: its keys, then its values, blank where it has no line."""
    first_lines = np.unique(spectrum_of_line, return_index=True)[1]
    shape = (len(first_lines), len(keys) + int(channel_of_line.max()) + 1)
    check_cell_count(lines.source, shape[0] * shape[1])
    cells = np.full(shape, "", dtype=object)
    cells[:, : len(keys)] = lines.cells[first_lines][:, keys]
    cells[spectrum_of_line, len(keys) + channel_of_line] = lines.cells[:, value]

    row_numbers = np.repeat(lines.row_numbers[first_lines, None], shape[1], axis=1)
    row_numbers[spectrum_of_line, len(keys) + channel_of_line] = lines.row_numbers
    column_numbers = lines.column_numbers[[*keys, *[value] * (shape[1] - len(keys))]]
    return Grid.gathered(
        lines.source, cells, partial(_place, lines.source, row_numbers, column_numbers), lines.delimiter
    )


def _place(source: str, row_numbers: np.ndarray, column_numbers: np.ndarray, row: int, column: int) -> str:
    return place_of_cell(source, int(row_numbers[row - 1, column - 1]), int(column_numbers[column - 1]))
