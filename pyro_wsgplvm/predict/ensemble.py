"""Read spectra with several models, each under several noise covariances, and average the answers.

An expert is one model under one covariance. A member is a model with its experts. Cross-validation gives
each a share for each of the C weights, and an expert counts less for a spectrum that it fits poorly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyro_wsgplvm.arrays import thinned
from pyro_wsgplvm.model.frozen import FrozenModel
from pyro_wsgplvm.predict.gaussian import TINY, Gaussian
from pyro_wsgplvm.predict.least_squares import Whitened
from pyro_wsgplvm.predict.noise import Batch, squared_lengths
from pyro_wsgplvm.predict.row_space import RowSpace
from pyro_wsgplvm.predict.solver import Mode, Solver, posterior_covariance, posterior_precision

SMALLEST_GAIN = 0.05  # an expert is not asked about a spectrum in whose average it could not weigh this much
RESPONSE_ANCHORS = 12  # fitted rows at which a model with latents is linearised; more change little
SMALLEST_RESPONSE = 1e-3  # the share below which an expert is left out of that
ROUNDING_VARIANCE = 1e-28  # relative; a few dozen times the square of float64's precision


@dataclass(frozen=True, eq=False)
class Expert:
    """A solver, with what cross-validation found out about it."""

    solver: Solver
    typical_misfit: float  # the held-out rows' median, for each channel
    shares: np.ndarray  # C; they sum to 1 over a member's experts
    inverse_temperature: float = 1.0  # turns the log evidence of classes into calibrated logits

    def q_residual(self, misfit: np.ndarray, data: Whitened) -> np.ndarray:
        """Return Q (n): each row's misfit relative to that of a typical held-out row."""
        return misfit / (np.maximum(data.observed, 1) * self.typical_misfit)


@dataclass(frozen=True, eq=False)
class Member:
    """A fitted model and its experts, of which the first reads every spectrum."""

    model: FrozenModel | None  # None is the linear model, which needs no Pyro fit
    composition: Gaussian | None  # a normal prior of the weights that steadies the search; None for classes
    experts: list[Expert]
    shares: np.ndarray  # C; they sum to 1 over the members

    @property
    def space(self) -> RowSpace:
        """The unknowns of a row under this model."""
        return self.experts[0].solver.space

    @cached_property
    def _shared_prior(self) -> Gaussian:
        assert self.composition is not None
        return self.space.prior(self.composition)

    def prior(self, known: "Known | None" = None) -> Gaussian:
        """Return the prior of v, given what is known about the rows."""
        if known is None:
            return self._shared_prior
        prior = self._shared_prior
        if known.latents is not None and self.space.latent_dim:
            assert self.composition is not None
            prior = self.space.prior(self.composition, known.latents)
        return prior.given(self.space.known(known.weights, known.conditions))

    def laplace(self, batch: Batch, known: "Known") -> tuple[np.ndarray, np.ndarray]:
        """Return the first expert's mode of v (n x P) and its covariance (n x P x P)."""
        solver = self.experts[0].solver
        data = solver.whiten(batch)
        if self.composition is None:
            assert self.model is not None
            best = solve_classes(self.model, solver, data, known).log_evidence.argmax(1)
            one_hot = np.eye(len(self.shares))[best]
            weights = np.where(np.isnan(known.weights).any(1, keepdims=True), one_hot, known.weights)
            prior = _prior_of_class(self.space, weights, known)
        else:
            prior = self.prior(known)
        values = prior.at(solver.search(data, prior).x)
        return values, posterior_covariance(solver.information(data, values)[0], prior)


class Known(NamedTuple):
    """What is known about n rows besides their spectra."""

    weights: np.ndarray  # n x C, NaN where unknown
    conditions: np.ndarray  # n x K in their own units, NaN where not logged
    latents: Gaussian | None = None  # their prior; None is standard normal

    @classmethod
    def only(cls, conditions: np.ndarray, num_components: int) -> "Known":
        """Of rows whose weights are all unknown."""
        return cls(np.full((len(conditions), num_components), np.nan), conditions)

    def rows(self, index: np.ndarray) -> "Known":
        """Select some of the rows."""
        latents = None if self.latents is None else self.latents.rows(index)
        return Known(self.weights[index], self.conditions[index], latents)


class Answers(NamedTuple):
    """What the E experts of one member say about n spectra."""

    values: np.ndarray  # E x n x C: unconstrained weights, or the log evidence of each class
    q: np.ndarray  # E x n, infinite where an expert was not asked
    t2: np.ndarray  # n, Hotelling's T^2 of the latents under the first expert


class Reading(NamedTuple):
    """The average over all experts, for n spectra."""

    values: np.ndarray  # n x C: unconstrained weights, or calibrated logits without the classes' prior
    disagreement: np.ndarray  # n x C, the variance between the experts
    q: np.ndarray  # n, the Q residual of the members' first experts, 1 for a typical held-out spectrum
    t2: np.ndarray  # n
    trusted_q: np.ndarray  # n x C, of the experts as weighed for this spectrum, each times its relative loss


class Trust(NamedTuple):
    """An expert's share is multiplied by max(1, Q / threshold)^-power."""

    threshold: float
    power: float

    def __call__(self, q: np.ndarray) -> np.ndarray:
        return np.maximum(q / self.threshold, 1) ** -self.power


# A variance that grows with Q once Q is past its usual scatter, and shares that fall as the variance^-4.
TRUST = Trust(threshold=2.0, power=4.0)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A weighted average of models (members) that read the same channels, each with its experts."""

    members: list[Member]
    trust: Trust = TRUST

    def read(self, batch: Batch, known: Known) -> Reading:
        """Solve the spectra and average the answers. A row's result does not depend on the others."""
        if self.members[0].composition is None:
            return self.combine([_class_answers(member, batch, known) for member in self.members])
        return self.combine(self._mixture_answers(batch, known))

    def answers(self, batch: Batch, known: Known) -> list[Answers]:
        """Ask every expert about every spectrum."""
        return self._mixture_answers(batch, known, smallest_gain=-1.0)

    def _mixture_answers(
        self, batch: Batch, known: Known, smallest_gain: float = SMALLEST_GAIN
    ) -> list[Answers]:
        """Ask each member's first expert about all spectra, and the others only where they could matter."""
        nothing = known.latents is None and np.isnan(known.weights).all() and np.isnan(known.conditions).all()
        priors = [member.prior(None if nothing else known) for member in self.members]
        firsts = [_first_answers(*pair, batch) for pair in zip(self.members, priors, strict=True)]
        answers = [first[0] for first in firsts]
        # A member weighs its share times the root of its experts' total trust.
        totals = np.stack(
            [
                member.experts[0].shares * self.trust(own.q[0])[:, None]
                for member, own in zip(self.members, answers, strict=True)
            ]
        )
        everyone = (self._member_shares[:, None] * np.sqrt(totals)).sum(0)
        for number, position in self._further_experts:
            member = self.members[number]
            expert = member.experts[position]
            before = np.sqrt(totals[number])
            most_gain = member.shares * (np.sqrt(totals[number] + expert.shares) - before)
            rows = np.flatnonzero((most_gain > smallest_gain * everyone).any(1))
            if not len(rows):
                continue
            prior = priors[number].rows(rows)
            data = expert.solver.whiten(batch, rows)
            mode = expert.solver.refine(data, prior, firsts[number][1].x[rows])
            q = expert.q_residual(mode.misfit, data)
            answers[number].values[position, rows] = prior.at(mode.x)[:, : len(member.shares)]
            answers[number].q[position, rows] = q
            totals[number, rows] += expert.shares * self.trust(q)[:, None]
            everyone += member.shares * (np.sqrt(totals[number]) - before)
        return answers

    @cached_property
    def _member_shares(self) -> np.ndarray:
        return np.stack([member.shares for member in self.members])

    @cached_property
    def _further_experts(self) -> list[tuple[int, int]]:
        """The member and position of each expert but the first, the weightiest first."""
        weights = {
            (number, position): (member.shares * np.sqrt(expert.shares)).max()
            for number, member in enumerate(self.members)
            for position, expert in enumerate(member.experts)
            if position
        }
        return sorted(weights, key=weights.__getitem__, reverse=True)

    @cached_property
    def _relative_losses(self) -> np.ndarray:
        """Each expert's held-out loss over the best one's (experts x C), as their shares imply."""
        parts = []
        for member in self.members:
            shares = np.array([expert.shares for expert in member.experts])
            parts.append((member.shares**2 * shares / shares.max(0) + TINY) ** (-1 / TRUST.power))
        losses = np.concatenate(parts)
        return losses / losses.min(0)

    def combine(self, answers: list[Answers]) -> Reading:
        """Average the answers of all members, given in their order."""
        mean_shares = self._member_shares.mean(1)
        q = mean_shares @ np.stack([own.q[0] for own in answers])
        t2 = mean_shares @ np.stack([own.t2 for own in answers])
        values = np.concatenate([own.values for own in answers])
        if self.members[0].composition is None:
            factors = [m.shares[0] * m.experts[0].inverse_temperature for m in self.members]
            return Reading(np.tensordot(factors, values, 1), np.zeros_like(values[0]), q, t2, q[:, None])

        weights = self.expert_weights(answers)
        mean = (weights * values).sum(0)
        disagreement = (weights * np.square(values - mean)).sum(0)
        # An expert that answers alone differs from the mean only by rounding.
        disagreement[disagreement < ROUNDING_VARIANCE * np.square(mean)] = 0
        each_q = np.concatenate([own.q for own in answers])
        each_q = np.where(np.isinf(each_q), 0, each_q)
        trusted_q = (weights * each_q[:, :, None] * self._relative_losses[:, None]).sum(0)
        return Reading(mean, disagreement, q, t2, trusted_q)

    def expert_weights(self, answers: list[Answers]) -> np.ndarray:
        """Return the weight of each expert of each member in the average: experts x n x C.

        Within a member, an expert counts as its share times its ``Trust``. The whole member counts as its
        own share times the square root of the sum of those. The weights sum to 1 over the experts.
        """
        parts = []
        for member, own in zip(self.members, answers, strict=True):
            shares = np.array([expert.shares for expert in member.experts])
            trusted = shares[:, None] * self.trust(own.q)[:, :, None]
            parts.append(member.shares * trusted / np.sqrt(trusted.sum(0) + TINY))
        weights = np.concatenate(parts)
        return weights / (weights.sum(0) + TINY)

    def responses(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each expert's share (C), and how its weights change with each channel at some anchors."""
        for member in self.members:
            anchors = thinned(member.space.anchors, RESPONSE_ANCHORS)
            for expert in member.experts:
                shares = member.shares * expert.shares
                if shares.max() > SMALLEST_RESPONSE:
                    yield shares, expert.solver.response(member.prior(), anchors)

    @cached_property
    def mean_response(self) -> np.ndarray:
        """How the averaged weights of a typical spectrum change with each channel, C x M."""
        return np.sum([shares[:, None] * response.mean(0) for shares, response in self.responses()], 0)


def _first_answers(member: Member, prior: Gaussian, batch: Batch) -> tuple[Answers, Mode]:
    """Return the first expert's answers, with room for the others', and the mode from which they start."""
    expert = member.experts[0]
    data = expert.solver.whiten(batch)
    mode = expert.solver.search(data, prior)
    solved = prior.at(mode.x)
    values = np.zeros((len(member.experts), len(batch), len(member.shares)))
    q = np.full(values.shape[:2], np.inf)
    values[0] = solved[:, : len(member.shares)]
    q[0] = expert.q_residual(mode.misfit, data)
    return Answers(values, q, member.space.hotelling(solved)), mode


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
    model: FrozenModel, solver: Solver, data: Whitened, known: Known, starts: list[Mode] | None = None
) -> ClassFits:
    """Return Laplace's log evidence of each class. A nugget is no noise level, so each row's is free."""
    space = solver.space
    count = space.num_components
    observed = np.maximum(data.observed, 1)
    modes = []
    evidences = []
    distances = []
    misfits = []
    for number, one_hot in enumerate(np.eye(count)):
        prior = _prior_of_class(space, one_hot[None], known)
        if starts is None:
            mode = solver.search(data, prior, space.anchors_like(one_hot))
        else:
            mode = solver.refine(data, prior, starts[number].x)
        values = prior.at(mode.x)
        information, misfit = solver.information(data, values)
        precision = posterior_precision(information / model.inflation(values)[:, None, None], prior)
        fit = data.observed * np.log(np.maximum(misfit / observed, 1e-12))
        evidences.append(-0.5 * (fit + squared_lengths(mode.x) + np.linalg.slogdet(precision)[1]))
        distances.append(space.hotelling(values))
        misfits.append(misfit)
        modes.append(mode)
    best = np.argmax(evidences, 0), np.arange(len(observed))
    return ClassFits(np.stack(evidences, 1), np.stack(misfits)[best], np.stack(distances)[best], modes)


def _class_answers(member: Member, batch: Batch, known: Known) -> Answers:
    """A member for classes has one expert."""
    assert member.model is not None
    expert = member.experts[0]
    data = expert.solver.whiten(batch)
    fits = solve_classes(member.model, expert.solver, data, known)
    return Answers(fits.log_evidence[None], expert.q_residual(fits.misfit, data)[None], fits.t2)
