"""Fit each design, and read the labelled rows out of fold under a range of residual covariances."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Literal

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from tqdm import tqdm

from pyro_wsgplvm.arrays import whole_number
from pyro_wsgplvm.estimators.members import Design, composition_prior, tied_columns
from pyro_wsgplvm.estimators.readers import Reading, make_reader, stacked
from pyro_wsgplvm.gp.bound import optimal_inducing
from pyro_wsgplvm.gp.statistics import Statistics
from pyro_wsgplvm.inference.frozen import solver_of
from pyro_wsgplvm.inference.gaussian import Gaussian
from pyro_wsgplvm.inference.optimisation.objective import FitError
from pyro_wsgplvm.inference.optimisation.procedures import staged
from pyro_wsgplvm.inference.optimisation.run import Run
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.inference.residuals import ResidualCovariance
from pyro_wsgplvm.inference.row_solver import RowSolver
from pyro_wsgplvm.model.effects import isolated
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.start import thinned
from pyro_wsgplvm.model.wsgplvm import WSGPLVM
from pyro_wsgplvm.parallel import as_finished, exclusive

Kind = Literal["fractions", "amounts", "classes"]
FLOORS = (10.0, 1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)  # times the residuals' mean square
TOLERANCE = 1e-5
MOST_FEATURES = 300  # components times inducing points
AMOUNT_SPREAD = 0.5  # of the prior; the labelled amounts span -0.5 to 0.5
ROWS_PER_LATENT = 5  # with fewer, the latents memorise the rows and the folds cannot see it
MIXTURE_DESIGNS = (
    Design(0, False, False),
    Design(1, True, False),
    Design(2, True, False),
    Design(4, True, False),
    Design(8, False, False),
    Design(8, True, True),
)
CLASS_DESIGNS = (Design(0, False, False), Design(2, False, False), Design(4, False, True))


@dataclass(frozen=True)
class Training:
    """N rows, as the models see them."""

    spectra: np.ndarray  # N x M
    weights: np.ndarray  # N x C, NaN where unknown
    conditions: np.ndarray  # N x K
    wavelengths: np.ndarray | None
    folds: np.ndarray  # N, -1 for a row without labels
    scored: np.ndarray  # the rows that are read out of fold
    groups: np.ndarray  # of those rows
    kind: Kind

    @property
    def classes(self) -> bool:
        return self.kind == "classes"


@dataclass(frozen=True)
class Candidate:
    design: Design
    posterior: Posterior
    covariance: ResidualCovariance  # at a floor of 1
    composition: Gaussian | None
    readings: Reading  # floors x scored rows


def choose_designs(data: Training, latent_dims: Sequence[int] | None) -> list[Design]:
    smooth, channels = data.wavelengths is not None, data.spectra.shape[1]
    if latent_dims is not None:
        sizes = [whole_number("latent_dims", size, 0) for size in np.atleast_1d(latent_dims).tolist()]
        if not sizes:
            raise ValueError("latent_dims is empty. Give at least one size, or None for the default.")
        chosen = [Design(size, size > 0 and not data.classes, False) for size in sorted(set(sizes))]
        return chosen + [chosen[-1]._replace(smooth=True)] * smooth
    free_channels = channels - (1 if data.classes else data.weights.shape[1])
    most = max(0, min(int((data.folds >= 0).sum()) // ROWS_PER_LATENT, free_channels // 2))
    designs = CLASS_DESIGNS if data.classes else MIXTURE_DESIGNS
    return list(dict.fromkeys(Design(min(d.latent_dim, most), d.tied, d.smooth and smooth) for d in designs))


def _model(data: Training, design: Design, rows: np.ndarray) -> WSGPLVM:
    weights, prior = data.weights[rows], None
    if data.classes:
        prior = dist.OneHotCategorical(torch.ones(weights.shape[1]))
    elif data.kind == "amounts":
        weights[:, -1], prior = 1, dist.Normal(0.0, AMOUNT_SPREAD)
    conditions = np.hstack([data.conditions[rows], *[tied_columns(weights)] * design.tied])
    # More rows support more detail, while the cost grows with the square of components times points.
    points = max(min(10 + 2 * design.latent_dim, 20), min(len(rows) // 20, 50))
    points = max(4, min(points, MOST_FEATURES // weights.shape[1]))
    return WSGPLVM(
        data.spectra[rows],
        weights,
        wavelengths=data.wavelengths if design.smooth else None,
        latent_dim=design.latent_dim,
        conditions=conditions if conditions.size else None,
        num_latent_inducing=points if design.latent_dim or conditions.size else None,
        weight_prior=prior,
        static=True,
    )


def fit_candidate(data: Training, design: Design, max_steps: int, seed: int) -> Candidate | None:
    """None if the fit fails.

    Rows without labels stay out. A model would memorise its first guess at them, and the folds,
    which score labelled rows only, would not see that error.
    """
    rows = np.flatnonzero(data.folds >= 0)
    with exclusive(data.spectra.size), isolated({"params": {}, "constraints": {}}, seed), torch.enable_grad():
        guide = WSGPLVMGuide(_model(data, design, rows))
        guide.model.names.samples[:] = rows.tolist()
        try:
            staged(Run(guide, max_steps, TOLERANCE), restart=0)
            with torch.no_grad():
                return _validate(data, design, Posterior(guide.model, guide), rows)
        except (FitError, torch.linalg.LinAlgError):
            return None


def _residual_covariance(posterior: Posterior, solver: RowSolver, index: Tensor) -> ResidualCovariance:
    index = thinned(index)
    values = torch.cat([posterior._rows.weight_mean[index], posterior._rows.latent_mean[index]], 1)
    residuals = posterior.model.spectra[index] - solver.reconstruct(values)
    return ResidualCovariance.of_residuals(residuals, 1e-2 * posterior.noise**2)


def _validate(data: Training, design: Design, posterior: Posterior, rows: np.ndarray) -> Candidate:
    """Each fold drops its rows from the sums and finds q(u) anew. The hyperparameters and latents stay."""
    process, fitted, folds = posterior._solver.process, posterior._rows, data.folds[rows]

    def index_of(chosen: np.ndarray) -> Tensor:
        return torch.as_tensor(np.flatnonzero(chosen))

    def composition(index: Tensor) -> Gaussian | None:
        return None if data.classes else composition_prior(fitted.weight_mean[index])

    sums = {fold: posterior.guide.statistics(process, index_of(folds == fold)) for fold in np.unique(folds)}
    parts, order = [], []
    for fold in np.unique(data.folds[data.scored]):
        kept, held = index_of(folds != fold), data.scored[data.folds[data.scored] == fold]
        rest = reduce(_add, (part for other, part in sums.items() if other != fold))
        solver = solver_of(process, optimal_inducing(process, rest), fitted, kept)
        covariance = _residual_covariance(posterior, solver, kept)
        solvers = [solver.with_covariance(covariance.with_floor(f * covariance.floor)) for f in FLOORS]
        reader = make_reader(posterior.model, solvers, data.conditions.shape[1], composition(kept))
        spectra, unknown = torch.from_numpy(data.spectra[held]), np.full_like(data.weights[held], np.nan)
        parts.append(stacked(reader.read(spectra, unknown, data.conditions[held])))
        order.append(held)
    back = np.argsort(np.concatenate(order))
    readings = Reading(*(np.concatenate(part, 1)[:, back] for part in zip(*parts, strict=True)))
    if not all(np.isfinite(part).all() for part in readings):
        raise FitError("a held-out row has no finite solution")
    labelled = torch.arange(len(rows))
    covariance = _residual_covariance(posterior, posterior._solver, labelled)
    return Candidate(design, posterior, covariance, composition(labelled), readings)


def _add(first: Statistics, second: Statistics) -> Statistics:
    return first + second


def fit_candidates(
    data: Training, designs: list[Design], max_steps: int, seed: int, n_jobs: int | None, progress: bool
) -> list[Candidate]:
    """The largest go first, so that workers finish together."""
    tasks = [partial(fit_candidate, data, design, max_steps, seed) for design in reversed(designs)]
    finished = dict(
        tqdm(as_finished(tasks, n_jobs), "Fitting", len(tasks), unit="model", disable=not progress)
    )
    candidates = [finished[number] for number in sorted(finished, reverse=True)]
    if not any(candidates):
        raise FitError("No model could be fitted. Check the spectra for extreme values.")
    return [candidate for candidate in candidates if candidate is not None]
