"""Bring scans whose axes differ onto one, or name those that cannot be."""

from collections import Counter

import numpy as np

from ..messages import TableError, counted, listed, option, quoted
from ..splitting.grid import check_cell_count
from .scans import Scans

# For a folder: 2 GB as floats, and twice that while the scans are being stacked.
MAX_VALUES = 250_000_000
# Axes are the same if no channel is further from its twin than this share of a step. A scanning
# instrument misses its marks by a few hundredths; a shift of a tenth is lost in the width of any band.
SAME_CHANNEL = 0.1
# Scans that were saved in one file were taken with one setting, so a wider miss is still the same mark.
SAME_CHANNEL_IN_ONE_FILE = 0.25


def on_one_axis(
    source: str, parts: list[Scans], notes: list[str], *, in_one_file: bool, resample: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Stack the spectra of all the parts. Returns them, shape (N, M), and their axis, shape (M,).

    In one file, the axis is the longest, and a scan that was stopped early gets NaN for the rest.
    Among files it is the commonest, and a shorter scan counts as being on another axis, as it may be
    cut off. With `resample`, scans on another axis are interpolated linearly, never extrapolated.
    """
    axis = _common_axis(parts, longest=in_one_file)
    # Short scans are padded or resampled to the common axis, so the stack may be far larger than they are.
    size = sum(map(len, parts)) * len(axis)
    if in_one_file:
        check_cell_count(source, size)
    elif size > MAX_VALUES:
        raise TableError(
            f"There are more than {MAX_VALUES:,} values in {source}, the limit. Read it in parts."
        )
    tolerance = SAME_CHANNEL_IN_ONE_FILE if in_one_file else SAME_CHANNEL
    twins = [_twins(part.wavelengths, axis, tolerance, partly=in_one_file) for part in parts]
    labels = [part.samples.names[0] if in_one_file and part.samples.column else part.source for part in parts]
    if in_one_file and not all(part.samples.column for part in parts):
        labels = [f"spectrum {number + 1}" for number in range(len(parts))]
    strangers = [index for index, twin in enumerate(twins) if twin is None]
    if strangers and not resample:
        raise _another_axis(source, axis, [(labels[index], parts[index].wavelengths) for index in strangers])

    spectra = np.full((sum(map(len, parts)), len(axis)), np.nan)
    starts = np.cumsum([0, *map(len, parts)])
    largest_miss = 0.0
    short = []
    for index, (part, twin) in enumerate(zip(parts, twins, strict=True)):
        rows = spectra[starts[index] : starts[index + 1]]
        if twin is None:
            rows[:] = _interpolated(part, labels[index], axis)
            continue
        rows[:, twin] = part.spectra
        largest_miss = max(largest_miss, np.abs(axis[twin] - part.wavelengths).max())
        if len(part.wavelengths) < len(axis):
            short.append(labels[index])
    if largest_miss:
        notes.append(f"The axes in {source} differ by up to {largest_miss:.2g}, and were taken as the same.")
    if short:
        notes.append(
            f"In {source}, these lack some of the {len(axis)} channels, left missing: {listed(short)}."
        )
    if strangers:
        notes.append(
            f"Resampled onto the axis with {_extent(axis)}, leaving missing what lies beyond their own: "
            f"{listed(labels[index] for index in strangers)}."
        )
    return spectra, axis


def _common_axis(parts: list[Scans], *, longest: bool) -> np.ndarray:
    """Choose one of the parts' axes: that of the majority, or else the nearest to their median."""
    lengths = Counter(len(part.wavelengths) for part in parts)
    length = max(lengths) if longest else max(lengths, key=lambda length: (lengths[length], length))
    axes = [part.wavelengths for part in parts if len(part.wavelengths) == length]
    [(commonest, count)] = Counter(axis.tobytes() for axis in axes).most_common(1)
    if count >= len(axes) / 2:
        return np.frombuffer(commonest).copy()
    return axes[np.abs(axes - np.median(axes, axis=0)).max(axis=1).argmin()]


def _twins(own: np.ndarray, axis: np.ndarray, tolerance: float, *, partly: bool) -> np.ndarray | slice | None:
    """Give the index in `axis` of each of a scan's own channels, or None if any has no twin there."""
    if np.array_equal(own, axis):
        return slice(None)
    if len(axis) < 2 or (len(own) != len(axis) and not partly):
        return None
    order = np.argsort(axis)
    rising = axis[order]
    nearest = np.searchsorted((rising[:-1] + rising[1:]) / 2, own)
    steps = np.diff(rising)
    narrower_steps = np.minimum(np.append(steps, np.inf), np.insert(steps, 0, np.inf))
    if (np.abs(rising[nearest] - own) > tolerance * narrower_steps[nearest]).any():
        return None
    # A scan that was stopped early has one unbroken stretch of the axis.
    if (np.diff(np.sort(nearest)) != 1).any():
        return None
    return order[nearest]


def _interpolated(part: Scans, label: str, axis: np.ndarray) -> np.ndarray:
    """Give a part's spectra on `axis`, shape (n, M), NaN beyond their own range and next to their gaps."""
    order = np.argsort(part.wavelengths)
    own = part.wavelengths[order]
    if not ((axis >= own[0]) & (axis <= own[-1])).any():
        raise TableError(
            f"{quoted(label)} has {_extent(part.wavelengths)}, which does not overlap the others' "
            f"{_extent(axis)}. Remove it, or export it in their unit."
        )
    return np.array([np.interp(axis, own, row[order], left=np.nan, right=np.nan) for row in part.spectra])


def _extent(axis: np.ndarray) -> str:
    return f"{counted(len(axis), 'channel')} from {axis[0]:.7g} to {axis[-1]:.7g}"


def _another_axis(source: str, axis: np.ndarray, strangers: list[tuple[str, np.ndarray]]) -> TableError:
    """Make the error for scans, given as names with their wavelengths, that do not fit `axis`."""
    label, own = strangers[0]
    others = f" So do {listed(label for label, _ in strangers[1:])}." if len(strangers) > 1 else ""
    return TableError(
        f"In {source}, {quoted(label)} has a second, different axis: {_extent(own)}, against "
        f"{_extent(axis)}.{others} Remove such scans, or interpolate them with {option('resample', True)}."
    )
