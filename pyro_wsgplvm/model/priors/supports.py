"""Read a user's distribution: its support, its shape as a prior over a row, and its tensors."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from pyro.distributions import Delta
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal, Transform, constraints
from torch.distributions.transforms import _InverseTransform

Kind = Literal["simplex", "one_hot", "boolean", "real", "positive", "interval"]
KNOWN_ZERO = 1e-6  # a density may be infinite at 0, so a known zero is scored here


def entry_support(distribution: Distribution) -> Any:
    """Return the support, without the wrappers that ``to_event`` and mixtures add."""
    support: Any = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def kind_of(distribution: Distribution) -> Kind:
    """Name the kind of support, which decides the guide's family."""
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


def require_same_space(site: str, guide: Distribution, prior: Distribution) -> None:
    """Refuse a q whose density cannot be compared with the prior's."""
    ours = kind_of(guide)
    theirs = kind_of(prior)
    # Torch reports the real line for many transformed distributions, so only a normal is surely unbounded.
    unbounded = isinstance(entrywise(guide) or guide, Normal | MultivariateNormal)
    if ours != theirs and (unbounded or {ours, theirs} & {"simplex", "one_hot", "boolean"}):
        raise ValueError(
            f"The guide for {site!r} has the support {entry_support(guide)}, but its prior has "
            f"{entry_support(prior)}. Choose a family with the prior's support."
        )


def entrywise(distribution: Distribution) -> Distribution | None:
    """Return the distribution of the single entries, if a row's entries are independent."""
    if isinstance(distribution, Independent) and not distribution.base_dist.event_shape:
        return distribution.base_dist
    return None


def exact_value(prior: Distribution) -> Tensor | None:
    """Return the one value that a ``Delta`` allows, or None for any other distribution."""
    return prior.mean if isinstance(entrywise(prior) or prior, Delta) else None


def map_tensors(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """Copy a distribution, and change every tensor inside it."""
    if isinstance(value, Tensor):
        return change(value)
    if type(value) in (list, tuple):
        return type(value)(map_tensors(part, change) for part in value)
    if isinstance(value, Distribution | Transform):
        state = dict(vars(value))
        if isinstance(value, Transform) and not isinstance(value, _InverseTransform):
            state["_inv"] = None  # a cache that points back here; in an inverse it is the transform itself
        value = object.__new__(type(value))
        vars(value).update({name: map_tensors(part, change) for name, part in state.items()})
    return value


def cast(distribution: Distribution, like: Tensor) -> Distribution:
    """Copy a distribution to the dtype and device of ``like``.

    Users write priors in float32, where a Dirichlet's KL term can be off by whole nats.
    """
    return map_tensors(distribution, lambda x: x.to(like) if x.is_floating_point() else x.to(like.device))


def as_row_prior(name: str, prior: Any, like: Tensor) -> Distribution:
    """Make a user's prior one over a row of ``like`` (N x C), with batch shape () or (N,)."""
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
            "with the rows as a batch dimension. A prior with sample sites of its own needs parallel=False "
            "in Predictive, and vectorize_particles=False in an ELBO."
        )
    return row_prior


def interior(prior: Distribution, kind: Kind, value: Tensor, known: Tensor, unit: Any = 1.0) -> Tensor:
    """Move known entries just off the edge of the support, and make rounded fractions sum to one.

    ``unit`` is the size of positive amounts. It must be constant, or the loss would drift from its gradient.
    """
    if kind in ("simplex", "positive"):
        floor = KNOWN_ZERO * (1.0 if kind == "simplex" else unit)
        value = torch.where(known & (value <= 0), floor, value)
        return value / value.sum(-1, True) if kind == "simplex" else value
    if kind == "interval":
        support = entry_support(prior)
        low = getattr(support, "lower_bound", -torch.inf)
        high = getattr(support, "upper_bound", torch.inf)
        width = torch.as_tensor(high - low, dtype=value.dtype, device=value.device)
        margin = KNOWN_ZERO * width.nan_to_num(posinf=1.0)
        return torch.where(known, value.clamp(low + margin, high - margin), value)
    return value
