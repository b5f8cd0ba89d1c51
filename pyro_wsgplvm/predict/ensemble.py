"""Solve spectra with several models, each under several residual covariances, and average the answers.

A member of the ensemble is one model. Its submodels are that model under each covariance, much as PLS would
be under each preprocessing. Cross-validation gives both their ensemble weights, one for each component.
A submodel counts less for a spectrum that it fits poorly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyro_wsgplvm.arrays import thinned
from pyro_wsgplvm.predict.gaussian import TINY, Gaussian
from pyro_wsgplvm.predict.least_squares import Whitened
from pyro_wsgplvm.predict.noise import Batch
from pyro_wsgplvm.predict.regression import Regression
from pyro_wsgplvm.predict.results import Known
from pyro_wsgplvm.predict.row_space import RowSpace
from pyro_wsgplvm.predict.solver import Mode, Solver, posterior_covariance

ROUNDING_VARIANCE = 1e-28  # relative; a few dozen times the square of float64's precision


@dataclass(frozen=True, eq=False)
class Submodel:
    """One model under one residual covariance, with what cross-validation found out about it."""

    solver: Solver
    typical_misfit: float  # the cross-validated rows' median, for each channel
    ensemble_weights: np.ndarray  # C; they sum to 1 over a member's submodels

    def q_residual(self, misfit: np.ndarray, data: Whitened) -> np.ndarray:
        """Return Q (n) from n misfits."""
        return misfit / (np.maximum(data.observed, 1) * self.typical_misfit)


class Answers(NamedTuple):
    """What the E submodels of one member say about n spectra."""

    weights: np.ndarray  # E x n x C, not cut to the possible values
    q: np.ndarray  # E x n, infinite where a submodel was not asked
    t2: np.ndarray  # n, under the first submodel


@dataclass(frozen=True, eq=False)
class Member:
    """One model with its submodels, of which the first solves every spectrum."""

    composition: Gaussian  # a normal prior of the weights, with the labelled rows' moments
    submodels: list[Submodel]
    ensemble_weights: np.ndarray  # C; they sum to 1 over the members

    @property
    def space(self) -> RowSpace:
        """The unknowns of a row under this model."""
        return self.submodels[0].solver.space

    @cached_property
    def submodel_weights(self) -> np.ndarray:
        """The submodels' ensemble weights, E x C."""
        return np.array([submodel.ensemble_weights for submodel in self.submodels])

    @cached_property
    def _shared_prior(self) -> Gaussian:
        return self.space.prior(self.composition)

    def prior(self, known: Known | None = None) -> Gaussian:
        """Return the prior of v, given what is known about the rows."""
        if known is None or known.is_nothing:
            return self._shared_prior
        prior = self._shared_prior
        if known.latents is not None and self.space.latent_dim:
            prior = self.space.prior(self.composition, known.latents)
        return prior.given(self.space.known(known.weights, known.conditions))

    def first_answers(self, batch: Batch, prior: Gaussian) -> tuple[Answers, Mode]:
        """Return the first submodel's answers, with room for the others', and the mode that it found."""
        first = self.submodels[0]
        data = first.solver.whiten(batch)
        mode = first.solver.search(data, prior)
        solved = prior.at(mode.x)
        weights = np.zeros((len(self.submodels), len(batch), len(self.ensemble_weights)))
        q = np.full(weights.shape[:2], np.inf)
        weights[0] = solved[:, : weights.shape[2]]
        q[0] = first.q_residual(mode.misfit, data)
        return Answers(weights, q, self.space.hotelling(solved)), mode

    def laplace(self, batch: Batch, known: Known, solver: Solver) -> tuple[np.ndarray, np.ndarray]:
        """Return the mode of v (n x P) under a solver of this model, and its covariance (n x P x P)."""
        data = solver.whiten(batch)
        prior = self.prior(known)
        values = prior.at(solver.search(data, prior).x)
        return values, posterior_covariance(solver.information(data, values)[0], prior)


class Average(NamedTuple):
    """The weighted mean of all submodels, for n spectra."""

    weights: np.ndarray  # n x C, not cut to the possible values
    disagreement: np.ndarray  # n x C, the variance between the submodels
    q: np.ndarray  # n, the mean Q residual of the members' first submodels
    t2: np.ndarray  # n
    weighted_q: np.ndarray  # n x C, the submodels' Q as they were averaged, each times its relative loss


@dataclass(frozen=True)
class Weighting:
    """How ensemble weights follow the cross-validated errors and a spectrum's own Q residual."""

    loss_power: float  # a submodel's weight is its mean squared error to minus this power
    member_power: float  # a member's weight follows its error and Q by this part of the submodels' powers
    q_threshold: float  # past this Q, a submodel's weight is multiplied by (Q / q_threshold)^-q_power
    q_power: float
    negligible: float  # a submodel is not asked about a spectrum for which it could not weigh this much

    def discount(self, q: np.ndarray) -> np.ndarray:
        """Return the factor on a submodel's weight, for spectra with these Q residuals."""
        return np.maximum(q / self.q_threshold, 1) ** -self.q_power

    def of_member(self, member: Member | Regression, total: np.ndarray) -> np.ndarray:
        """Return a member's weights (... x C), from the total of its submodels' discounted ones."""
        # A regression has no covariance to fall back on, so it takes the whole discount.
        return member.ensemble_weights * total ** (1 if isinstance(member, Regression) else self.member_power)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A weighted average of models that read the same channels."""

    members: list[Member]
    weighting: Weighting
    regression: Regression | None = None  # it has no Q residual of its own, and takes the linear member's

    @property
    def everyone(self) -> list[Member | Regression]:
        """The members, and then any regression: the order of their answers."""
        return [*self.members, *([] if self.regression is None else [self.regression])]

    def answers(self, batch: Batch, known: Known, *, ask_all: bool = False) -> list[Answers]:
        """Solve spectra by each member's first submodel, and by the others where they could matter."""
        weighting = self.weighting
        priors = [member.prior(known) for member in self.members]
        answers = []
        modes = []
        totals = []
        for member, prior in zip(self.members, priors, strict=True):
            own, mode = member.first_answers(batch, prior)
            answers.append(own)
            modes.append(mode)
            totals.append(member.submodel_weights[0] * weighting.discount(own.q[0])[:, None])
        if self.regression is not None:
            answers.append(self.regression_answers(self.regression.predict(batch), answers))
            totals.append(weighting.discount(answers[-1].q[0])[:, None])
        everyone = sum(map(weighting.of_member, self.everyone, totals))

        for number, position in self._further_submodels:
            member = self.members[number]
            submodel = member.submodels[position]
            before = weighting.of_member(member, totals[number])
            most_gain = weighting.of_member(member, totals[number] + submodel.ensemble_weights) - before
            rows = np.flatnonzero(ask_all | (most_gain > weighting.negligible * everyone).any(1))
            if not len(rows):
                continue
            prior = priors[number].rows(rows)
            data = submodel.solver.whiten(batch, rows)
            mode = submodel.solver.refine(data, prior, modes[number].x[rows])
            q = submodel.q_residual(mode.misfit, data)
            answers[number].weights[position, rows] = prior.at(mode.x)[:, : len(member.ensemble_weights)]
            answers[number].q[position, rows] = q
            totals[number][rows] += submodel.ensemble_weights * weighting.discount(q)[:, None]
            everyone = everyone + weighting.of_member(member, totals[number]) - before
        return answers

    def regression_answers(self, weights: np.ndarray, answers: list[Answers]) -> Answers:
        """Complete the regression's E x n x C weights, from the members' ``answers`` for the same spectra."""
        linear = next(
            own for member, own in zip(self.members, answers, strict=True) if member.space.is_linear
        )
        return Answers(weights, np.broadcast_to(linear.q[0], weights.shape[:2]), linear.t2)

    def average(self, answers: list[Answers]) -> Average:
        """Average the answers of all members, given in their order. A row does not depend on the others."""
        overall = [member.ensemble_weights.mean() for member in self.everyone]
        q = np.dot(overall, [own.q[0] for own in answers])
        t2 = np.dot(overall, [own.t2 for own in answers])
        estimates = np.concatenate([own.weights for own in answers])
        ensemble_weights = self._ensemble_weights(answers)
        mean = (ensemble_weights * estimates).sum(0)
        disagreement = (ensemble_weights * np.square(estimates - mean)).sum(0)
        # A submodel that answers alone differs from the mean only by rounding.
        disagreement[disagreement < ROUNDING_VARIANCE * np.square(mean)] = 0
        each_q = np.concatenate([own.q for own in answers])
        each_q = np.where(np.isinf(each_q), 0, each_q)
        weighted_q = (ensemble_weights * each_q[:, :, None] * self._relative_losses[:, None]).sum(0)
        return Average(mean, disagreement, q, t2, weighted_q)

    def _ensemble_weights(self, answers: list[Answers]) -> np.ndarray:
        """Return every submodel's weight for these spectra: submodels x n x C, with a sum of 1."""
        parts = []
        for member, own in zip(self.everyone, answers, strict=True):
            discounted = member.submodel_weights[:, None] * self.weighting.discount(own.q)[:, :, None]
            total = discounted.sum(0) + TINY
            parts.append(discounted / total * self.weighting.of_member(member, total))
        weights = np.concatenate(parts)
        return weights / (weights.sum(0) + TINY)

    @cached_property
    def _further_submodels(self) -> list[tuple[int, int]]:
        """The member and position of each submodel but the first, the weightiest first."""
        weights = {
            (number, position): self.weighting.of_member(member, submodel.ensemble_weights).max()
            for number, member in enumerate(self.members)
            for position, submodel in enumerate(member.submodels)
            if position
        }
        return sorted(weights, key=weights.__getitem__, reverse=True)

    @cached_property
    def _relative_losses(self) -> np.ndarray:
        """Each submodel's mean squared error over the best one's (submodels x C), as their weights imply."""
        parts = []
        for member in self.everyone:
            of_member = member.ensemble_weights ** (1 / self.weighting.member_power)
            within = member.submodel_weights / member.submodel_weights.max(0)
            parts.append((of_member * within + TINY) ** (-1 / self.weighting.loss_power))
        losses = np.concatenate(parts)
        return losses / losses.min(0)


def responses(
    members: Sequence[Member | Regression], anchors: int = 12, negligible: float = 1e-3
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each submodel's ensemble weights (C), and how its answers change with each channel.

    The changes are C x M, at each of up to that many of the fitted rows. Submodels of ``negligible`` weight
    are left out.
    """
    for member in members:
        weights = member.ensemble_weights * member.submodel_weights
        if isinstance(member, Regression):
            yield from zip(weights, member.responses()[:, None], strict=True)
            continue
        values = thinned(member.space.anchors, anchors)
        for submodel, own in zip(member.submodels, weights, strict=True):
            if own.max() > negligible:
                yield own, submodel.solver.response(member.prior(), values)


def mean_response(
    members: Sequence[Member | Regression], anchors: int = 12, negligible: float = 1e-3
) -> np.ndarray:
    """Return the regression vectors (C x M): how the members' average changes with each channel."""
    parts = [own[:, None] * response.mean(0) for own, response in responses(members, anchors, negligible)]
    return np.sum(parts, 0)
