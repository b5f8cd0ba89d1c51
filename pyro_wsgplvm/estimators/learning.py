"""From reference values, which may have gaps, to a calibrated average of models."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyro_wsgplvm.estimators import averaging
from pyro_wsgplvm.estimators.calibration import ErrorModel
from pyro_wsgplvm.estimators.candidates import Candidate, Training
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.estimators.members import Member
from pyro_wsgplvm.estimators.readers import Reading, stacked
from pyro_wsgplvm.parallel import threads_for

OPTIMISM_A_LATENT = 2.0  # over the rows; from nested cross-validation on small calibration sets
FEWEST_COMPLETE = 8  # distinct samples, from which the others' gaps are filled


def optimism(members: list[Member], num_rows: int) -> float:
    """How far new errors exceed those out of fold, whose rows still shaped the kernels and the latents."""
    latents = sum(member.share * member.design.latent_dim for member in members)
    return 1 + OPTIMISM_A_LATENT * latents / num_rows


class Average(NamedTuple):
    members: list[Member]
    held_out: Reading  # members x scored rows
    errors: ErrorModel

    @classmethod
    def of(cls, data: Training, candidates: list[Candidate], labels: Labels, values: np.ndarray) -> "Average":
        """Chosen and calibrated on the known entries of the N x C values."""
        truth = values[data.scored]
        squares = np.nanmean([(labels.decode(one.readings.values) - truth) ** 2 for one in candidates], 2)
        # Amounts have units of their own, so each one's error counts in proportion.
        losses = np.exp(np.log(squares.clip(1e-300)).mean(2)) if data.kind == "amounts" else squares.mean(2)
        members, held_out = averaging.select(candidates, losses)
        mean, disagreement = averaging.consensus(members, held_out, truth.shape[1])
        misfit, num_groups = averaging.unusualness(members, held_out)[0], len(np.unique(data.groups))
        misses = (labels.decode(mean) - truth) * optimism(members, len(truth))
        errors = ErrorModel.of(misses, misfit, disagreement, num_groups)
        return cls(members, held_out, errors)


def learn_with_gaps(
    learn: Callable[[np.ndarray], Average],
    spectra: np.ndarray,
    values: np.ndarray,
    conditions: np.ndarray,
    groups: np.ndarray,
    labels: Labels,
) -> Average:
    """``learn`` from the fractions, after a first fit to the complete rows has filled the partly known ones.

    A model that fills the gaps itself does so under white noise, and then memorises that poorer guess.
    """
    values = labels.with_remainders(values)
    fractions, unknown = labels.encode(values), np.isnan(values)
    complete, partial = ~unknown.any(1), unknown.any(1) & ~unknown.all(1)
    if not partial.any():
        return learn(fractions)
    present = ~np.isnan(np.hstack([spectra, conditions]))
    if (
        len(np.unique(groups[complete])) < FEWEST_COMPLETE
        or not np.ptp(values[complete], axis=0).all()
        or (present[partial].any(0) & ~present[complete].any(0)).any()
    ):
        warnings.warn(
            "Too few samples have all their values known to calibrate the gaps in the others, so the "
            f"intervals may be too narrow. Complete {FEWEST_COMPLETE} varied samples or more, or fit one "
            "column at a time.",
            stacklevel=3,
        )
        return learn(fractions)
    members, _, errors = learn(np.where(complete[:, None], fractions, np.nan))
    with threads_for(0):
        rows = spectra[partial], fractions[partial], conditions[partial]
        readings = stacked([member.read(*rows) for member in members])
    mean, disagreement = averaging.consensus(members, readings, values.shape[1])
    fractions[partial] = labels.encode(labels.decode(mean, values[partial]))
    final = learn(fractions)
    # The filled values derive from every fold, so no fold sees the error that they pass on.
    variance = errors.std(averaging.unusualness(members, readings)[0], disagreement) ** 2
    passed_on = (variance * unknown[partial]).sum(0) / (complete | partial).sum()
    return final._replace(errors=final.errors.widened(passed_on))
