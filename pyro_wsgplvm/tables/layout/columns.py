"""Tables with a spectrum in each column."""

from dataclasses import replace

import numpy as np

from ..messages import TableError, option, quoted
from ..numerals import is_missing, is_rule, looks_numeric, rough_numbers
from ..options import Options
from ..splitting.grid import Grid
from ..vocabulary import is_axis_header, is_index_header, is_sample_header, quantity_in, unit_in
from .axis_column import AxisColumn
from .layout import Layout
from .names_row import find_names_row, names_over_pairs
from .preamble import Preamble, is_prose, stated_quantity, stated_unit
from .records import align_row_names, check_lengths
from .signals import NUMBERING, choose_named_signals, choose_unnamed_signals, describes_values

# No spectrum follows its own wavelengths for this many channels by chance.
ROWS_COMPARED = 5


def column_layout(
    grid: Grid,
    axis: AxisColumn,
    preamble: Preamble,
    options: Options,
    notes: list[str],
    *,
    is_pair: bool = False,
) -> Layout:
    """Turn the columns beside an axis into rows. The names become a first column, headed "sample".

    A lone spectrum under a header such as "Abs" is left without a name, unless it `is_pair`, one of several.
    """
    channels = axis.channels
    value_columns = _value_columns(grid, axis)
    header = find_names_row(grid, axis, value_columns, preamble, options)
    described = _described_rows(grid, axis, value_columns, header, preamble)
    if is_pair:  # what stands under the first pair is the footer of them all
        described = [row for row in described if row < channels.positions[-1]]
    kept = np.sort(np.concatenate([channels.positions, np.array(described, dtype=int)]))
    others = np.delete(np.arange(len(grid)), kept).tolist()
    unused = [row for row in others if row != header and grid.filled[row].any()]

    table = grid.rows(kept).with_blank_header() if header is None else grid.rows([header, *kept])
    table, _ = align_row_names(table, notes)
    positions = np.searchsorted(kept, channels.positions) + 1
    samples = _sample_columns(table, axis.index, positions, notes)
    check_lengths(table, positions.tolist(), samples[-1], notes)

    quantity = stated_quantity(grid, channels.positions[0])
    if (names := names_over_pairs(grid, header, samples)) is not None:
        table.cells[0, samples] = names
        unused = [row for row in unused if row + 1 != header]
    elif header is None:
        above = [grid.text_of_row(row) for row in range(channels.positions[0])]
        samples = choose_unnamed_signals(table.rows(positions), samples, above, options, notes)
    else:
        samples = choose_named_signals(table, axis.index, samples, options, notes)
    name = table.cells[0, samples[0]]
    is_called_a_name = is_pair or is_sample_header(table.cells[0, axis.index])
    if len(samples) == 1 and not is_called_a_name and describes_values(name, axis.title):
        if quantity is None or quantity_in(name, abbreviated=True):
            quantity = f"{name} {_bracketed_unit(grid, header, table.column_numbers[samples[0]])}".strip()
        table.cells[0, samples[0]] = ""
    elif (
        len(samples) > 1 and len(stems := {NUMBERING.sub("", cell) for cell in table.cells[0, samples]}) == 1
    ):
        quantity = next(filter(quantity_in, stems), quantity)
    grid.note_skipped(unused, "outside the table", notes)

    channels = replace(channels, positions=positions).with_unit(_unit(grid, axis, header, preamble))
    headers = ["sample", *table.cells[1:, axis.index]]
    return Layout(headers, table.columns(samples).transpose(), channels, quantity)


def _bracketed_unit(grid: Grid, header: int | None, column_number: int) -> str:
    """Give a unit such as [%] from the row under the header, or else nothing."""
    if header is None or header + 1 == len(grid):
        return ""
    [cell] = grid.cells[header + 1, grid.column_numbers == column_number]
    return cell if cell.startswith(("[", "(", "%")) else ""


def _value_columns(grid: Grid, axis: AxisColumn) -> np.ndarray:
    """Give the mostly filled columns to the right of the axis, or else those to its left."""
    columns = np.flatnonzero(grid.filled[axis.channels.positions].mean(axis=0) >= 0.5)
    return columns[columns > axis.index] if columns[-1] > axis.index else columns[columns != axis.index]


def _unit(grid: Grid, axis: AxisColumn, header: int | None, preamble: Preamble) -> str | None:
    """Find the unit in the axis's title or the cells under that, or else in the instrument's settings."""
    first = axis.channels.positions[0]
    rows = [row for row in range(first) if row not in preamble.rows]
    if header is not None:
        texts = [grid.cells[row, axis.index] for row in rows if row >= header]
    else:
        texts = [grid.text_of_row(row) for row in rows[-1:] if is_axis_header(grid.cells[row, axis.index])]
    if is_axis_header(axis.title):
        texts.append(axis.title)
    return next(filter(None, map(unit_in, texts)), None) or stated_unit(grid, first)


def _described_rows(
    grid: Grid, axis: AxisColumn, columns: np.ndarray, header: int | None, preamble: Preamble
) -> list[int]:
    """Find the rows that say something about each sample, such as its reference values."""
    positions = axis.channels.positions
    # A line with one cell, after an empty one, opens a footer.
    lone_rows = np.flatnonzero(grid.filled.sum(axis=1) == 1).tolist()
    openings = [row for row in lone_rows if row > positions[-1] and _follows_empty_line(grid, row)]
    footer = openings[0] if openings else len(grid)
    rows = []
    for row in np.delete(np.arange(len(grid)), positions).tolist():
        if row == header:
            continue
        label = grid.cells[row, axis.index]
        cells = grid.cells[row, columns]
        if _has_lost_its_wavelength(grid, row, axis, columns):
            raise TableError(f"{grid.place(row, axis.index)}: {quoted(label)} is not a wavelength.")
        gives_units = is_axis_header(label) and not any(map(looks_numeric, cells))
        if not label or gives_units or is_rule([label, *cells]):
            continue
        if grid.delimiter == " ":
            fits = grid.present[row].sum() == grid.present[positions[0]].sum()
            if header is None or not fits or row in preamble.rows or is_prose(grid, row):
                continue
        may_have_blanks = header is not None and header < row < footer
        if all(cells) or (may_have_blanks and any(cells)):
            rows.append(row)
    return rows


def _follows_empty_line(grid: Grid, row: int) -> bool:
    return bool(grid.row_numbers[row] > grid.row_numbers[row - 1] + 1)


def _has_lost_its_wavelength(grid: Grid, row: int, axis: AxisColumn, columns: np.ndarray) -> bool:
    """Recognise a row of values with a mistyped label amid the channels, or with none right beside them."""
    label = grid.cells[row, axis.index]
    first = axis.channels.positions[0]
    last = axis.channels.positions[-1]
    if label[:1].isalpha() or not any(map(looks_numeric, grid.cells[row, columns])):
        return False
    if first < row < last:
        return True
    return not label and row > 0 and row in (first - 1, last + 1)


def _sample_columns(table: Grid, axis: int, positions: np.ndarray, notes: list[str]) -> list[int]:
    """Give the columns that hold spectra, and note the others."""
    turned = table.transpose()
    has_content = table.filled[0] | table.filled[positions].any(axis=0)
    used = [column for column in np.flatnonzero(has_content).tolist() if column != axis]
    samples = [column for column in used if _holds_spectrum(turned, column, axis, positions)]
    other_axes = [column for column in samples if is_axis_header(table.cells[0, column])]
    samples = [column for column in samples if column not in other_axes]
    _check_untitled_axes(table, axis, positions, samples)
    if not samples:
        raise TableError(f"{table.source} has wavelengths but no spectra beside them.")
    turned.note_skipped(other_axes, f"with another axis, which {option('unit', 'UNIT')} may pick", notes)
    turned.note_skipped(sorted(set(used) - {*samples, *other_axes}), "with no spectrum", notes)
    return samples


def _check_untitled_axes(table: Grid, axis: int, positions: np.ndarray, samples: list[int]) -> None:
    """Refuse to take a column for a spectrum if its first numbers are nearly the wavelengths."""
    if len(samples) < 2 or len(positions) < ROWS_COMPARED:
        return
    wavelengths, *columns = rough_numbers(table.cells[positions[:ROWS_COMPARED]][:, [axis, *samples]]).T
    step = np.abs(np.diff(wavelengths)).min()
    for sample, values in zip(samples, columns, strict=True):
        if wavelengths.min() > ROWS_COMPARED * step and (np.abs(values - wavelengths) < step / 2).all():
            raise TableError(
                f"{table.source}, {table.column_name(sample)} looks like a second, different axis. "
                "Head each column of wavelengths with the word Wavelength."
            )


def _holds_spectrum(turned: Grid, column: int, axis: int, positions: np.ndarray) -> bool:
    """Tell a spectrum from remarks, a copy of the axis, or row numbers. `turned` has the columns as rows."""
    name = turned.cells[column, 0]
    values = turned.cells[column, positions]
    if not any(values) or np.array_equal(values, turned.cells[axis, positions]):
        return False
    if not any(map(looks_numeric, values)) and not all(map(is_missing, values)):
        return False
    counts_rows = column < axis and is_index_header(name) and all(value.isdecimal() for value in values)
    return not counts_rows
