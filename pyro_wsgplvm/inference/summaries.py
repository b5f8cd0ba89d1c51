"""Summaries of a fit: intervals, relevance, and the pure signals."""

import math
import warnings

import numpy as np
from scipy import stats
from torch import Tensor

from pyro_wsgplvm.arrays import ArrayLike, as_array, as_matrix, to_array
from pyro_wsgplvm.memory import require_memory
from pyro_wsgplvm.model.frozen import FrozenModel
from pyro_wsgplvm.model.variational.pinned import Pinned, PinnedDirichlet
from pyro_wsgplvm.model.wsgplvm import WSGPLVM

INTERVAL_NUMBERS = 2**24  # draws times entries, for intervals without a closed form
AVERAGED_ROWS = 200  # over whose latents the signals are averaged; more change them very little
DEPENDENCE_LIMIT = 0.5  # of R^2: beyond it the weights explain more of the latents than all else does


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


def _sensitivities(frozen: FrozenModel) -> np.ndarray:
    """Return the root mean square slope of the fitted spectra along each latent and condition."""
    space = frozen.space
    weights, inputs = np.hsplit(space.anchors, [space.num_components])
    directions = np.eye(inputs.shape[1])[None, : space.num_free_inputs]
    slopes = weights[:, None, :, None] * space.features(inputs, directions)[:, 1:]
    slopes = slopes.reshape(len(weights), space.num_free_inputs, len(frozen.loadings))
    return np.sqrt(((slopes @ (frozen.loadings @ frozen.loadings.T)) * slopes).sum(2).mean(0).clip(0))


def relevance(frozen: FrozenModel) -> np.ndarray:
    """Return the sensitivities, scaled so that the largest is 1."""
    slopes = _sensitivities(frozen)
    return slopes / max(slopes.max(initial=0), 1e-300)


def latent_dependence(frozen: FrozenModel) -> float:
    """Return the leave-one-out R^2 of a quadratic in the weights, with each latent counted by its effect."""
    space = frozen.space
    weights, inputs = np.hsplit(space.anchors, [space.num_components])
    latents = inputs[:, : space.latent_dim]
    effects = (latents - latents.mean(0)) * _sensitivities(frozen)[: space.latent_dim]
    standard = (weights - weights.mean(0)) / weights.std(0).clip(1e-12)
    linear = np.column_stack([np.ones(len(weights)), standard])
    quadratic = (linear[:, :, None] * linear[:, None]).reshape(len(linear), -1)
    errors = [np.square(effects).sum()]
    for design in (linear, quadratic):
        axes, sizes, _ = np.linalg.svd(design, full_matrices=False)
        axes = axes[:, sizes > 1e-3 * sizes[0]]
        if axes.shape[1] < len(axes) / 2:
            leverage = np.square(axes).sum(1, keepdims=True)
            residuals = effects - axes @ (axes.T @ effects)
            errors.append(np.square(residuals / (1 - leverage).clip(1e-3)).sum())
    return float(1 - min(errors) / errors[0]) if errors[0] > 0 else 0.0


def warn_of_dependence(dependence: float) -> None:
    """Warn if the latents have absorbed so much of the composition that the pure signals are doubtful."""
    if dependence > DEPENDENCE_LIMIT:
        warnings.warn(
            f"The latents are predictable from the weights (R^2 = {dependence:.2f}), so they have absorbed "
            "part of the composition. The weights may still be accurate, but the pure signals are an "
            "extrapolation, so heed their variance. Add pure samples, or pass interactions=True.",
            stacklevel=3,
        )


def free_inputs(model: WSGPLVM, latents: ArrayLike | None, conditions: ArrayLike | None) -> np.ndarray:
    """Check the user's latents and conditions, and join them as ... x (A + K), standardised."""
    parts = []
    for name, values, default in (
        ("latents", latents, to_array(model.start.latent_units.centre)),
        ("conditions", conditions, model.condition_centre),
    ):
        points = np.atleast_1d(default if values is None else as_array(name, values))
        points = points[:, None] if points.ndim == 1 and len(default) == 1 < len(points) else points
        if points.shape[-1] != len(default) or np.isnan(points).any():
            raise ValueError(f"{name} has shape {points.shape}. It needs {len(default)} columns, and no NaN.")
        parts.append(points)
    parts[1] = (parts[1] - model.condition_centre) / model.condition_spread
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return np.concatenate([np.broadcast_to(part, (*batch, part.shape[-1])) for part in parts], -1)


def locations_of(frozen: FrozenModel, wavelengths: ArrayLike | None) -> Tensor | None:
    """Check the wavelengths at which a user wants the signals. None stands for the fitted channels."""
    if wavelengths is None:
        return None
    basis = frozen.process.wavelength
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


def spectra_at(
    frozen: FrozenModel, weights: np.ndarray, inputs: np.ndarray, wavelengths: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and variances (... x S x M) at S x C weights, under each of ... x (A + K) inputs."""
    locations = locations_of(frozen, wavelengths)
    points = math.prod(inputs.shape[:-1])
    channels = len(frozen.seen if locations is None else locations)
    numbers = 5 * points * len(weights) * channels
    require_memory(numbers, f"The pure signals of {points:,} rows", "Ask for fewer rows.")
    repeated = inputs.reshape(points, inputs.shape[-1]).repeat(len(weights), 0)
    values = frozen.space.with_interactions(np.hstack([np.tile(weights, (points, 1)), repeated]))
    mean, variance = frozen.moments(values, locations)
    shape = (*inputs.shape[:-1], len(weights), channels)
    return mean.reshape(shape), variance.reshape(shape)


def pure_signals(
    frozen: FrozenModel, inputs: np.ndarray, wavelengths: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and variances (... x C x M) of the pure components, at ... x (A + K) inputs."""
    return spectra_at(frozen, np.eye(frozen.space.num_components), inputs, wavelengths)
