"""The posterior of the mixed signal at given weights and kernel inputs."""

import torch
from torch import Tensor

from pyro_wsgplvm.gp.inducing import InducingPosterior, direction_variances
from pyro_wsgplvm.gp.process import Process


def signal_moments(
    process: Process, q: InducingPosterior, r: Tensor, h: Tensor, locations: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the mean and variance (n x M) of sum_c r_c f_c(h, .), at the data's wavelengths or at others."""
    if locations is not None:
        process = process.at(locations)
    design = process.design(r, h)
    mean = design @ process.loadings(q.loc.reshape(process.inducing_shape))
    design = design * process.prior_scale
    if len(process.wavelength.kernels) > 1:
        directions = q.dense_loadings(process)
        covariance = torch.einsum("sdm,sem->dem", directions, directions)
        variance = torch.einsum("nd,dem,ne->nm", design, covariance, design)
    else:
        variance = (design @ q.left).square() @ q.channel_variances(process)
    return mean, variance + process.conditional_variance(r, h)


def draw_signal_deviations(process: Process, q: InducingPosterior, r: Tensor, h: Tensor) -> Tensor:
    """Return independent draws (k x n x M) around the mean of ``signal_moments``, each joint over n rows.

    ``r`` is k x n x C. ``h`` is k x n x Q, and its n rows should be alike.
    What the latent inducing points leave out is smooth along the wavelengths, as the prior is.
    """
    change = q.colour(q.loc.new_empty(len(r), *q.loc.shape).normal_()) - q.loc
    design = process.design(r, h) * process.prior_scale
    through_u = design @ process.expand(change.reshape(-1, *process.inducing_shape))
    basis = process.wavelength
    left_out = (process.latent.prior_variance(h) - process.latent.features(h).square().sum(-1)).clamp_min(0)
    shapes = process.expand(r.new_empty(len(r), process.num_components, basis.size).normal_())
    smooth = (r * left_out.sqrt()) @ shapes
    explained = basis.explained_variance.expand(process.num_components, -1)
    rough = (process.conditional_variance(r, h) - (r.square() * left_out) @ explained).clamp_min(0)
    return through_u + smooth + rough.sqrt() * torch.randn_like(rough)


def total_variance(process: Process, q: InducingPosterior, r: Tensor, h: Tensor) -> Tensor:
    """Return ``process.sum_channels`` of the variance of ``signal_moments`` (n), without forming that."""
    if len(process.wavelength.kernels) > 1:
        return process.sum_channels(signal_moments(process, q, r, h)[1])
    if q.right is None:
        spread = process.sum_channels(q.channel_variances(process))
    else:
        spread = q.scale.square() @ process.sum_channels(direction_variances(process, q.right))
    through_u = (process.design(r, h) * process.prior_scale @ q.left).square() @ spread
    return through_u + process.conditional_variance(r, h, total=True)[:, 0]
