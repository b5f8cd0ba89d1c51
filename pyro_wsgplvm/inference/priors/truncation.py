"""The moments of a normal distribution that is cut off by linear constraints."""

import numpy as np
from scipy import special

from pyro_wsgplvm.predict.gaussian import apply

SWEEPS = 4  # of expectation propagation; more change the moments by under a per cent


def truncate(
    mean: np.ndarray, covariance: np.ndarray, loadings: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments of a normal x (n x X), given ``loadings x >= bounds``, by expectation propagation.

    ``loadings`` is n x K x X and ``bounds`` is n x K, for K constraints.
    """
    site_precisions = np.zeros_like(bounds)
    site_shifts = np.zeros_like(bounds)
    for _ in range(SWEEPS):
        for k in range(bounds.shape[1]):
            gain = apply(covariance, loadings[:, k])
            centre = (mean * loadings[:, k]).sum(1)
            variance = (gain * loadings[:, k]).sum(1)
            free = variance > 0
            variance = np.where(free, variance, 1.0)

            cavity_variance = 1 / np.maximum(1 / variance - site_precisions[:, k], 1e-12 / variance)
            cavity_centre = cavity_variance * (centre / variance - site_shifts[:, k])
            new_centre, new_variance = _above(cavity_centre, cavity_variance, bounds[:, k])
            site_precisions[:, k] = (1 / new_variance - 1 / cavity_variance) * free
            site_shifts[:, k] = (new_centre / new_variance - cavity_centre / cavity_variance) * free

            mean = mean + gain * ((new_centre - centre) / variance)[:, None]
            change = (new_variance - variance) / variance**2
            covariance = covariance + gain[:, :, None] * gain[:, None] * change[:, None, None]
    return mean, covariance


def _above(centre: np.ndarray, variance: np.ndarray, bound: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of a normal above a bound."""
    spread = np.sqrt(variance)
    gap = ((bound - centre) / spread).clip(-20)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(gap / np.sqrt(2))
    # Far in the tail the exact form cancels, and its limit is accurate.
    shrinkage = np.where(gap > 100, gap.clip(100) ** -2, 1 - hazard * (hazard - gap))
    return centre + spread * hazard, variance * shrinkage.clip(1e-8)
