"""The posterior of weights that follow an exact law, as a function of the law's sites."""

import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.moments import Moments, register_moments

MOST_DRAWS = 500  # of the sites, each a run of the user's code; further draws repeat them


class LawfulWeights(TorchDistribution):
    """All N x C weights under the guide's posterior of the sites. Use it inside ``isolated``."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, guide: WSGPLVMGuide) -> None:
        self.guide = guide
        shape = guide.model.weights.shape
        super().__init__(shape[:1], shape[1:], validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        count = math.prod(sample_shape)
        guide = self.guide
        draws = torch.stack(
            [guide.lawful_weights(guide.extras.draw()) for _ in range(min(count, MOST_DRAWS))]
        )
        return draws[torch.arange(count) % len(draws)].reshape(self.shape(sample_shape))


@register_moments(LawfulWeights)
def _of_lawful_weights(distribution: LawfulWeights) -> Moments:
    """Linearise the law around the sites' medians, over one standard deviation to either side."""
    guide = distribution.guide
    extras = guide.extras
    centre = guide.lawful_weights(extras.medians())
    covariance = centre.new_zeros(*centre.shape, centre.shape[1])
    for step in torch.diag(centre.new_ones(sum(extras.sizes))):
        change = (guide.lawful_weights(extras.at(step)) - guide.lawful_weights(extras.at(-step))) / 2
        covariance = covariance + change[:, :, None] * change[:, None]
    return centre, covariance
