"""A variational distribution over rows, with the known entries pinned to their values."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, Independent, OneHotCategorical

from pyro_wsgplvm.model.moments import analytic_moments
from pyro_wsgplvm.model.priors.known import RULED_OUT, RowDistribution, fill, positive, remainder
from pyro_wsgplvm.model.priors.supports import entrywise


class Pinned(RowDistribution):
    """A variational distribution ``base`` over n rows, whose known entries are fixed at ``given``.

    This class serves any family, provided that each row is wholly known or wholly unknown.
    """

    def log_prob(self, value: Tensor) -> Tensor:
        value = torch.where(self.known, self._inside(), value)
        return self.base.log_prob(value) * ~self.known.all(-1)

    def _inside(self) -> Tensor:
        """Return some point of the support, where a pinned entry's density is finite before it is dropped."""
        if not self.any_known:
            return self.given
        with torch.random.fork_rng(devices=[]):
            return self.base.sample()

    def moments(self) -> tuple[Tensor, Tensor] | None:
        """Return the mean (n x C) and covariance (n x C x C), if they are analytic."""
        moments = analytic_moments(self.base)
        if moments is None:
            return None
        mean, covariance = moments
        free = ~self.known
        return torch.where(free, mean, self.given), covariance * (free[:, :, None] & free[:, None])

    def entropy(self) -> Tensor:
        return self.base.entropy() * ~self.known.all(-1)


class PinnedEntries(Pinned):
    """Independent entries, any of which may be known."""

    base: Independent

    def log_prob(self, value: Tensor) -> Tensor:
        value = torch.where(self.known, self._inside(), value)
        return (self.base.base_dist.log_prob(value) * ~self.known).sum(-1)

    def entropy(self) -> Tensor:
        return (self.base.base_dist.entropy() * ~self.known).sum(-1)


class PinnedDirichlet(Pinned):
    """The unknown fractions are the remainder times a Dirichlet over those components alone."""

    base: Dirichlet

    @cached_property
    def free(self) -> Tensor:
        """Whether each entry is unknown: n x C."""
        return ~self.known

    @cached_property
    def open(self) -> Tensor:
        """Whether each row has an unknown entry: n."""
        return self.free.any(-1)

    @cached_property
    def rest(self) -> Tensor:
        """What the unknown entries add up to: n x 1."""
        return remainder(self.given)

    @cached_property
    def alpha(self) -> Tensor:
        """The concentrations, with a harmless 1 for each known entry: n x C."""
        return torch.where(self.free, self.base.concentration, 1.0)

    @cached_property
    def total(self) -> Tensor:
        """The total concentration of the unknown entries, or 1 if there are none: n x 1."""
        return torch.where(self.open[:, None], (self.alpha * self.free).sum(-1, True), 1.0)

    def _log_density(self, log_fractions: Tensor) -> Tensor:
        volume = (self.free.sum(-1) - 1) * self.rest[:, 0].log()
        terms = ((self.alpha - 1) * log_fractions - self.alpha.lgamma()).sum(-1)
        return (terms + self.total[:, 0].lgamma() - volume) * self.open

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_density(positive(torch.where(self.free, value / self.rest, 1.0)).log())

    def expected_log_fractions(self) -> Tensor:
        """Return E log(r / remainder) for the unknown entries."""
        return self.alpha.digamma() - self.total.digamma()

    def entropy(self) -> Tensor:
        return -self._log_density(self.expected_log_fractions())

    def moments(self) -> tuple[Tensor, Tensor]:
        fraction = self.alpha * self.free / self.total
        spread = torch.diag_embed(fraction) - fraction[:, :, None] * fraction[:, None]
        mean = torch.where(self.free, self.rest * fraction, self.given)
        return mean, spread * (self.rest.square() / (self.total + 1))[:, :, None]


class PinnedClasses(Pinned):
    """One class for each row, among those that the known entries leave."""

    has_enumerate_support = True

    def __init__(self, base: OneHotCategorical, given: Tensor) -> None:
        logits = base.logits.clamp_min(RULED_OUT / 2).masked_fill(given == 0, RULED_OUT)
        super().__init__(OneHotCategorical(logits=logits, validate_args=False), given)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base.log_prob(value)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        return self.base.enumerate_support(expand)

    def _draw(self, sample_shape: Any) -> Tensor:
        return fill(self.base.sample(sample_shape), self.given, simplex=False)


def pin(base: Distribution, given: Tensor) -> Pinned:
    """Pin the known entries of a distribution with batch shape (n,) and event shape (C,)."""
    if isinstance(base, Pinned):
        return base
    if base.event_shape != given.shape[1:] or base.batch_shape not in ((), given.shape[:1]):
        raise ValueError(
            f"The guide's distribution has batch shape {tuple(base.batch_shape)} and event shape "
            f"{tuple(base.event_shape)}. It needs ({len(given)},) and ({given.shape[1]},): one for every "
            "row, known rows too. Use .to_event(1) for independent entries."
        )
    base = base if base.batch_shape else base.expand(given.shape[:1])
    if isinstance(base, Dirichlet):
        return PinnedDirichlet(base, given)
    if isinstance(base, OneHotCategorical):
        return PinnedClasses(base, given)
    if entrywise(base) is not None:
        return PinnedEntries(base, given)
    if has_partly_known_rows(given):
        raise ValueError(
            f"A {type(base).__name__} guide cannot hold rows with only some weights known. "
            "Use a Dirichlet, or independent entries."
        )
    return Pinned(base, given)


def has_partly_known_rows(given: Tensor) -> bool:
    """Whether some row of an n x C table has both known entries and NaNs."""
    return bool((given.isnan().any(-1) != given.isnan().all(-1)).any())
