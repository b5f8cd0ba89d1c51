"""The channels' axis: wavelengths, and the column headers that name them."""

import numpy as np

from pyro_wsgplvm.arrays import ArrayLike, as_matrix


def check_wavelengths(wavelengths: ArrayLike, num_channels: int) -> np.ndarray:
    """Return the channels' locations, M x dimensions."""
    values = as_matrix("wavelengths", wavelengths, column_ok=True)
    if len(values) != num_channels:
        raise ValueError(
            f"wavelengths has {len(values)} entries but spectra has {num_channels} columns. "
            "Give one for each channel, with one spectrum in each row of spectra."
        )
    if np.isnan(values).any():
        raise ValueError(
            f"wavelengths is NaN at entry {np.argwhere(np.isnan(values))[0, 0]}. Drop that channel."
        )
    return values
