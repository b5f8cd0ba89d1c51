"""Tables with a spectrum in each column."""

from dataclasses import dataclass, replace

import numpy as np

from .channels import Channels, channel_families
from .grid import Grid
from .layout import Layout, named_channels
from .messages import TableError, quoted
from .numerals import is_missing, is_rule, looks_numeric
from .options import Options
from .records import align_row_names, check_lengths
from .vocabulary import is_axis_header, is_index_header, is_sample_header, unit_in

COLUMNS_SEARCHED = 3
ROWS_SEARCHED = 200


@dataclass(frozen=True)
class AxisColumn:
    index: int
    channels: Channels
    title: str  # the nearest text above the wavelengths


def find_axis_column(grid: Grid, options: Options, decimal: str) -> AxisColumn | None:
    """Find the column that labels the channels: one that says so, or else the first that could."""
    used = np.flatnonzero(grid.filled.any(axis=0)).tolist()
    titled = [column for column in used if any(map(is_axis_header, _top_cells(grid, column)))]
    for column in titled:
        if (axis := _axis(grid, column, options, decimal)) and is_axis_header(axis.title):
            return axis
    first, second = (_axis(grid, column, options, decimal) for column in (used[0], used[:2][-1]))
    counts_rows = first and first.channels.is_counter and is_index_header(first.title)
    return second if counts_rows and second and second.channels.is_even else first


def column_layout(grid: Grid, axis: AxisColumn, options: Options, notes: list[str]) -> Layout:
    channels = axis.channels
    header = _header_row(grid, axis, options)
    others = [row for row in _described_rows(grid, axis, header) if row != header]
    kept = sorted([*channels.positions, *others])
    unused = sorted(set(range(len(grid))) - {header, *kept})

    table = grid.rows(kept).with_blank_header() if header is None else grid.rows([header, *kept])
    table, _ = align_row_names(table, notes)
    positions = np.searchsorted(kept, channels.positions) + 1
    samples = _sample_columns(table, axis.index, positions, notes)
    check_lengths(table, positions.tolist(), samples[-1], notes)
    if (names := _names_over_pairs(grid, header, samples)) is not None:
        table.cells[0, samples] = names
        unused = [row for row in unused if row + 1 != header]
    grid.note_skipped(unused, "outside the table", notes)
    headers = ["sample", *table.cells[1:, axis.index]]
    titles = " ".join(grid.cells[header or 0 : channels.positions[0], axis.index])
    units = channels.units or frozenset(filter(None, [unit_in(titles)]))
    return Layout(
        headers, table.columns(samples).transpose(), replace(channels, positions=positions, units=units)
    )


def _top_cells(grid: Grid, column: int) -> list[str]:
    cells = grid.cells[: ROWS_SEARCHED if column < COLUMNS_SEARCHED else 3, column]
    return [cell for cell in cells if not cell[:1].isdigit()]


def _axis(grid: Grid, column: int, options: Options, decimal: str) -> AxisColumn | None:
    cells = grid.cells[:, column].copy()
    # A number alone on its line above the table is a title, such as a year.
    start = int((grid.filled.sum(axis=1) > 1).argmax())
    cells[: grid.index_of_row(options.header_row) + 1 if options.header_row else start] = ""
    if options.channels:
        channels = named_channels(cells, options.channels, decimal)
    else:
        channels = next((f for f in channel_families(cells, decimal) if f.has_usual_prefix), None)
    if channels is None or len(channels) < 2:
        return None
    above = [cell for cell in grid.cells[: channels.positions[0], column] if cell]
    return AxisColumn(column, channels, next(filter(is_axis_header, above[::-1]), above[-1] if above else ""))


def _value_columns(grid: Grid, axis: AxisColumn) -> np.ndarray:
    columns = np.flatnonzero(grid.filled[axis.channels.positions].mean(axis=0) >= 0.5)
    return columns[columns > axis.index] if columns[-1] > axis.index else columns[columns != axis.index]


def _header_row(grid: Grid, axis: AxisColumn, options: Options) -> int | None:
    """Choose the row of sample names among titles, units and reference values."""
    if options.header_row is not None:
        return grid.index_of_row(options.header_row) if options.header_row else None
    columns = _value_columns(grid, axis)
    above = range(axis.channels.positions[0])
    wide = [row for row in above if grid.filled[row, columns].sum() >= max(1, len(columns) / 2)]
    titled = [row for row in wide if is_sample_header(grid.cells[row, axis.index])]
    titled += [row for row in wide if is_axis_header(grid.cells[row, axis.index])]
    titled = [row for row in titled if not _repeats_one_word(grid.cells[row, columns])]
    full = [row for row in wide if grid.filled[row, columns].all()]
    # Beside a single spectrum, every "key, value" line of a preamble is as wide as the header.
    return next(iter(titled or (full[::-1] if len(columns) == 1 else full) or wide[::-1]), None)


def _repeats_one_word(cells: np.ndarray) -> bool:
    return len(cells) > 1 and len(set(cells)) == 1


def _names_over_pairs(grid: Grid, header: int | None, samples: list[int]) -> np.ndarray | None:
    """Find names that stand over each spectrum's own copy of the wavelengths, one row above the header."""
    if not header or len(samples) < 2 or grid.filled[header - 1, samples].any():
        return None
    names = grid.cells[header - 1, np.array(samples) - 1]
    return names if all(names) else None


def _described_rows(grid: Grid, axis: AxisColumn, header: int | None) -> list[int]:
    """Find the rows that say something about each sample, such as its reference values."""
    positions, columns = axis.channels.positions, _value_columns(grid, axis)
    rows = []
    for row in sorted(set(range(len(grid))) - set(positions)):
        label, cells = grid.cells[row, axis.index], grid.cells[row, columns]
        lost_wavelength = not label[:1].isalpha() and row > (header or 0) and any(map(looks_numeric, cells))
        if lost_wavelength and (positions[0] < row < positions[-1] or not label):
            raise TableError(f"{grid.place(row, axis.index)}: {quoted(label)} is not a wavelength.")
        under_header = header is not None and row > header
        if label and not is_rule([label, *cells]) and (all(cells) or (under_header and any(cells))):
            rows.append(row)
    return rows


def _sample_columns(table: Grid, axis: int, positions: np.ndarray, notes: list[str]) -> list[int]:
    turned = table.transpose()
    used = [column for column in np.flatnonzero(table.filled.any(axis=0)).tolist() if column != axis]
    samples = [column for column in used if _holds_spectrum(turned, column, axis, positions)]
    if not samples:
        raise TableError(f"{table.source} has wavelengths but no spectra beside them.")
    turned.note_skipped(sorted(set(used) - set(samples)), "with no spectrum", notes)
    return samples


def _holds_spectrum(turned: Grid, column: int, axis: int, positions: np.ndarray) -> bool:
    name, values = turned.cells[column, 0], turned.cells[column, positions]
    if not any(values) or np.array_equal(values, turned.cells[axis, positions]):
        return False
    if not any(map(looks_numeric, values)) and not all(map(is_missing, values)):
        return False
    if column < axis and is_index_header(name) and all(value.isdecimal() for value in values):
        return False
    if is_axis_header(name):
        raise TableError(
            f"{turned.place(column, 0)}: {quoted(name)} heads a second, different axis. "
            "All spectra must share one column of wavelengths: remove the other."
        )
    return True
