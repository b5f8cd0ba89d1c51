"""The one way from screened rows and fitted models to a predictor."""

from dataclasses import replace

import numpy as np

from pyro_wsgplvm.calibration import optimism
from pyro_wsgplvm.calibration.classes import calibrate_classes
from pyro_wsgplvm.calibration.correlations import measured_correlations
from pyro_wsgplvm.calibration.errors import as_likelihood, expansion_of, fit_error_model, interval_width
from pyro_wsgplvm.calibration.gaps import validated_filler
from pyro_wsgplvm.calibration.latent_models import cross_validate, shapes_of_members
from pyro_wsgplvm.calibration.library import calibrate_library
from pyro_wsgplvm.calibration.limits import Q_POWER, T2_POWER, calibrated_range, limit_of
from pyro_wsgplvm.calibration.linear import WEIGHTING, Candidate, linear_candidate, shares_of
from pyro_wsgplvm.calibration.results import Calibration, CrossValidation
from pyro_wsgplvm.calibration.screening import Screened
from pyro_wsgplvm.calibration.signals import FittedModel
from pyro_wsgplvm.calibration.training import Task, Training
from pyro_wsgplvm.parallel import single_threaded
from pyro_wsgplvm.predict.ensemble import Average, Ensemble, mean_response
from pyro_wsgplvm.predict.errors import WeightErrors
from pyro_wsgplvm.predict.predictors import MixturePredictor

SMALLEST_SHARE = 0.08  # a model with latents that has less for every target is not worth its time
BEYOND_Q_LIMIT = 0.1  # the power of Q over its limit by which errors grow further


def calibrate(
    screened: Screened, models: list[FittedModel], *, linear: bool = True, keep_first: bool = False
) -> Calibration:
    """Cross-validate the models, average them, and measure the errors of the average.

    Args:
        screened: The labelled rows.
        models: Fitted to the sound ones.
        linear: Whether mixtures get the linear model as a member too. It needs no Pyro fit.
        keep_first: Whether the first model stays, and stays first, however small its ensemble weight.
    """
    with single_threaded():
        if screened.sound.task is Task.CLASSES:
            return calibrate_classes(screened, models)
        if screened.sound.task is Task.LIBRARY:
            return calibrate_library(screened, models)
        shapes = [screened.mapped] if keep_first else shapes_of_members(screened.mapped, len(models))
        candidates = [cross_validate(model, own) for model, own in zip(models, shapes, strict=False)]
        candidates = [own for own in candidates if all(np.isfinite(part).all() for part in own.held_out)]
        if linear or not candidates:
            candidates.append(linear_candidate(screened.mapped))
        return _calibrate_mixtures(screened, candidates, keep_first)


def _losses_of(candidate: Candidate, training: Training) -> np.ndarray:
    """Return the squared errors (T) to expect of this member alone on new rows."""
    average = Ensemble([candidate.member], WEIGHTING).average([candidate.held_out])
    return training.losses(average.weights) * optimism.of_latents(candidate.member, len(training)) ** 2


def _calibrate_mixtures(screened: Screened, candidates: list[Candidate], keep_first: bool) -> Calibration:
    training = screened.sound
    losses = np.array([_losses_of(own, training) for own in candidates])
    shares = shares_of(losses, WEIGHTING.loss_power * WEIGHTING.member_power, training.weights.shape[1])
    # The linear model is nearly free, and it is the one that a spectrum unlike the others falls back on.
    kept = (shares.max(1) >= SMALLEST_SHARE) | [own.model is None for own in candidates]
    kept[0 if keep_first else shares.mean(1).argmax()] = True
    order = [k for k in (range(len(kept)) if keep_first else np.argsort(-shares.mean(1))) if kept[k]]
    candidates = [candidates[k] for k in order]
    shares = shares[order] / shares[order].sum(0)
    members = [replace(own.member, ensemble_weights=row) for own, row in zip(candidates, shares, strict=True)]
    ensemble = Ensemble(members, WEIGHTING)

    held_out = ensemble.average([own.held_out for own in candidates])
    predictor = MixturePredictor(
        seen=training.seen,
        q_limit=limit_of(held_out.q, Q_POWER, training.num_groups),
        t2_limit=limit_of(held_out.t2, T2_POWER, training.num_groups),
        errors=_weight_errors(screened, ensemble, held_out),
        ensemble=ensemble,
        filler=validated_filler(training.spectra, training.missing, training.folds),
        response=mean_response(ensemble.members)[: len(training.support)],
        beyond_limit_power=BEYOND_Q_LIMIT,
    )
    return Calibration(predictor, [own.model for own in candidates], _table(screened, predictor, held_out))


def _weight_errors(screened: Screened, ensemble: Ensemble, held_out: Average) -> WeightErrors:
    """Fit the size and the correlations of the average's errors to those of the held-out rows."""
    training = screened.sound
    size = len(training.support)
    targets = training.weights[:, :size]
    widening = sum(
        member.ensemble_weights[:size] * optimism.of_latents(member, len(training))
        for member in ensemble.members
    )
    misses = training.errors(held_out.weights) * widening * optimism.of_choosing(screened.mapped)
    model = fit_error_model(
        misses, held_out.weighted_q[:, :size], held_out.disagreement[:, :size], training.groups
    )
    scores = misses / model.std(held_out)
    sharing = measured_correlations(scores, targets, training.groups, training.support)
    expansion = expansion_of(np.nan_to_num(training.errors(held_out.weights)), targets, sharing.axes)
    return WeightErrors(
        support=training.support,
        size=model,
        width=interval_width(scores, training.num_groups, len(training)),
        sharing=sharing,
        calibrated=calibrated_range(targets, training.groups),
        likelihood=as_likelihood(targets, expansion),
        bias=np.zeros(size),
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
    )
