"""Rows whose entries are partly known. ``given`` is n x C throughout, NaN where unknown.

One site holds all rows, so that classes can be enumerated and rows subsampled in a single plate.
Known entries keep their values under any inference, and their prior density still counts.
"""

import math
from functools import cached_property
from typing import Any

import torch
from pyro.distributions import ExpandedDistribution, TorchDistribution
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints, transform_to

from pyro_wsgplvm.model.priors.supports import entry_support, interior, kind_of

LEAST_REMAINDER = 1e-12  # keeps the logarithm finite in rows that are wholly known
RULED_OUT = -1e4  # as a logit this is probability 0, without the NaN gradients of -inf


def positive(values: Tensor) -> Tensor:
    """Raise zeros to the least number of their dtype, so that they can divide or have a logarithm."""
    return values.clamp_min(torch.finfo(values.dtype).tiny)


def remainder(given: Tensor) -> Tensor:
    """Return what the unknown fractions of each row add up to: n x 1."""
    return (1 - given.nansum(-1, True)).clamp_min(LEAST_REMAINDER)


def fill(value: Tensor, given: Tensor, *, simplex: bool) -> Tensor:
    """Put the known entries into ``value``. On the simplex, the others share the remainder."""
    unknown = given.isnan()
    if simplex:
        value = value * unknown
        total = value.sum(-1, True) + ~unknown.any(-1, True)
        value = value * (remainder(given) / positive(total))
    return torch.where(unknown, value, given)


class RowDistribution(TorchDistribution):
    """A distribution over n rows, built on ``base``, whose draws hold the known entries.

    ``given`` has those entries (n x C for the weights), and NaN where an entry is unknown.
    """

    arg_constraints: dict[str, Any] = {}
    base: Any

    def __init__(self, base: Distribution, given: Tensor) -> None:
        self.base = base
        self.given = given
        self.kind = kind_of(base)
        self.has_rsample = base.has_rsample
        super().__init__(given.shape[:1], given.shape[1:], validate_args=False)

    @cached_property
    def known(self) -> Tensor:
        """Whether each entry is known: n x C."""
        return ~self.given.isnan()

    @cached_property
    def _num_known(self) -> int:
        return int(self.known.count_nonzero())

    @property
    def all_known(self) -> bool:
        """Whether every entry of every row is known."""
        return self._num_known == self.given.numel()

    @property
    def any_known(self) -> bool:
        """Whether any entry is known."""
        return self._num_known > 0

    @property
    def support(self) -> Any:
        return self.base.support

    def expand(self, batch_shape: Any, _instance: Any = None) -> Distribution:
        return self if tuple(batch_shape) == self.batch_shape else _RepeatedRows(self, batch_shape)

    def _draw(self, sample_shape: Any) -> Tensor:
        base = self.base if self.base.batch_shape == self.batch_shape else self.base.expand(self.batch_shape)
        return base.rsample(sample_shape) if base.has_rsample else base.sample(sample_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        if self.all_known:
            return self.given.expand(self.shape(sample_shape)).clone()
        draw = self._draw(torch.Size(sample_shape))
        return fill(draw, self.given, simplex=self.kind == "simplex") if self.any_known else draw

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self.rsample(sample_shape)


class _RepeatedRows(ExpandedDistribution):
    """Rows inside outer plates, such as that of vectorised particles."""

    def enumerate_support(self, expand: bool = True) -> Tensor:
        # Pyro's own assumes scalar values.
        classes = self.base_dist.enumerate_support(expand=False)
        classes = classes.reshape(len(classes), *(1,) * len(self.batch_shape), -1)
        return classes.expand(-1, *self.shape()) if expand else classes


class RowPrior(RowDistribution):
    """The prior of a site with a value for each row, such as the weights, some of which may be known.

    Known and unknown rows share one site: the paper's R and R* are both ``r``.

    Args:
        base: The prior of one row. It may be shared, or cover all N rows.
        given: The known entries of the n rows in use (n x C for the weights), NaN where unknown.
        index: The positions of those rows. None is all.
        all_given: ``given`` for all N rows.
        minibatch: Whether the index changes between calls.
    """

    def __init__(
        self,
        base: Distribution,
        given: Tensor,
        index: Tensor | None = None,
        *,
        all_given: Tensor | None = None,
        minibatch: bool = False,
    ) -> None:
        self.index = index if math.prod(base.batch_shape) > 1 else None
        self.all_given = given if all_given is None else all_given
        self.minibatch = minibatch
        self.overruled = False  # by poutine.do or poutine.condition
        super().__init__(base, given)
        self.has_enumerate_support = self.kind == "one_hot" and base.has_enumerate_support

    @property
    def support(self) -> constraints.Constraint:
        entries = entry_support(self.base)
        if self.kind in ("one_hot", "boolean") or self.all_given.isnan().all():
            return entries if entries.event_dim else constraints.independent(entries, 1)
        return _KnownSupport(entries, self.given, self.minibatch)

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
        classes = torch.diag(self.given.new_ones(self.given.shape[1]))[:, None]
        return classes.expand(-1, *self.given.shape) if expand else classes

    def class_log_probs(self) -> Tensor:
        """Return each class's log probability under a one-hot prior: n x C."""
        return self.base_log_prob(self.enumerate_support()).T.clamp_min(RULED_OUT)

    def with_known_entries(self, value: Tensor) -> Tensor:
        """Put the known entries into the site's value, whatever a guide drew, unless the user fixed it."""
        return torch.where(value.isnan() if self.overruled else self.known, self.given, value)

    def scorable(self, value: Tensor, known: Tensor) -> Tensor:
        """Return ``value``, with its known entries where the prior's density is finite."""
        unit = positive(self.all_given.nan_to_num().amax()) if self.kind == "positive" else 1.0
        return interior(self.base, self.kind, value, known, unit)

    def base_log_prob(self, value: Tensor, known: Tensor | None = None) -> Tensor:
        """Return the plain prior's density. Entries marked ``known`` may lie on its support's edge."""
        if self.index is None:
            return self.base.log_prob(value if known is None else self.scorable(value, known))
        # Distributions cannot be indexed in general, so score all N rows and keep ours.
        with torch.random.fork_rng(devices=[]):
            filler = self.base.sample()
        everyone = filler.expand(*value.shape[:-2], -1, -1).index_copy(-2, self.index, value)
        if known is not None:
            everyone = self.scorable(everyone, known.new_ones(filler.shape).index_copy(0, self.index, known))
        return self.base.log_prob(everyone)[..., self.index]

    def log_prob(self, value: Tensor) -> Tensor:
        value, _ = torch.broadcast_tensors(value.to(self.given.dtype), self.given)
        if self.kind == "one_hot" and not self.overruled:
            ruled_out = ((value == 1) & (self.given == 0)).any(-1)
            return self.base_log_prob(value).clamp_min(RULED_OUT) + RULED_OUT * ruled_out
        return self.base_log_prob(self.with_known_entries(value), self.known)


class HonourFixedValues(Messenger):
    """Lets ``poutine.do`` and ``poutine.condition`` overrule the known entries of a ``RowPrior``."""

    def _pyro_post_sample(self, msg: Any) -> None:
        prior = msg["fn"].base_dist if isinstance(msg["fn"], _RepeatedRows) else msg["fn"]
        if isinstance(prior, RowPrior):
            prior.overruled = msg["is_observed"]


class _KnownSupport(constraints.Constraint):
    """Rows that have the known entries, and whose other entries meet the constraint ``entries``."""

    event_dim = 1

    def __init__(self, entries: Any, given: Tensor, minibatch: bool) -> None:
        self.entries = entries
        self.given = given
        self.minibatch = minibatch

    def check(self, value: Tensor) -> Tensor:
        return ((value == self.given) | (self.given.isnan() & value.isfinite())).all(-1)


@biject_to.register(_KnownSupport)
@transform_to.register(_KnownSupport)
class _KnownTransform(Transform):
    """How autoguides and NUTS reach the support. Coordinates with no role get a standard normal density."""

    bijective = True
    domain = constraints.real_vector

    def __init__(self, support: _KnownSupport, cache_size: int = 0) -> None:
        if support.minibatch:
            raise ValueError(
                "An autoguide would pin every minibatch to the known entries of the first. "
                "Use WSGPLVMGuide(model, collapsed=False), or leave out subsample_size."
            )
        super().__init__(cache_size)
        self.support = support
        self.codomain = support
        self.given = support.given
        self.unknown = support.given.isnan()
        self.entries = None if support.entries.event_dim else biject_to(support.entries)
        # On the simplex the coordinates are log ratios to each row's first unknown entry.
        self.reference = self.unknown & (self.unknown.cumsum(-1) == 1) & (self.entries is None)
        self.active = self.unknown & ~self.reference

    def with_cache(self, cache_size: int = 1) -> Transform:
        return _KnownTransform(self.support, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        if self.entries is not None:
            return fill(self.entries(x), self.given, simplex=False)
        return fill((x * self.active).softmax(-1), self.given, simplex=True)

    def _inverse(self, y: Tensor) -> Tensor:
        if self.entries is not None:
            return torch.where(self.active, self.entries.inv(y), 0.0)
        log_y = positive(y).log()
        return (log_y - (log_y * self.reference).sum(-1, True)) * self.active

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        idle = (-0.5 * (x.square() + math.log(2 * math.pi)) * ~self.active).sum(-1)
        if self.entries is not None:
            return idle + (self.entries.log_abs_det_jacobian(x, self.entries(x)) * self.active).sum(-1)
        log_y = positive(y).log() * self.unknown - remainder(self.given).log() * self.reference
        return idle + log_y.sum(-1)
