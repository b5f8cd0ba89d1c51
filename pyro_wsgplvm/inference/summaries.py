"""Quantities read off a fit: intervals, relevance, and the pure signals."""

import warnings

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from pyro_wsgplvm.arrays import ArrayLike, as_array, as_matrix
from pyro_wsgplvm.gp.bound import signal_moments
from pyro_wsgplvm.inference.row_solver import RowSolver
from pyro_wsgplvm.memory import require_memory
from pyro_wsgplvm.model.pinned import Pinned, PinnedDirichlet
from pyro_wsgplvm.model.start import thinned
from pyro_wsgplvm.model.wsgplvm import WSGPLVM

INTERVAL_NUMBERS = 2**24
AVERAGED_ROWS = 200
DEPENDENCE_LIMIT = 0.5


def equal_tails(q: Pinned, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Exact for a Dirichlet, whose entries are beta, and otherwise from draws."""
    tails, given = np.array([1 - level, 1 + level]) / 2, q.given.cpu().numpy()
    if isinstance(q, PinnedDirichlet):
        alpha, total, rest = (part.cpu().numpy() for part in (q.alpha, q.total, q.rest))
        ends = rest * stats.beta.ppf(tails[:, None, None], alpha, np.maximum(total - alpha, 1e-12))
    else:
        draws = q.sample((min(4000, max(200, INTERVAL_NUMBERS // given.size)),)).cpu().numpy()
        ends = np.quantile(draws, tails, axis=0, method="inverted_cdf")
    low, high = np.where(np.isnan(given), ends, given)
    return low, high


def _sensitivities(solver: RowSolver) -> Tensor:
    """The root mean square slope of the fitted spectra along each input of the latent kernel."""
    r, h = solver.split(solver.anchors)
    slopes = (r[:, None, :, None] * solver.process.latent.features_and_slopes(h)[:, 1:]).flatten(2)
    return ((slopes @ (solver.loadings @ solver.loadings.T)) * slopes).sum(2).mean(0).clamp_min(0).sqrt()


def relevance(solver: RowSolver) -> Tensor:
    slopes = _sensitivities(solver)
    return slopes / slopes.max().clamp_min(1e-300) if len(slopes) else slopes


def latent_dependence(solver: RowSolver, latent_dim: int) -> float:
    """Leave-one-out R^2 of a quadratic in the weights, with each latent counted by its effect."""
    r, h = solver.split(solver.anchors)
    effects = ((h - h.mean(0)) * _sensitivities(solver))[:, :latent_dim]
    r = (r - r.mean(0)) / r.std(0, correction=0).clamp_min(1e-12)
    linear = torch.cat([torch.ones_like(r[:, :1]), r], 1)
    errors = [effects.square().sum()]
    for design in (linear, (linear[:, :, None] * linear[:, None]).flatten(1)):
        axes, sizes, _ = torch.linalg.svd(design, full_matrices=False)
        axes = axes[:, sizes > 1e-3 * sizes[0]]
        room = (1 - axes.square().sum(1, True)).clamp_min(1e-3)
        if axes.shape[1] < len(axes) / 2:
            errors.append(((effects - axes @ (axes.T @ effects)) / room).square().sum())
    return float(1 - min(errors) / errors[0]) if errors[0] > 0 else 0.0


def warn_of_dependence(dependence: float) -> None:
    if dependence > DEPENDENCE_LIMIT:
        warnings.warn(
            f"The latents are predictable from the weights (R^2 = {dependence:.2f}), so they have absorbed "
            "part of the composition. The weights may still be accurate, but do not trust the pure signals. "
            "Lower latent_dim, or use WSGPLVMRegressor.pure_signals.",
            stacklevel=3,
        )


def kernel_inputs(model: WSGPLVM, latents: ArrayLike | None, conditions: ArrayLike | None) -> Tensor:
    """... x (A + K), standardised."""
    parts = []
    for name, values, centre, spread in (
        ("latents", latents, np.zeros(model.latent_dim), 1.0),
        ("conditions", conditions, model.condition_centre, model.condition_spread),
    ):
        points = np.atleast_1d(centre if values is None else as_array(name, values))
        points = points[:, None] if points.ndim == 1 and len(centre) == 1 < len(points) else points
        if points.shape[-1] != len(centre) or np.isnan(points).any():
            raise ValueError(f"{name} has shape {points.shape}. It needs {len(centre)} columns, and no NaN.")
        parts.append(model.spectra.new_tensor((points - centre) / spread))
    batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*batch, -1) for part in parts], -1)


def _locations(solver: RowSolver, wavelengths: ArrayLike | None) -> Tensor | None:
    if wavelengths is None:
        return None
    basis = solver.process.wavelength
    if not basis.kernels:
        raise ValueError(
            "This model's channels are independent, so it has signals only at them. Leave out wavelengths."
        )
    locations = as_matrix("wavelengths", np.atleast_1d(as_array("wavelengths", wavelengths)), column_ok=True)
    if locations.shape[1] != basis.locations.shape[1]:
        raise ValueError(
            f"wavelengths has shape {locations.shape}. It needs {basis.locations.shape[1]} columns."
        )
    return basis.locations.new_tensor(locations)


def pure_signals(
    solver: RowSolver, inputs: Tensor, wavelengths: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances, ... x C x M, at inputs ... x (A + K)."""
    locations, count = _locations(solver, wavelengths), solver.process.num_components
    points = inputs.shape[:-1].numel()
    channels = solver.loadings.shape[1] if locations is None else len(locations)
    require_memory(
        5 * points * count * channels, f"The pure signals of {points:,} rows", "Ask for fewer rows."
    )
    h = inputs.reshape(points, inputs.shape[-1]).repeat_interleave(count, 0)
    r = torch.eye(count, dtype=h.dtype, device=h.device).repeat(points, 1)
    moments = signal_moments(solver.process, solver.inducing, r, h, locations)
    mean, variance = (part.reshape(*inputs.shape[:-1], count, channels).cpu().numpy() for part in moments)
    return mean, variance


def average_signals(
    solver: RowSolver, inputs: Tensor, wavelengths: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """C x M: the means and variances of ``pure_signals``, each averaged over these n inputs."""
    mean, variance = pure_signals(solver, thinned(inputs, AVERAGED_ROWS), wavelengths)
    return mean.mean(0), variance.mean(0)
