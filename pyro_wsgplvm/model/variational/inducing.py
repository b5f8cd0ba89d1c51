"""q(u) as a Pyro distribution, and a learnable one for stochastic inference."""

import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor, nn
from torch.distributions import Independent, constraints, register_kl

from pyro_wsgplvm.gp.inducing import InducingPosterior


class InducingNormal(TorchDistribution):
    """q(u) at the site u, whose shape is D x L even where q's own is one long column."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(self, q: InducingPosterior, shape: tuple[int, int]) -> None:
        self.q = q
        super().__init__(torch.Size(), torch.Size(shape), validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.q.loc.new_empty(*sample_shape, *self.q.loc.shape).normal_()
        return self.q.colour(noise).reshape(self.shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        noise = self.q.whiten(value.reshape(*value.shape[:-2], *self.q.loc.shape))
        return -0.5 * (noise.square() + math.log(2 * math.pi)).sum((-2, -1)) - self.q.log_det


@register_kl(InducingNormal, Independent)
def _to_standard_normal(q: InducingNormal, p: Independent) -> Tensor:
    """Let ``TraceMeanField_ELBO`` use the closed form."""
    prior = p.base_dist
    if not isinstance(prior, torch.distributions.Normal) or prior.loc.any() or (prior.scale != 1).any():
        raise NotImplementedError
    return q.q.kl_to_prior()


class LearnedInducing(nn.Module):
    """Starts at a given q(u). Its axes stay as a frame, within which the rows' covariance is free."""

    left: Tensor
    right: Tensor | None
    left_log_det: Tensor

    def __init__(self, start: InducingPosterior) -> None:
        super().__init__()
        self.loc = nn.Parameter(start.loc.clone())
        self.log_scale = nn.Parameter(start.scale.log())
        self.mixing = nn.Parameter(torch.zeros_like(start.left))
        for name in ("left", "right", "left_log_det"):
            self.register_buffer(name, getattr(start, name))

    def forward(self) -> InducingPosterior:
        """Return q(u) at the present parameters."""
        # Eigenvalues ascend, so an upper triangle mixes tight directions into loose ones, which is stable.
        left = self.left + self.left @ self.mixing.triu(1)
        return InducingPosterior(self.loc, left, self.log_scale.exp(), self.right, self.left_log_det)
