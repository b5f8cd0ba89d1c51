"""Find the row that names the spectra, where each is a column."""

import numpy as np

from ..numerals import looks_numeric
from ..options import Options
from ..splitting.grid import Grid
from ..vocabulary import is_axis_header, is_sample_header, letters
from .axis_column import AxisColumn
from .preamble import Preamble, is_prose
from .signals import describes_values


def find_names_row(
    grid: Grid, axis: AxisColumn, columns: np.ndarray, preamble: Preamble, options: Options
) -> int | None:
    """Choose the row of sample names among titles, settings, units and reference values."""
    if options.header_row is not None:
        return grid.index_of_row(options.header_row) if options.header_row else None
    first = axis.channels.positions[0]
    above = [row for row in range(first) if row not in preamble.rows]
    if grid.delimiter == " ":
        above = [row for row in above if _could_be_spaced_header(grid, row, axis, len(columns))]
    wide = [row for row in above if grid.filled[row, columns].sum() >= max(1, len(columns) / 2)]
    titled = [row for row in wide if is_sample_header(grid.cells[row, axis.index])]
    titled += [row for row in wide if is_axis_header(grid.cells[row, axis.index])]
    titled = [row for row in titled if not _repeats_one_word(grid.cells[row, columns])]
    if titled or not wide:
        return next(iter(titled), None)
    if len(columns) == 1:
        return _header_of_lone_spectrum(grid, axis, wide, columns[0])
    full = [row for row in wide if grid.filled[row, columns].all()]
    return full[0] if full else wide[-1]


def _could_be_spaced_header(grid: Grid, row: int, axis: AxisColumn, value_count: int) -> bool:
    """Tell a header from prose, where blanks cut both into cells."""
    first = axis.channels.positions[0]
    # A header that says so is kept even if its names are too many: they hold blanks, and are refused later.
    if row == first - 1 and value_count > 1 and is_axis_header(grid.cells[row, axis.index]):
        return True
    width = grid.present[first].sum()
    lengths = grid.present[row:first].sum(axis=1)
    lacks_only_the_corner = row == first - 1 and lengths[0] == width - 1
    return (lacks_only_the_corner or bool((lengths == width).all())) and not is_prose(grid, row)


def _header_of_lone_spectrum(grid: Grid, axis: AxisColumn, wide: list[int], column: int) -> int | None:
    """Beside a single spectrum, every "key, value" line of a preamble is as wide as a header."""
    cornered = [row for row in wide if letters(grid.cells[row, axis.index]) in ("", "x")]
    last = (cornered or wide)[-1]
    label = grid.cells[last, axis.index]
    name = grid.cells[last, column]
    if looks_numeric(name) and not name.isdecimal():
        return None
    if cornered or describes_values(name, label):
        return last
    return last if len(wide) == 1 and last == axis.channels.positions[0] - 1 else None


def _repeats_one_word(cells: np.ndarray) -> bool:
    return len(cells) > 1 and len(set(cells)) == 1


def names_over_pairs(grid: Grid, header: int | None, samples: list[int]) -> np.ndarray | None:
    """Find names that stand over each spectrum's own copy of the wavelengths, one row above the header."""
    if not header or len(samples) < 2 or grid.filled[header - 1, samples].any():
        return None
    names = grid.cells[header - 1, np.array(samples) - 1]
    return names if all(names) else None
