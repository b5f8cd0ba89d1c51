"""Adapt a predictor of mixtures. Shapes: n standards, T targets, C weights, E submodels of a member."""

from dataclasses import replace

import numpy as np

from pyro_wsgplvm.calibration.adaptation.residuals import (
    LIMIT_HEADROOM,
    unexplained,
    with_residuals,
    with_typical_q,
)
from pyro_wsgplvm.calibration.adaptation.standards import Standards
from pyro_wsgplvm.calibration.errors import interval_width
from pyro_wsgplvm.calibration.gaps import filler_including
from pyro_wsgplvm.folds import replicate_groups
from pyro_wsgplvm.parallel import single_threaded
from pyro_wsgplvm.predict.ensemble import Answers, Average, Ensemble, mean_response
from pyro_wsgplvm.predict.errors import SlopeError, WeightErrors
from pyro_wsgplvm.predict.gaussian import TINY
from pyro_wsgplvm.predict.noise import Batch, Subspace
from pyro_wsgplvm.predict.predictors import MixturePredictor
from pyro_wsgplvm.predict.results import Known

WEIGHT_SAMPLES = 5  # standards at which their errors count as much for the ensemble weights as the old ones
VARIANCE_SAMPLES = 2  # the old error model counts as this many standards
SLOPE_SPREAD = 0.3  # the part of a shift by which it may change across another component's range


def adapted_mixtures(
    predictor: MixturePredictor, spectra: np.ndarray, known: Known, groups: np.ndarray | None
) -> MixturePredictor:
    """Return the predictor for spectra like these (n x M), of which ``known`` has any reference values."""
    errors = predictor.errors
    if groups is None:
        unlabelled = np.isnan(known.weights).all(1)
        groups = np.where(unlabelled, len(spectra) + np.arange(len(spectra)), replicate_groups(known.weights))
    standards = Standards.of(predictor, spectra, known, groups, predictor.filler)
    truth = standards.known.weights[:, : len(errors.support)]
    unadapted = predictor.predict(standards.measured, standards.spectra_alone)

    with single_threaded():
        old = predictor.ensemble
        residuals = [
            [unexplained(own.solver, member.prior(standards.known), standards) for own in member.submodels]
            for member in old.members
        ]
        before = old.answers(Batch(standards.spectra), standards.spectra_alone, ask_all=True)
        held_out = _held_out(old, residuals, standards)
        moved = _with_residuals(old, residuals, np.ones(len(truth), dtype=bool))
    samples = np.array([len(np.unique(standards.groups[~np.isnan(column)])) for column in truth.T])
    # Nothing corrects a submodel that the shift misled if there are no values, nor ever the regression.
    corrected = len(old.members) if samples.any() else 0
    misled = held_out[:corrected] + before[corrected:]
    expected = np.square(errors.size.std(old.average(misled))).mean(0)
    ensemble, held_out = _reweighed(moved, held_out, misled, errors, truth, samples)

    average = ensemble.average(held_out)
    expected = np.where(samples > 0, expected, np.square(unadapted.std).mean(0))
    errors = _recalibrated(errors, average, truth, expected, samples)
    if samples.any():
        errors = replace(errors, slope=_slope_error(errors, average, truth, unadapted.weights))
    return replace(
        predictor,
        response=mean_response(ensemble.everyone)[: len(errors.support)],
        ensemble=ensemble,
        errors=errors,
        filler=None if predictor.filler is None else filler_including(predictor.filler, standards.spectra),
        q_limit=max(predictor.q_limit, LIMIT_HEADROOM * float(average.q.max())),
        t2_limit=max(predictor.t2_limit, LIMIT_HEADROOM * float(average.t2.max())),
    )


def _with_residuals(ensemble: Ensemble, residuals: list[list[np.ndarray]], rows: np.ndarray) -> Ensemble:
    """Add the residuals of the standards in this mask to every submodel's covariance."""
    members = []
    extended: dict[tuple[bytes, ...], Subspace] = {}
    for member, by_submodel in zip(ensemble.members, residuals, strict=True):
        pairs = zip(member.submodels, by_submodel, strict=True)
        members.append(
            replace(member, submodels=[with_residuals(own, part[rows], extended) for own, part in pairs])
        )
    return replace(ensemble, members=members)


def _held_out(ensemble: Ensemble, residuals: list[list[np.ndarray]], standards: Standards) -> list[Answers]:
    """Predict each standard by the ensemble that those of the other folds give."""
    folds = standards.folds
    parts = []
    for fold in range(folds.max() + 1):
        rows = np.flatnonzero(folds == fold)
        others = _with_residuals(ensemble, residuals, folds != fold)
        known = standards.spectra_alone.rows(rows)
        parts.append(others.answers(Batch(standards.spectra[rows]), known, ask_all=True))
    back = np.argsort(np.argsort(folds, kind="stable"))
    return [
        Answers(
            np.concatenate([own.weights for own in by_fold], 1)[:, back],
            np.concatenate([own.q for own in by_fold], 1)[:, back],
            np.concatenate([own.t2 for own in by_fold])[back],
        )
        for by_fold in zip(*parts, strict=True)
    ]


def _reweighed(
    ensemble: Ensemble,
    held_out: list[Answers],
    misled: list[Answers],
    errors: WeightErrors,
    truth: np.ndarray,
    samples: np.ndarray,
) -> tuple[Ensemble, list[Answers]]:
    """Return the ensemble with weights and typical misfits for the new spectra, and their answers under it.

    An ensemble weight is a geometric mean of the one that the standards' Q in ``misled`` would have given,
    and of the one that their errors give. ``samples`` (T) counts those that have a reference value.
    """
    weighting = ensemble.weighting
    padding = (0, len(ensemble.members[0].ensemble_weights) - len(samples))
    belief = np.pad(np.maximum(samples - 1, 0) / (samples + WEIGHT_SAMPLES), padding)

    def blended(by_q: np.ndarray, estimates: np.ndarray, power: float) -> np.ndarray:
        """From E x C weights and E x n x C estimates. A common bias will be taken off, so it is no error."""
        misses = np.ma.masked_invalid(estimates[..., : len(samples)] - truth)
        scatter = np.log(np.ma.filled(misses.var(1), 0) + 1e-12 * errors.calibrated.unit[: len(samples)] ** 2)
        by_errors = np.pad(scatter - scatter.mean(), [(0, 0), padding])
        weights = by_q ** (1 - belief) * np.exp(-power * belief * by_errors) + TINY
        return weights / weights.sum(0)

    trusted = [
        member.submodel_weights * weighting.discount(np.median(own.q, 1))[:, None]
        for member, own in zip(ensemble.everyone, misled, strict=True)
    ]
    members = []
    answers = []
    alone = []
    for member, own, by_q in zip(ensemble.members, held_out, trusted, strict=False):
        weights = blended(by_q, own.weights, weighting.loss_power)
        typical = np.maximum(np.median(own.q, 1), 1)
        order = np.argsort(-weights.mean(1), kind="stable")
        submodels = [
            replace(with_typical_q(member.submodels[k], typical[k]), ensemble_weights=weights[k])
            for k in order
        ]
        members.append(replace(member, submodels=submodels))
        answers.append(Answers(own.weights[order], (own.q / typical[:, None])[order], own.t2))
        alone.append(Ensemble(members[-1:], weighting).average(answers[-1:]).weights)
    regression = ensemble.regression
    if regression is not None:
        answers.append(ensemble.regression_answers(held_out[-1].weights, answers))
        alone.append(regression.average(held_out[-1].weights))

    by_q = np.array(
        [weighting.of_member(m, own.sum(0)) for m, own in zip(ensemble.everyone, trusted, strict=True)]
    )
    weights = blended(by_q, np.array(alone), weighting.loss_power * weighting.member_power)
    members = [replace(member, ensemble_weights=own) for member, own in zip(members, weights, strict=False)]
    if regression is not None:
        regression = replace(regression, ensemble_weights=weights[-1])
    return Ensemble(members, weighting, regression), answers


def _recalibrated(
    errors: WeightErrors, held_out: Average, truth: np.ndarray, expected: np.ndarray, samples: np.ndarray
) -> WeightErrors:
    """Return the errors for the new spectra, from the cross-validated standards.

    ``expected`` (T) is the variance that the old error model gives them, which is all that a target without
    reference values has.
    """
    misses = np.ma.masked_invalid(held_out.weights[:, : len(samples)] - truth)
    mean = np.ma.filled(misses.mean(0), 0)
    count = np.maximum(samples, 1)
    scatter = np.ma.filled(misses.var(0), 0) * count
    variance = (scatter + VARIANCE_SAMPLES * expected) / (count - 1 + VARIANCE_SAMPLES)
    # The mean of a handful is noisy, so it is taken off only as far as it stands out from that noise.
    noise = variance / count
    bias = mean * np.maximum(1 - noise / (mean**2 + TINY), 0)
    bias = np.where(samples > 0, bias, errors.bias)
    if errors.support.sums_to_one:  # parts without reference values make up for the others, if there are any
        making_up = (samples == 0) | samples.all()
        bias -= making_up * bias.sum() / making_up.sum()
    variance = np.where(samples > 0, variance + noise, expected)

    factor = np.maximum(variance / (np.square(errors.size.std(held_out)).mean(0) + TINY), 1)
    width = errors.width
    if samples.any():
        fewest = int(min(max(samples[samples > 0].min(), 2), width.num_errors))
        width = interval_width(width.scores, fewest, fewest)
    near = float(np.clip(1 / count.min(), errors.sharing.near, errors.sharing.same_sample))
    return replace(
        errors,
        size=errors.size.scaled(factor),
        width=width,
        bias=bias,
        calibrated=errors.calibrated.including(truth),
        sharing=replace(errors.sharing, near=near),
    )


def _slope_error(
    errors: WeightErrors, held_out: Average, truth: np.ndarray, unadapted: np.ndarray
) -> SlopeError:
    """Regress each target's cross-validated errors on the standards' compositions, under a normal prior.

    A shift may depend on any component, and the more so the further it moved the ``unadapted`` estimates.
    Those and the ``truth`` are n x T.
    """
    size = truth.shape[1]
    estimates = held_out.weights[:, :size] - errors.bias
    compositions = np.where(np.isnan(truth), estimates, truth)
    variance = errors.size.variance(held_out).mean(0)
    centres = np.zeros((size, size))
    moments = np.zeros((size, size, size))
    for target in np.flatnonzero(~np.isnan(truth).all(0)):
        rows = ~np.isnan(truth[:, target])
        centres[target] = compositions[rows].mean(0)
        design = compositions[rows] - centres[target]
        shift = np.square(unadapted - truth)[rows, target].mean() + TINY
        # Across the target's own range it may change by all of itself, as it does if the gain has changed.
        spreads = np.where(np.arange(size) == target, 1, SLOPE_SPREAD) / errors.calibrated.unit[:size]
        prior_precision = np.diag(1 / (spreads**2 * shift))
        covariance = np.linalg.inv(prior_precision + design.T @ design / variance[target])
        slopes = covariance @ design.T @ (estimates - truth)[rows, target] / variance[target]
        moments[target] = covariance + np.outer(slopes, slopes)
    return SlopeError(centres, moments)
