"""The regression of spectra on a model's features, which gives its signals and its residual covariance.

A spectrum is z @ loadings plus a residual, with z = r (x) phi(h) of D entries. Every model's loadings, for
all rows or for a fold, come from ``regress_signals``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyro_wsgplvm.arrays import thinned
from pyro_wsgplvm.calibration.svd import thin_svd
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.noise import ResidualCovariance, Subspace
from pyro_wsgplvm.predict.row_space import RowSpace
from pyro_wsgplvm.predict.solver import Solver

MAX_ANCHORS = 1000  # more cost time in every search, and the nearest of these is near enough


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A Pyro model that was fitted to the N training rows, as the arrays that cross-validation needs."""

    space: RowSpace
    values: np.ndarray  # N x P, the means of v
    expected_designs: np.ndarray  # N x D, E[z]
    grams: np.ndarray  # folds x D x D, the sums of E[z z^T] over each fold's rows
    prior_precision: np.ndarray  # D, of the loadings, in units of the noise's
    channel_noise: np.ndarray  # M, the model's own standard deviations
    # What a signal prior adds to the sums of E[z] y^T: without each fold, and last for all rows.
    prior_sums: np.ndarray | None = None  # (folds + 1) x D x M
    has_library: bool = False
    latents: Gaussian | None = None  # the moments of the rows' latent prior; None is standard normal
    origin: Any = None  # whatever the caller wants back with this model's member, such as its posterior

    @cached_property
    def designs(self) -> np.ndarray:
        """z at the rows' means, N x D."""
        return self.space.design(self.values)

    @cached_property
    def prior_directions(self) -> np.ndarray | None:
        """Spectra (n x M) that span whatever a signal prior adds to the signals."""
        if self.prior_sums is None or not self.prior_sums.any():
            return None
        rows = np.unique(np.vstack(list(self.prior_sums)), axis=0)
        _, sizes, axes = thin_svd(rows)
        return axes[sizes > 1e-9 * sizes[0]]

    def precision(self, without: int | None) -> np.ndarray:
        """Return the loadings' posterior precision (D x D), from all rows but for those of one fold."""
        return self.grams[np.arange(len(self.grams)) != without].sum(0) + np.diag(self.prior_precision)

    def solver(
        self, subspace: Subspace, coordinates: np.ndarray, folds: np.ndarray, without: int | None
    ) -> Solver:
        """Regress the rows' N x K coordinates, but for those of one fold. The solver's ridge is 1."""
        kept = folds != without
        sums = self.expected_designs[kept].T @ coordinates[kept]
        if self.prior_sums is not None:
            sums += (
                subspace.whitening.apply(self.prior_sums[-1 if without is None else without]) @ subspace.axes
            )
        loadings, covariance = regress_signals(
            subspace, coordinates[kept], self.designs[kept], sums, self.precision(without)
        )
        space = self.space.with_anchors(thinned(self.values[kept], MAX_ANCHORS))
        return Solver(space, loadings, np.zeros(coordinates.shape[1]), covariance)


def regress_signals(
    subspace: Subspace,
    coordinates: np.ndarray,
    designs: np.ndarray,
    sums: np.ndarray,
    precision: np.ndarray,
) -> tuple[np.ndarray, ResidualCovariance]:
    """Return the loadings' posterior mean (D x K), and the residuals' covariance with a ridge of 1.

    Args:
        subspace: In which the spectra have their coordinates.
        coordinates: N x K.
        designs: N x D, z at each row's means.
        sums: D x K, of E[z] times the coordinates, and the prior's part.
        precision: D x D, the sum of E[z z^T] and the prior's precision.
    """
    loadings = np.linalg.solve(precision, sums)
    residuals = coordinates - designs @ loadings
    scatter = residuals.T @ residuals / len(residuals)
    return loadings, ResidualCovariance.of_scatter(subspace, scatter, 1.0)


def linear_solver(subspace: Subspace, coordinates: np.ndarray, weights: np.ndarray) -> Solver:
    """Regress N x K coordinates on N x C weights and an offset, by least squares. The solver's ridge is 1."""
    design = np.column_stack([weights, np.ones(len(weights))])
    if np.linalg.matrix_rank(design, 1e-6) == np.linalg.matrix_rank(weights, 1e-6):
        design[:, -1] = 0  # the weights span a constant, so an offset would only confuse them
    # An orthonormal design has the identity for its precision, whatever the weights' units and rank.
    orthonormal, sizes, axes = thin_svd(design)
    varied = sizes > 1e-9 * sizes[0]
    orthonormal = orthonormal[:, varied]
    loadings, covariance = regress_signals(
        subspace, coordinates, orthonormal, orthonormal.T @ coordinates, np.eye(varied.sum())
    )
    signals = axes[varied].T / sizes[varied] @ loadings
    return Solver(RowSpace.linear(weights.mean(0, keepdims=True)), signals[:-1], signals[-1], covariance)
