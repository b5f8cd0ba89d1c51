"""Move a calibration to another instrument, season or plant, by a handful of spectra from there.

Whatever an submodel cannot explain in those spectra is a direction in which the new spectra vary for other
reasons than their composition, so it joins the submodel's residual covariance. Average each of them without
itself then tells how well each submodel does there, what bias is left, and how large the errors are.

Shapes: n spectra, T targets, E submodels of a member.
"""

from dataclasses import replace

import numpy as np

from pyro_wsgplvm.calibration.errors import interval_width
from pyro_wsgplvm.calibration.gaps import filler_including
from pyro_wsgplvm.calibration.training import NUM_FOLDS
from pyro_wsgplvm.folds import assign_folds, replicate_groups
from pyro_wsgplvm.parallel import single_threaded
from pyro_wsgplvm.predict.ensemble import Answers, Average, Ensemble, Member, mean_response
from pyro_wsgplvm.predict.errors import WeightErrors
from pyro_wsgplvm.predict.gaps import GapFiller
from pyro_wsgplvm.predict.gaussian import TINY, Gaussian
from pyro_wsgplvm.predict.noise import Batch, ResidualCovariance, Subspace
from pyro_wsgplvm.predict.predictors import MixturePredictor
from pyro_wsgplvm.predict.results import Known
from pyro_wsgplvm.predict.solver import Solver

SHARE_SAMPLES = 5  # new samples at which their own errors count as much for the shares as the old ones
VARIANCE_SAMPLES = 2  # the old error model counts as this many new samples
LIMIT_HEADROOM = 2.0  # over the largest Q and T^2 of the handful


def adapted(
    predictor: MixturePredictor, spectra: np.ndarray, known: Known, groups: np.ndarray | None
) -> MixturePredictor:
    """Return the calibration for spectra like these (n x M), of which ``known`` has any reference values."""
    errors = predictor.errors
    usable = np.flatnonzero(~np.isnan(spectra[:, predictor.seen]).all(1))
    known = known.rows(usable)
    spectra_alone = Known.only(known.conditions, known.weights.shape[1])
    unadapted = np.square(predictor.predict(spectra[usable], spectra_alone).std).mean(0)
    spectra = _without_gaps(spectra[np.ix_(usable, predictor.seen)], predictor.filler)
    truth = known.weights[:, : len(errors.support)]
    if groups is None:
        unlabelled = np.isnan(truth).all(1)
        groups = np.where(unlabelled, len(usable) + np.arange(len(usable)), replicate_groups(truth))
    else:
        groups = groups[usable]
    if len(np.unique(groups)) < 2:
        raise ValueError("adapt needs the spectra of at least 2 different samples, and better 5 or more.")

    with single_threaded():
        old = predictor.ensemble
        residuals = [_residuals(member, spectra, known) for member in old.members]
        before = old.answers(Batch(spectra), spectra_alone, ask_all=True)
        held_out = _held_out(old, residuals, spectra, spectra_alone, groups)
        moved = _with_residuals(old, residuals, np.ones(len(spectra), dtype=bool))
    samples = np.array([len(np.unique(groups[~np.isnan(column)])) for column in truth.T])
    # Without reference values nothing corrects an submodel that the shift misled, so it stays distrusted.
    misled = held_out if samples.any() else before
    expected = np.square(errors.size.std(old.average(misled))).mean(0)
    ensemble, held_out = _reweighed(moved, held_out, misled, errors, truth, samples)

    reading = ensemble.average(held_out)
    errors = _recalibrated(errors, reading, truth, np.where(samples > 0, expected, unadapted), samples)
    return replace(
        predictor,
        response=mean_response(ensemble.members)[: len(errors.support)],
        ensemble=ensemble,
        errors=errors,
        filler=None if predictor.filler is None else filler_including(predictor.filler, spectra),
        q_limit=max(predictor.q_limit, LIMIT_HEADROOM * float(reading.q.max())),
        t2_limit=max(predictor.t2_limit, LIMIT_HEADROOM * float(reading.t2.max())),
    )


def _residuals(member: Member, spectra: np.ndarray, known: Known) -> list[np.ndarray]:
    """Return what each submodel leaves unexplained in the n x M spectra."""
    prior = member.prior(known)
    labelled = ~np.isnan(known.weights).any(1, keepdims=True)
    results = []
    for submodel in member.submodels:
        solver = submodel.solver
        # The latents would stretch to explain the shift itself, so the labelled rows are solved without it.
        central = spectra - _fitted(solver, prior, np.zeros((len(spectra), prior.factor.shape[2])))
        shift = (central * labelled).sum(0) / max(labelled.sum(), 1)
        mode = solver.search(solver.whiten(Batch(spectra - shift * labelled)), prior)
        results.append(spectra - _fitted(solver, prior, mode.x))
    return results


def _fitted(solver: Solver, prior: Gaussian, x: np.ndarray) -> np.ndarray:
    subspace = solver.covariance.subspace
    coordinates = solver.offset + solver.space.design(prior.at(x)) @ solver.loadings
    return subspace.whitening.invert(coordinates @ subspace.axes.T)


def _without_gaps(spectra: np.ndarray, filler: GapFiller | None) -> np.ndarray:
    """Interpolate how each spectrum differs from the usual one. The filler does not know the shift yet."""
    usual = 0.0 if filler is None else filler.centre
    channels = np.arange(spectra.shape[1])
    rows = [np.interp(channels, channels[~np.isnan(row)], row[~np.isnan(row)]) for row in spectra - usual]
    return usual + np.array(rows)


def _with_residuals(ensemble: Ensemble, residuals: list[list[np.ndarray]], rows: np.ndarray) -> Ensemble:
    """Add the residuals of the rows in this mask to every submodel's covariance."""
    members = []
    subspaces: dict[tuple[bytes, ...], Subspace] = {}
    for member, own_residuals in zip(ensemble.members, residuals, strict=True):
        submodels = []
        for submodel, own in zip(member.submodels, own_residuals, strict=True):
            solver = submodel.solver
            old = solver.covariance
            mapped = old.subspace.whitening.apply(own[rows])
            # Residuals differ between submodels only within the old subspace, so one extension serves all.
            if old.subspace.key not in subspaces:
                subspaces[old.subspace.key] = old.subspace.extended(mapped)
            subspace = subspaces[old.subspace.key]
            added = subspace.axes.shape[1] - len(solver.offset)
            coordinates = mapped @ subspace.axes
            scatter = np.pad(old.scatter, (0, added)) + coordinates.T @ coordinates / len(coordinates)
            solver = replace(
                solver,
                loadings=np.pad(solver.loadings, ((0, 0), (0, added))),
                offset=np.pad(solver.offset, (0, added)),
                covariance=ResidualCovariance.of_scatter(subspace, scatter, old.ridge),
            )
            submodels.append(replace(submodel, solver=solver))
        members.append(replace(member, submodels=submodels))
    return replace(ensemble, members=members)


def _held_out(
    ensemble: Ensemble,
    residuals: list[list[np.ndarray]],
    spectra: np.ndarray,
    known: Known,
    groups: np.ndarray,
) -> list[Answers]:
    """Read each spectrum with the ensemble that the spectra of the other folds give."""
    folds = assign_folds(groups, NUM_FOLDS, np.random.default_rng(0))
    parts = []
    for fold in range(folds.max() + 1):
        rows = np.flatnonzero(folds == fold)
        parts.append(
            _with_residuals(ensemble, residuals, folds != fold).answers(
                Batch(spectra[rows]), known.rows(rows), ask_all=True
            )
        )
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
    """Return the ensemble with shares and typical misfits for the new spectra, and their answers under it.

    A share is a geometric mean of the one that the spectra's Q in ``misled`` would have given, and of the one
    that their errors give. ``samples`` (T) counts those that have a reference value.
    """
    width = len(ensemble.members[0].ensemble_weights)
    belief = np.pad(np.maximum(samples - 1, 0) / (samples + SHARE_SAMPLES), (0, width - len(samples)))

    def log_scatter(values: np.ndarray) -> np.ndarray:
        """Of the errors of ... x n x C values about their mean, which the bias will take."""
        misses = np.ma.masked_invalid(values[..., : len(samples)] - truth)
        floor = 1e-12 * errors.calibrated.unit[: len(samples)] ** 2
        scatter = np.log(np.ma.filled(misses.var(-2), 0) + floor)
        return np.pad(scatter - scatter.mean(), [(0, 0)] * (scatter.ndim - 1) + [(0, width - len(samples))])

    members = []
    answers = []
    totals = []
    for member, own, distrusted in zip(ensemble.members, held_out, misled, strict=True):
        trust = ensemble.weighting.discount(np.median(distrusted.q, 1))
        trusted = member.submodel_weights * trust[:, None]
        shares = trusted ** (1 - belief) * np.exp(
            -ensemble.weighting.loss_power * belief * log_scatter(own.weights)
        )
        typical = np.maximum(np.median(own.q, 1), 1)
        order = np.argsort(-(shares / shares.sum(0)).mean(1), kind="stable")
        submodels = []
        for number in order:
            submodel = member.submodels[number]
            solver = submodel.solver
            solver = replace(
                solver, effort=replace(solver.effort, good_misfit=solver.effort.good_misfit * typical[number])
            )
            misfit = float(submodel.typical_misfit * typical[number])
            submodels.append(
                replace(
                    submodel,
                    solver=solver,
                    typical_misfit=misfit,
                    ensemble_weights=shares[number] / shares.sum(0),
                )
            )
        members.append(replace(member, submodels=submodels))
        answers.append(Answers(own.weights[order], (own.q / typical[:, None])[order], own.t2))
        totals.append(member.ensemble_weights * np.sqrt(trusted.sum(0)))

    alone = np.array(
        [
            Ensemble([m], ensemble.weighting).average([a]).weights
            for m, a in zip(members, answers, strict=True)
        ]
    )
    shares = (
        np.array(totals) ** (1 - belief)
        * np.exp(-ensemble.weighting.loss_power / 2 * belief * log_scatter(alone))
        + TINY
    )
    members = [
        replace(member, ensemble_weights=own)
        for member, own in zip(members, shares / shares.sum(0), strict=True)
    ]
    return replace(ensemble, members=members), answers


def _recalibrated(
    errors: WeightErrors,
    reading: Average,
    truth: np.ndarray,
    expected: np.ndarray,
    samples: np.ndarray,
) -> WeightErrors:
    """Return the errors for the new spectra, from the handful's held-out ``reading``.

    ``expected`` (T) is the variance that the old error model gives them, which is all that a target without
    reference values has.
    """
    misses = np.ma.masked_invalid(reading.weights[:, : len(samples)] - truth)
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

    factor = np.maximum(variance / (np.square(errors.size.std(reading)).mean(0) + TINY), 1)
    width = errors.width
    if samples.any():
        fewest = int(min(max(samples[samples > 0].min(), 2), width.num_errors))
        width = interval_width(width.scores, fewest, fewest)
    return replace(
        errors,
        size=errors.size.scaled(factor),
        width=width,
        bias=bias,
        calibrated=errors.calibrated.including(truth),
        sharing=replace(
            errors.sharing,
            near=float(np.clip(1 / count.min(), errors.sharing.near, errors.sharing.same_sample)),
        ),
    )
