"""The data term of Titsias's bound: E[log p(Y | r, h, u)] - KL(q(u) || p(u)).

This is the paper's collapsed bound without log p(R) and the KL terms of q(R*) and q(H), which
``model/elbo.py`` adds. Here u is whitened, so the paper's K_VV is I, its xi_1 is the projection P, and
its xi_2 is B (x) W^T W (see ``Statistics``). For complete spectra, and with m for the mean of the best q(u):

| in the paper | here |
|---|---|
| xi_1^T (xi_2 / sigma^2 + K_VV)^-1 xi_1 / (2 sigma^4) | ``explained`` / (2 sigma^2) - m^T m / 2 |
| (log det K_VV - log det(xi_2 / sigma^2 + K_VV)) / 2 | -``half_log_det`` |
| -(xi_0 - tr(K_VV^-1 xi_2)) / (2 sigma^2) | -``_trace_correction`` / (2 sigma^2) |
| -sum y^2 / (2 sigma^2) | -``sum_of_squares`` / (2 sigma^2) |
| -N M log(2 pi sigma^2) / 2 | -``normaliser`` / 2, which counts the unlabelled rows too |

``log_relative_noise`` is not in the paper. It is the Jacobian of noise scaling,
and 0 without a noise scale.
"""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_wsgplvm.gp.inducing import (
    InducingPosterior,
    curvature_times,
    precision_factor,
    smooth_optimum,
)
from pyro_wsgplvm.gp.kernels import identity_like
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.gp.statistics import Statistics


def data_term(process: Process, statistics: Statistics, q: InducingPosterior | None = None) -> Tensor:
    """Return the data term at the best q(u), or at ``q`` if that is given. Missing entries are left out.

    The bound is flat in q(u) at its optimum, so first derivatives are exact with q(u) held constant.
    Under a shared wavelength kernel, the spread of q(u) is charged as if only whole rows and channels were
    missing. That keeps the Kronecker form, and can only lower the bound.
    """
    if q is not None:
        spread = _signal_spread(process, statistics, q) / (2 * process.noise_variance)
        return _expected_log_likelihood(process, statistics, q.loc) - spread - q.kl_to_prior()
    if not process.wavelength.kernels:
        return _independent_data_term(process, statistics)
    best, half_log_det = smooth_optimum(process, statistics)
    return (
        _expected_log_likelihood(process, statistics, best.loc) - 0.5 * best.loc.square().sum() - half_log_det
    )


def _expected_log_likelihood(process: Process, statistics: Statistics, u: Tensor) -> Tensor:
    """Return E[log p(Y | f)] over q(r), q(h) and p(f | u), at one value of u (D x L, or flat)."""
    u = u.reshape(process.inducing_shape)
    explained = (u * (2 * statistics.projection - curvature_times(process, statistics, u))).sum()
    squared_error = statistics.sum_of_squares - explained + _trace_correction(process, statistics)
    noise_variance = process.noise_variance
    normaliser = statistics.num_observed * torch.log(2 * math.pi * noise_variance)
    return -0.5 * (normaliser + squared_error / noise_variance) - statistics.log_relative_noise


def _trace_correction(process: Process, statistics: Statistics) -> Tensor:
    """Return the noise-scaled variance that the inducing values do not carry, summed over observed entries.

    It is the paper's xi_0 - tr(K_VV^-1 xi_2).
    """
    basis = process.wavelength
    channels = basis.scale_variance_by_noise(torch.stack([basis.prior_variance, basis.explained_variance]))
    sums = statistics.gaps or statistics
    if statistics.gaps is not None:
        channels = statistics.gaps.blocks.split(channels)
    prior, explained = channels.sum(-1)
    diagonal = sums.gram.diagonal(dim1=-2, dim2=-1).unflatten(-1, (process.num_components, -1)).sum(-1)
    return (sums.prior_variance * prior - diagonal * explained).sum()


def _signal_spread(process: Process, statistics: Statistics, q: InducingPosterior) -> Tensor:
    """Return the noise-scaled variance that q(u) adds to the signal, summed over the observed entries."""
    basis = process.wavelength
    gaps = statistics.gaps
    if len(basis.kernels) > 1:
        directions = basis.scale_by_noise(q.dense_loadings(process))
        weighted = statistics.gram @ directions if gaps is None else gaps.gram_times(directions)
        return (directions * weighted).sum()
    variances = basis.scale_variance_by_noise(q.channel_variances(process))
    if gaps is None:
        return ((statistics.gram @ q.left) * q.left).sum(0) @ variances.sum(1)
    return (((gaps.gram @ q.left) * q.left).sum(1) * gaps.blocks.split(variances).sum(-1)).sum()


def _independent_data_term(process: Process, statistics: Statistics) -> Tensor:
    """Return the data term at the best q(u), for a model without a wavelength kernel.

    Each channel is then a Bayesian linear regression on z, over the rows in which it is observed.
    """
    gaps = statistics.gaps
    sums = gaps or statistics
    if gaps is None:
        projection = statistics.projection
        channels = projection.new_full((), process.wavelength.size)
    else:
        projection = gaps.blocks.split(statistics.projection)
        channels = gaps.blocks.sizes.to(projection)
    regressions = _Regressions.apply(
        sums.gram,
        projection,
        sums.prior_variance,
        statistics.sum_of_squares,
        process.noise_variance,
        channels,
        statistics.num_observed,
    )
    return regressions - statistics.log_relative_noise


class _Regressions(torch.autograd.Function):
    """The collapsed data term of independent channels, as a single step of autograd.

    ``channels`` counts those that share each Gram matrix. The Gram matrices, projections and prior
    variances may lead with a dimension for blocks of channels.
    """

    @staticmethod
    def forward(
        ctx: Any,
        gram: Tensor,
        projection: Tensor,
        prior_variance: Tensor,
        sum_of_squares: Tensor,
        noise_variance: Tensor,
        channels: Tensor,
        num_observed: Tensor,
    ) -> Tensor:
        factor = precision_factor(gram, noise_variance)
        root = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
        whitened = root @ projection / noise_variance
        trace_correction = prior_variance.sum(-1) - gram.diagonal(dim1=-2, dim2=-1).sum(-1)
        log_det = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        # The squared error and the squared mean of u, in units of the noise.
        error = (
            sum_of_squares + (channels * trace_correction).sum()
        ) / noise_variance - whitened.square().sum()
        ctx.save_for_backward(root, whitened, error, prior_variance, noise_variance, channels, num_observed)
        normaliser = num_observed * torch.log(2 * math.pi * noise_variance)
        return -0.5 * (normaliser + error + (channels * log_det).sum())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        root, whitened, error, prior_variance, noise_variance, channels, num_observed = ctx.saved_tensors
        unit = upstream / (2 * noise_variance)
        mean = root.mT @ whitened
        # The prior covariance of u less the posterior one. Its trace counts the parameters that the data fix.
        learned = channels[..., None, None] * (identity_like(root) - root.mT @ root)
        parameters = learned.diagonal(dim1=-2, dim2=-1).sum()
        return (
            unit * (learned - mean @ mean.mT),
            2 * unit * mean,
            (-unit * channels)[..., None].expand_as(prior_variance),
            -unit,
            unit * (error - mean.square().sum() + parameters - num_observed),
            None,
            None,
        )
