"""Cross-validate a fitted Pyro model of mixtures, and choose its residual covariances.

Each fold drops its rows from the sums of the bound, and finds the signals and the residual covariance
anew. The hyperparameters and the other rows' latents stay. The signals are found channel by channel, also
for a model with a wavelength kernel: smoothing is left to the shrinkage target, which the folds choose.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyro_wsgplvm.calibration.linear import Candidate, MappedSpectra, weighed_member
from pyro_wsgplvm.calibration.signals import FittedModel
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.predict.ensemble import Answers
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.solver import Search, Solver
from pyro_wsgplvm.predict.streaming import CHUNK_ROWS

WHITENINGS = 3  # the linear model's best, under which a model is tried
RIDGE_FACTORS = np.array([3, 0.3, 0.03, 3e-3, 3e-4])  # times the linear model's ridge
GOOD_MISFIT = 10.0  # times the typical one; a row that fits worse is solved again from further starts
TOLERANCE = 1.5  # nats that a row's last step may promise. That step is still taken


def held_out_folds(
    model: FittedModel, mapped: MappedSpectra
) -> Iterator[tuple[np.ndarray, np.ndarray, Solver]]:
    """Yield the positions of each fold's rows in chunks, a mask of the other rows, and their solver."""
    folds = mapped.training.folds
    for fold in range(folds.max() + 1):
        solver = model.solver(mapped.subspace, mapped.coordinates, folds, without=fold)
        rows = np.flatnonzero(folds == fold)
        for chunk in np.array_split(rows, -(-len(rows) // CHUNK_ROWS)):
            yield chunk, folds != fold, solver


def holding_prior(model: FittedModel, mapped: MappedSpectra) -> MappedSpectra:
    """Make room in the subspace for what the model's signal prior adds, if it has one."""
    return mapped if model.prior_directions is None else mapped.including(model.prior_directions)


def _composition(model: FittedModel, training: Training, kept: np.ndarray | slice = slice(None)) -> Gaussian:
    """Return the prior of the weights. Fixed signals from a library hold far outside the labelled ones."""
    if model.has_library and model.space.is_linear:
        return training.flat_composition()
    return training.composition(kept)


def cross_validate(model: FittedModel, whitenings: list[MappedSpectra]) -> Candidate:
    """Give the model a submodel for each of the best whitenings, at the ridge of its least held-out error."""
    training = whitenings[0].training
    solvers = []
    values = []
    misfits = []
    for mapped in sorted(whitenings, key=lambda own: own.least_loss)[:WHITENINGS]:
        mapped = holding_prior(model, mapped)
        ridges = RIDGE_FACTORS * mapped.ridges[mapped.common_choice]
        ridges = np.maximum(ridges, mapped.ridges[-1] * RIDGE_FACTORS[2])
        solved, misfit = _solve_folds(model, mapped, ridges)
        choice = np.log(training.losses(solved)).mean(1).argmin()
        typical = float(np.median(misfit[choice]))
        # A covariance under which held-out rows fit this badly overstates every gain by as much.
        effort = Search(tolerance=TOLERANCE * max(typical, 1), good_misfit=GOOD_MISFIT * typical + 1e-12)
        whole = model.solver(mapped.subspace, mapped.coordinates, training.folds, without=None)
        solvers.append(whole.with_ridge(float(ridges[choice]), effort))
        values.append(solved[choice])
        misfits.append(misfit[choice])
    weights = np.array(values)[:, :, : training.weights.shape[1]]
    member, order, q = weighed_member(
        _composition(model, training), solvers, training.losses(weights), np.array(misfits)
    )
    return Candidate(member, Answers(weights[order], q, member.space.hotelling(values[order[0]])), model)


def _solve_folds(
    model: FittedModel, mapped: MappedSpectra, ridges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return v (J x N x P) and the misfit for each channel (J x N) of every row, held out, by ridge."""
    training = mapped.training
    known = training.known._replace(latents=model.latents)
    values = np.empty((len(ridges), *model.values.shape))
    misfits = np.empty(values.shape[:2])
    for rows, kept, fold_solver in held_out_folds(model, mapped):
        space = fold_solver.space
        own = known.rows(rows)
        prior = space.prior(_composition(model, training, kept), own.latents)
        prior = prior.given(space.known(own.weights, own.conditions))
        effort = Search(tolerance=TOLERANCE, good_misfit=np.inf)
        mode = None
        for number, ridge in enumerate(ridges):
            solver = fold_solver.with_ridge(ridge, effort)
            data = solver.whiten_coordinates(mapped.coordinates[rows], mapped.outside[rows])
            mode = solver.search(data, prior) if mode is None else solver.refine(data, prior, mode.x)
            values[number, rows] = prior.at(mode.x)
            misfits[number, rows] = mode.misfit / data.observed
            effort = replace(effort, tolerance=TOLERANCE * max(1, np.median(misfits[number, rows])))
    return values, misfits
