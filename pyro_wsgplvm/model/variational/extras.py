"""A mean-field guide for the sample sites inside users' priors, and for sampled hyperparameters."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn
from torch.distributions import biject_to

from pyro_wsgplvm.model.handlers.effects import isolated
from pyro_wsgplvm.model.priors.latent_units import PRIOR_DRAWS, median_and_spread
from pyro_wsgplvm.model.wsgplvm import ROW_SITES, WSGPLVM

# q starts almost as a point, so that a single draw is a fair guide to its mean.
START_SCALE = 0.02  # in unconstrained space, or of the prior's spread there if that is below 1


@dataclass(frozen=True)
class Site:
    """One sample statement of a prior.

    Attributes:
        event_dim: In unconstrained space.
        plates: The frames of the plates around it.
        dtype: The one that the user's code expects.
        prior_spread: The prior's standard deviation in unconstrained space, for each entry.
    """

    name: str
    support: Any
    event_dim: int
    plates: tuple[Any, ...]
    dtype: torch.dtype
    prior_spread: Tensor


def latent_sites(trace: Any) -> dict[str, Any]:
    """Return a trace's sample sites by name, without the observed ones and the plates' indices."""
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site["is_observed"] and not site_is_subsample(site)
    }


class ExtraSites(nn.Module):
    """Independent normals in unconstrained space. Called, it samples the sites and returns their values.

    ``sites``, ``locs`` and ``log_scales`` are lists in the same order.
    """

    def __init__(self, model: WSGPLVM) -> None:
        super().__init__()
        self.sites: list[Site] = []
        self.locs = nn.ParameterList()
        self.log_scales = nn.ParameterList()
        hyperparameters = model.signals.hyperparameters
        with isolated(), torch.no_grad():
            with pyro.poutine.trace() as capture:
                hyperparameters()
                model.priors()
            for name, site in latent_sites(capture.trace).items():
                _require_guidable(site)
                start = hyperparameters.point(name) if name in hyperparameters.priors else None
                self._add(site, start, model.spectra)

    def _add(self, site: Any, start: Tensor | None, like: Tensor) -> None:
        """Start at ``start`` if the prior allows that value, and else at the prior's median."""
        prior = site["fn"]
        transform = biject_to(prior.support)
        loc, spread = median_and_spread(transform.inv(prior.sample((PRIOR_DRAWS,))))
        if start is not None and prior.support.check(start).all():
            loc = transform.inv(start)
        # Draws at the very edge of the support have no finite image.
        spread = torch.where(spread.isfinite() & (spread > 0), spread, 1.0).to(like)
        self.sites.append(
            Site(
                name=site["name"],
                support=prior.support,
                event_dim=prior.event_dim + loc.dim() - site["value"].dim(),
                plates=site["cond_indep_stack"],
                dtype=site["value"].dtype,
                prior_spread=spread,
            )
        )
        self.locs.append(nn.Parameter(loc.to(like).clone()))
        self.log_scales.append(nn.Parameter((START_SCALE * spread.clamp_max(1)).log()))

    def distributions(self) -> dict[str, Any]:
        """Return q of each site, by name."""
        result = {}
        for site, loc, log_scale in zip(self.sites, self.locs, self.log_scales, strict=True):
            normal = dist.Normal(loc.to(site.dtype), log_scale.exp().to(site.dtype)).to_event(site.event_dim)
            transform = biject_to(site.support).with_cache()
            result[site.name] = dist.TransformedDistribution(normal, transform, validate_args=False)
        return result

    def medians(self) -> dict[str, Tensor]:
        """Return the image of each normal's centre, by name."""
        pairs = zip(self.sites, self.locs, strict=True)
        return {site.name: biject_to(site.support)(loc.to(site.dtype)) for site, loc in pairs}

    def forward(self) -> dict[str, Tensor]:
        values = {}
        plates = {}  # Pyro allows a plate to be made only once in a run
        for site, q in zip(self.sites, self.distributions().values(), strict=True):
            with ExitStack() as stack:
                for frame in site.plates:
                    if not frame.vectorized:
                        continue
                    if frame.name not in plates:
                        device = str(self.locs[0].device)
                        plates[frame.name] = pyro.plate(frame.name, frame.size, dim=frame.dim, device=device)
                    stack.enter_context(plates[frame.name])
                values[site.name] = pyro.sample(site.name, q)
        return values


def _require_guidable(site: Any) -> None:
    name = site["name"]
    if name in (*ROW_SITES, "u", "y"):
        raise ValueError(f"A prior samples a site named {name!r}, which the model uses itself. Rename it.")
    if site["fn"].support.is_discrete:
        raise ValueError(
            f"The prior's site {name!r} is discrete, which has no automatic guide. "
            "Sum it out with MixtureSameFamily, or write a guide of your own."
        )
    if any(frame.full_size not in (None, frame.size) for frame in site["cond_indep_stack"]):
        raise ValueError(f"The prior's site {name!r} is in a subsampled plate. Sample all of the plate.")
