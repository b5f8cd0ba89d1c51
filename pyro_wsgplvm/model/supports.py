"""Read a user's distribution: its support, its shape as a prior over a row, and its tensors."""

import copy
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Transform, constraints

Kind = Literal["simplex", "one_hot", "boolean", "real", "positive", "interval"]
KNOWN_ZERO = 1e-6  # a density may be infinite at 0, so a known zero is scored here


def entry_support(distribution: Distribution) -> Any:
    """The support, without the wrappers that ``to_event`` and mixtures add."""
    support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def kind_of(distribution: Distribution) -> Kind:
    support = entry_support(distribution)
    plain: tuple[Kind, ...] = ("simplex", "one_hot", "boolean", "real")
    for kind in plain:
        if isinstance(support, type(getattr(constraints, kind))):
            return kind
    if support.is_discrete or support.event_dim:
        raise ValueError(
            f"{type(distribution).__name__} has the support {support}, for which there is no guide. Use a "
            "continuous distribution, OneHotCategorical for classes, or Bernoulli for presence."
        )
    from_zero = (
        hasattr(support, "lower_bound") and not torch.as_tensor(support.lower_bound, device="cpu").any()
    )
    return "positive" if from_zero and not hasattr(support, "upper_bound") else "interval"


def entrywise(distribution: Distribution) -> Distribution | None:
    """The distribution of the single entries, if a row's entries are independent."""
    if isinstance(distribution, Independent) and not distribution.base_dist.event_shape:
        return distribution.base_dist
    return None


def map_tensors(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a distribution with every tensor inside it changed."""
    if isinstance(value, Tensor):
        return change(value)
    if type(value) in (list, tuple):
        return type(value)(map_tensors(part, change) for part in value)
    if isinstance(value, Distribution | Transform):
        value = copy.copy(value)
        vars(value).update({name: map_tensors(part, change) for name, part in vars(value).items()})
    return value


def cast(distribution: Distribution, like: Tensor) -> Distribution:
    """Users write priors in float32, where a Dirichlet's KL term can be off by whole nats."""
    return map_tensors(distribution, lambda x: x.to(like) if x.is_floating_point() else x.to(like.device))


def as_row_prior(name: str, prior: Any, like: Tensor) -> Distribution:
    """A distribution over one row of ``like`` (N x C), with batch shape () or (N,)."""
    if not isinstance(prior, Distribution):
        raise TypeError(
            f"{name} must be a distribution, or a callable that returns one, not {type(prior).__name__}."
        )
    rows, width = like.shape
    shape = tuple(prior.batch_shape + prior.event_shape)
    row_prior = cast(prior, like)
    if not prior.event_shape and shape[-1:] in ((), (1,), (width,)):
        row_prior = Independent(row_prior.expand((*shape[:-1], width)), 1, validate_args=False)
    if row_prior.event_shape != (width,) or row_prior.batch_shape not in ((), (1,), (rows,)):
        raise ValueError(
            f"{name} has shape {shape}. It must be ({width},) if all rows share it, or ({rows}, {width}) "
            "with the rows as a batch dimension."
        )
    return row_prior


def interior(prior: Distribution, kind: Kind, value: Tensor, known: Tensor) -> Tensor:
    """Move known entries just off the edge of the support, and make rounded fractions sum to one."""
    if kind in ("simplex", "positive"):
        floor = KNOWN_ZERO * (1 if kind == "simplex" else value.detach().amax().clamp_min(1e-300))
        value = torch.where(known & (value <= 0), floor, value)
        return value / value.sum(-1, True) if kind == "simplex" else value
    if kind == "interval":
        support = entry_support(prior)
        low, high = getattr(support, "lower_bound", -torch.inf), getattr(support, "upper_bound", torch.inf)
        margin = KNOWN_ZERO * torch.as_tensor(high - low, device=value.device).nan_to_num(posinf=1.0)
        return torch.where(known, value.clamp(low + margin, high - margin), value)
    return value
