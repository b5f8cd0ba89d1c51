"""Choose each model's residual covariance, and its share of the average, from out-of-fold losses."""

import numpy as np

from pyro_wsgplvm.estimators.candidates import FLOORS, Candidate
from pyro_wsgplvm.estimators.members import Member
from pyro_wsgplvm.estimators.readers import Reading, stacked
from pyro_wsgplvm.inference.residuals import ResidualCovariance

AGREEMENT = 0.6  # how far the other models' losses count in one model's choice of floor
SMALLEST_SHARE = 0.04  # a smaller one is not worth its time at prediction


def select(
    candidates: list[Candidate], losses: np.ndarray, sharpness: np.ndarray | None = None
) -> tuple[list[Member], Reading]:
    """From losses (candidates x floors): the members, largest share first, and their out-of-fold readings.

    Shares fall as the inverse loss. Weights fitted by least squares overfit a few dozen mixtures.
    """
    log_losses = np.log(np.maximum(losses, 1e-300))
    floors = (AGREEMENT * log_losses.mean(0) + (1 - AGREEMENT) * log_losses).argmin(1)
    chosen = log_losses[np.arange(len(floors)), floors]
    shares = np.exp(chosen.min() - chosen)
    shares[shares < min(SMALLEST_SHARE * shares.sum(), 1)] = 0
    members, readings = [], []
    for number in np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]:
        candidate, floor = candidates[number], floors[number]
        readings.append(Reading(*(part[floor] for part in candidate.readings)))
        members.append(
            Member(
                candidate.design,
                candidate.posterior,
                ResidualCovariance(
                    candidate.covariance.factor.contiguous(), FLOORS[floor] * candidate.covariance.floor
                ),
                candidate.composition,
                share=float(shares[number] / shares.sum()),
                typical_misfit=max(float(np.median(readings[-1].misfit)), 1e-12),
                sharpness=1.0 if sharpness is None else float(sharpness[number, floor]),
            )
        )
    return members, stacked(readings)


def average(members: list[Member], values: np.ndarray) -> np.ndarray:
    """Over the first dimension, by the members' shares."""
    return sum((member.share * own for member, own in zip(members, values, strict=True)), np.zeros(()))


def _relative_misfits(members: list[Member], readings: Reading) -> np.ndarray:
    return readings.misfit / np.array([member.typical_misfit for member in members])[:, None]


def consensus(members: list[Member], readings: Reading, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance (n x count) between members. One counts less where it fits poorly."""
    trust = np.maximum(_relative_misfits(members, readings), 1e-6)[..., None] ** -0.5
    values, total = readings.values[..., :count], average(members, trust)
    mean = average(members, trust * values) / total
    return mean, average(members, trust * (values - mean) ** 2) / total


def unusualness(members: list[Member], readings: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Q, which is 1 for a typical held-out spectrum, and T^2."""
    return average(members, _relative_misfits(members, readings)), average(members, readings.distance)
