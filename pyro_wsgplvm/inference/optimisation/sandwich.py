"""What errors that are not white noise add to the covariance of an estimate.

To first order an estimate's error is a weighted sum of the rows' errors, which the model takes for
independent standard normals. Each function allows for one departure from that, and never subtracts.
Their sum errs on the wide side, since both see part of any excess variance.
"""

from itertools import product

import numpy as np
from scipy import linalg, special

MOST_POINTS = 150  # of a series; a longer one is averaged over neighbouring rows
FEWEST_DEGREES = 4  # of freedom, below which a variance has no mean
CORRELATED_FRACTIONS = (0.1, 0.3, 0.6, 0.85, 0.99)  # of the variance
CORRELATION_TIMES = 12  # from half a row to the whole series, evenly in the logarithm
MOST_LEVERAGE = 0.9  # of a row; the residual of one with more says next to nothing of its error


def from_unequal_variances(series: np.ndarray, sensitivities: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return what variation that the model left over adds (P x P), by the sandwich estimator HC3.

    Such variation, as from too few latents, is far larger in some rows than in others. Each series is first
    shrunk to its part above the modelled noise, so that white noise adds next to nothing.
    The arguments are those of ``from_serial_correlation``.
    """
    leverage = (design * np.linalg.pinv(design).T).sum(1).clip(max=MOST_LEVERAGE)
    degrees = (1 - leverage).sum()
    noise = 1 + np.sqrt(2 / degrees)  # the modelled variance, plus the standard error of its estimate
    left_over = series * (1 - noise / (np.square(series).sum(0) / degrees).clip(noise))
    influences = (sensitivities * left_over).sum(2) / (1 - leverage)
    return influences @ influences.T


def from_serial_correlation(series: np.ndarray, sensitivities: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return the covariance (P x P) that correlation between neighbouring rows adds to P estimates.

    Each series is white noise plus a first-order autoregression. Their sizes and the correlation time are
    averaged over the restricted likelihood, which allows for the slow variation that the fit has removed.

    Args:
        series: N x K residuals in the order of measurement, in units of their modelled standard deviation.
            The K series are taken as independent of each other.
        sensitivities: P x N x K, the change in each estimate for a unit change in each residual.
        design: N x C, the columns that the fit has regressed out of each series.
    """
    binning = _binning(len(series))
    series = binning @ series
    sensitivities = binning @ sensitivities
    contrasts = linalg.null_space((binning @ design).T)
    degrees = contrasts.shape[1]
    if degrees < FEWEST_DEGREES:
        return np.zeros((len(sensitivities),) * 2)

    correlations, log_prior = _correlations(len(series))
    factors = np.linalg.cholesky(contrasts.T @ correlations @ contrasts)
    squares = np.square(np.linalg.solve(factors, (contrasts.T @ series)[None])).sum(1) + 1e-300
    half_log_dets = np.log(factors.diagonal(axis1=1, axis2=2)).sum(1)
    log_posterior = (log_prior - half_log_dets)[:, None] - 0.5 * degrees * np.log(squares)
    variances = special.softmax(log_posterior, 0) * squares / (degrees - 2)
    excess = np.tensordot(variances.T, correlations, 1) - np.eye(len(series))  # K x N x N

    by_series = sensitivities.transpose(2, 0, 1)
    values, vectors = np.linalg.eigh((by_series @ excess @ by_series.transpose(0, 2, 1)).sum(0))
    return (vectors * values.clip(0)) @ vectors.T


def _binning(rows: int) -> np.ndarray:
    """Return orthonormal rows that add up neighbours, so that white noise keeps its variance."""
    bins = np.arange(rows) * min(rows, MOST_POINTS) // rows
    members = bins == np.arange(bins[-1] + 1)[:, None]
    return members / np.sqrt(members.sum(1, keepdims=True))


def _correlations(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the candidates (G x points x points) and their log prior. White noise has half of it."""
    lags = np.abs(np.subtract.outer(np.arange(points), np.arange(points)))
    times = np.geomspace(0.5, points, CORRELATION_TIMES)
    white = np.eye(points)
    mixed = [
        fraction * np.exp(-lags / time) + (1 - fraction) * white
        for time, fraction in product(times, CORRELATED_FRACTIONS)
    ]
    return np.stack([white, *mixed]), np.log([len(mixed)] + [1] * len(mixed))
