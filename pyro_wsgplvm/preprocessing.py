"""Prepare spectra for modelling: standard normal variate scaling and wavelength trimming."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

__all__ = ["snv", "trim"]

# A spread this small beside the values themselves is rounding error, not signal.
_FLAT = 1e-14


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
    centred = rows - _row_means(rows)
    spread = np.sqrt(_row_means(centred**2))
    flat = np.flatnonzero(spread <= _FLAT * _row_means(np.abs(rows)))
    if flat.size:
        raise ValueError(
            f"spectra: {_name_row(flat[0], spectra)} is flat, so SNV has no spread to divide by "
            f"({flat.size} of {len(rows)} rows are flat). Drop such rows, or leave out SNV."
        )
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
    keep = _within(positions, low, high)
    kept = spectra.iloc[:, keep].copy() if isinstance(spectra, pd.DataFrame) else values[..., keep]
    return kept, positions[keep]


def _within(wavelengths: NDArray[np.float64], low: float | None, high: float | None) -> NDArray[np.bool_]:
    """Mark the M wavelengths that lie in the range, and refuse a range that holds none."""
    unusable = np.flatnonzero(~np.isfinite(wavelengths))
    if unusable.size:
        raise ValueError(f"wavelengths: entry {unusable[0]} is not finite. Mend it, or drop that channel.")
    lowest, highest = -np.inf if low is None else low, np.inf if high is None else high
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
