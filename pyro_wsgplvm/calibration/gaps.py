"""Learn to fill missing channels, by probabilistic PCA of the labelled spectra.

The filling sees no labels, so it may be learned from all the labelled rows without spoiling the folds.
"""

from dataclasses import replace

import numpy as np

from pyro_wsgplvm.arrays import thinned
from pyro_wsgplvm.calibration.svd import thin_svd
from pyro_wsgplvm.predict.gaps import GapFiller

MOST_RANK = 30  # the cost for each spectrum grows with its square, and real spectra have about this many
MOST_ROWS = 500  # that a decomposition looks at
ROUNDS = 15  # of filling and refitting, if the labelled spectra have gaps themselves


def fit_filler(spectra: np.ndarray, missing: np.ndarray, rank: int | None = None) -> GapFiller:
    """From N x M spectra in which the entries marked ``missing`` have been filled."""
    centre = spectra.mean(0)
    centred = thinned(spectra, MOST_ROWS) - centre
    present = ~thinned(missing, MOST_ROWS)
    rows, channels = centred.shape
    rank = _most_rank(centred.shape) if rank is None else rank
    # A first guess at each channel's noise keeps the noisiest from taking the components.
    noise = np.ones(channels)
    for _ in range(2):
        scores, spreads, axes = thin_svd(centred / np.sqrt(noise))
        factor = spreads[:rank, None] * axes[:rank] * np.sqrt(noise)
        residuals = (centred - scores[:, :rank] @ factor) * present
        # A degrees-of-freedom correction, since the components fit part of the noise too.
        freedom = max(1 - rank / rows, 0.1) ** 2 * max(1 - rank / channels, 0.1)
        noise = np.square(residuals).sum(0) / np.maximum(present.sum(0), 1) / freedom
        noise = (noise + np.median(noise)) / 2 + 1e-12 * np.square(centred).mean() + 1e-200
    return GapFiller(centre, factor / np.sqrt(rows), noise, factor[:0])


def validated_filler(spectra: np.ndarray, missing: np.ndarray, folds: np.ndarray) -> GapFiller:
    """Return ``fit_filler``'s result, with the residuals that each half leaves under the other's filler."""
    rows = thinned(np.arange(len(spectra)), MOST_ROWS)
    residuals = []
    for half in (rows[folds[rows] % 2 == 0], rows[folds[rows] % 2 == 1]):
        others = np.setdiff1d(rows, half)
        if len(half) and len(others):
            residuals.append(
                spectra[half] - fit_filler(spectra[others], missing[others]).smooth(spectra[half])
            )
    held_out = thinned(np.vstack(residuals), 2 * MOST_RANK)
    return replace(fit_filler(spectra, missing), residual_factor=held_out / np.sqrt(len(held_out)))


def filler_including(filler: GapFiller, spectra: np.ndarray) -> GapFiller:
    """Return a filler that also knows the directions of these n x M complete spectra."""
    further = thinned(spectra - filler.centre, MOST_RANK)
    return replace(filler, factor=np.vstack([filler.factor, further / np.sqrt(len(further))]))


def _most_rank(shape: tuple[int, ...]) -> int:
    return max(1, min(MOST_RANK, shape[0] // 3, shape[1] // 3))


def filled(spectra: np.ndarray) -> np.ndarray:
    """Fill the gaps of N x M spectra from each other. Every channel must occur in some row."""
    missing = np.isnan(spectra)
    gappy = missing.any(1)
    if not gappy.any():
        return spectra
    result = np.where(missing, np.nanmean(spectra, 0), spectra)
    most = _most_rank(spectra.shape)
    for number in range(ROUNDS):
        # The rank grows slowly, or later components would only describe the first guess at the gaps.
        rank = min(most, 1 + 2 * most * number // ROUNDS)
        result[gappy] = fit_filler(result, missing, rank).fill(spectra[gappy])
    return result
