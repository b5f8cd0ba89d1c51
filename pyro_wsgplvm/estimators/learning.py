"""Take an estimator's rows through the calibration's pipeline, also where reference values have gaps."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyro_wsgplvm.calibration.pipeline import Pipeline
from pyro_wsgplvm.calibration.results import CrossValidation
from pyro_wsgplvm.calibration.screening import Screened
from pyro_wsgplvm.calibration.training import FEWEST_GROUPS, Task, Training, labelled_rows
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.estimators.state import LazyPosterior, ReferenceRows
from pyro_wsgplvm.predict.results import Known
from pyro_wsgplvm.predict.support import Support
from pyro_wsgplvm.replicates import sample_groups
from pyro_wsgplvm.signal_prior import SignalPrior

FEWEST_ROWS = 3  # with fewer, a fold leaves a single row
FEWEST_COMPLETE = 8  # distinct samples, from which the others' gaps are filled


class Settings(NamedTuple):
    """The estimator's arguments that shape a fit."""

    seed: int
    smooth: bool
    latent_dims: Sequence[int] | None
    max_steps: int
    n_jobs: int | None
    progress: bool
    signal_prior: SignalPrior | None  # with a row for each component, prepared as the spectra are


class Learned(NamedTuple):
    """What an estimator's models learned."""

    predictor: Any
    posteriors: list[LazyPosterior]  # one for each of its members
    cross_validation: CrossValidation | None
    screened: Screened


def _training(
    rows: ReferenceRows, weights: np.ndarray, groups: np.ndarray, support: Support, **options: Any
) -> Training:
    """Return the rows that are complete in N x C weights, or refuse if they are too few."""
    labelled = labelled_rows(rows.spectra, weights)
    if len(labelled) < FEWEST_ROWS:
        raise ValueError(f"y has known values for {len(labelled)} spectra. Give at least {FEWEST_ROWS}.")
    blank = np.isnan(rows.conditions[labelled]).all(0)
    if blank.any():
        raise ValueError(f"conditions has no value in column {blank.argmax()} where y is known. Drop it.")
    return Training.of(rows.spectra, weights, rows.conditions, groups, support, **options)


def _given(value: Any) -> Any:
    return value


def _learn(training: Training, settings: Settings) -> Learned:
    """Screen the rows, fit the models to the sound ones, and calibrate their average."""
    from pyro_wsgplvm.estimators import candidates  # which imports torch

    pipeline = Pipeline(training)
    sound = pipeline.sound
    if sound.task is Task.LIBRARY and sound.signal_prior is not None:
        warnings.warn(
            "The labelled spectra are all pure, so they take the signal prior's place.", stacklevel=2
        )
    specs = candidates.choose_specs(pipeline, settings.latent_dims)
    with_pyro = [spec for spec in specs if spec.needs_pyro(sound)]
    models = candidates.fit_models(sound, with_pyro, settings.max_steps, settings.n_jobs, settings.progress)
    predictor, origins, cross_validation = pipeline.calibrate(
        models, linear=len(with_pyro) < len(specs), regression=settings.latent_dims is None
    )
    steps = min(settings.max_steps, candidates.LINEAR_STEPS)
    linear = LazyPosterior(partial(candidates.fit_posterior, sound, candidates.LINEAR, steps))
    posteriors = [
        linear if model is None else LazyPosterior(partial(_given, model.origin)) for model in origins
    ]
    return Learned(predictor, posteriors, cross_validation, pipeline.screened)


def learn_classes(rows: ReferenceRows, settings: Settings) -> Learned:
    """Learn from one-hot classes."""
    groups = sample_groups(rows.spectra, rows.values, rows.groups, classes=True)
    support = Support.simplex(rows.values.shape[1])
    training = _training(
        rows,
        rows.values,
        groups,
        support,
        classes=True,
        seed=settings.seed,
        coloured=settings.smooth,
        signal_prior=settings.signal_prior,
    )
    return _learn(training, settings)


def learn_values(rows: ReferenceRows, labels: Labels, settings: Settings) -> Learned:
    """Learn from reference values, and give the cross-validation in their units."""
    learned = _learn_with_gaps(rows, labels, settings)
    held_out = learned.cross_validation
    assert held_out is not None
    in_units = replace(
        held_out,
        labels=rows.values[held_out.positions],
        predicted=labels.in_units(held_out.predicted),
        std=labels.unit * held_out.std,
    )
    return learned._replace(cross_validation=in_units)


def _learn_with_gaps(rows: ReferenceRows, labels: Labels, settings: Settings) -> Learned:
    """Learn from all rows with a value, after a first fit to the complete ones has filled the others' gaps.

    A model that filled the gaps itself would do so under white noise, and then memorise that poorer guess.
    """
    spectra = rows.spectra
    values = rows.values
    conditions = rows.conditions
    weights = labels.encode(values)
    groups = sample_groups(spectra, weights, rows.groups)
    options = {"seed": settings.seed, "coloured": settings.smooth, "labels": weights.copy()}
    if settings.signal_prior is not None:
        options["signal_prior"] = settings.signal_prior.padded(weights.shape[1])

    def learn_from(weights: np.ndarray) -> Learned:
        return _learn(_training(rows, weights, groups, labels.support, **options), settings)

    unknown = np.isnan(values)
    complete = ~unknown.any(1)
    partly = unknown.any(1) & ~unknown.all(1)
    if not partly.any():
        return learn_from(weights)

    present = ~np.isnan(np.hstack([spectra, conditions]))
    if (
        len(np.unique(groups[complete])) < FEWEST_COMPLETE
        or not np.ptp(values[complete], axis=0).all()
        or (present[partly].any(0) & ~present[complete].any(0)).any()
    ):
        warnings.warn(
            "Too few samples have all their values known to calibrate the gaps in the others, so the "
            f"intervals may be too narrow. Complete {FEWEST_COMPLETE} varied samples or more, or fit one "
            "column at a time.",
            stacklevel=4,
        )
        estimates, std = _each_alone(spectra, weights[:, : values.shape[1]], groups, partly)
    else:
        found = learn_from(weights).predictor.predict(
            spectra[partly], Known(weights[partly], conditions[partly])
        )
        estimates = found.weights
        std = found.std
    weights[partly] = labels.encode(labels.decode(estimates, values[partly]))
    final = learn_from(weights)

    # The filled values derive from every fold, so no fold sees the error that they pass on.
    passed_on = (np.square(std) * unknown[partly]).sum(0) / (complete | partly).sum()
    errors = final.predictor.errors
    widened = replace(errors, size=errors.size.widened(passed_on))
    return final._replace(predictor=replace(final.predictor, errors=widened))


def _each_alone(
    spectra: np.ndarray, targets: np.ndarray, groups: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Predict the rows in this mask by a linear model of each target, from all rows where that is known.

    Return the estimates and their standard deviations.
    """
    weights = np.broadcast_to(np.nanmean(targets, 0), targets[rows].shape).copy()
    std = np.broadcast_to(np.nanstd(targets, 0), weights.shape).copy()
    unbounded = Support(np.array([-np.inf]), np.array([np.inf]), sums_to_one=False)
    for number, target in enumerate(targets.T):
        if len(np.unique(groups[~np.isnan(target)])) < FEWEST_GROUPS:
            continue
        training = Training.of(spectra, target[:, None], spectra[:, :0], groups, unbounded, seed=0)
        predictor = Pipeline(training).calibrate([], regression=False).predictor
        found = predictor.predict(spectra[rows], Known.only(spectra[rows, :0], 1))
        has_channels = ~np.isnan(found.weights[:, 0])
        weights[has_channels, number] = found.weights[has_channels, 0]
        std[has_channels, number] = found.std[has_channels, 0]
    return weights, std
