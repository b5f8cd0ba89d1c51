"""Starting values from the data, so that no default depends on units.

N is the number of rows, M of channels, C of components, A of latents and K of logged conditions.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_wsgplvm.arrays import thinned
from pyro_wsgplvm.model.priors.latent_units import LatentUnits
from pyro_wsgplvm.model.start.gap_filling import LowRankFiller

BLOCK_ROWS = 8192  # handled at once, which bounds the memory
EXACT_RIDGE = 1e-8  # of the largest squared singular value: it only guards against dependent columns
INVERSE_RIDGE = 1e-4  # the same from spectra to weights, where channels may outnumber the rows
LARGEST_SCORE = 5.0  # standard deviations: an outlier starts no further from the other rows
LEAST_RESIDUAL = 1e-6  # of the spectra's mean square, since an exact fit would start at no noise
INDUCING_SHRINKAGE = 0.8  # draws the inducing points in from the outermost rows
INDUCING_SCATTER = 0.1  # separates the copies that arise if there are fewer distinct rows than points
GRID_SIZES = (32, 64, 128, 256)  # the numbers of inducing wavelengths to try; the cost grows as the cube
FEW_CHANNELS = 64  # up to here an inducing wavelength for each channel costs little
ROWS_FOR_GRID = 200  # enough to measure the noise and the smoothness


@dataclass(frozen=True)
class LinearStart:
    """Classical least squares, with the principal components of its residuals as latents.

    Attributes:
        weights: N x C, with estimates where they are unknown.
        latents: N x A, in the units of their prior.
        latent_units: Those units.
        signal_variance: The mean square of a pure signal.
        residual_variance: The mean square of what least squares leaves of the spectra.
    """

    weights: Tensor
    latents: Tensor
    latent_units: LatentUnits
    signal_variance: float
    residual_variance: float


def linear_start(
    spectra: Tensor,
    weights: Tensor,
    conditions: Tensor,
    latent_dim: int,
    filler: LowRankFiller,
    latent_prior: tuple[Tensor, Tensor] | None = None,
) -> LinearStart:
    """Fit a linear model to the spectra. NaN marks what is missing or unknown.

    Args:
        spectra: N x M.
        weights: N x C.
        conditions: N x K, standardised. The pure signals may vary linearly with them.
        latent_dim: A.
        filler: Fills the gaps of the spectra.
        latent_prior: Its means and standard deviations, each 1 x A or N x A. None is the standard normal.
    """
    every_row = torch.arange(len(spectra), device=spectra.device)
    blocks = every_row.split(BLOCK_ROWS)
    training = thinned(_training_rows(weights))
    training_spectra = filler.fill(spectra[training])

    # The unknown weights, by regression on the spectra.
    training_weights = torch.where(weights[training].isnan(), weights.nanmean(0), weights[training])
    mean_spectrum = training_spectra.mean(0)
    mean_weights = training_weights.mean(0)
    slopes = ridge_regression(
        training_spectra - mean_spectrum, training_weights - mean_weights, INVERSE_RIDGE
    )
    shifts = torch.cat([(filler.fill(spectra[rows]) - mean_spectrum) @ slopes for rows in blocks])
    estimates = torch.where(weights.isnan(), mean_weights + shifts, weights)

    # The pure signals and their slopes in the conditions, by regression on the weights.
    levels = torch.cat([torch.ones_like(estimates[:, :1]), conditions.nan_to_num()], 1)
    design = (estimates[:, :, None] * levels[:, None]).flatten(1)
    signals = ridge_regression(design[training], training_spectra, EXACT_RIDGE)

    def residuals_of(rows: Tensor) -> Tensor:
        return filler.fill(spectra[rows]) - design[rows] @ signals

    # The latents, from the residuals. Too few training rows would be fitted exactly, and leave none.
    sample = training if len(training) > design.shape[1] + latent_dim else thinned(every_row)
    residuals = residuals_of(sample)
    axes = torch.linalg.svd(residuals, full_matrices=False).Vh[:latent_dim].T
    power = float(filler.fill(spectra[sample]).square().mean()) or 1.0
    scores = torch.cat([residuals_of(rows) @ axes for rows in blocks])
    scores = scores / scores[sample].square().mean(0).clamp_min(1e-16 * power).sqrt()
    scores = scores.clamp(-LARGEST_SCORE, LARGEST_SCORE)
    scores = torch.nn.functional.pad(scores, (0, latent_dim - scores.shape[1]))
    if latent_prior is None:
        latent_prior = (scores.new_zeros(1, latent_dim), scores.new_ones(1, latent_dim))
    units = LatentUnits.of(*latent_prior)
    return LinearStart(
        weights=estimates,
        latents=units.place(scores, *latent_prior),
        latent_units=units,
        signal_variance=power / (float(estimates[sample].square().sum(1).mean()) or 1.0),
        residual_variance=max(float(residuals.square().mean()), LEAST_RESIDUAL * power),
    )


def _training_rows(weights: Tensor) -> Tensor:
    """Return the wholly known rows if they tell the components apart, or else all with a known weight."""
    known = ~weights.isnan()
    complete = known.all(1).nonzero()[:, 0]
    if len(complete) and torch.linalg.matrix_rank(weights[complete]) == weights.shape[1]:
        return complete
    return known.any(1).nonzero()[:, 0]


def ridge_regression(inputs: Tensor, targets: Tensor, strength: float) -> Tensor:
    """Return ridge regression's coefficients. ``strength`` is relative to the inputs' largest variance."""
    left, values, right = torch.linalg.svd(inputs, full_matrices=False)
    penalty = strength * values[0] ** 2 + torch.finfo(values.dtype).tiny
    gains = values / (values**2 + penalty)
    return right.T @ (gains[:, None] * (left.T @ targets))


def spread_points(points: Tensor, count: int) -> Tensor:
    """Choose ``count`` points that cover the given ones: the most central, then each time the farthest."""
    points = thinned(points)
    chosen = [points[(points - points.mean(0)).square().sum(1).argmin()]]
    distance = (points - chosen[0]).square().sum(1)
    for _ in range(count - 1):
        chosen.append(points[distance.argmax()])
        distance = distance.minimum((points - chosen[-1]).square().sum(1))
    return torch.stack(chosen)


def latent_inducing_size(rows: int, inputs: int) -> int:
    """Return enough points to span the kernel's inputs, and more only if there are rows to support them."""
    return max(6, 2 + 2 * inputs, min(rows // 20, 10 * inputs, 50))


def latent_inducing_points(inputs: Tensor, count: int, units: LatentUnits) -> Tensor:
    """Spread ``count`` points among the rows' kernel inputs (N x Q), whose first A are in ``units``."""
    centre, scale = units.of_inputs(inputs.shape[1])
    generator = torch.Generator().manual_seed(0)
    scatter = torch.randn(count, inputs.shape[1], generator=generator, device="cpu").to(inputs)
    points = spread_points((inputs - centre) / scale, count)
    return centre + scale * (INDUCING_SHRINKAGE * points + INDUCING_SCATTER * scatter)


def wavelength_grid(locations: Tensor, count: int) -> Tensor:
    """Space points evenly among the channels (M x dimensions), so that gaps in the spectrum get none."""
    distinct = locations.unique(dim=0)
    if locations.shape[1] > 1:
        return spread_points(distinct, min(count, len(distinct)))
    levels = torch.linspace(0, 1, count, dtype=locations.dtype, device=locations.device)
    return distinct.quantile(levels, dim=0)


def grid_step(grid: Tensor) -> Tensor:
    """Return the usual distance between neighbouring points, for each input dimension."""
    extent = grid.amax(0) - grid.amin(0)
    extent = torch.where(extent > 0, extent, 1.0)
    distances = torch.cdist(grid / extent, grid / extent, compute_mode="donot_use_mm_for_euclid_dist")
    return extent * distances.masked_fill(distances == 0, 1.0).amin(1).median()


def wavelength_grid_size(spectra: Tensor, locations: Tensor) -> int:
    """Return the fewest inducing wavelengths whose smooth fit is within twice the spectra's noise."""
    most = min(len(locations.unique(dim=0)), GRID_SIZES[-1])
    if most <= FEW_CHANNELS or locations.shape[1] > 1:
        return most
    sample = thinned(spectra, ROWS_FOR_GRID)
    sample = torch.where(sample.isnan(), sample.nanmean(0).nan_to_num(), sample)
    # Fourth differences remove a smooth signal, and multiply white noise's variance by 70.
    noise_variance = sample[:, locations[:, 0].argsort()].diff(n=4).square().mean() / 70
    for count in GRID_SIZES:
        if count >= most:
            break
        grid = wavelength_grid(locations, count)
        distances = (locations - grid.T) / (1.5 * grid_step(grid))
        basis = torch.linalg.qr((-0.5 * distances**2).exp()).Q
        if (sample - sample @ basis @ basis.T).square().mean() < 4 * noise_variance:
            return count
    return most
