"""The part of the spectra that follows the composition, but that a fit's average signals leave out.

Real mixtures are not quite additive, and latents take up what is missing. Signals that are averaged over
the latents then lose it, and their bands know nothing of it. So what they leave of each spectrum is
regressed on the weights, by a Gaussian process for each principal component, and carried out to the pure
components. Where the latents are independent of the weights the regression finds nothing, and adds little.

Smooth kernels are too sure of how a curve goes on beyond the data. So whatever bend the signals take out
there counts as a doubt too, as the last term of a series stands for its truncation error.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

MOST_COMPONENTS = 20  # principal components of the residuals; later ones are noise
LENGTHSCALES = (1.0, 2.0, 4.0, 8.0, np.inf)  # in standard deviations of the weights; the last is linear
SIGNAL_TO_NOISE = 10.0 ** np.arange(-1, 6.1, 0.5)  # of the variances
ODDS_AGAINST = 1000  # there being any discrepancy, so that a chance correlation is not taken for one
FEWEST_ROWS = 5
LEAST_SPREAD = 1e-2  # of the weights' largest, below which a direction is only the rounding of a fixed sum


@dataclass(frozen=True)
class Discrepancy:
    """A normal posterior of spectra at S compositions, as K independent scores on fixed ``axes``."""

    axes: np.ndarray  # K x M
    score_mean: np.ndarray  # K x S
    score_covariance: np.ndarray  # K x S x S

    @classmethod
    def none(cls, compositions: int, channels: int) -> "Discrepancy":
        """Return the one that adds nothing."""
        return cls(np.zeros((0, channels)), np.zeros((0, compositions)), np.zeros((0, *(compositions,) * 2)))

    @classmethod
    def of(cls, residuals: np.ndarray, weights: np.ndarray, targets: np.ndarray) -> "Discrepancy":
        """Regress n x M residuals on n x C weights, and return the result at S x C target weights."""
        centre = weights.mean(0)
        _, sizes, directions = np.linalg.svd(weights - centre, full_matrices=False)
        varied = sizes > LEAST_SPREAD * sizes[0] + 1e-12 * np.linalg.norm(weights)
        if len(weights) < FEWEST_ROWS or not varied.any() or not residuals.any():
            return cls.none(len(targets), residuals.shape[1])
        standardise = directions[varied].T * len(weights) ** 0.5 / sizes[varied]
        points = (np.vstack([weights, targets]) - centre) @ standardise

        axes = np.linalg.svd(residuals, full_matrices=False).Vh[:MOST_COMPONENTS]
        scores = residuals @ axes.T
        fits = [_regressions(_kernel(points, lengthscale), scores) for lengthscale in LENGTHSCALES]
        log_evidence, means, noises, shapes = map(np.concatenate, zip(*fits, strict=True))
        posterior = _posterior(log_evidence + 0.5 * len(scores) * np.log(np.square(scores).sum(0) + 1e-300))
        mean = np.einsum("gk,gks->ks", posterior, means)
        second = np.einsum("gk,gst->kst", posterior * noises, shapes)
        second += np.einsum("gk,gks,gkt->kst", posterior, means, means)
        return cls(axes, mean, second - mean[:, :, None] * mean[:, None])

    def beyond_the_edges(self, signals: np.ndarray, reach: np.ndarray) -> "Discrepancy":
        """Return this at the targets alone, with the doubt of the bend that leads to each.

        Args:
            signals: 3 S x M, to which this adds, at the compositions that ``rays`` gives.
            reach: S, from the same.
        """
        targets, edges, centres = np.split(signals + self.mean, 3)
        bends = targets - centres - (edges - centres) / reach[:, None]
        count = len(reach)
        own_target = np.eye(count)[:, :, None] * np.eye(count)
        return Discrepancy(
            np.vstack([self.axes, bends]),
            np.vstack([self.score_mean[:, :count], np.zeros((count, count))]),
            np.concatenate([self.score_covariance[:, :count, :count], own_target]),
        )

    @property
    def mean(self) -> np.ndarray:
        """S x M."""
        return self.score_mean.T @ self.axes

    @property
    def variance(self) -> np.ndarray:
        """S x M."""
        return self.score_covariance.diagonal(axis1=1, axis2=2).T.clip(0) @ np.square(self.axes)

    def draw_deviations(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return joint draws around the mean: count x S x M."""
        values, vectors = np.linalg.eigh(self.score_covariance)
        noise = rng.standard_normal((count, *values.shape)) * np.sqrt(values.clip(0))
        return np.einsum("kst,nkt->nsk", vectors, noise) @ self.axes


def rays(weights: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Follow a line from the mean of n x C weights to each of S x C targets, as far as the weights reach.

    Returns:
        The targets, the points where the weights end, and the mean for each target (3 S x C); and the
        fraction of each line that they cover (S).
    """
    centre = weights.mean(0)
    lines = targets - centre
    furthest = ((weights - centre) @ lines.T).max(0)
    reach = (furthest / np.square(lines).sum(1).clip(1e-300)).clip(LEAST_SPREAD, 1)
    return np.vstack([targets, centre + reach[:, None] * lines, centre + 0 * lines]), reach


def _posterior(log_factors: np.ndarray) -> np.ndarray:
    """Return the probabilities of G regressions of K scores, from their Bayes factors against none.

    If the mixtures have a discrepancy at all, each score is as likely to show it as not.
    """
    log_odds = log_factors - np.log(len(log_factors))
    log_totals = np.logaddexp(0, special.logsumexp(log_odds, 0))
    log_odds_of_any = (log_totals - np.log(2)).sum() - np.log(ODDS_AGAINST)
    return special.expit(log_odds_of_any) * np.exp(log_odds - log_totals)


def _kernel(points: np.ndarray, lengthscale: float) -> np.ndarray:
    if np.isinf(lengthscale):
        return points @ points.T / points.shape[1]
    return np.exp(-0.5 * cdist(points, points, "sqeuclidean") / lengthscale**2)


def _regressions(kernel: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, ...]:
    """Regress n x K scores at each of G ratios of signal to noise, with the noise at its best.

    ``kernel`` covers the n rows and then the S targets.

    Returns:
        The log evidence (G x K), the means at the targets (G x K x S), the noise variances (G x K), and the
        covariances at the targets in units of those (G x S x S).
    """
    rows = len(scores)
    values, vectors = np.linalg.eigh(kernel[:rows, :rows])
    ratios = SIGNAL_TO_NOISE[:, None, None]
    precisions = 1 / (1 + SIGNAL_TO_NOISE[:, None] * values.clip(0))
    rotated = vectors.T @ scores
    cross = ratios * (kernel[rows:, :rows] @ vectors)
    gains = cross * precisions[:, None]
    squares = precisions @ np.square(rotated) + 1e-300
    log_evidence = 0.5 * (np.log(precisions).sum(1, keepdims=True) - rows * np.log(squares))
    shape = ratios * kernel[rows:, rows:] - gains @ cross.transpose(0, 2, 1)
    return log_evidence, (gains @ rotated).transpose(0, 2, 1), squares / rows, shape
