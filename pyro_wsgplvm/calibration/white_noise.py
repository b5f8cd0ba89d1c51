"""The linear model for spectra whose errors come from white noise.

A ridge on the residual covariance keeps every direction of the labelled rows' own noise, and pulls the
estimates toward their mean. Here only directions that stand out from the noise are kept, such as an
interferent's. With none, it is classical least squares.
"""

from dataclasses import replace

import numpy as np

from pyro_wsgplvm.calibration.linear import Candidate, weighed_member
from pyro_wsgplvm.calibration.signals import linear_solver
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.calibration.whitenings import span_of, unfiltered_whitenings, with_replicates
from pyro_wsgplvm.predict.ensemble import Answers
from pyro_wsgplvm.predict.noise import Subspace
from pyro_wsgplvm.predict.solver import Solver

MARGIN = 1.1  # over the largest eigenvalue of noise, which itself varies


def white_noise_candidate(training: Training) -> Candidate:
    """Cross-validate a submodel with the same noise in all channels, and one with a level for each."""
    solvers = []
    weights = []
    misfits = []
    for unfiltered in unfiltered_whitenings(training):
        whitening = with_replicates(unfiltered, training)
        subspace = span_of(training.spectra, whitening)
        coordinates, outside = subspace.project(whitening.apply(training.spectra))
        solvers.append(_solver(subspace, coordinates, outside, training.weights))
        weights.append(np.empty_like(training.weights))
        misfits.append(np.empty(len(training)))
        for fold in range(training.folds.max() + 1):
            held = training.folds == fold
            solver = _solver(subspace, coordinates[~held], outside[~held], training.weights[~held])
            data = solver.whiten_coordinates(coordinates[held], outside[held])
            prior = training.composition(~held)
            mode = solver.search(data, prior)
            weights[-1][held] = prior.at(mode.x)
            misfits[-1][held] = mode.misfit / data.observed
    held_out = np.array(weights)
    member, order, q = weighed_member(
        training.composition(), solvers, training.losses(held_out), np.array(misfits)
    )
    return Candidate(member, Answers(held_out[order], q, np.zeros(len(training))))


def _solver(subspace: Subspace, coordinates: np.ndarray, outside: np.ndarray, weights: np.ndarray) -> Solver:
    """Regress N x K coordinates on N x C weights. What lies ``outside`` the subspace is noise too."""
    solver = linear_solver(subspace, coordinates, weights)
    variances = solver.covariance.variances  # rising
    freedom = len(weights) - np.linalg.matrix_rank(np.column_stack([weights, np.ones(len(weights))]), 1e-6)
    channels = len(subspace.axes)
    for factors in range(max(min(freedom, len(variances)), 1)):
        rest = len(weights) * variances[: len(variances) - factors]
        sides = np.array([max(freedom - factors, 1), channels - factors])
        noise = (rest.sum() + outside.sum()) / sides.prod()
        # By Marchenko and Pastur's law, this is the largest eigenvalue that the noise would give.
        if rest[-1] < MARGIN * noise * np.sqrt(sides).sum() ** 2:
            break
    kept = np.where(np.arange(len(variances)) < len(rest), 0, variances)
    ridge = noise + 1e-14 * np.square(coordinates).sum(1).mean() + 1e-200
    return replace(solver, covariance=replace(solver.covariance, variances=kept, ridge=float(ridge)))
