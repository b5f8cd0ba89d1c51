"""Prepare spectra for modelling: choose wavelengths, convert to absorbance, and scale by SNV."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pyro_wsgplvm.axes import refuse_contradiction

__all__ = ["snv", "trim"]

# A spectrum is flat if its range is at most this share of its largest value: about 50 roundings of a float64.
FLAT_RANGE = 1e-14
# Reflectance or transmittance is in per cent if its median is above this. A fraction passes 1 only slightly,
# where the sample is brighter than the white reference.
LARGEST_FRACTION = 1.5


def snv(spectra: Any) -> Any:
    """Give each spectrum a mean of zero and a variance of one (standard normal variate).

    NaN channels are left out of the mean and the variance, and stay NaN.

    Args:
        spectra: N x M, one spectrum a row, or a single spectrum of length M.

    Returns:
        A new float64 array of the same shape, or a DataFrame with the same labels if given one.

    Raises:
        ValueError: If a spectrum is flat or holds an infinite value.
    """
    values = _as_spectra(spectra)
    rows = np.atleast_2d(values)
    _refuse_infinite(rows, spectra)
    flat = np.flatnonzero(is_flat(rows))
    if flat.size:
        raise ValueError(
            f"spectra: {_name_row(flat[0], spectra)} is flat, so SNV has no spread to divide by "
            f"({flat.size} of {len(rows)} rows are flat). Drop such rows, or leave out SNV."
        )
    centred = rows - _row_means(rows)
    spread = np.sqrt(_row_means(centred**2))
    scaled = (centred / spread).reshape(values.shape)
    if isinstance(spectra, pd.DataFrame):
        return pd.DataFrame(scaled, index=spectra.index, columns=spectra.columns)
    return scaled


def trim(
    spectra: Any, wavelengths: ArrayLike, *, low: float | None = None, high: float | None = None
) -> tuple[Any, NDArray[np.float64]]:
    """Keep the channels from `low` to `high`, both included, in the order they came in.

    Args:
        spectra: N x M, one spectrum a row, or a single spectrum of length M.
        wavelengths: M positions of the channels, ascending or descending.
        low: The smallest wavelength to keep. None sets no limit.
        high: The largest wavelength to keep. None sets no limit.

    Returns:
        The N x K spectra (a DataFrame if given one, else a float64 array) and their K wavelengths.
    """
    values = _as_spectra(spectra)
    positions = _as_floats(wavelengths, "wavelengths")
    if positions.shape != values.shape[-1:]:
        raise ValueError(
            f"wavelengths has shape {positions.shape}, but spectra has {values.shape[-1]} channels. "
            "Give one wavelength for each column of spectra."
        )
    if isinstance(spectra, pd.DataFrame):
        refuse_contradiction(spectra.columns.tolist(), positions)
    keep = _within(positions, low, high)
    kept = spectra.iloc[:, keep].copy() if isinstance(spectra, pd.DataFrame) else values[..., keep]
    return kept, positions[keep]


def is_flat(spectra: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark which of N x M spectra are constant but for rounding. One that is all NaN is not flat."""
    highest = np.fmax.reduce(spectra, axis=1)
    lowest = np.fmin.reduce(spectra, axis=1)
    return highest - lowest <= FLAT_RANGE * np.maximum(np.abs(highest), np.abs(lowest))


def in_ranges(wavelengths: ArrayLike, ranges: Any) -> NDArray[np.bool_]:
    """Mark which of M wavelengths lie in any of the ranges, ends included.

    Args:
        wavelengths: M positions of the channels, in any order.
        ranges: One `(low, high)`, or a list of them. An end that is None sets no limit.

    Raises:
        ValueError: If a range holds no channel, which is more often a slip than a wish.
    """
    pairs = np.atleast_2d(np.array(ranges, dtype=object))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not pairs.size or any(map(np.ndim, pairs.flat)):
        raise ValueError(f"wavelength_range must be (low, high), or a list of such pairs, not {ranges!r}.")
    positions = _as_floats(wavelengths, "wavelengths")
    return np.any([_within(positions, low, high) for low, high in pairs], axis=0)


def full_scale_of(spectra: NDArray[np.float64]) -> float:
    """Return the value of a perfect reflector or a clear cell: 100 for spectra in per cent, otherwise 1."""
    measured = spectra[~np.isnan(spectra)]
    return 100.0 if measured.size and np.median(measured) > LARGEST_FRACTION else 1.0


def to_absorbance(spectra: NDArray[np.float64], full_scale: float) -> NDArray[np.float64]:
    """Convert reflectance or transmittance R to log10(full_scale / R). Values of 0 or less become NaN."""
    return -np.log10(np.where(spectra > 0, spectra / full_scale, np.nan))


def _within(wavelengths: NDArray[np.float64], low: float | None, high: float | None) -> NDArray[np.bool_]:
    """Mark the M wavelengths that lie in the range, and refuse a range that holds none."""
    unusable = np.flatnonzero(~np.isfinite(wavelengths))
    if unusable.size:
        raise ValueError(f"wavelengths: entry {unusable[0]} is not finite. Mend it, or drop that channel.")
    lowest = -np.inf if low is None else low
    highest = np.inf if high is None else high
    if lowest > highest:
        raise ValueError(f"low ({low}) is above high ({high}). Swap them, even if the wavelengths descend.")
    keep = (wavelengths >= lowest) & (wavelengths <= highest)
    if not keep.any():
        raise ValueError(
            f"No channel lies between low={low} and high={high}: wavelengths run from "
            f"{wavelengths.min():g} to {wavelengths.max():g}. Widen the range, or check its units."
        )
    return keep


def _as_floats(values: Any, name: str) -> NDArray[np.float64]:
    if hasattr(values, "detach"):  # A tensor, recognised without importing torch.
        values = values.detach().cpu().double().numpy()
    try:
        if isinstance(values, pd.DataFrame):
            return values.astype("float64").to_numpy()
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers only ({error}). Leave out names and other text."
        ) from error


def _as_spectra(spectra: Any) -> NDArray[np.float64]:
    values = _as_floats(spectra, "spectra")
    if values.ndim not in (1, 2) or values.shape[-1] == 0:
        raise ValueError(f"spectra has shape {values.shape}. Give one spectrum a row, one channel a column.")
    return values


def _row_means(rows: NDArray[np.float64]) -> NDArray[np.float64]:
    """N x 1 means that skip NaN. Unlike `nanmean`, an empty row gives NaN without a warning."""
    counts = (~np.isnan(rows)).sum(axis=1, keepdims=True)
    return np.nansum(rows, axis=1, keepdims=True) / np.where(counts, counts, np.nan)


def _refuse_infinite(rows: NDArray[np.float64], spectra: Any) -> None:
    infinite = np.argwhere(np.isinf(rows))
    if infinite.size:
        row, column = infinite[0]
        raise ValueError(
            f"spectra: {_name_row(row, spectra)} is infinite in column {column}. "
            "Set the value to NaN to mark it as missing, or drop the row."
        )


def _name_row(row: int, spectra: Any) -> str:
    if isinstance(spectra, pd.DataFrame) and not spectra.index.equals(pd.RangeIndex(len(spectra))):
        return f"row {row} (labelled {spectra.index[row]})"
    return f"row {row}"
