"""Unmixing with a library of pure spectra, where no mixture was ever labelled.

Nothing then tells how the components interact, and the spectra of a scene differ in brightness. So a
spectrum is a non-negative sum of the components' mean spectra, and its fractions are those amounts over
their total. The least squares are weighted by how the pure spectra vary apart from their brightness.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.predict.gaussian import TINY, apply, rows_of, transposed
from pyro_wsgplvm.predict.noise import (
    Batch,
    NoiseShape,
    ResidualCovariance,
    Subspace,
    squared_lengths,
)
from pyro_wsgplvm.predict.row_space import RowSpace
from pyro_wsgplvm.predict.solver import Solver

# Of the pure spectra's whole variance. Folds of pure spectra would choose far less, which magnifies
# whatever else happens in mixtures. This never lost to plain non-negative least squares on eleven sets.
NUGGET = 0.1
LEAST_VARIATION = 0.01  # of the spectra's size, assumed where a component has no second spectrum
# The error of a fraction r has the further standard deviation MIXING_SPREAD (r (1 - r))^(1/2). Liquids
# that interact strongly reach this; components that mix linearly stay far below it.
MIXING_SPREAD = 0.3


@dataclass(frozen=True, eq=False)
class Library:
    """The components' mean spectra under their covariance."""

    solver: Solver
    typical_misfit: float  # for each channel, at a brightness of 1

    @classmethod
    def of(cls, training: Training, kept: np.ndarray) -> "Library":
        """From the rows in this mask, which must have every component."""
        shape = NoiseShape(training.noise_scale)
        subspace = Subspace.spanned_by(training.spectra[kept], shape)
        coordinates = subspace.project(shape.apply(training.spectra[kept]))[0]
        components = training.weights[kept].argmax(1)
        count = training.weights.shape[1]
        means = np.stack([coordinates[components == number].mean(0) for number in range(count)])
        own = means[components]
        brightness = (coordinates * own).sum(1) / (squared_lengths(own) + TINY)
        residuals = coordinates - brightness[:, None] * own
        scatter = residuals.T @ residuals / max(len(residuals) - count, 1)
        assumed = LEAST_VARIATION**2 * squared_lengths(means).mean() / len(residuals) ** 2
        variance = scatter.trace() + assumed + 1e-200
        covariance = ResidualCovariance.of_scatter(subspace, scatter, NUGGET * variance)
        solver = Solver(RowSpace.linear(np.eye(count)), means, np.zeros(len(scatter)), covariance)
        least_misfit = LEAST_VARIATION**2 * squared_lengths(means).mean() / covariance.nugget
        return cls(solver, least_misfit / len(subspace.axes))

    def unmix(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return the fractions (n x C), and the Q residuals (n) as they would be at a brightness of 1."""
        data = self.solver.whiten(batch)
        signals = transposed(data.loadings)
        amounts = apply(np.linalg.pinv(signals), data.target)
        for row in np.flatnonzero((amounts < 0).any(1)):
            amounts[row] = nnls(rows_of(signals, slice(row, row + 1))[0], data.target[row])[0]
        misfit = data.rest + squared_lengths(data.target - apply(signals, amounts))
        brightness = amounts.sum(1, keepdims=True)
        fractions = np.where(brightness > 0, amounts / (brightness + TINY), 1 / amounts.shape[1])
        # Noise does not dim with the light, so a dark spectrum is not held to a finer fit.
        scale = np.maximum(brightness[:, 0], 1) ** 2
        q = misfit / (np.maximum(data.observed, 1) * self.typical_misfit * scale)
        return fractions, np.where(brightness[:, 0] > 0, q, np.maximum(q, 1e6))


def mixing_variance(fractions: np.ndarray) -> np.ndarray:
    """Return the variance (n x C) that is added to the errors because no mixture was seen."""
    return MIXING_SPREAD**2 * fractions * (1 - fractions)
