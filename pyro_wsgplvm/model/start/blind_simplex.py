"""Fit a simplex with blurred faces to points, by maximum likelihood.

The fractions of a point are an affine function of its scores: a = [1, scores] @ W, with sum(a) = 1.
Their density is a product over the C components,

    p(a) = prod_c g_c(a_c) / Z,    g_c(a) = m_c N(a; 0, v_c) + Phi(a / sqrt(v_c)).

So a component is either absent, or as likely to have one fraction as another, and then noise of variance
v_c is added. Z is the convolution of the g_c at 1, which has a closed form.

If there are more scores than the simplex has dimensions, the other directions are taken to be normal.
W then learns to ignore changes in the signals' shapes, because that sharpens the faces.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

SPIKE_STD = 2.0  # of the prior on log m, which matters only with few rows
OUTLIER_SHARE = 0.01  # of the rows may lie anywhere within a few standard deviations
OUTLIER_STD = 3.0
NOISE_RANGE = 40.0  # from the most noise to the least, which keeps a face from collapsing onto a few rows
FAR_OUTSIDE = 25.0  # standard deviations from a face, beyond which the normal density would underflow
STARTING_NOISE = 0.1
ITERATIONS = 150


class Simplex(NamedTuple):
    """The parameters of the density, for K scores."""

    coefficients: np.ndarray  # (1 + K) x C: W
    log_noise: np.ndarray  # C: log sqrt(v)
    log_spike: np.ndarray  # C: log(m C), which is 0 if a component is absent from about half of the rows

    def packed(self) -> np.ndarray:
        """Return all parameters as one vector."""
        return np.concatenate([part.ravel() for part in self])

    def unpacked(self, vector: np.ndarray) -> "Simplex":
        """Invert ``packed`` for parameters of these shapes, and make the fractions sum to one."""
        count = len(self.log_noise)
        coefficients, log_noise, log_spike = np.split(vector, np.cumsum([self.coefficients.size, count]))
        coefficients = coefficients.reshape(-1, count)
        coefficients = coefficients - coefficients.mean(1, keepdims=True)
        coefficients[0] += 1 / count
        return Simplex(coefficients, log_noise, log_spike)

    def spike(self) -> np.ndarray:
        """Return m."""
        return np.exp(self.log_spike) / len(self.log_spike)

    def absence(self) -> np.ndarray:
        """Return the probability that each of the C components is absent from a row."""
        _, by_spike, _ = log_normaliser(self.spike(), np.exp(2 * self.log_noise))
        return self.spike() * by_spike


class Solution(NamedTuple):
    """A fitted simplex, and its log posterior up to a constant."""

    simplex: Simplex
    value: float


def log_normaliser(spike: np.ndarray, variance: np.ndarray) -> tuple[float, np.ndarray, float]:
    """Return log Z, and its derivatives in the C spikes m and in any one of the C variances.

    The convolution of k steps is x^(k-1) / (k-1)! for x > 0. With the noise added, call it I_k at x = 1.
    Z sums I_k over the ways in which k components are present, each times the m of the absent ones.
    """
    total_variance = variance.sum()
    normal = np.exp(-0.5 / total_variance) / np.sqrt(2 * np.pi * total_variance)
    # I_-2 and I_-1 are derivatives of I_0. They are needed since dI_k / dv is I_(k-2) / 2.
    integrals = [
        normal * (1 / total_variance - 1) / total_variance,
        -normal / total_variance,
        normal,
        ndtr(1 / np.sqrt(total_variance)),
    ]
    for present in range(2, len(spike) + 1):
        integrals.append((integrals[-1] + total_variance * integrals[-2]) / (present - 1))

    def ways(spikes: np.ndarray) -> np.ndarray:
        """The coefficients of prod(m + x), the constant first."""
        return np.atleast_1d(np.poly(-spikes))[::-1]

    total = ways(spike) @ integrals[2:]
    by_spike = np.array([ways(np.delete(spike, absent)) @ integrals[2:-1] for absent in range(len(spike))])
    return np.log(total), by_spike / total, ways(spike) @ integrals[:-2] / (2 * total)


def log_likelihood(simplex: Simplex, design: np.ndarray) -> tuple[float, Simplex]:
    """Return the sum over N x (1 + K) rows of [1, scores], up to a constant, and its gradient."""
    count = len(simplex.log_noise)
    noise = np.exp(simplex.log_noise)
    height = simplex.spike() / noise
    standard = (design @ simplex.coefficients / noise).clip(-FAR_OUTSIDE, FAR_OUTSIDE)
    normal = np.exp(-0.5 * standard**2) / np.sqrt(2 * np.pi)
    density = height * normal + ndtr(standard)
    log_total, total_by_spike, total_by_variance = log_normaliser(simplex.spike(), noise**2)
    slopes = simplex.coefficients[1:, :-1]
    log_jacobian = np.linalg.slogdet(slopes.T @ slopes)[1] / 2
    inside = np.log(density).sum(1) + log_jacobian - log_total
    outside = np.log(OUTLIER_SHARE) - (count - 1) * np.log(np.sqrt(2 * np.pi) * OUTLIER_STD)
    by_row = np.logaddexp(inside, outside)

    belonging = np.exp(inside - by_row)
    rows = belonging.sum()
    pull = belonging[:, None] * normal / density
    by_standard = pull * (1 - height * standard)
    on_face = height * pull.sum(0)
    by_coefficients = design.T @ by_standard / noise
    by_coefficients[1:, :-1] += rows * np.linalg.pinv(slopes).T
    by_noise = -(by_standard * standard).sum(0) - on_face - 2 * rows * noise**2 * total_by_variance
    by_spike = on_face - rows * simplex.spike() * total_by_spike
    return by_row.sum(), Simplex(by_coefficients, by_noise, by_spike)


def gain_over_normal(simplex: Simplex, scores: np.ndarray) -> float:
    """Return the mean log density of N x K whitened scores, less that under a standard normal."""
    design = np.column_stack([np.ones(len(scores)), scores[:, : len(simplex.coefficients) - 1]])
    normal = -(len(simplex.log_noise) - 1) * np.log(2 * np.pi * np.e) / 2
    return float(log_likelihood(simplex, design)[0] / len(scores) - normal)


@dataclass(frozen=True, eq=False)
class SimplexProblem:
    """The points, and what is expected of the simplex beforehand.

    Attributes:
        design: N x (1 + K), a column of ones and the whitened principal scores.
        variances: Of all principal components, before whitening.
        corners: C x (1 + K), rows like those of ``design`` near which the corners are expected.
        corner_std: C, how near, in fractions.
        most_noise: C, the largest standard deviation of each fraction's noise.
    """

    design: np.ndarray
    variances: np.ndarray
    corners: np.ndarray
    corner_std: np.ndarray
    most_noise: np.ndarray

    def narrowed(self) -> "SimplexProblem":
        """Return this problem in the leading C - 1 scores alone."""
        leading = slice(len(self.corners))
        return replace(self, design=self.design[:, leading], corners=self.corners[:, leading])

    def start_at(self, coefficients: np.ndarray) -> Simplex:
        """Return a simplex with these coefficients and soft faces."""
        log_noise = np.log(self.most_noise.clip(max=STARTING_NOISE))
        return Simplex(coefficients, log_noise, np.zeros_like(log_noise))

    def solve(self, start: Simplex) -> Solution:
        """Return the best simplex near ``start``. Missing coefficients start at 0."""
        count = len(self.corners)
        coefficients = np.zeros((self.design.shape[1], count))
        coefficients[: len(start.coefficients)] = start.coefficients
        start = start._replace(coefficients=coefficients)
        bounds = [
            *[(None, None)] * coefficients.size,
            *[(np.log(most / NOISE_RANGE), np.log(most)) for most in self.most_noise],
            *[(-5 * SPIKE_STD, 5 * SPIKE_STD)] * start.log_spike.size,
        ]
        found = minimize(
            self.loss,
            start.packed(),
            args=(start,),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": ITERATIONS, "ftol": 1e-6},
        )
        return Solution(start.unpacked(found.x), -found.fun * len(self.design))

    def loss(self, vector: np.ndarray, like: Simplex) -> tuple[float, np.ndarray]:
        """Return the negative log posterior for each row, and its gradient, at packed parameters."""
        count = len(self.corners)
        rows = len(self.design)
        simplex = like.unpacked(vector)
        value, (by_coefficients, by_noise, by_spike) = log_likelihood(simplex, self.design)

        value -= np.square(simplex.log_spike / SPIKE_STD).sum() / 2
        by_spike -= simplex.log_spike / SPIKE_STD**2

        misses = (self.corners @ simplex.coefficients - np.eye(count)) / self.corner_std[:, None]
        value -= np.square(misses).sum() / 2
        by_coefficients -= self.corners.T @ (misses / self.corner_std[:, None])

        # The fractions must go on explaining the spectra, or any odd minor direction could become one.
        if len(simplex.coefficients) > count:
            log_left, by_slopes = self._log_unexplained(simplex.coefficients[1:, :-1])
            value -= rows * log_left / 2
            by_coefficients[1:, :-1] -= rows * by_slopes / 2

        by_coefficients -= by_coefficients.mean(1, keepdims=True)
        return -value / rows, -Simplex(by_coefficients, by_noise, by_spike).packed() / rows

    def _log_unexplained(self, slopes: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log of the variance that K x (C - 1) slopes leave, over the least, and its gradient."""
        weighted = self.variances[: len(slopes), None] * np.linalg.pinv(slopes).T
        least = self.variances[slopes.shape[1] :].sum()
        left = max(self.variances.sum() - (weighted * slopes).sum(), least)
        return np.log(left / least), -2 * (weighted - np.linalg.pinv(slopes).T @ (slopes.T @ weighted)) / left
