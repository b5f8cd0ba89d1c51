"""Priors for new rows, whose own sample sites the fit may or may not have seen."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.model.moments import Moments, analytic_moments
from pyro_wsgplvm.model.priors.supports import as_row_prior, map_tensors
from pyro_wsgplvm.model.variational.extras import latent_sites

UNSEEN_DRAWS = 256  # enough to cover a few unseen numbers more finely than a spectrum resolves them


class Mixture(Distribution):
    """Equally likely distributions of one shape and support: a prior, averaged over its unknown sites."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, parts: list[Distribution]) -> None:
        self.parts = parts
        super().__init__(parts[0].batch_shape, parts[0].event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.parts[0].support

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Mixture":
        return Mixture([part.expand(batch_shape) for part in self.parts])

    def sample(self, sample_shape: Any = ()) -> Tensor:
        count = torch.Size(sample_shape).numel()
        chosen, repeats = torch.randint(len(self.parts), (count,), device="cpu").unique(return_counts=True)
        draws = torch.cat([self.parts[k].sample((n,)) for k, n in zip(chosen, repeats.tolist(), strict=True)])
        return draws[torch.randperm(count, device=draws.device)].reshape(*sample_shape, *draws.shape[1:])

    def log_prob(self, value: Tensor) -> Tensor:
        total = self.parts[0].log_prob(value)
        for part in self.parts[1:]:
            total = torch.logaddexp(total, part.log_prob(value))
        return total - total.new_tensor(len(self.parts)).log()


@analytic_moments.register(Mixture)
def _of_mixture(mixture: Mixture) -> Moments | None:
    moments = [own for own in map(analytic_moments, mixture.parts) if own is not None]
    if len(moments) < len(mixture.parts):
        return None
    means, covariances = map(torch.stack, zip(*moments, strict=True))
    offsets = means - means.mean(0)
    return means.mean(0), (covariances + offsets[..., None] * offsets[..., None, :]).mean(0)


@torch.no_grad()
def prior_of_new_rows(
    name: str, prior: Distribution | Callable[[], Distribution], like: Tensor, seen: Mapping[str, Tensor]
) -> Distribution:
    """Return the prior of rows shaped ``like`` (n x width), for the argument of this name.

    A callable's sites take their values from ``seen``. It is averaged over the prior of any other site.
    """
    if isinstance(prior, Distribution) or not callable(prior):
        return map_tensors(as_row_prior(name, prior, like), Tensor.detach)
    program = poutine.condition(lambda: map_tensors(as_row_prior(name, prior(), like), Tensor.detach), seen)
    trace = poutine.trace(program).get_trace()
    if not latent_sites(trace):
        return trace.nodes["_RETURN"]["value"]
    return Mixture([program() for _ in range(UNSEEN_DRAWS)])
