"""What one frozen model reads from spectra. A row's unknowns are v = (weights, latents, conditions)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_wsgplvm.inference.gaussian import Gaussian
from pyro_wsgplvm.inference.least_squares import Reduced
from pyro_wsgplvm.inference.row_solver import Mode, RowSolver, Solution
from pyro_wsgplvm.model.wsgplvm import WSGPLVM

LATENT_RIDGE = 0.05  # of the prior's variance, for the dimensions that are switched off


class Reading(NamedTuple):
    """Of n spectra. Any leading dimensions count members or covariances."""

    values: np.ndarray  # n x C, unconstrained fractions, or the log evidence of each class
    misfit: np.ndarray  # n, the mean square of the whitened residual
    distance: np.ndarray  # n, the latents' squared Mahalanobis distance from the fitted rows'


def stacked(readings: list[Reading]) -> Reading:
    return Reading(*map(np.stack, zip(*readings, strict=True)))


@dataclass(frozen=True)
class Reader:
    """The conditions are the ``num_logged`` that the user gave, and then any tied weights."""

    model: WSGPLVM
    solvers: list[RowSolver]  # one for each residual covariance; each starts from the last one's solution
    num_logged: int

    def read(self, spectra: Tensor, weights: np.ndarray, conditions: np.ndarray) -> list[Reading]:
        """One reading for each solver, given the known weights and conditions (NaN elsewhere)."""
        raise NotImplementedError

    @property
    def _anchors(self) -> Tensor:
        return self.solvers[0].anchors

    @property
    def _num_free(self) -> int:
        return self.model.latent_dim + self.num_logged

    def _given(self, weights: np.ndarray, conditions: np.ndarray) -> Tensor:
        model, logged = self.model, slice(self.num_logged)
        inputs = np.full((len(weights), model.latent_dim + model.conditions.shape[1]), np.nan)
        standard = (conditions - model.condition_centre[logged]) / model.condition_spread[logged]
        inputs[:, model.latent_dim : self._num_free] = standard
        return self._anchors.new_tensor(np.hstack([weights, inputs]))

    @cached_property
    def _frame(self) -> tuple[Tensor, Tensor]:
        """The centre and inverse covariance of the fitted rows' latents and logged conditions."""
        inputs = self.solvers[0].split(self._anchors)[1][:, : self._num_free]
        centred, ridge = inputs - inputs.mean(0), torch.diag(inputs.new_full((self._num_free,), LATENT_RIDGE))
        return inputs.mean(0), torch.linalg.inv(centred.T @ centred / len(inputs) + ridge)

    def _reading(self, values: Tensor, inputs: Tensor, misfit: Tensor, data: Reduced) -> Reading:
        centre, precision = self._frame
        offsets = inputs[:, : self._num_free] - centre
        parts = values, misfit / data.observed.clamp_min(1), ((offsets @ precision) * offsets).sum(1)
        return Reading(*(part.cpu().numpy() for part in parts))


def _mode(solver: RowSolver, data: Reduced, prior: Gaussian, last: Mode | Solution | None) -> Mode:
    return solver.search(data, prior) if last is None else solver.refine(data, prior, last.x)


def _solve(solver: RowSolver, data: Reduced, prior: Gaussian, last: Solution | None) -> Solution:
    return solver.expand(data, prior, _mode(solver, data, prior, last))


@dataclass(frozen=True)
class MixtureReader(Reader):
    composition: Gaussian

    @cached_property
    def _prior(self) -> Gaussian:
        like, tied = self._anchors, slice(self.num_logged, None)
        prior = self.composition.beside(Gaussian.standard(self._num_free, like))
        centre = like.new_tensor(self.model.condition_centre[tied])
        spread = like.new_tensor(self.model.condition_spread[tied])
        mean = (prior.mean[:, : len(centre)] - centre) / spread
        factor = prior.factor[:, : len(centre)] / spread[:, None]
        return Gaussian(torch.cat([prior.mean, mean], 1), torch.cat([prior.factor, factor], 1))

    def read(self, spectra: Tensor, weights: np.ndarray, conditions: np.ndarray) -> list[Reading]:
        prior, mode, readings = self._prior.given(self._given(weights, conditions)), None, []
        for solver in self.solvers:
            data = solver.reduce(spectra)
            mode = _mode(solver, data, prior, mode)
            readings.append(self._reading(*solver.split(prior.at(mode.x)), mode.misfit, data))
        return readings


@dataclass(frozen=True)
class ClassReader(Reader):
    def read(self, spectra: Tensor, weights: np.ndarray, conditions: np.ndarray) -> list[Reading]:
        given = self._given(np.ones((len(spectra), 1)), conditions)
        prior = Gaussian.standard(1 + self._num_free, spectra).given(given)
        last: list[Solution | None] = [None] * weights.shape[1]
        rows, readings = torch.arange(len(spectra), device=spectra.device), []
        for solver in self.solvers:
            data = solver.reduce(spectra)
            solved = [_solve(*solver.of_class(c, data), prior, earlier) for c, earlier in enumerate(last)]
            evidence = torch.stack([_log_evidence(solution, prior) for solution in solved])
            best = evidence.argmax(0), rows
            inputs = torch.stack([solution.value[:, 1:] for solution in solved])[best]
            misfit = torch.stack([solution.misfit for solution in solved])[best]
            readings.append(self._reading(evidence.T, inputs, misfit, data))
            last = list(solved)
        return readings


def _log_evidence(solution: Solution, prior: Gaussian) -> Tensor:
    """Laplace's estimate, with each row's residual scale free: a covariance's floor is no noise level."""
    fit = solution.observed * (solution.misfit / solution.observed.clamp_min(1)).clamp_min(1e-12).log()
    return -0.5 * (fit + solution.x.square().sum(1) + solution.precision(prior).logdet())


def make_reader(
    model: WSGPLVM, solvers: list[RowSolver], num_logged: int, composition: Gaussian | None
) -> Reader:
    """For classes if there is no ``composition``."""
    if composition is None:
        return ClassReader(model, solvers, num_logged)
    return MixtureReader(model, solvers, num_logged, composition)
