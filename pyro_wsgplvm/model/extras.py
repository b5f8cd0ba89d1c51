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

from pyro_wsgplvm.model.effects import isolated
from pyro_wsgplvm.model.wsgplvm import ROW_SITES, WSGPLVM

START_SCALE = 0.02


@dataclass(frozen=True)
class _Site:
    name: str
    support: Any
    event_dim: int  # in unconstrained space
    plates: tuple[Any, ...]
    dtype: torch.dtype  # the one that the user's code expects


def latent_sites(trace: Any) -> dict[str, Any]:
    sites = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
    return {
        name: site for name, site in sites.items() if not site["is_observed"] and not site_is_subsample(site)
    }


class ExtraSites(nn.Module):
    """Independent normals in unconstrained space. Called, it samples the sites and returns their values."""

    def __init__(self, model: WSGPLVM) -> None:
        super().__init__()
        self.sites: list[_Site] = []
        self.locs, self.log_scales = nn.ParameterList(), nn.ParameterList()
        hyperparameters = model.signals.hyperparameters
        with isolated(), torch.no_grad():
            trace = pyro.poutine.trace(lambda: (hyperparameters(), model.priors())).get_trace()
            for name, site in latent_sites(trace).items():
                self._add(
                    site,
                    hyperparameters.point(name) if name in hyperparameters.priors else None,
                    model.spectra,
                )

    def _add(self, site: Any, start: Tensor | None, like: Tensor) -> None:
        name, prior = site["name"], site["fn"]
        if name in (*ROW_SITES, "u", "y"):
            raise ValueError(
                f"A prior samples a site named {name!r}, which the model uses itself. Rename it."
            )
        if prior.support.is_discrete:
            raise ValueError(
                f"The prior's site {name!r} is discrete, which has no automatic guide. "
                "Sum it out with MixtureSameFamily, or write a guide of your own."
            )
        if any(frame.full_size not in (None, frame.size) for frame in site["cond_indep_stack"]):
            raise ValueError(f"The prior's site {name!r} is in a subsampled plate. Sample all of the plate.")
        transform = biject_to(prior.support)
        if start is not None and prior.support.check(start).all():
            loc = transform.inv(start)
        else:
            loc = transform.inv(prior.sample((101,))).median(0).values
        event_dim = prior.event_dim + loc.dim() - site["value"].dim()
        self.sites.append(
            _Site(name, prior.support, event_dim, site["cond_indep_stack"], site["value"].dtype)
        )
        self.locs.append(nn.Parameter(loc.to(like).clone()))
        self.log_scales.append(nn.Parameter(torch.full_like(self.locs[-1], START_SCALE).log()))

    def distributions(self) -> dict[str, Any]:
        return {
            site.name: dist.TransformedDistribution(
                dist.Normal(loc.to(site.dtype), log_scale.exp().to(site.dtype)).to_event(site.event_dim),
                biject_to(site.support).with_cache(),
                validate_args=False,
            )
            for site, loc, log_scale in zip(self.sites, self.locs, self.log_scales, strict=True)
        }

    def medians(self) -> dict[str, Tensor]:
        pairs = zip(self.sites, self.locs, strict=True)
        return {site.name: biject_to(site.support)(loc.to(site.dtype)) for site, loc in pairs}

    def forward(self) -> dict[str, Tensor]:
        values, plates = {}, {}
        for site, q in zip(self.sites, self.distributions().values(), strict=True):
            with ExitStack() as stack:
                for frame in site.plates:
                    if frame.vectorized:
                        if frame.name not in plates:
                            plates[frame.name] = pyro.plate(
                                frame.name, frame.size, dim=frame.dim, device=str(self.locs[0].device)
                            )
                        stack.enter_context(plates[frame.name])
                values[site.name] = pyro.sample(site.name, q)
        return values
