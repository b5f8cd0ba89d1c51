"""The noise and the kernels' parameters: each is learned, fixed, or sampled from a prior."""

from collections.abc import Mapping
from typing import Any

import pyro
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor, nn
from torch.distributions import Distribution, constraints, transform_to

from pyro_wsgplvm.model.handlers.effects import isolated
from pyro_wsgplvm.model.priors.supports import cast, kind_of


class Hyperparameters(nn.Module):
    """Called, it returns every value by name, in the units of the data.

    Attributes:
        unconstrained: The parameters, by name.
        supports: The constraint of each.
        limits: The least and the greatest value of some.
        priors: The priors of those that are sampled.
    """

    def __init__(self) -> None:
        super().__init__()
        self.unconstrained = nn.ParameterDict()
        self.supports: dict[str, Any] = {}
        self.limits: dict[str, tuple[float, float]] = {}
        self.priors: dict[str, Any] = {}

    def add(
        self, name: str, value: Tensor, support: Any = constraints.positive, *, learn: bool = True
    ) -> None:
        """Add a parameter with this starting value."""
        self.supports[name] = support
        self.unconstrained[name] = nn.Parameter(transform_to(support).inv(value).clone(), requires_grad=learn)

    def set_prior(self, name: str, prior: Any) -> None:
        """Sample a parameter from a distribution, or from the one that a callable returns."""
        if name not in self.supports:
            raise ValueError(f"kernel_priors names {name!r}, but the parameters are {sorted(self.supports)}.")
        self.priors[name] = prior
        self.unconstrained[name].requires_grad_(False)  # it stays as the guide's starting value

    def point(self, name: str) -> Tensor:
        """Return a parameter's own value, which for one with a prior is only the guide's start."""
        support = self.supports[name]
        parameter = self.unconstrained[name]
        # The usual case spares the general transform's further steps of autograd.
        is_positive = type(support) is type(constraints.positive) and _is_zero(support.lower_bound)
        value = parameter.exp() if is_positive else transform_to(support)(parameter)
        return value.clamp(*self.limits[name]) if name in self.limits else value

    @torch.no_grad()
    def set(self, name: str, value: Any) -> None:
        """Give a parameter this value, in the units of the data."""
        parameter = self.unconstrained[name]
        value = torch.as_tensor(value, dtype=parameter.dtype, device=parameter.device)
        parameter.copy_(transform_to(self.supports[name]).inv(value))

    def forward(self) -> dict[str, Tensor]:
        sampled = [name for name in self.supports if name in self.priors]
        return self.values({name: pyro.sample(name, Sampleable(self.prior(name))) for name in sampled})

    def values(self, draws: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return every value by name. Those that have priors are taken from ``draws``."""
        return {
            name: self._as_parameter(name, draws[name]) if name in self.priors else self.point(name)
            for name in self.supports
        }

    def prior(self, name: str) -> Distribution:
        """Return the prior of the whole parameter. This runs any sample statements in a user's callable."""
        like = self.unconstrained[name]
        prior = self.priors[name]
        prior = prior() if callable(prior) and not isinstance(prior, Distribution) else prior
        if not isinstance(prior, Distribution):
            raise TypeError(
                f"The prior for {name} must be a distribution, or a callable that returns one, "
                f"not {type(prior).__name__}."
            )
        shape = prior.batch_shape + prior.event_shape
        batch_dims = like.dim() - len(prior.event_shape)
        fits = all(size in (1, own) for size, own in zip(shape[::-1], like.shape[::-1], strict=False))
        if len(shape) > like.dim() or not fits or prior.event_shape != like.shape[batch_dims:]:
            raise ValueError(
                f"The prior for {name} has shape {tuple(shape)}. It must be () or {tuple(like.shape)}."
            )
        return torch.distributions.Independent(cast(prior, like).expand(like.shape[:batch_dims]), batch_dims)

    def check_priors(self) -> None:
        """Refuse a prior that lets a positive parameter go negative."""
        for name in self.priors:
            with isolated():
                prior = self.prior(name)
            if hasattr(self.supports[name], "lower_bound") and kind_of(prior) == "real":
                raise ValueError(
                    f"The prior for {name} allows negative values. Use one such as LogNormal or Gamma."
                )

    def _as_parameter(self, name: str, draw: Tensor) -> Tensor:
        """Give a draw the parameter's shape and dtype."""
        like = self.unconstrained[name]
        if draw.numel() != like.numel():
            raise ValueError(
                f"{name} cannot be sampled in parallel. Use parallel=False or vectorize_particles=False."
            )
        return draw.reshape(like.shape).to(like)


def _is_zero(bound: Any) -> bool:
    return isinstance(bound, float) and bound == 0


class Sampleable(TorchDistribution):
    """Lets ``pyro.sample`` take a plain torch distribution."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, base: Distribution) -> None:
        self.base = base
        self.has_rsample = base.has_rsample
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.base.support

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.base.rsample(sample_shape) if self.has_rsample else self.base.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base.log_prob(value)
