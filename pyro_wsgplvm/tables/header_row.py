"""Find the row whose cells label the channels."""

from dataclasses import dataclass, replace

import numpy as np

from .channels import Channels, channel_families
from .grid import Grid
from .layout import named_channels
from .numerals import Notation, is_missing, looks_numeric
from .options import Options
from .vocabulary import is_sample_header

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
        if not families[0].prefix and grid.filled[index].sum() >= grid.filled[index : index + 2][-1].sum():
            break
    return None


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
    return _has_words_over_numbers(grid, index) or not _resembles_rows_below(grid, index, channels, decimal)


def _has_words_over_numbers(grid: Grid, index: int) -> bool:
    words = [
        column for column, cell in enumerate(grid.cells[index]) if cell[:1].isalpha() and not is_missing(cell)
    ]
    below = grid.cells[index + 1 : index + 4, words]
    return bool(len(below)) and any(all(map(looks_numeric, column)) for column in below.T)


def _resembles_rows_below(grid: Grid, index: int, channels: Channels, decimal: str) -> bool:
    notation = Notation(decimal, grouped=True)
    rows = grid.cells[index + 1 : index + 6, channels.positions]
    below = np.ma.masked_invalid(
        np.array([[notation.parse(cell) for cell in row] for row in rows], dtype=float)
    )
    if not below.count() or (channels.is_even and len(channels) >= 10):
        return False
    steps = np.ma.diff(below, axis=1) * np.sign(channels.values[-1] - channels.values[0])
    if (
        len(channels) >= 6
        and len(below) >= 3
        and channels.is_ordered
        and ((steps > 0).mean(axis=1) < 0.8).all()
    ):
        return False
    distance = np.abs(below - channels.values).min(axis=0)
    return bool((distance <= 2 * np.abs(below).max(axis=0)).mean() > 0.9)
