"""One fitted model of an estimator's average, and what it reads from a spectrum."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_wsgplvm.inference.gaussian import Gaussian
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.inference.residuals import ResidualCovariance
from pyro_wsgplvm.inference.row_solver import Reduced, RowSolver, Solution
from pyro_wsgplvm.model.wsgplvm import WSGPLVM

PRIOR_WIDENING = 2.0  # of the labelled compositions' covariance, to leave room for new ones


class Design(NamedTuple):
    """A model's size and form.

    A ``tied`` model's latent kernel also sees the weights, as known conditions. Components that
    interact are then described by the composition itself, which leaves the latents to the rest.
    """

    latent_dim: int
    tied: bool
    smooth: bool


class Reading(NamedTuple):
    """Of n spectra. Any leading dimensions count members or covariances."""

    values: np.ndarray  # n x C, unconstrained fractions, or the log evidence of each class
    misfit: np.ndarray  # n, the mean square of the whitened residual
    distance: np.ndarray  # n, the latents' squared Mahalanobis distance from the fitted rows'


def stacked(readings: list[Reading]) -> Reading:
    return Reading(*map(np.stack, zip(*readings, strict=True)))


def tied_columns(weights: np.ndarray) -> np.ndarray:
    """Of two fractions, the second says nothing more."""
    return weights[:, :1] if weights.shape[1] == 2 else weights


def composition_prior(weights: Tensor) -> Gaussian:
    """A normal around the labelled rows' n x C weights. With no latents this gives ridge regression's shrinkage."""
    centred = weights - weights.mean(0)
    return Gaussian.of_moments(weights.mean(0), PRIOR_WIDENING * centred.T @ centred / len(weights))


@dataclass(frozen=True)
class Reader:
    """Solves rows against a frozen model, with v = (weights, latents, logged conditions, tied weights)."""

    model: WSGPLVM
    solver: RowSolver
    composition: Gaussian | None  # None for classes
    num_logged: int

    @cached_property
    def _prior(self) -> Gaussian:
        like, count = self.solver.anchors, self.model.weights.shape[1]
        weights = self.composition or Gaussian(like.new_zeros(1, count), like.new_zeros(1, count, 0))
        prior = weights.beside(Gaussian.standard(self.model.latent_dim + self.num_logged, like))
        centre, spread = (like.new_tensor(part[self.num_logged :]) for part in self._condition_scale)
        ties = (
            (prior.mean[:, : len(centre)] - centre) / spread,
            prior.factor[:, : len(centre)] / spread[:, None],
        )
        return Gaussian(torch.cat([prior.mean, ties[0]], 1), torch.cat([prior.factor, ties[1]], 1))

    @property
    def _condition_scale(self) -> tuple[np.ndarray, np.ndarray]:
        return self.model.condition_centre, self.model.condition_spread

    @cached_property
    def _latent_frame(self) -> tuple[Tensor, Tensor]:
        """The fitted latents' centre and inverse covariance. The ridge covers dimensions that are switched off."""
        latents = self._latents(self.solver.anchors)
        centred, identity = latents - latents.mean(0), Gaussian.standard(latents.shape[1], latents).factor[0]
        return latents.mean(0), torch.linalg.inv(centred.T @ centred / len(latents) + 0.05 * identity)

    def _latents(self, values: Tensor) -> Tensor:
        return self.solver.split(values)[1][:, : self.model.latent_dim + self.num_logged]

    def _given(self, weights: np.ndarray, conditions: np.ndarray) -> Tensor:
        centre, spread = (part[: self.num_logged] for part in self._condition_scale)
        given = np.full((len(weights), self.solver.anchors.shape[1]), np.nan)
        first = weights.shape[1] + self.model.latent_dim
        given[:, : weights.shape[1]], given[:, first : first + self.num_logged] = (
            weights,
            (conditions - centre) / spread,
        )
        return self.solver.anchors.new_tensor(given)

    @torch.no_grad()
    def read(
        self,
        spectra: Tensor,
        weights: np.ndarray,
        conditions: np.ndarray,
        covariances: list[ResidualCovariance],
    ) -> list[Reading]:
        """Under each covariance in turn, starting from the last one's solution."""
        count = self.model.weights.shape[1]
        cases = (
            [weights] if self.composition else [np.broadcast_to(row, weights.shape) for row in np.eye(count)]
        )
        priors = [self._prior.given(self._given(case, conditions)) for case in cases]
        solutions: list[Solution | None] = [None] * len(priors)
        readings = []
        for covariance in covariances:
            solver = self._solver_under(covariance)
            data = solver.reduce(spectra)
            solved = [self._solve(solver, data, *pair) for pair in zip(priors, solutions, strict=True)]
            readings.append(self._reading(solved, priors))
            solutions = list(solved)
        return readings

    def _solver_under(self, covariance: ResidualCovariance) -> RowSolver:
        return (
            self.solver if covariance is self.solver.covariance else self.solver.with_covariance(covariance)
        )

    def _solve(self, solver: RowSolver, data: Reduced, prior: Gaussian, last: Solution | None) -> Solution:
        if last is not None:
            return solver.refine(data, prior, last.x)
        among = None if self.composition else solver.anchors_like(solver.split(prior.mean[0])[0])
        return solver.solve(data, prior, among)

    def _reading(self, solutions: list[Solution], priors: list[Gaussian]) -> Reading:
        value, misfit = solutions[0].value, solutions[0].misfit
        values = self.solver.split(value)[0]
        if not self.composition:
            values = torch.stack(
                [one.log_evidence(prior) for one, prior in zip(solutions, priors, strict=True)], 1
            )
            best, rows = values.argmax(1), torch.arange(len(values), device=values.device)
            value = torch.stack([one.value for one in solutions])[best, rows]
            misfit = torch.stack([one.misfit for one in solutions])[best, rows]
        centre, precision = self._latent_frame
        offsets = self._latents(value) - centre
        parts = values, misfit / solutions[0].count.clamp_min(1), ((offsets @ precision) * offsets).sum(1)
        return Reading(*(part.cpu().numpy() for part in parts))


@dataclass(frozen=True)
class Member:
    """A fitted model, with the covariance and the share of the average that cross-validation gave it."""

    design: Design
    posterior: Posterior
    covariance: ResidualCovariance
    composition: Gaussian | None
    share: float
    typical_misfit: float  # out of fold
    sharpness: float = 1.0  # turns a classifier's log evidence into calibrated logits

    @cached_property
    def _reader(self) -> Reader:
        model = self.posterior.model
        ties = tied_columns(np.empty((0, model.weights.shape[1]))).shape[1] * self.design.tied
        solver = self.posterior._solver.with_covariance(self.covariance)
        return Reader(model, solver, self.composition, model.conditions.shape[1] - ties)

    def read(self, spectra: np.ndarray, weights: np.ndarray, conditions: np.ndarray) -> Reading:
        rows = torch.from_numpy(spectra).to(self.covariance.factor)
        return self._reader.read(rows, weights, conditions, [self.covariance])[0]
