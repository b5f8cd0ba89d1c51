"""Weigh the members of a mixtures' ensemble by their cross-validated errors, and calibrate their average."""

from dataclasses import replace

import numpy as np

from pyro_wsgplvm.calibration.errors import weight_errors
from pyro_wsgplvm.calibration.gaps import validated_filler
from pyro_wsgplvm.calibration.limits import Q_POWER, T2_POWER, limit_of
from pyro_wsgplvm.calibration.linear import Candidate
from pyro_wsgplvm.calibration.regression import FittedRegression
from pyro_wsgplvm.calibration.results import Calibration, CrossValidation
from pyro_wsgplvm.calibration.screening import Screened
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.calibration.weighting import WEIGHTING, ensemble_weights, for_all_weights
from pyro_wsgplvm.predict.ensemble import Average, Ensemble, mean_response
from pyro_wsgplvm.predict.predictors import MixturePredictor

SMALLEST_WEIGHT = 0.08  # a model with latents that has less for every target is not worth its time
BEYOND_Q_LIMIT = 0.1  # the power of Q over its limit by which errors grow further


def calibrate_mixtures(
    screened: Screened,
    candidates: list[Candidate],
    regression: FittedRegression | None,
    optimism: np.ndarray | float,
    keep_first: bool,
) -> Calibration:
    """Return the calibrated average of cross-validated members.

    Args:
        screened: The rows.
        candidates: The generative members. Any ``regression`` needs a linear one among them.
        regression: The GP regression, if there is one.
        optimism: The factor, or T factors, by which the cross-validated squared errors are too small.
        keep_first: Whether the first candidate stays, however small its ensemble weight.
    """
    training = screened.sound
    weights = _member_weights(training, candidates, regression)
    # The linear model is nearly free, and it is the one that a spectrum unlike the others falls back on.
    candidates = [
        own
        for number, own in enumerate(candidates)
        if own.member.space.is_linear
        or weights[number].max() >= min(SMALLEST_WEIGHT, weights.max())
        or (keep_first and not number)
    ]
    weights = _member_weights(training, candidates, regression)
    members = [replace(own.member, ensemble_weights=weights[k]) for k, own in enumerate(candidates)]
    ensemble = Ensemble(members, WEIGHTING)
    answers = [own.held_out for own in candidates]
    if regression is not None:
        ensemble = replace(ensemble, regression=replace(regression.member, ensemble_weights=weights[-1]))
        answers.append(ensemble.regression_answers(regression.held_out, answers))

    held_out = ensemble.average(answers)
    predictor = MixturePredictor(
        seen=training.seen,
        q_limit=limit_of(held_out.q, Q_POWER, training.num_groups),
        t2_limit=limit_of(held_out.t2, T2_POWER, training.num_groups),
        errors=weight_errors(training, held_out, optimism),
        ensemble=ensemble,
        filler=validated_filler(training.spectra, training.missing, training.folds),
        response=mean_response(ensemble.everyone)[: len(training.support)],
        beyond_limit_power=BEYOND_Q_LIMIT,
    )
    return Calibration(predictor, [own.model for own in candidates], _table(screened, predictor, held_out))


def _member_weights(
    training: Training, candidates: list[Candidate], regression: FittedRegression | None
) -> np.ndarray:
    """Return the ensemble weights (members x C), with any regression's last."""
    alone = [Ensemble([own.member], WEIGHTING).average([own.held_out]).weights for own in candidates]
    if regression is not None:
        alone.append(regression.member.average(regression.held_out))
    power = WEIGHTING.loss_power * WEIGHTING.member_power
    return for_all_weights(
        ensemble_weights(training.losses(np.array(alone)), power), training.weights.shape[1]
    )


def _table(screened: Screened, predictor: MixturePredictor, held_out: Average) -> CrossValidation:
    """Return each labelled row's prediction without it, and the standard deviation of that.

    The kept rows were cross-validated. The others were never fitted, so they are predicted as new rows.
    """
    everything = screened.everything
    suspect = ~screened.kept
    predicted = np.empty_like(everything.labels)
    std = np.empty_like(everything.labels)
    predicted[~suspect] = held_out.weights[:, : predicted.shape[1]]
    std[~suspect] = predictor.errors.size.std(held_out)
    q, t2 = np.empty((2, len(everything)))
    q[~suspect] = held_out.q
    t2[~suspect] = held_out.t2
    if suspect.any():
        spectra = everything.with_all_channels(everything.measured[suspect])
        found = predictor.predict(spectra, everything.known.rows(np.flatnonzero(suspect)))
        predicted[suspect] = found.weights
        std[suspect] = found.std
        q[suspect] = found.q
        t2[suspect] = found.t2
    influence = np.zeros(len(everything))
    influence[screened.kept] = screened.sound.emphasis
    return CrossValidation(
        everything.positions,
        everything.groups,
        everything.labels,
        predicted,
        std,
        screened.reasons,
        influence,
        q,
        t2,
        screened.sound.unlabelled.positions,
    )
