"""From labelled rows, whose reference values may have gaps, to a calibrated average of models."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyro_wsgplvm.calibration.library_validation import calibrate_library
from pyro_wsgplvm.calibration.linear import linear_candidate
from pyro_wsgplvm.calibration.screening import Screened, screen
from pyro_wsgplvm.calibration.selection import CrossValidation, calibrate
from pyro_wsgplvm.calibration.training import FEWEST_GROUPS, Training
from pyro_wsgplvm.estimators.candidates import choose_specs, fit_candidates
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.parallel import single_threaded
from pyro_wsgplvm.predict.ensemble import Known
from pyro_wsgplvm.predict.predictors import Calibration
from pyro_wsgplvm.predict.support import Support

FEWEST_COMPLETE = 8  # distinct samples, from which the others' gaps are filled


class Learned(NamedTuple):
    """What an estimator's models learned."""

    calibration: Calibration
    posteriors: list[Posterior]  # one for each member of its ensemble
    cross_validation: CrossValidation | None
    screened: Screened


def learn(
    training: Training, latent_dims: Sequence[int] | None, max_steps: int, n_jobs: int | None, progress: bool
) -> Learned:
    """Screen the rows, fit the models to the sound ones, and calibrate their average."""
    with single_threaded():
        screened = screen(training)
    specs = choose_specs(screened.sound, latent_dims)
    fitted = fit_candidates(screened.shaped, specs, max_steps, n_jobs, progress)
    with single_threaded():
        if training.is_library:
            calibration, held_out = calibrate_library(training)
            return Learned(calibration, [fitted[0].posterior], held_out, screened)
        calibration, cross_validation = calibrate(screened, [own.candidate for own in fitted])
    posterior_of = {own.candidate.member.model: own.posterior for own in fitted}
    posteriors = [posterior_of[member.model] for member in calibration.ensemble.members]
    return Learned(calibration, posteriors, cross_validation, screened)


def learn_with_gaps(
    training_of: Callable[[np.ndarray], Training],
    learn_from: Callable[[Training], Learned],
    spectra: np.ndarray,
    values: np.ndarray,
    conditions: np.ndarray,
    groups: np.ndarray,
    labels: Labels,
) -> Learned:
    """Learn from N x T values, after a first fit to the complete rows has filled the partly known ones.

    A model that filled the gaps itself would do so under white noise, and then memorise that poorer guess.

    Args:
        training_of: Takes the rows that are complete in N x C weights.
        learn_from: Is ``learn`` with the estimator's settings.
        spectra: N x M.
        values: In the user's units, NaN where unknown.
        conditions: N x K.
        groups: N, numbering the replicates.
        labels: Turns values into weights.
    """
    weights = labels.encode(values)
    unknown = np.isnan(values)
    complete = ~unknown.any(1)
    partial = unknown.any(1) & ~unknown.all(1)
    if not partial.any():
        return learn_from(training_of(weights))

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
        found = _each_alone(spectra, weights[:, : values.shape[1]], groups, partial)
    else:
        first = learn_from(training_of(weights))
        found = first.calibration.read(spectra[partial], Known(weights[partial], conditions[partial]))
    weights[partial] = labels.encode(labels.decode(found["weights"], values[partial]))
    final = learn_from(training_of(weights))

    # The filled values derive from every fold, so no fold sees the error that they pass on.
    passed_on = (np.square(found["std"]) * unknown[partial]).sum(0) / (complete | partial).sum()
    errors = final.calibration.errors
    assert errors is not None
    widened = replace(errors, size=errors.size.widened(passed_on))
    return final._replace(calibration=replace(final.calibration, errors=widened))


def _each_alone(spectra: np.ndarray, targets: np.ndarray, groups: np.ndarray, rows: np.ndarray) -> dict:
    """Predict the rows in this mask by a linear model of each target, from all rows where that is known."""
    weights = np.broadcast_to(np.nanmean(targets, 0), targets[rows].shape).copy()
    std = np.broadcast_to(np.nanstd(targets, 0), weights.shape).copy()
    unbounded = Support(np.array([-np.inf]), np.array([np.inf]), sums_to_one=False)
    for number, target in enumerate(targets.T):
        if len(np.unique(groups[~np.isnan(target)])) < FEWEST_GROUPS:
            continue
        training = Training.of(spectra, target[:, None], spectra[:, :0], groups, unbounded, seed=0)
        screened = Screened.trusting(training)
        calibration = calibrate(screened, [linear_candidate(screened.shaped)])[0]
        found = calibration.read(spectra[rows], Known.only(spectra[rows, :0], 1))
        readable = ~np.isnan(found["weights"][:, 0])
        weights[readable, number] = found["weights"][readable, 0]
        std[readable, number] = found["std"][readable, 0]
    return {"weights": weights, "std": std}
