"""Predict classes: solve each spectrum once as each class, and compare the evidence."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyro_wsgplvm.folds import group_means
from pyro_wsgplvm.predict.ensemble import Submodel
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.least_squares import Whitened
from pyro_wsgplvm.predict.noise import Batch, squared_lengths
from pyro_wsgplvm.predict.predictors import Predictor
from pyro_wsgplvm.predict.results import ClassPrediction, Known
from pyro_wsgplvm.predict.row_space import RowSpace
from pyro_wsgplvm.predict.solver import Mode, Solver, posterior_covariance, posterior_precision

Inflation = Callable[[np.ndarray], np.ndarray]
"""From v (n x P) to the factor (n) by which the signals' own uncertainty raises the residual variance."""


@dataclass(frozen=True, eq=False)
class QuadraticInflation:
    """An ``Inflation`` of 1 + z^T form z + prior |r|^2, as it is under a stationary kernel."""

    space: RowSpace
    form: np.ndarray  # D x D
    prior: float

    def __call__(self, values: np.ndarray) -> np.ndarray:
        design = self.space.design(values)
        weights = values[:, : self.space.num_components]
        return 1 + ((design @ self.form) * design).sum(1) + self.prior * squared_lengths(weights)


class ClassFits(NamedTuple):
    """n spectra, solved once as each of C classes."""

    log_evidence: np.ndarray  # n x C
    misfit: np.ndarray  # n, under the best class
    t2: np.ndarray  # n, under the best class
    modes: list[Mode]  # C


def _prior_of_class(space: RowSpace, one_hot: np.ndarray, known: Known) -> Gaussian:
    """Return the prior of v for rows of these classes (1 or n, x C)."""
    logged = space.known(np.full_like(known.weights, np.nan), known.conditions)
    return space.prior(Gaussian(one_hot, np.zeros((1, one_hot.shape[1], 0))), known.latents).given(logged)


def solve_classes(
    solver: Solver,
    data: Whitened,
    known: Known,
    starts: list[Mode] | None = None,
    inflation: Inflation | None = None,
) -> ClassFits:
    """Return Laplace's log evidence of each class. The size of each row's residuals is left free."""
    space = solver.space
    observed = np.maximum(data.observed, 1)
    modes = []
    evidences = []
    distances = []
    misfits = []
    for number, one_hot in enumerate(np.eye(space.num_components)):
        prior = _prior_of_class(space, one_hot[None], known)
        if starts is None:
            mode = solver.search(data, prior, space.anchors_like(one_hot))
        else:
            mode = solver.refine(data, prior, starts[number].x)
        values = prior.at(mode.x)
        information, misfit = solver.information(data, values)
        if inflation is not None:
            information = information / inflation(values)[:, None, None]
        log_determinant = np.linalg.slogdet(posterior_precision(information, prior))[1]
        fit = data.observed * np.log(np.maximum(misfit / observed, 1e-12))
        evidences.append(-0.5 * (fit + squared_lengths(mode.x) + log_determinant))
        distances.append(space.hotelling(values))
        misfits.append(misfit)
        modes.append(mode)
    best = np.argmax(evidences, 0), np.arange(len(observed))
    return ClassFits(np.stack(evidences, 1), np.stack(misfits)[best], np.stack(distances)[best], modes)


@dataclass(frozen=True, eq=False)
class ClassMember:
    """One model of classes, under one residual covariance."""

    submodel: Submodel
    ensemble_weight: float
    inverse_temperature: float  # turns the log evidence into calibrated logits
    inflation: Inflation | None = None

    @property
    def space(self) -> RowSpace:
        return self.submodel.solver.space

    @property
    def submodels(self) -> list[Submodel]:
        return [self.submodel]

    @property
    def ensemble_weights(self) -> np.ndarray:
        return np.full(self.space.num_components, self.ensemble_weight)

    def predict(self, batch: Batch, known: Known) -> ClassPrediction:
        """Return what this member alone says."""
        data = self.submodel.solver.whiten(batch)
        fits = solve_classes(self.submodel.solver, data, known, inflation=self.inflation)
        q = self.submodel.q_residual(fits.misfit, data)
        return ClassPrediction(q, fits.t2, self.inverse_temperature * fits.log_evidence)

    def laplace(self, batch: Batch, known: Known, solver: Solver) -> tuple[np.ndarray, np.ndarray]:
        """Return the mode of v (n x P) as the known or the best class, and its covariance (n x P x P)."""
        data = solver.whiten(batch)
        best = solve_classes(solver, data, known, inflation=self.inflation).log_evidence.argmax(1)
        one_hot = np.eye(self.space.num_components)[best]
        weights = np.where(np.isnan(known.weights).any(1, keepdims=True), one_hot, known.weights)
        prior = _prior_of_class(self.space, weights, known)
        values = prior.at(solver.search(data, prior).x)
        return values, posterior_covariance(solver.information(data, values)[0], prior)


def average_classes(members: list[ClassMember], predictions: list[ClassPrediction]) -> ClassPrediction:
    """Average the members' own predictions, given in their order."""
    ensemble_weights = [member.ensemble_weight for member in members]
    fields = zip(*(vars(own).values() for own in predictions), strict=True)
    return ClassPrediction(*(np.tensordot(ensemble_weights, values, 1) for values in fields))


@dataclass(frozen=True, eq=False)
class ClassPredictor(Predictor[ClassPrediction]):
    """An average of models of labelled classes."""

    models: list[ClassMember]

    @property
    def members(self) -> list[ClassMember]:
        return self.models

    def pooled(self, prediction: ClassPrediction, groups: np.ndarray) -> ClassPrediction:
        """Scans share most of their error, so their mean counts as one."""
        return replace(prediction, logits=group_means(prediction.logits, groups))

    def _predict(self, batch: Batch, missing: np.ndarray, known: Known) -> ClassPrediction:
        return average_classes(self.models, [member.predict(batch, known) for member in self.models])
