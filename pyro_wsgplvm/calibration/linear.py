"""The linear model under every shrinkage target.

It is a member of the ensemble in its own right, the one that few labels and shifted instruments fall back
on. Its cheap and exact cross-validation also tells the other members which targets and ridges to try.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyro_wsgplvm.calibration.leave_out import HeldOut, LinearPath
from pyro_wsgplvm.calibration.signals import FittedModel, linear_solver
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.calibration.weighting import ensemble_weights, for_all_weights, with_evidence
from pyro_wsgplvm.calibration.whitenings import span_of, white_noise, whitenings_for, with_replicates
from pyro_wsgplvm.predict.ensemble import Answers, Member, Submodel
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.noise import Subspace, Whitening, squared_lengths
from pyro_wsgplvm.predict.solver import Solver

CAUTIOUS_STEPS = 3  # to a ridge thirty times larger, which magnifies a shift in the spectra less


class Candidate(NamedTuple):
    """A member that has no ensemble weight yet, with its submodels' answers for the held-out rows."""

    member: Member
    held_out: Answers
    model: FittedModel | None = None  # None is the linear model, which needs no Pyro fit


@dataclass(frozen=True, eq=False)
class MappedSpectra:
    """The training spectra under one whitening, and how the linear model does there."""

    training: Training
    subspace: Subspace
    coordinates: np.ndarray  # N x K
    outside: np.ndarray  # N, the squared length outside the subspace
    ridges: np.ndarray  # J, falling
    held_out: HeldOut  # each row's weights without its group, under each ridge
    evidence_losses: np.ndarray  # J x C
    noise_losses: np.ndarray  # J x C, the squared errors that the channels' own noise alone would cause

    @classmethod
    def under(cls, training: Training, whitening: Whitening, noise: np.ndarray) -> "MappedSpectra":
        """Map the training spectra, and cross-validate. ``noise`` (M) is each channel's own variance."""
        subspace = span_of(training.spectra, whitening)
        coordinates, outside = subspace.project(whitening.apply(training.spectra))
        path = LinearPath(coordinates, training.weights)
        by_channel = whitening.adjoint(path.responses() @ subspace.axes.T)
        return cls(
            training,
            subspace,
            coordinates,
            outside,
            ridges=path.ridges / len(training),
            held_out=path.leave_out(training.groups),
            evidence_losses=path.evidence_losses(),
            noise_losses=np.square(by_channel) @ noise,
        )

    @cached_property
    def held_out_losses(self) -> np.ndarray:
        """J x T, the cross-validated mean squared errors."""
        return self.training.losses(self.held_out.weights)

    @cached_property
    def losses(self) -> np.ndarray:
        """J x T, the squared errors to expect."""
        return with_evidence(self.training, self.held_out_losses, self.evidence_losses)

    @cached_property
    def choices(self) -> np.ndarray:
        """The position of each target's ridge (T): the weighted mean of all."""
        return np.rint(np.arange(len(self.losses)) @ ensemble_weights(self.losses, 8.0)).astype(int)

    @property
    def least_loss(self) -> float:
        """The least mean log loss of any one ridge."""
        return float(np.log(self.losses).mean(1).min())

    @property
    def common_choice(self) -> int:
        """The position of the largest ridge that serves all targets within 5% as well as any."""
        return int(np.argmax(np.log(self.losses).mean(1) <= self.least_loss + 0.05))

    def at_choices(self, values: np.ndarray) -> np.ndarray:
        """Pick each target's entry at its own ridge, from J x T or more to T."""
        return values[self.choices, np.arange(len(self.choices))]

    def misfits(self, choice: int) -> np.ndarray:
        """Return the held-out rows' misfits for each channel (N), under the ridge at this position."""
        training = self.training
        others = len(training) - np.bincount(training.groups)[training.groups]
        # The leverage is the distance under the spectra's whole covariance. The weights explain a part.
        distance = others * (self.held_out.variance_ratio[choice] - 1) - 1
        prior = training.composition()
        explained = squared_lengths((self.held_out.weights[choice] - prior.mean) @ prior.inverse[0].T)
        misfit = np.maximum(distance - explained, 0.1 * distance) + self.outside / self.ridges[choice]
        return np.maximum(misfit, 1e-12) / training.spectra.shape[1]

    def including(self, spectra: np.ndarray) -> "MappedSpectra":
        """Return a copy whose subspace holds these n x M spectra too."""
        whitening = self.subspace.whitening
        subspace = self.subspace.extended(whitening.apply(spectra))
        coordinates, outside = subspace.project(whitening.apply(self.training.spectra))
        return replace(self, subspace=subspace, coordinates=coordinates, outside=outside)

    def solvers(self, choices: np.ndarray) -> list[Solver]:
        """Fit the signals to all rows, and return a solver for the ridge at each of these positions."""
        solver = linear_solver(self.subspace, self.coordinates, self.training.weights)
        return [solver.with_ridge(float(ridge), solver.effort) for ridge in self.ridges[choices]]


def mapped_spectra(training: Training) -> list[MappedSpectra]:
    """Return the training spectra under each whitening, the plain one first."""
    noise = white_noise(training)
    whitenings = [with_replicates(own, training) for own in whitenings_for(training)]
    return [MappedSpectra.under(training, whitening, noise) for whitening in whitenings]


def linear_candidate(whitenings: list[MappedSpectra]) -> Candidate:
    """Give the linear model a submodel for each whitening at each target's ridge, and at a cautious one."""
    solvers = []
    losses = []
    weights = []
    misfits = []
    for own in whitenings:
        choices = np.unique([*own.choices, max(own.common_choice - CAUTIOUS_STEPS, 0)])
        solvers += own.solvers(choices)
        for choice in choices:
            losses.append(own.losses[choice])
            weights.append(own.held_out.weights[choice])
            misfits.append(own.misfits(choice))
    training = whitenings[0].training
    member, order, q = weighed_member(training.composition(), solvers, np.array(losses), np.array(misfits))
    return Candidate(member, Answers(np.array(weights)[order], q, np.zeros(len(training))))


def weighed_member(
    composition: Gaussian, solvers: list[Solver], losses: np.ndarray, misfits: np.ndarray
) -> tuple[Member, np.ndarray, np.ndarray]:
    """Return a member of these solvers, their order in it (the best first), and their held-out Q (E x N).

    Args:
        composition: The prior of the C weights.
        solvers: E.
        losses: E x T.
        misfits: E x N held-out misfits for each channel.
    """
    count = composition.mean.shape[1]
    weights = for_all_weights(ensemble_weights(losses), count)
    typical = np.maximum(np.median(misfits, 1), 1e-12)
    order = np.argsort(-weights.mean(1), kind="stable")
    submodels = [Submodel(solvers[number], float(typical[number]), weights[number]) for number in order]
    return (
        Member(composition, submodels, np.ones(count)),
        order,
        misfits[order] / typical[order, None],
    )
