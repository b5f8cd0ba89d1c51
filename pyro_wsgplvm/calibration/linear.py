"""The linear model under every shape of noise.

It is a member of the average in its own right, the one that few labels and shifted instruments fall back
on. Its cheap and exact cross-validation also tells the other members which shapes and ridges to try.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyro_wsgplvm.calibration.leave_out import HeldOut, LinearPath
from pyro_wsgplvm.calibration.signals import FittedModel, linear_solver
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.calibration.whitenings import span_of, white_noise, whitenings_for
from pyro_wsgplvm.predict.ensemble import Answers, Member, Submodel, Weighting
from pyro_wsgplvm.predict.noise import Subspace, Whitening, squared_lengths
from pyro_wsgplvm.predict.solver import Solver

# These were chosen on the development sets, where the results change little over a factor of two.
RIDGE_POWER = 8.0  # a target's ridge is the mean of the logarithms, weighed by the loss^-8
EVIDENCE_PART = 0.5  # of the log loss, if no row is a replicate
CAUTIOUS_STEPS = 3  # to a ridge thirty times larger, which magnifies a shift in the spectra less
WEIGHTING = Weighting(loss_power=4.0, member_power=0.5, q_threshold=2.0, q_power=4.0, negligible=0.05)
PLATEAU = 0.05  # log losses this close to the least count as equal


class Candidate(NamedTuple):
    """A member that has no share yet, with its submodels' answers for the held-out training rows."""

    member: Member
    held_out: Answers
    model: FittedModel | None = None  # None is the linear model, which needs no Pyro fit


@dataclass(frozen=True, eq=False)
class MappedSpectra:
    """The training spectra under one shape of noise, and how the linear model does there."""

    training: Training
    subspace: Subspace
    coordinates: np.ndarray  # N x K
    outside: np.ndarray  # N, the squared length outside the subspace
    noise: np.ndarray  # M, the variance of each measured channel's own noise
    ridges: np.ndarray  # J, falling
    held_out: HeldOut  # each row's weights without its group, under each ridge
    evidence_losses: np.ndarray  # J x C
    noise_losses: np.ndarray  # J x C, the squared errors that the channels' own noise alone would cause

    @classmethod
    def of(
        cls,
        training: Training,
        subspace: Subspace,
        coordinates: np.ndarray,
        outside: np.ndarray,
        noise: np.ndarray,
    ) -> "MappedSpectra":
        """Cross-validate the linear model of the rows with these coordinates."""
        path = LinearPath(coordinates, training.weights)
        by_channel = subspace.whitening.adjoint(path.responses() @ subspace.axes.T)
        return cls(
            training,
            subspace,
            coordinates,
            outside,
            noise,
            ridges=path.ridges / len(training),
            held_out=path.leave_out(training.groups),
            evidence_losses=path.evidence_losses(),
            noise_losses=np.square(by_channel) @ noise,
        )

    @classmethod
    def under(cls, training: Training, shape: Whitening, noise: np.ndarray) -> "MappedSpectra":
        """Map the training spectra, and find their span."""
        subspace = span_of(training.spectra, shape)
        return cls.of(training, subspace, *subspace.project(shape.apply(training.spectra)), noise)

    @cached_property
    def held_out_losses(self) -> np.ndarray:
        """J x T, the mean squared errors out of fold."""
        training = self.training
        return training.losses(self.held_out.weights)

    @cached_property
    def luck(self) -> np.ndarray:
        """J x T, at least 1: how many times the held-out loss is smaller than noise alone would allow.

        With about as many rows as channels, the held-out errors all rest on one direction of the spectra,
        and may be small together by chance. With low leverages they cannot be, and the noise was overrated.
        """
        ratios = self.noise_losses[:, : self.held_out_losses.shape[1]] / self.held_out_losses
        return np.clip(ratios, 1, self.held_out.variance_ratio.mean(1, keepdims=True).clip(1))

    @cached_property
    def losses(self) -> np.ndarray:
        """J x T: a geometric mean of the held-out error and the evidence's, which is steadier on few rows.

        The evidence takes the rows as independent, so it counts less the more of them are replicates.
        """
        errors = self.held_out_losses * self.luck
        part = EVIDENCE_PART * self.training.num_groups / len(self.training)
        return errors ** (1 - part) * self.evidence_losses[:, : errors.shape[1]] ** part

    @property
    def choices(self) -> np.ndarray:
        """The position of each target's ridge, T."""
        likelihood = (self.losses / self.losses.min(0)) ** -RIDGE_POWER
        return np.rint(np.arange(len(likelihood)) @ likelihood / likelihood.sum(0)).astype(int)

    def rows(self, kept: np.ndarray) -> "MappedSpectra":
        """Keep the rows in this mask, in the same coordinates."""
        return MappedSpectra.of(
            self.training.rows(kept), self.subspace, self.coordinates[kept], self.outside[kept], self.noise
        )

    @property
    def least_loss(self) -> float:
        """The least mean log loss of any one ridge."""
        return float(np.log(self.losses).mean(1).min())

    @property
    def common_choice(self) -> int:
        """The position of the largest ridge that serves all targets about as well as any."""
        return int(np.argmax(np.log(self.losses).mean(1) <= self.least_loss + PLATEAU))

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

    def solvers(self, choices: np.ndarray) -> list[Solver]:
        """Fit the signals to all rows, and return a solver for the ridge at each of these positions."""
        solver = linear_solver(self.subspace, self.coordinates, self.training.weights)
        return [solver.with_ridge(float(ridge), solver.effort) for ridge in self.ridges[choices]]


def mapped_spectra(training: Training) -> list[MappedSpectra]:
    """Return the training spectra under each shape, the white one first."""
    noise = white_noise(training)
    return [MappedSpectra.under(training, shape, noise) for shape in whitenings_for(training)]


def linear_candidate(mapped: list[MappedSpectra]) -> Candidate:
    """Give each target a ridge and a cautious one under each shape, with shares by their losses."""
    solvers = []
    losses = []
    values = []
    misfits = []
    for own in mapped:
        choice_of_target = own.choices
        cautious = max(own.common_choice - CAUTIOUS_STEPS, 0)
        choices = np.unique([*choice_of_target, cautious])
        solvers += own.solvers(choices)
        for choice in choices:
            losses.append(
                np.where((choice_of_target == choice) | (choice == cautious), own.losses[choice], np.inf)
            )
            values.append(own.held_out.weights[choice])
            misfits.append(own.misfits(choice))
    training = mapped[0].training
    submodels, held_out = weighed_submodels(solvers, np.array(losses), np.array(values), np.array(misfits))
    member = Member(training.composition(), submodels, np.ones(training.weights.shape[1]))
    return Candidate(member, Answers(*held_out, np.zeros(len(training))))


def shares_of(losses: np.ndarray, power: float, num_components: int) -> np.ndarray:
    """Turn losses (E x T) into shares (E x C) that fall as loss^-power. Constant weights get the mean."""
    shares = (losses / losses.min(0)) ** -power
    shares /= shares.sum(0)
    return np.hstack([shares, shares.mean(1, keepdims=True).repeat(num_components - losses.shape[1], 1)])


def weighed_submodels(
    solvers: list[Solver], losses: np.ndarray, values: np.ndarray, misfits: np.ndarray
) -> tuple[list[Submodel], tuple[np.ndarray, np.ndarray]]:
    """Return a member's submodels, the best first, with their held-out values and Q residuals in that order.

    Args:
        solvers: E.
        losses: E x T, infinite where a solver is not meant for a target.
        values: E x N x C held-out weights.
        misfits: E x N held-out misfits for each channel.
    """
    shares = shares_of(losses, WEIGHTING.loss_power, values.shape[2])
    typical = np.maximum(np.median(misfits, 1), 1e-12)
    order = np.argsort(-shares.mean(1), kind="stable")
    submodels = [Submodel(solvers[number], float(typical[number]), shares[number]) for number in order]
    return submodels, (values[order], misfits[order] / typical[order, None])
