"""Read the labelled rows out of fold under a fitted Pyro model, and choose its noise covariances.

Each fold drops its rows from the sums of the bound, and finds the signals and the residual covariance
anew. The hyperparameters and the other rows' latents stay. The signals are found channel by channel, also
for a model with a wavelength kernel: smoothing is left to the shape of the noise, which the folds choose.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from pyro_wsgplvm.arrays import thinned, to_array
from pyro_wsgplvm.calibration.linear import Candidate, ShapedSpectra, weighed_experts
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.gp.statistics import RowMoments, summarise
from pyro_wsgplvm.gp.wavelengths import WavelengthBasis
from pyro_wsgplvm.model.frozen import MAX_ANCHORS, FrozenModel
from pyro_wsgplvm.predict.ensemble import Answers, Expert, Known, Member, solve_classes
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.noise import ResidualCovariance
from pyro_wsgplvm.predict.solver import Solver
from pyro_wsgplvm.temperature import fit_inverse_temperature

# Times the linear model's nugget. These held the best choice of the other models on the development sets.
NUGGET_FACTORS = np.array([3, 0.3, 0.03, 3e-3, 3e-4])
CLASS_NUGGETS = 10.0 ** np.arange(1, -7, -1)  # times the residuals' mean square in a channel
GOOD_MISFIT = 10.0  # times the typical one; a row that fits worse is solved again from further starts
# Nats that a row's last step may promise. The step is still taken, so no figure of the development sets
# changed against the solver's own, thirty times smaller, and prediction is a sixth faster.
TOLERANCE = 1.5
FIXED_SIGNAL_RIDGE = 1e-4  # of the prior's. Shrunk signals would leave part of themselves in the residuals
CHUNK_ROWS = 2048


class _Fit(NamedTuple):
    """The signals and the residual covariance that some of the rows give, under one shape."""

    kept: np.ndarray  # N, a mask of those rows
    solver: Solver  # with a nugget of 1


@dataclass(frozen=True, eq=False)
class _Sums:
    """The sums of the bound for each fold, with the spectra in the coordinates of one shape."""

    model: FrozenModel
    shaped: ShapedSpectra
    values: np.ndarray  # N x P, v of the training rows
    designs: np.ndarray  # N x D, z there
    grams: np.ndarray  # folds x D x D
    projections: np.ndarray  # folds x D x K

    def fit(self, without: int | None) -> _Fit:
        """Fit all rows but those of one fold."""
        kept = self.shaped.training.folds != without
        others = np.arange(len(self.grams)) != without
        precision = self.grams[others].sum(0) + np.diag(_prior_precision(self.model))
        loadings = np.linalg.solve(precision, self.projections[others].sum(0))
        residuals = self.shaped.coordinates[kept] - self.designs[kept] @ loadings
        scatter = residuals.T @ residuals / len(residuals)
        covariance = ResidualCovariance.of_scatter(self.shaped.subspace, scatter, 1.0)
        space = self.model.space.with_anchors(thinned(self.values[kept], MAX_ANCHORS))
        return _Fit(kept, Solver(space, loadings, np.zeros(len(scatter)), covariance))

    def held_out(self) -> Iterator[tuple[np.ndarray, _Fit]]:
        """Yield the positions of each fold's rows, in chunks, with the fit to the other rows."""
        for fold in range(len(self.grams)):
            fit = self.fit(without=fold)
            rows = np.flatnonzero(~fit.kept)
            for chunk in np.array_split(rows, -(-len(rows) // CHUNK_ROWS)):
                yield chunk, fit


def _prior_precision(model: FrozenModel) -> np.ndarray:
    """Return the prior's precision of each of the D loadings, in units of the noise's."""
    process = model.process
    precision = np.full((process.num_components, process.latent.size), 1.0)
    if process.latent.static_variance is not None:
        precision[:, 0] = FIXED_SIGNAL_RIDGE
    signal_variance = np.median(to_array(process.wavelength.prior_variance), 1, keepdims=True)
    return (precision * float(process.noise_variance) / signal_variance).ravel()


@torch.no_grad()
def _sums(model: FrozenModel, moments: RowMoments, shaped: list[ShapedSpectra]) -> list[_Sums]:
    """One pass over the rows serves all the shapes, as further independent channels."""
    like = moments.weight_mean
    coordinates = like.new_tensor(np.hstack([own.coordinates for own in shaped]))
    channels = WavelengthBasis((), like.new_zeros(0, 0), like.new_zeros(coordinates.shape[1], 0))
    process = Process(model.process.latent, channels, model.process.num_components, model.process.noise)
    folds = shaped[0].training.folds
    grams = []
    projections = []
    for fold in range(folds.max() + 1):
        rows = torch.as_tensor(np.flatnonzero(folds == fold), device=like.device)
        statistics = summarise(process, RowMoments(*(part[rows] for part in moments)), coordinates[rows])
        grams.append(to_array(statistics.gram))
        projections.append(to_array(statistics.projection))
    values = to_array(torch.cat([moments.weight_mean, moments.latent_mean], 1))
    designs = model.space.design(values)
    edges = np.cumsum([own.coordinates.shape[1] for own in shaped])[:-1]
    return [
        _Sums(model, own, values, designs, np.array(grams), projection)
        for own, projection in zip(shaped, np.split(np.array(projections), edges, axis=2), strict=True)
    ]


def _with_nugget(solver: Solver, nugget: float, good_misfit: float = np.inf) -> Solver:
    return replace(solver, covariance=solver.covariance.with_nugget(nugget), good_misfit=good_misfit)


def shapes_of_members(shaped: list[ShapedSpectra], count: int) -> list[list[ShapedSpectra]]:
    """Deal the shapes out among that many models with latents, so that their errors differ.

    Each gets one of the linear model's two best shapes, and one of the others. On the development sets that
    was as accurate as giving every shape to every model, at under a third of the cost.
    """
    ranked = sorted(shaped, key=lambda own: own.least_loss)
    best = ranked[:2]
    others = ranked[2:]
    if not others:
        return [best] * count
    return [[best[number % 2], others[number % len(others)]] for number in range(count)]


def validate(
    model: FrozenModel, moments: RowMoments, shaped: list[ShapedSpectra], latents: Gaussian | None = None
) -> Candidate:
    """Return the model as a member, with the experts that its held-out errors choose.

    Args:
        model: Fitted to the training rows.
        moments: Of those N rows.
        shaped: The shapes to try. Classes take the first alone.
        latents: The moments of those rows' latent prior. None is standard normal.
    """
    training = shaped[0].training
    known = training.known._replace(latents=latents)
    if training.support is None:
        return _validate_classes(_sums(model, moments, shaped[:1])[0], training, known)
    return _validate_mixtures(_sums(model, moments, shaped), training, known)


def _validate_mixtures(all_sums: list[_Sums], training: Training, known: Known) -> Candidate:
    """Give the model one expert for each shape, with the nugget of the least held-out error."""
    solvers = []
    values = []
    misfits = []
    for sums in all_sums:
        nuggets = NUGGET_FACTORS * sums.shaped.nuggets[sums.shaped.common_choice]
        nuggets = np.maximum(nuggets, sums.shaped.nuggets[-1] * NUGGET_FACTORS[2])
        solved, misfit = _read_folds(sums, nuggets, known)
        choice = np.log(training.losses(solved)).mean(1).argmin()
        typical = float(np.median(misfit[choice]))
        solver = _with_nugget(sums.fit(without=None).solver, nuggets[choice], GOOD_MISFIT * typical + 1e-12)
        # A covariance under which held-out rows fit this badly overstates every gain by as much.
        solvers.append(replace(solver, tolerance=TOLERANCE * max(typical, 1)))
        values.append(solved[choice])
        misfits.append(misfit[choice])
    weights = np.array(values)[:, :, : training.weights.shape[1]]
    losses = training.losses(weights)
    experts, held_out = weighed_experts(solvers, losses, weights, np.array(misfits))
    member = Member(all_sums[0].model, training.composition(), experts, np.ones(weights.shape[2]))
    first = solvers.index(experts[0].solver)
    return Candidate(member, Answers(*held_out, member.space.hotelling(values[first])))


def _read_folds(sums: _Sums, nuggets: np.ndarray, known: Known) -> tuple[np.ndarray, np.ndarray]:
    """Return v (J x N x P) and the misfit for each channel (J x N) of every row, held out, by nugget."""
    shaped = sums.shaped
    training = shaped.training
    values = np.empty((len(nuggets), *sums.values.shape))
    misfits = np.empty(values.shape[:2])
    for rows, fit in sums.held_out():
        space = fit.solver.space
        own = known.rows(rows)
        prior = space.prior(training.composition(fit.kept), own.latents)
        prior = prior.given(space.known(own.weights, own.conditions))
        mode = None
        for number, nugget in enumerate(nuggets):
            solver = _with_nugget(fit.solver, nugget)
            data = solver.whiten_coordinates(shaped.coordinates[rows], shaped.outside[rows])
            if mode is None:
                mode = replace(solver, tolerance=TOLERANCE).search(data, prior)
            else:
                tolerance = TOLERANCE * max(1, np.median(mode.misfit / data.observed))
                mode = replace(solver, tolerance=tolerance).refine(data, prior, mode.x)
            values[number, rows] = prior.at(mode.x)
            misfits[number, rows] = mode.misfit / data.observed
    return values, misfits


def _validate_classes(sums: _Sums, training: Training, known: Known) -> Candidate:
    """Give the model one expert, with the nugget and the temperature of the least held-out log loss."""
    shaped = sums.shaped
    whole = sums.fit(without=None).solver
    mean_square = (whole.covariance.variances.sum() + shaped.outside.mean()) / training.spectra.shape[1]
    noise = np.median(shaped.subspace.shape.transform(sums.model.channel_noise[training.seen]))
    nuggets = CLASS_NUGGETS * max(mean_square, 1e-2 * noise**2)

    evidence = np.empty((len(nuggets), *training.weights.shape))
    misfits = np.empty(evidence.shape[:2])
    distances = np.empty(evidence.shape[:2])
    for rows, fit in sums.held_out():
        modes = None
        for number, nugget in enumerate(nuggets):
            solver = _with_nugget(fit.solver, nugget, good_misfit=0)
            data = solver.whiten_coordinates(shaped.coordinates[rows], shaped.outside[rows])
            fits = solve_classes(sums.model, solver, data, known.rows(rows), modes)
            evidence[number, rows] = fits.log_evidence
            misfits[number, rows] = fits.misfit / data.observed
            distances[number, rows] = fits.t2
            modes = fits.modes

    log_prior = np.log(training.weights.mean(0))
    scalings = np.array([fit_inverse_temperature(own, training.weights, log_prior) for own in evidence])
    choice = scalings[:, 1].argmin()
    inverse_temperature, log_loss = scalings[choice].tolist()
    typical = max(float(np.median(misfits[choice])), 1e-12)
    everything = np.ones(training.weights.shape[1])
    solver = _with_nugget(whole, nuggets[choice], good_misfit=0)
    member = Member(sums.model, None, [Expert(solver, typical, everything, inverse_temperature)], everything)
    held_out = Answers(evidence[choice][None], misfits[choice][None] / typical, distances[choice])
    return Candidate(member, held_out, log_loss)
