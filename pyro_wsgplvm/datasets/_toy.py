"""The paper's toy example: two peaks that shift and scale with one latent condition."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ._dataset import Dataset

_NUM_CHANNELS = 50
# Peaks this broad, moving this little, are resolved by a grid of 8 x 16 inducing points.
_WIDTH = 0.1
_CENTRES = np.array([0.35, 0.65])
_SHIFTS = np.array([0.025, -0.02])  # of each peak's centre, for one unit of the latent
_GROWTHS = np.array([0.12, 0.1])  # of the logarithm of each peak's height, likewise


def toy_signals(latent: ArrayLike, wavelengths: ArrayLike) -> NDArray[np.float64]:
    """Return the toy example's true pure signals, N x 2 x M, at N latent values and M wavelengths."""
    conditions = np.asarray(latent, dtype=np.float64).reshape(-1, 1)
    centres = (_CENTRES + _SHIFTS * conditions)[..., None]
    heights = np.exp(_GROWTHS * conditions)[..., None]
    return heights * np.exp(-0.5 * ((np.asarray(wavelengths) - centres) / _WIDTH) ** 2)


def simulate_toy(
    *, num_known: int = 100, num_unknown: int = 100, noise: float = 0.02, seed: int = 0
) -> Dataset:
    """Simulate mixtures of two peaks on 50 channels between 0 and 1.

    Each row has uniform Dirichlet weights and one standard normal latent. `metadata` holds the true
    `latent` and `noise`, and `toy_signals` gives the true pure signals.

    Args:
        num_known: The number of training rows, which come first.
        num_unknown: The number of test rows.
        noise: The standard deviation of the noise on each channel. The peaks are about 1 high.
        seed: The same seed gives the same data.
    """
    for name, value in (("num_known", num_known), ("num_unknown", num_unknown), ("noise", noise)):
        if not 0 <= value < np.inf:
            raise ValueError(f"{name} is {value}. Give a finite number, zero or more.")
    rng = np.random.default_rng(seed)
    num_rows = num_known + num_unknown
    wavelengths = np.linspace(0.0, 1.0, _NUM_CHANNELS)
    latent = rng.standard_normal(num_rows)
    weights = rng.dirichlet(np.ones(2), size=num_rows)
    clean = np.einsum("nc,ncm->nm", weights, toy_signals(latent, wavelengths))
    return Dataset(
        spectra=clean + noise * rng.standard_normal(clean.shape),
        weights=weights,
        wavelengths=wavelengths,
        components=("left", "right"),
        metadata=pd.DataFrame({"latent": latent, "noise": float(noise)}),
        test=np.arange(num_rows) >= num_known,
    )
