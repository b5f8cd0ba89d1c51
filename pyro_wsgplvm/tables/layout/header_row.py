"""Find the row whose cells label the channels."""

from dataclasses import dataclass, replace

import numpy as np

from ..numerals import Notation, is_missing, looks_numeric
from ..options import Options
from ..splitting.grid import Grid
from ..vocabulary import is_sample_header
from .channels import Channels, channel_families, named_channels
from .preamble import Preamble

# Titles as wide as the table are few, so a header is among its first wide rows.
WIDE_ROWS_SEARCHED = 30


@dataclass(frozen=True)
class HeaderRow:
    """A row of channel labels.

    Attributes:
        index: Its place in the grid.
        channels: Its likeliest family of labels.
        rivals: The other families in the row that could as well be the channels.
    """

    index: int
    channels: Channels
    rivals: tuple[Channels, ...] = ()


def find_header_row(grid: Grid, preamble: Preamble, options: Options, decimal: str) -> HeaderRow | None:
    """Find the row that labels the channels, looking no further than the first row of measurements."""
    for index in _candidate_rows(grid, preamble, options):
        if options.channels:
            if channels := named_channels(grid.cells[index], options.channels, decimal):
                return HeaderRow(index, channels)
            continue
        families = channel_families(grid.cells[index], decimal)
        if not families or len(families[0]) < 2:
            continue
        best, *others = families
        if options.header_row or _labels_channels(grid, index, best, decimal):
            rivals = [
                other for other in others if len(other) >= len(best) and other.is_counter == best.is_counter
            ]
            return HeaderRow(index, best, tuple(rivals))
        next_row = min(index + 1, len(grid) - 1)
        if not best.prefix and grid.filled[index].sum() >= grid.filled[next_row].sum():
            break
    return None


def _candidate_rows(grid: Grid, preamble: Preamble, options: Options) -> list[int]:
    """Give the row that the user named, or else the first rows over half as wide as the widest."""
    if options.header_row:
        return [grid.index_of_row(options.header_row)]
    counts = grid.filled.sum(axis=1)
    counts[list(preamble.rows)] = 0
    return np.flatnonzero(counts > counts.max() / 2)[:WIDE_ROWS_SEARCHED].tolist()


def _labels_channels(grid: Grid, index: int, channels: Channels, decimal: str) -> bool:
    """Tell wavelengths from a first spectrum, and both from a title that mentions numbers."""
    if channels.prefix or channels.units:
        return channels.has_usual_prefix or len(channels) >= max(3, grid.filled[index].sum() / 2)
    if any(map(is_sample_header, np.delete(grid.cells[index], channels.positions))):
        return True
    if channels.is_even and channels.is_whole:
        return True
    in_order = replace(channels, values=np.unique(channels.values))
    if not (channels.is_mostly_ordered or in_order.is_even):
        return False
    return _has_words_over_numbers(grid, index) or not _resembles_rows_below(grid, index, channels, decimal)


def _has_words_over_numbers(grid: Grid, index: int) -> bool:
    """Whether a word in the row, such as "fat", heads a column of numbers."""
    words = [
        column for column, cell in enumerate(grid.cells[index]) if cell[:1].isalpha() and not is_missing(cell)
    ]
    below = grid.cells[index + 1 : index + 4, words]
    return bool(len(below)) and any(all(map(looks_numeric, column)) for column in below.T)


def _resembles_rows_below(grid: Grid, index: int, channels: Channels, decimal: str) -> bool:
    """Whether a row of ordered numbers is just one more spectrum, judging by the next five rows."""
    notation = Notation(decimal, grouped=True)
    rows = grid.cells[index + 1 : index + 6, channels.positions]
    below = np.array([[notation.parse(cell) for cell in row] for row in rows], dtype=float)
    if np.isnan(below).all() or (channels.is_even and len(channels) >= 10):
        return False
    direction = np.sign(channels.values[-1] - channels.values[0])
    steps = direction * np.diff(below, axis=1)
    is_jagged = (steps > 0).sum(axis=1) < 0.8 * np.isfinite(steps).sum(axis=1)
    has_steps = np.isfinite(steps).any(axis=1)
    enough_to_judge = len(channels) >= 6 and len(below) >= 3
    if enough_to_judge and channels.is_ordered and has_steps.any() and is_jagged[has_steps].all():
        return False
    distance = np.fmin.reduce(np.abs(below - channels.values))  # these two pass over NaN
    size = np.fmax.reduce(np.abs(below))
    return bool((distance <= 2 * size)[np.isfinite(size)].mean() > 0.9)
