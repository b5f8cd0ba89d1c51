"""Unmix with a library of pure spectra, where no mixture was ever labelled.

Nothing then tells how the components interact, and the spectra of a scene differ in brightness. So a
spectrum is a non-negative sum of the components' mean spectra, and its fractions are those amounts over
their total. The least squares are weighted by how the pure spectra vary apart from their brightness.
"""

from dataclasses import dataclass

import numpy as np

from pyro_wsgplvm.predict.ensemble import Member
from pyro_wsgplvm.predict.gaussian import TINY, apply, rows_of, transposed
from pyro_wsgplvm.predict.noise import Batch, squared_lengths
from pyro_wsgplvm.predict.predictors import WeightPredictor
from pyro_wsgplvm.predict.results import Known, MixturePrediction
from pyro_wsgplvm.predict.solver import Solver


@dataclass(frozen=True, eq=False)
class Library:
    """The components' mean spectra under their covariance."""

    solver: Solver
    typical_misfit: float  # for each channel, at a brightness of 1

    def unmix(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return the fractions (n x C), and the Q residuals (n) as they would be at a brightness of 1."""
        from scipy.optimize import nnls  # slow to import, and no other predictor needs it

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


@dataclass(frozen=True, eq=False)
class LibraryPredictor(WeightPredictor):
    """Non-negative least squares on pure spectra. The size of its errors is mostly assumed."""

    library: Library
    mixing_spread: float  # a fraction r has the further standard deviation mixing_spread (r (1 - r))^(1/2)
    member: Member  # the model that gives new rows their latents

    @property
    def members(self) -> list[Member]:
        return [self.member]

    def _predict(self, batch: Batch, missing: np.ndarray, known: Known) -> MixturePrediction:
        fractions, q = self.library.unmix(batch)
        variance = self.errors.size.constant + self.mixing_spread**2 * fractions * (1 - fractions)
        return MixturePrediction(q, np.zeros_like(q), fractions, np.sqrt(variance), np.zeros_like(q))
