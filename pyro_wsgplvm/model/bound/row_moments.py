"""From the rows' variational distributions to the moments and sums that the bound needs.

A site's entry in ``sites`` is its q with the known entries pinned, or its value if that is observed.
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Normal

from pyro_wsgplvm.gp.observations import Observations
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.gp.statistics import RowMoments, Statistics, summarise
from pyro_wsgplvm.model.moments import Moments, sample_moments
from pyro_wsgplvm.model.priors.supports import entrywise
from pyro_wsgplvm.model.variational.pinned import Pinned
from pyro_wsgplvm.model.wsgplvm import WSGPLVM

ANALYTIC = "analytic"
MONTE_CARLO = "monte carlo"


def row_moments(
    model: WSGPLVM, sites: Mapping[str, Pinned | Tensor], num_draws: int, dtype: torch.dtype | None = None
) -> tuple[RowMoments, str]:
    """Return the moments of the weights and of all the latent kernel's inputs, and how they were found.

    ``dtype`` is that of the weights' moments, by default the model's.
    """
    mean, covariance, method = _weight_moments(sites["r"], num_draws)
    mean = mean if dtype is None else mean.to(dtype)
    second = mean[:, :, None] * mean[:, None]
    if covariance is not None:
        second = second + covariance
    inputs = [_latent_moments(site, sites[site]) for site in ("h", "conditions") if site in sites]
    if model.interactions or not inputs:
        standardised = model.interaction_inputs(mean)
        variance = torch.zeros_like(standardised)
        if covariance is not None:
            spread = mean.new_tensor(model.interaction_spread)
            variance = covariance.diagonal(dim1=1, dim2=2)[:, : len(spread)] / spread.square()
        inputs.append((standardised, variance))
    if len(inputs) == 1:
        return RowMoments(mean, second, *inputs[0]), method
    return RowMoments(mean, second, *(torch.cat(parts, 1) for parts in zip(*inputs, strict=True))), method


def _weight_moments(q: Pinned | Tensor, num_draws: int) -> tuple[Tensor, Tensor | None, str]:
    """Return the mean, the covariance (None if all weights are known), and how they were found."""
    if isinstance(q, Tensor):
        return q, None, ANALYTIC
    if q.all_known:
        return q.given, None, ANALYTIC
    moments = q.moments()
    if moments is not None:
        return *moments, ANALYTIC
    if not q.has_rsample:
        raise ValueError(
            f"q(r) is a {type(q.base).__name__}, which has neither known moments nor reparameterised draws. "
            "Give its moments with register_moments, or use collapsed=False with Trace_ELBO."
        )
    mean, covariance = sample_moments(q.rsample((num_draws,)))
    return torch.where(q.known, q.given, mean), covariance, MONTE_CARLO


def _latent_moments(site: str, q: Pinned | Tensor) -> Moments:
    """Return the means and variances."""
    if isinstance(q, Tensor):
        return q, torch.zeros_like(q)
    normal = entrywise(q.base)
    if not isinstance(normal, Normal):
        raise ValueError(
            f"CollapsedELBO needs q({site}) to be Normal(...).to_event(1), "
            f"not {type(normal or q.base).__name__}. "
            "For another family, use a guide that samples u, with Trace_ELBO."
        )
    if not q.any_known:
        return normal.loc, normal.scale.square()
    return torch.where(q.known, q.given, normal.loc), normal.scale.square() * ~q.known


def needs_weight_draws(model: WSGPLVM, weights: Pinned | Tensor) -> bool:
    """Whether uncertain weights both multiply the signals and change them, so that moments do not suffice."""
    return model.interactions and isinstance(weights, Pinned) and not weights.all_known


def row_statistics(
    model: WSGPLVM,
    process: Process,
    weights: Pinned | Tensor,
    moments: RowMoments,
    spectra: Observations,
    num_draws: int,
) -> Statistics:
    """Add up the rows. Where moments do not suffice, a row becomes ``num_draws`` rows of exact weights."""
    if not needs_weight_draws(model, weights):
        return summarise(process, moments, spectra)
    assert isinstance(weights, Pinned)
    certain = weights.known.all(1)
    draws = weights.rsample((num_draws,))[:, ~certain].flatten(0, 1)
    r = torch.cat([weights.given[certain], draws]).to(moments.weight_mean)
    source = torch.cat([certain.nonzero()[:, 0], (~certain).nonzero()[:, 0].repeat(num_draws)])
    masses = r.new_full((len(source), 1), 1 / num_draws).masked_fill(certain[source, None], 1)

    standardised = model.interaction_inputs(r)
    others = slice(moments.latent_mean.shape[1] - standardised.shape[1])
    repeated = RowMoments(
        weight_mean=masses * r,
        weight_second=masses[:, :, None] * (r[:, :, None] * r[:, None]),
        latent_mean=torch.cat([moments.latent_mean[source, others], standardised], 1),
        latent_variance=torch.cat([moments.latent_variance[source, others], 0 * standardised.detach()], 1),
    )
    observed = None if spectra.observed is None else spectra.observed[source]
    return summarise(process, repeated, replace(spectra, values=spectra.values[source], observed=observed))
