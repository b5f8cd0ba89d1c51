"""Starting values from the data, so that no default depends on units."""

from dataclasses import dataclass

import torch
from torch import Tensor

MAX_ROWS = 2000  # that a decomposition looks at
BLOCK_ROWS = 8192
MAX_WAVELENGTH_INDUCING = 256


@dataclass(frozen=True)
class LinearStart:
    """Classical least squares, with the principal components of its residuals as latents."""

    weights: Tensor  # N x C
    latents: Tensor  # N x A, of unit variance
    signal_variance: float
    residual_variance: float


def thinned(rows: Tensor, most: int = MAX_ROWS) -> Tensor:
    return rows[:: -(-len(rows) // most)]


def _ridge(inputs: Tensor, targets: Tensor, strength: float = 1e-8) -> Tensor:
    left, values, right = torch.linalg.svd(inputs, full_matrices=False)
    return right.T @ (
        (values / (values**2 + strength * values[0] ** 2 + 1e-300))[:, None] * (left.T @ targets)
    )


def linear_start(spectra: Tensor, weights: Tensor, conditions: Tensor, latent_dim: int) -> LinearStart:
    complete, labelled = (~weights.isnan()).all(1).nonzero()[:, 0], (~weights.isnan()).any(1).nonzero()[:, 0]
    enough = len(complete) > 0 and torch.linalg.matrix_rank(weights[complete]) == weights.shape[1]
    anchors = thinned(complete if enough else labelled)
    typical, average = thinned(spectra).nanmean(0).nan_to_num(), weights.nanmean(0)

    def filled(rows: Tensor) -> Tensor:
        return torch.where(spectra[rows].isnan(), typical, spectra[rows])

    blocks = torch.arange(len(spectra), device=spectra.device).split(BLOCK_ROWS)
    anchor_weights = torch.where(weights[anchors].isnan(), average, weights[anchors])
    centre, middle = filled(anchors).mean(0), anchor_weights.mean(0)
    slopes = _ridge(filled(anchors) - centre, anchor_weights - middle, 1e-4)
    guess = torch.cat([middle + (filled(rows) - centre) @ slopes for rows in blocks])
    guess = torch.where(weights.isnan(), guess, weights)

    levels = torch.cat([torch.ones_like(guess[:, :1]), conditions.nan_to_num()], 1)
    design = (guess[:, :, None] * levels[:, None]).flatten(1)
    signals = _ridge(design[anchors], filled(anchors))
    sample = anchors if len(anchors) > design.shape[1] + latent_dim else thinned(torch.cat(blocks))
    residuals = filled(sample) - design[sample] @ signals
    axes = torch.linalg.svd(residuals, full_matrices=False)[2][:latent_dim].T
    scores = torch.cat([(filled(rows) - design[rows] @ signals) @ axes for rows in blocks])
    power = float(filled(sample).square().mean()) or 1.0
    scores = scores / scores[sample].square().mean(0).sqrt().clamp_min(1e-8 * power**0.5)
    return LinearStart(
        weights=guess,
        latents=torch.nn.functional.pad(scores.clamp(-5, 5), (0, latent_dim - scores.shape[1])),
        signal_variance=power / (float(guess[sample].square().sum(1).mean()) or 1.0),
        residual_variance=max(float(residuals.square().mean()), 1e-6 * power),
    )


def spread_points(points: Tensor, count: int) -> Tensor:
    """``count`` points that cover the given ones: the most central, then each time the farthest."""
    points = thinned(points)
    chosen = [points[(points - points.mean(0)).square().sum(1).argmin()]]
    distance = (points - chosen[0]).square().sum(1)
    for _ in range(count - 1):
        chosen.append(points[distance.argmax()])
        distance = distance.minimum((points - chosen[-1]).square().sum(1))
    return torch.stack(chosen)


def latent_inducing_size(rows: int, inputs: int) -> int:
    """Enough to span the inputs, and more only where there are rows to support the detail."""
    return max(6, 2 + 2 * inputs, min(rows // 20, 10 * inputs, 50))


def latent_inducing_points(inputs: Tensor, count: int) -> Tensor:
    """A little scatter separates the copies that arise if there are fewer distinct rows than points."""
    scatter = torch.randn(count, inputs.shape[1], generator=torch.Generator().manual_seed(0), device="cpu")
    return 0.8 * spread_points(inputs, count) + 0.1 * scatter.to(inputs)


def wavelength_grid(locations: Tensor, count: int) -> Tensor:
    """Evenly spaced among the channels, so that gaps in the spectrum get no points."""
    distinct = locations.unique(dim=0)
    if locations.shape[1] > 1:
        return spread_points(distinct, min(count, len(distinct)))
    return distinct.quantile(
        torch.linspace(0, 1, count, dtype=locations.dtype, device=locations.device), dim=0
    )


def grid_step(grid: Tensor) -> Tensor:
    """The usual distance between neighbouring points, for each input dimension."""
    extent = grid.amax(0) - grid.amin(0)
    extent = torch.where(extent > 0, extent, 1.0)
    distances = torch.cdist(grid / extent, grid / extent, compute_mode="donot_use_mm_for_euclid_dist")
    return extent * distances.masked_fill(distances == 0, 1.0).amin(1).median()


def wavelength_grid_size(spectra: Tensor, locations: Tensor) -> int:
    """The smallest of 32, 64, ... points whose smooth fit to the spectra is within twice their noise."""
    most = min(len(locations.unique(dim=0)), MAX_WAVELENGTH_INDUCING)
    sample = thinned(spectra, 200)
    sample = torch.where(sample.isnan(), sample.nanmean(0).nan_to_num(), sample)
    if most <= 64 or locations.shape[1] > 1:
        return most
    noise_variance = sample[:, locations[:, 0].argsort()].diff(n=4).square().mean() / 70
    for count in (32, 64, 128):
        if count < most:
            grid = wavelength_grid(locations, count)
            basis = torch.linalg.qr((-0.5 * ((locations - grid.T) / (1.5 * grid_step(grid))) ** 2).exp())[0]
            if (sample - sample @ basis @ basis.T).square().mean() < 4 * noise_variance:
                return count
    return most
