"""Leave-one-group-out cross-validation of ridge regression, for all ridges from one decomposition.

In the linear model, spectrum = offset + weights x signals + residual, and the weights are normal with the
labelled rows' moments. Spectra and weights are then jointly normal, and a ridge on the residual covariance
makes the solver's answer that of ridge regression. So the usual identities for leaving rows out of a hat
matrix give what it would find after a refit without them. They serve a Gaussian process's features too.

Shapes: N rows, K features, C weights, J ridges.
"""

from typing import NamedTuple

import numpy as np

from pyro_wsgplvm.calibration.svd import thin_svd
from pyro_wsgplvm.predict.gaussian import diagonals, transposed

RIDGES = 10.0 ** np.arange(0, -11.1, -0.5)  # over the trace of the features' scatter matrix
ROUNDING_RIDGE = 1e-14  # of the spectra's own squared length; a smaller ridge would amplify rounding
BLOCK_NUMBERS = 2**20  # the size of the largest temporary
WHOLE = 1 + 1e-14  # keeps a group that alone determines a direction from being singular


class HeldOut(NamedTuple):
    """What the model says about rows that it was not fitted to."""

    weights: np.ndarray  # J x n x C
    variance_ratio: np.ndarray  # J x n, a row's predictive variance over the noise's; 1 + its leverage


class RidgePath:
    """The regression of N x C weights on centred features: orthonormal ``scores`` times ``spreads``."""

    def __init__(
        self, scores: np.ndarray, spreads: np.ndarray, ridges: np.ndarray, weights: np.ndarray
    ) -> None:
        self.scores = scores
        self.spreads = spreads
        self.ridges = ridges
        self.weights = weights
        self.shrinkage = spreads**2 / (spreads**2 + ridges[:, None])  # J x K
        self.centred = weights - weights.mean(0)
        self.explained = scores.T @ self.centred
        self.residuals = self.centred - scores @ (self.shrinkage[:, :, None] * self.explained)

    @property
    def coefficients(self) -> np.ndarray:
        """Of the features, J x K x C."""
        return (self.spreads / (self.spreads**2 + self.ridges[:, None]))[:, :, None] * self.explained

    def leave_out(self, groups: np.ndarray) -> HeldOut:
        """Predict each row without the rows of its group. ``groups`` numbers them from 0."""
        count = len(groups)
        # The hat matrix is roots roots^T, with a last column for the mean.
        scores = np.column_stack([self.scores, np.full(count, count**-0.5)])
        squared_scales = np.column_stack([self.shrinkage, np.ones(len(self.ridges))])
        ratios = 1 / np.maximum(WHOLE - squared_scales @ np.square(scores).T, WHOLE - 1)
        errors = self.residuals * ratios[:, :, None]
        by_group = np.argsort(groups, kind="stable")
        sizes = np.bincount(groups)[groups[by_group]]
        for size in np.unique(sizes[sizes > 1]):
            rows = by_group[sizes == size].reshape(-1, size)
            step = max(1, BLOCK_NUMBERS // (rows.size * scores.shape[1]))
            for first in range(0, len(self.ridges), step):
                some = slice(first, first + step)
                roots = scores[rows] * np.sqrt(squared_scales[some, None, None])
                errors[some, rows], ratios[some, rows] = _without_blocks(roots, self.residuals[some, rows])
        return HeldOut(self.weights - errors, ratios)

    def evidence_losses(self) -> np.ndarray:
        """Return the marginal likelihood of each weight given the features, as a squared error: J x C.

        It is the geometric mean of the variances with which the rows are predicted one after the other.
        """
        freedom = max(len(self.weights) - 1, 1)
        fit = (self.centred * self.residuals).sum(1).clip(1e-100) / freedom
        log_determinant = np.log1p(self.spreads**2 / self.ridges[:, None]).sum(1, keepdims=True)
        return fit * np.exp(log_determinant / freedom)


class LinearPath(RidgePath):
    """The linear model of N rows with these N x K coordinates, under each of J ridges."""

    def __init__(self, coordinates: np.ndarray, weights: np.ndarray) -> None:
        self.centre = coordinates.mean(0)
        scores, spreads, self.axes = thin_svd(coordinates - self.centre)
        smallest = ROUNDING_RIDGE * np.square(coordinates).sum() + 1e-200
        super().__init__(scores, spreads, np.maximum(RIDGES * np.square(spreads).sum(), smallest), weights)

    def predict(self, coordinates: np.ndarray) -> HeldOut:
        """Predict other rows from their n x K coordinates."""
        centred = coordinates - self.centre
        along = centred @ self.axes.T
        precision = 1 / (self.spreads**2 + self.ridges[:, None])
        across = np.square(centred - along @ self.axes).sum(1)
        leverage = 1 / len(self.weights) + precision @ np.square(along).T + across / self.ridges[:, None]
        return HeldOut(self.weights.mean(0) + along @ self.coefficients, 1 + leverage)

    def responses(self) -> np.ndarray:
        """Return how each predicted weight changes with each coordinate: J x C x K."""
        return transposed(self.coefficients) @ self.axes


def _without_blocks(roots: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (I - roots roots^T)^-1 times the residuals, and its diagonal, for roots ... x rows x rank."""
    rows, rank = roots.shape[-2:]
    if rows <= rank:
        inverse = np.linalg.inv(WHOLE * np.eye(rows) - roots @ transposed(roots))
        return inverse @ residuals, np.abs(diagonals(inverse))
    gain = roots @ np.linalg.inv(WHOLE * np.eye(rank) - transposed(roots) @ roots)
    return residuals + gain @ (transposed(roots) @ residuals), 1 + np.abs((gain * roots).sum(-1))
