"""Rows whose entries are partly known. ``given`` is n x C throughout, NaN where unknown.

One site holds all rows, so that classes can be enumerated and rows subsampled in a single plate.
Known entries keep their values under any inference, and their prior density still counts.
"""

import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints, transform_to

from pyro_wsgplvm.model.supports import entry_support, interior, kind_of

TINY = 1e-300


def remainder(given: Tensor) -> Tensor:
    """What the unknown fractions of each row add up to: n x 1."""
    return (1 - given.nansum(-1, True)).clamp_min(1e-12)


def fill(value: Tensor, given: Tensor, *, simplex: bool) -> Tensor:
    """Put the known entries into ``value``. On the simplex, the others share the remainder."""
    unknown = given.isnan()
    if simplex:
        value = value * unknown
        value = value * (remainder(given) / (value.sum(-1, True) + ~unknown.any(-1, True)).clamp_min(TINY))
    return torch.where(unknown, value, given)


class RowDistribution(TorchDistribution):
    """A distribution over n rows, built on ``base``, whose draws hold the known entries."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, base: Distribution, given: Tensor) -> None:
        self.base, self.given, self.known, self.kind = base, given, ~given.isnan(), kind_of(base)
        self.has_rsample = base.has_rsample
        super().__init__(given.shape[:1], given.shape[1:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self.base.support

    def expand(self, batch_shape: Any, _instance: Any = None) -> Distribution:
        return self if tuple(batch_shape) == self.batch_shape else super().expand(batch_shape)

    def _draw(self, sample_shape: Any) -> Tensor:
        base = self.base if self.base.batch_shape == self.batch_shape else self.base.expand(self.batch_shape)
        return base.rsample(sample_shape) if base.has_rsample else base.sample(sample_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        draw = self._draw(torch.Size(sample_shape))
        return fill(draw, self.given, simplex=self.kind == "simplex") if self.known.any() else draw

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self.rsample(sample_shape)


class RowPrior(RowDistribution):
    """The prior of the rows ``index`` (None: all). ``base`` may be shared, or cover all N rows."""

    def __init__(self, base: Distribution, given: Tensor, index: Tensor | None = None) -> None:
        self.index = index if base.batch_shape.numel() > 1 else None
        super().__init__(base, given)
        self.has_enumerate_support = self.kind == "one_hot" and base.has_enumerate_support

    @property
    def support(self) -> constraints.Constraint:
        if self.kind in ("one_hot", "boolean") or not self.known.any():
            return self.base.support
        return _KnownSupport(entry_support(self.base), self.given)

    def _draw(self, sample_shape: Any) -> Tensor:
        if self.kind == "one_hot":
            allowed = self.class_log_probs().masked_fill(self.given == 0, -math.inf)
            return torch.distributions.OneHotCategorical(logits=allowed, validate_args=False).sample(
                sample_shape
            )
        if self.index is None:
            return super()._draw(sample_shape)
        return self.base.sample(sample_shape)[..., self.index, :]

    def enumerate_support(self, expand: bool = True) -> Tensor:
        classes = torch.eye(self.given.shape[1]).to(self.given)[:, None]
        return classes.expand(-1, *self.given.shape) if expand else classes

    def class_log_probs(self) -> Tensor:
        """n x C, for a one-hot prior."""
        classes = torch.eye(self.given.shape[1], dtype=self.given.dtype, device=self.given.device)
        return self.base_log_prob(classes[:, None].expand(-1, *self.given.shape)).T

    def base_log_prob(self, value: Tensor) -> Tensor:
        if self.index is None:
            return self.base.log_prob(value)
        # Distributions cannot be indexed in general, so score all N rows and keep ours.
        everyone = self.base.sample().expand(*value.shape[:-2], -1, -1).index_copy(-2, self.index, value)
        return self.base.log_prob(everyone)[..., self.index]

    def log_prob(self, value: Tensor) -> Tensor:
        value = value.to(self.given.dtype).expand(torch.broadcast_shapes(value.shape, self.given.shape))
        if self.kind == "one_hot":
            ruled_out = ((value == 1) & (self.given == 0)).any(-1)
            return self.base_log_prob(value) - 1e4 * ruled_out
        value = torch.where(self.known, self.given, value)
        return self.base_log_prob(interior(self.base, self.kind, value, self.known))


class _KnownSupport(constraints.Constraint):
    event_dim = 1

    def __init__(self, entries: Any, given: Tensor) -> None:
        self.entries, self.given = entries, given

    def check(self, value: Tensor) -> Tensor:
        return ((value == self.given) | (self.given.isnan() & value.isfinite())).all(-1)


@biject_to.register(_KnownSupport)
@transform_to.register(_KnownSupport)
class _KnownTransform(Transform):
    """How autoguides and NUTS reach the support. Coordinates with no role get a standard normal density."""

    bijective = True
    domain = constraints.real_vector

    def __init__(self, support: _KnownSupport) -> None:
        super().__init__()
        self.codomain, self.given, self.unknown = support, support.given, support.given.isnan()
        self.entries = None if support.entries.event_dim else biject_to(support.entries)
        # On the simplex the coordinates are log ratios to each row's first unknown entry.
        self.reference = self.unknown & (self.unknown.cumsum(-1) == 1) & (self.entries is None)
        self.active = self.unknown & ~self.reference

    def _call(self, x: Tensor) -> Tensor:
        if self.entries is not None:
            return fill(self.entries(x), self.given, simplex=False)
        return fill((x * self.active).softmax(-1), self.given, simplex=True)

    def _inverse(self, y: Tensor) -> Tensor:
        if self.entries is not None:
            return torch.where(self.active, self.entries.inv(y), 0.0)
        log_y = y.clamp_min(TINY).log()
        return (log_y - (log_y * self.reference).sum(-1, True)) * self.active

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        idle = (-0.5 * (x.square() + math.log(2 * math.pi)) * ~self.active).sum(-1)
        if self.entries is not None:
            return idle + (self.entries.log_abs_det_jacobian(x, self.entries(x)) * self.active).sum(-1)
        log_y = y.clamp_min(TINY).log() * self.unknown - remainder(self.given).log() * self.reference
        return idle + log_y.sum(-1)
