"""What every predictor does, and the one for mixtures."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from pyro_wsgplvm.parallel import single_threaded
from pyro_wsgplvm.predict.ensemble import Ensemble, Member, Submodel
from pyro_wsgplvm.predict.errors import WeightErrors
from pyro_wsgplvm.predict.gaps import GapFiller
from pyro_wsgplvm.predict.noise import Batch
from pyro_wsgplvm.predict.regression import Regression
from pyro_wsgplvm.predict.results import Known, MixturePrediction, Prediction
from pyro_wsgplvm.predict.row_space import RowSpace
from pyro_wsgplvm.predict.solver import Solver

Result = TypeVar("Result", bound=Prediction)


class AnyMember(Protocol):
    """One of the models that a predictor averages, whatever the task."""

    @property
    def space(self) -> RowSpace:
        """The unknowns of a row under this model."""

    @property
    def submodels(self) -> list[Submodel]:
        """The model under each residual covariance, the weightiest first."""

    @property
    def ensemble_weights(self) -> np.ndarray:
        """The member's part in the average, for each of the C components."""

    def laplace(self, batch: Batch, known: Known, solver: Solver) -> tuple[np.ndarray, np.ndarray]:
        """Return the mode of v (n x P) under a solver of this model, and its covariance (n x P x P)."""


@dataclass(frozen=True, eq=False)
class Predictor(ABC, Generic[Result]):
    """Turns new spectra into a ``Prediction``. It is plain arrays, and nothing changes it."""

    seen: np.ndarray  # for each channel, whether any labelled row had it
    q_limit: float
    t2_limit: float

    @property
    @abstractmethod
    def members(self) -> Sequence[AnyMember]:
        """The models that are averaged."""

    @abstractmethod
    def pooled(self, prediction: Result, groups: np.ndarray) -> Result:
        """Give each row what all the scans of its group tell together. ``groups`` numbers them from 0."""

    @abstractmethod
    def _predict(self, batch: Batch, missing: np.ndarray, known: Known) -> Result:
        """Predict prepared spectra. ``missing`` (n x M) marks where their gaps were."""

    @property
    def regression(self) -> Regression | None:
        """The Gaussian process regression that is averaged with the members, if there is one."""
        return None

    @property
    def fills_gaps(self) -> bool:
        """Whether missing channels are filled in. Otherwise each solver integrates them out."""
        return False

    def predict(self, spectra: np.ndarray, known: Known) -> Result:
        """Predict n x M spectra, NaN where a channel is missing. A row does not depend on the others."""
        with single_threaded():
            batch, missing = self.prepare(spectra)
            prediction = self._predict(batch, missing, known)
        empty = missing.all(1)
        if empty.any():
            for values in vars(prediction).values():
                values[empty] = np.nan
        return prediction

    def prepare(self, spectra: np.ndarray) -> tuple[Batch, np.ndarray]:
        """Return the seen channels of n spectra, ready to be solved, and a mask of the missing ones."""
        spectra = spectra if self.seen.all() else spectra[:, self.seen]
        missing = np.isnan(spectra)
        gappy = missing.any(1)
        if gappy.any():
            spectra = spectra.copy()
            spectra[gappy] = self._filled(spectra[gappy])
        return Batch(spectra), missing

    def _filled(self, spectra: np.ndarray) -> np.ndarray:
        """Empty rows are solved as zeros, since nothing of them could be whitened."""
        return np.where(np.isnan(spectra).all(1, keepdims=True), 0, spectra)


@dataclass(frozen=True, eq=False)
class WeightPredictor(Predictor[MixturePrediction]):
    """A predictor of continuous weights, with errors of known size."""

    errors: WeightErrors

    @property
    @abstractmethod
    def members(self) -> list[Member]:
        """The models that are averaged."""

    def pooled(self, prediction: MixturePrediction, groups: np.ndarray) -> MixturePrediction:
        weights, std = self.errors.sharing.pool(prediction.weights, prediction.std, groups)
        return replace(prediction, weights=weights, std=std)


@dataclass(frozen=True, eq=False)
class MixturePredictor(WeightPredictor):
    """An average of models of labelled mixtures."""

    ensemble: Ensemble
    filler: GapFiller | None
    response: np.ndarray  # T x M regression vectors, through which the doubt in a filled gap reaches a weight
    beyond_limit_power: float  # the standard deviation grows as Q over its limit to this power

    @property
    def members(self) -> list[Member]:
        return self.ensemble.members

    @property
    def regression(self) -> Regression | None:
        return self.ensemble.regression

    @property
    def fills_gaps(self) -> bool:
        return self.filler is not None

    def _filled(self, spectra: np.ndarray) -> np.ndarray:
        return super()._filled(spectra) if self.filler is None else self.filler.fill(spectra)

    def _predict(self, batch: Batch, missing: np.ndarray, known: Known) -> MixturePrediction:
        errors = self.errors
        answers = self.ensemble.answers(batch, known)
        if self.regression is not None:  # it alone cannot take the known weights into its prior
            answers[-1] = answers[-1]._replace(weights=errors.given(answers[-1].weights, known.weights))
        average = self.ensemble.average(answers)
        weights = average.weights[:, : len(errors.support)] - errors.bias
        std = errors.size.std(average)
        if errors.slope is not None:
            std = np.sqrt(np.square(std) + errors.slope.variance(weights))
        gappy = missing.any(1)
        if self.filler is not None and gappy.any():
            std[gappy] = np.sqrt(np.square(std[gappy]) + self.filler.variance(missing[gappy], self.response))

        # Cross-validated rows hardly leave the calibrated range, so their errors understate those beyond it.
        # The same goes for the range of their Q.
        outside = errors.calibrated.excess(errors.support.nearest(weights))
        extrapolation = errors.calibrated.extrapolation(outside, weights, std)
        std *= 1 + errors.calibrated.widening * outside[:, None]
        std *= np.maximum(average.q / self.q_limit, 1)[:, None] ** self.beyond_limit_power
        return MixturePrediction(average.q, average.t2, weights, std, extrapolation)
