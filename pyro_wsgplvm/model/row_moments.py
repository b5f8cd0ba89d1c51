"""From the rows' variational distributions to the moments that the bound needs."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Normal

from pyro_wsgplvm.gp.statistics import RowMoments
from pyro_wsgplvm.model.moments import Moments, sample_moments
from pyro_wsgplvm.model.pinned import Pinned
from pyro_wsgplvm.model.supports import entrywise
from pyro_wsgplvm.model.wsgplvm import WSGPLVM

ANALYTIC, MONTE_CARLO = "analytic", "monte carlo"


def weight_moments(q: Pinned | Tensor, num_draws: int) -> tuple[Moments, str]:
    """The mean and covariance, and how they were found. A tensor is an observed value."""
    if isinstance(q, Tensor) or q.known.all():
        value = q if isinstance(q, Tensor) else q.given
        return (value, value.new_zeros(1, 1, 1).expand(*value.shape, value.shape[1])), ANALYTIC
    moments = q.moments()
    if moments is not None:
        return moments, ANALYTIC
    if not q.has_rsample:
        raise ValueError(
            f"q(r) is a {type(q.base).__name__}, which has neither known moments nor reparameterised draws. "
            "Give its moments with register_moments, or use collapsed=False with Trace_ELBO."
        )
    mean, covariance = sample_moments(q.rsample((num_draws,)))
    return (torch.where(q.known, q.given, mean), covariance), MONTE_CARLO


def latent_moments(site: str, q: Pinned | Tensor) -> Moments:
    """The mean and variance."""
    if isinstance(q, Tensor):
        return q, torch.zeros_like(q)
    normal = entrywise(q.base)
    if not isinstance(normal, Normal):
        raise ValueError(
            f"CollapsedELBO needs q({site}) to be Normal(...).to_event(1), "
            f"not {type(normal or q.base).__name__}. "
            "For another family, use a guide that samples u, with Trace_ELBO."
        )
    if not q.known.any():
        return normal.loc, normal.scale.square()
    return torch.where(q.known, q.given, normal.loc), normal.scale.square() * ~q.known


def row_moments(
    model: WSGPLVM, sites: Mapping[str, Pinned | Tensor], num_draws: int
) -> tuple[RowMoments, str]:
    """Return the moments of the weights and of all the latent kernel's inputs, and how they were found."""
    (mean, covariance), method = weight_moments(sites["r"], num_draws)
    inputs = [latent_moments(site, sites[site]) for site in ("h", "conditions") if site in sites]
    spread = mean.new_tensor(model.interaction_spread)
    weight_variance = covariance.diagonal(dim1=1, dim2=2)[:, : len(spread)]
    inputs.append((model.interaction_inputs(mean), weight_variance / spread.square()))
    loc, variance = (torch.cat(parts, 1) for parts in zip(*inputs, strict=True))
    return RowMoments(mean, covariance + mean[:, :, None] * mean[:, None], loc, variance), method
