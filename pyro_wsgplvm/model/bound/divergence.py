"""E_q[log q - log p] for each row: the KL term, less the log prior of the known entries."""

import itertools
import math

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions.kl import _KL_REGISTRY

from pyro_wsgplvm.model.moments import analytic_moments
from pyro_wsgplvm.model.priors.default_priors import FlatDirichlet, StandardNormal
from pyro_wsgplvm.model.priors.known import RULED_OUT, RowPrior
from pyro_wsgplvm.model.priors.supports import KNOWN_ZERO, entrywise
from pyro_wsgplvm.model.variational.pinned import Pinned, PinnedClasses, PinnedDirichlet

MAX_ENUMERATED_COMPONENTS = 10  # whose 1,024 patterns of presence are still quick to add up


@dist.register_kl(Pinned, RowPrior)
def analytic_divergence(q: Pinned, p: RowPrior) -> Tensor:
    """Return one value for each row. Raises NotImplementedError, as torch does, without a closed form."""
    if q.all_known:
        if isinstance(p.base, FlatDirichlet):
            return q.given.new_full(q.batch_shape, -math.lgamma(q.event_shape[0]))
        return -(p.log_prob(q.given) if p.kind == "one_hot" else p.base_log_prob(q.given, q.known))
    entries = entrywise(q.base)
    if isinstance(p.base, StandardNormal) and isinstance(entries, dist.Normal) and not q.any_known:
        squares = torch.addcmul(entries.scale.square(), entries.loc, entries.loc)
        return (0.5 * (squares - 1) - entries.scale.log()).sum(-1)
    if isinstance(q, PinnedClasses):
        log_ratio = q.base.logits - p.class_log_probs()
        return (q.base.probs * log_ratio.masked_fill(q.base.probs == 0, 0)).sum(-1)
    if isinstance(q, PinnedDirichlet) and type(p.base).log_prob is dist.Dirichlet.log_prob:
        return _between_dirichlets(q, p)
    if q.kind == "boolean" and entries is not None and entrywise(p.base) is not None:
        return _between_presences(q, p)
    if p.index is None and _has_known_density(p.base):
        for closed_form in (_registered, _to_normal):
            try:
                return closed_form(q, p)
            except NotImplementedError:
                continue
    if q.kind == "boolean" and q.given.shape[1] <= MAX_ENUMERATED_COMPONENTS:
        return _by_enumeration(q, p)
    raise NotImplementedError


def _has_known_density(prior: dist.Distribution) -> bool:
    """False for a user's subclass that changes ``log_prob``: its parent's closed forms would be wrong."""
    author = next(cls for cls in type(entrywise(prior) or prior).__mro__ if "log_prob" in vars(cls))
    stock = author.__module__.partition(".")[0] in ("torch", "pyro")
    return stock or any(issubclass(second, author) for _, second in _KL_REGISTRY)


def _between_presences(q: Pinned, p: RowPrior) -> Tensor:
    """Torch's own formula is infinite for a component that the prior says is always there, or never."""
    mean = torch.where(q.known, q.given, q.base.mean)
    absent = p.base.base_dist.log_prob(mean.new_zeros(())).clamp_min(RULED_OUT)
    present = p.base.base_dist.log_prob(mean.new_ones(())).clamp_min(RULED_OUT)
    if p.index is not None:
        absent = absent[p.index]
        present = present[p.index]
    return -q.entropy() - (mean * present + (1 - mean) * absent).sum(-1)


def _between_dirichlets(q: PinnedDirichlet, p: RowPrior) -> Tensor:
    """The prior's log density is linear in log r, whose expectation is known for any known entries."""
    alpha = p.base.concentration if p.index is None else p.base.concentration[p.index]
    scored = torch.where(q.given > 0, q.given, KNOWN_ZERO)
    total = (scored * q.known).sum(-1, True) + q.rest * q.open[:, None]  # rounded fractions miss 1
    expected_log = torch.where(q.known, scored.log(), q.rest.log() + q.expected_log_fractions()) - total.log()
    return -q.entropy() - ((alpha - 1) * expected_log - alpha.lgamma()).sum(-1) - alpha.sum(-1).lgamma()


def _registered(q: Pinned, p: RowPrior) -> Tensor:
    """Torch's own table, entry by entry where both distributions allow it."""
    ours = entrywise(q.base)
    theirs = entrywise(p.base)
    known = q.known
    if ours is None or theirs is None:
        ours = q.base
        theirs = p.base
        known = q.known.all(-1)
        if (q.known.any(-1) != known).any():
            raise NotImplementedError
    divergence = dist.kl_divergence(ours, theirs)
    if known.any():
        value = torch.where(q.known, q.given, q.base.mean.round() if q.kind == "boolean" else q.base.mean)
        divergence = torch.where(known, -theirs.log_prob(p.scorable(value, q.known)), divergence)
    return divergence.reshape(len(known), -1).sum(-1)


def _to_normal(q: Pinned, p: RowPrior) -> Tensor:
    """A normal's log density is quadratic, so q's moments give its expectation."""
    if not isinstance(entrywise(p.base) or p.base, dist.Normal | dist.MultivariateNormal):
        raise NotImplementedError
    ours = q.moments()
    theirs = analytic_moments(p.base)
    if ours is None or theirs is None:
        raise NotImplementedError
    mean, covariance = ours
    _, prior_covariance = theirs
    trace = (torch.linalg.inv(prior_covariance) * covariance).sum((-2, -1))
    return 0.5 * trace - p.log_prob(mean) - q.entropy()


def presence_patterns(like: Tensor) -> Tensor:
    """Return every row of zeros and ones: 2^C x C."""
    return like.new_tensor(list(itertools.product((0.0, 1.0), repeat=like.shape[-1])))


def _by_enumeration(q: Pinned, p: RowPrior) -> Tensor:
    """Add up every pattern of presence that the known entries allow."""
    patterns = presence_patterns(q.given)[:, None]
    possible = ((patterns == q.given) | ~q.known).all(-1)
    log_q = q.log_prob(patterns)
    return (possible * log_q.exp() * (log_q - p.log_prob(patterns))).sum(0)
