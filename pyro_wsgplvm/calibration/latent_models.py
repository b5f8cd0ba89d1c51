"""Cross-validate a fitted Pyro model of mixtures, and choose its residual covariances.

Each fold drops its rows from the sums of the bound, and finds the signals and the residual covariance
anew. The hyperparameters and the other rows' latents stay. The signals are found channel by channel, also
for a model with a wavelength kernel: smoothing is left to the shrinkage target, which the folds choose.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyro_wsgplvm.calibration.linear import Candidate, MappedSpectra, weighed_submodels
from pyro_wsgplvm.calibration.signals import FittedModel
from pyro_wsgplvm.predict.ensemble import Answers, Member
from pyro_wsgplvm.predict.solver import Search, Solver
from pyro_wsgplvm.predict.streaming import CHUNK_ROWS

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


def shapes_of_members(mapped: list[MappedSpectra], count: int) -> list[list[MappedSpectra]]:
    """Deal the shapes out among that many models with latents, so that their errors differ.

    Each gets one of the linear model's two best shapes, and one of the others. On the development sets that
    was as accurate as giving every shape to every model, at under a third of the cost.
    """
    ranked = sorted(mapped, key=lambda own: own.least_loss)
    best = ranked[:2]
    others = ranked[2:]
    if not others:
        return [best] * count
    return [[best[number % 2], others[number % len(others)]] for number in range(count)]


def cross_validate(model: FittedModel, whitenings: list[MappedSpectra]) -> Candidate:
    """Give the model one submodel for each whitening, with the ridge of the least cross-validated error."""
    training = whitenings[0].training
    solvers = []
    values = []
    misfits = []
    for mapped in whitenings:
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
    submodels, held_out = weighed_submodels(solvers, training.losses(weights), weights, np.array(misfits))
    member = Member(training.composition(), submodels, np.ones(weights.shape[2]))
    first = solvers.index(submodels[0].solver)
    return Candidate(member, Answers(*held_out, member.space.hotelling(values[first])), model)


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
        prior = space.prior(training.composition(kept), own.latents)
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
