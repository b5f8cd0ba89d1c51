"""Calibrate models of classes: a ridge, a temperature and an ensemble weight for each."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pyro_wsgplvm.calibration.latent_models import held_out_folds, holding_prior
from pyro_wsgplvm.calibration.limits import Q_POWER, T2_POWER, limit_of
from pyro_wsgplvm.calibration.linear import MappedSpectra
from pyro_wsgplvm.calibration.results import Calibration, CrossValidation
from pyro_wsgplvm.calibration.screening import Screened
from pyro_wsgplvm.calibration.signals import FittedModel
from pyro_wsgplvm.predict.classes import ClassMember, ClassPredictor, average_classes, solve_classes
from pyro_wsgplvm.predict.ensemble import Submodel
from pyro_wsgplvm.predict.results import ClassPrediction
from pyro_wsgplvm.predict.solver import Search
from pyro_wsgplvm.temperature import fit_inverse_temperature

RIDGES = 10.0 ** np.arange(1, -7, -1)  # times the residuals' mean square in a channel


class _Candidate(NamedTuple):
    """A member that has no ensemble weight yet, with its predictions of the held-out rows."""

    member: ClassMember
    held_out: ClassPrediction
    log_loss: float


def calibrate_classes(screened: Screened, models: list[FittedModel]) -> Calibration:
    """Average the models, with weights in inverse proportion to their cross-validated log losses."""
    training = screened.sound
    candidates = [_cross_validate(model, holding_prior(model, screened.mapped[0])) for model in models]
    ensemble_weights = np.array([1 / own.log_loss for own in candidates])
    ensemble_weights /= ensemble_weights.sum()
    order = np.argsort(-ensemble_weights, kind="stable")
    members = [replace(candidates[k].member, ensemble_weight=float(ensemble_weights[k])) for k in order]
    held_out = average_classes(members, [candidates[k].held_out for k in order])
    q_limit = limit_of(held_out.q, Q_POWER, training.num_groups)
    t2_limit = limit_of(held_out.t2, T2_POWER, training.num_groups)
    predictor = ClassPredictor(training.seen, q_limit, t2_limit, members)
    probabilities = softmax(held_out.logits + np.log(training.weights.mean(0)), 1)
    table = CrossValidation(
        positions=training.positions,
        groups=training.groups,
        labels=training.weights,
        predicted=probabilities,
        std=np.sqrt(probabilities * (1 - probabilities)),
        reasons=screened.reasons,
        influence=training.emphasis,
        q=held_out.q,
        t2=held_out.t2,
        unlabelled=training.unlabelled.positions,
    )
    return Calibration(predictor, [models[k] for k in order], table)


def _cross_validate(model: FittedModel, mapped: MappedSpectra) -> _Candidate:
    """Give the model the ridge and the temperature of the least cross-validated log loss."""
    training = mapped.training
    known = training.known._replace(latents=model.latents)
    whole = model.solver(mapped.subspace, mapped.coordinates, training.folds, without=None)
    mean_square = (whole.covariance.variances.sum() + mapped.outside.mean()) / training.spectra.shape[1]
    noise = np.median(mapped.subspace.whitening.transform(model.channel_noise))
    ridges = RIDGES * max(mean_square, 1e-2 * noise**2)

    evidence = np.empty((len(ridges), *training.weights.shape))
    misfits = np.empty(evidence.shape[:2])
    distances = np.empty(evidence.shape[:2])
    for rows, _, fold_solver in held_out_folds(model, mapped):
        modes = None
        for number, ridge in enumerate(ridges):
            solver = fold_solver.with_ridge(ridge, Search())
            data = solver.whiten_coordinates(mapped.coordinates[rows], mapped.outside[rows])
            fits = solve_classes(solver, data, known.rows(rows), modes)
            evidence[number, rows] = fits.log_evidence
            misfits[number, rows] = fits.misfit / data.observed
            distances[number, rows] = fits.t2
            modes = fits.modes

    log_prior = np.log(training.weights.mean(0))
    scalings = np.array([fit_inverse_temperature(own, training.weights, log_prior) for own in evidence])
    choice = scalings[:, 1].argmin()
    inverse_temperature, log_loss = scalings[choice].tolist()
    typical = max(float(np.median(misfits[choice])), 1e-12)
    solver = whole.with_ridge(float(ridges[choice]), Search())
    member = ClassMember(Submodel(solver, typical, np.ones(evidence.shape[2])), 1.0, inverse_temperature)
    held_out = ClassPrediction(
        misfits[choice] / typical, distances[choice], inverse_temperature * evidence[choice]
    )
    return _Candidate(member, held_out, log_loss)
