"""A mean-field guide for the sites that users add: in priors, on hyperparameters, or in ``forward``."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import biject_to

from pyro_wsgplvm.model.handlers.effects import isolated, latent_sites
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


def trace_further_sites(model: WSGPLVM, values: dict[str, Tensor] | None = None) -> Any:
    """Trace the sites that a user added to a model, some of them at given ``values``.

    The trace returns the model's priors over rows. ``values`` may hold those sites too, for a subclass
    whose ``forward`` reads them.
    """

    def run_priors() -> dict[str, Any]:
        model.signals.hyperparameters()
        return model.priors()

    trace = pyro.poutine.trace(pyro.poutine.condition(run_priors, values or {})).get_trace()
    if type(model).forward is not WSGPLVM.forward:
        drawn = {name: site["value"] for name, site in latent_sites(trace).items()}
        whole = pyro.poutine.trace(pyro.poutine.condition(model, drawn | (values or {}))).get_trace()
        for name, site in whole.nodes.items():
            if name not in trace and name not in (*ROW_SITES, "u", "y"):
                trace.add_node(name, **site)
    return trace


class ExtraSites(nn.Module):
    """Independent normals in unconstrained space. Called, it samples the sites and returns their values.

    ``sites``, ``locs`` and ``log_scales`` are lists in the same order. A fit without labels also finds
    the ``correlation`` of all their entries, which ``draw`` keeps and a call leaves out.
    """

    def __init__(self, model: WSGPLVM) -> None:
        super().__init__()
        self.sites: list[Site] = []
        self.locs = nn.ParameterList()
        self.log_scales = nn.ParameterList()
        self.correlation: Tensor | None = None
        self._are_points = False
        hyperparameters = model.signals.hyperparameters
        with isolated(), torch.no_grad():
            for name, site in latent_sites(trace_further_sites(model)).items():
                _require_guidable(site)
                start = model.starting_sites.get(name)
                if name in hyperparameters.priors:
                    start = hyperparameters.point(name)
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
            if self._are_points:
                result[site.name] = _point(site, loc.to(site.dtype))
                continue
            normal = dist.Normal(loc.to(site.dtype), log_scale.exp().to(site.dtype)).to_event(site.event_dim)
            transform = biject_to(site.support).with_cache()
            result[site.name] = dist.TransformedDistribution(normal, transform, validate_args=False)
        return result

    @contextmanager
    def as_points(self) -> Iterator[None]:
        """Hold each site at its median, so that the bound is not random, and peaks at the posterior mode."""
        self._are_points = True
        try:
            yield
        finally:
            self._are_points = False

    @torch.no_grad()
    def set_medians(self, values: dict[str, Tensor]) -> None:
        """Centre the sites that ``values`` names there."""
        for site, loc in zip(self.sites, self.locs, strict=True):
            if site.name in values:
                loc.copy_(biject_to(site.support).inv(values[site.name]))

    @torch.no_grad()
    def set_covariance(self, covariance: Tensor) -> None:
        """Take the spreads and the correlation from that of all entries, in unconstrained space."""
        spreads = covariance.diagonal().sqrt()
        for log_scale, own in zip(self.log_scales, spreads.split(self.sizes), strict=True):
            log_scale.copy_(own.log().view_as(log_scale))
        self.correlation = covariance / (spreads[:, None] * spreads)

    @property
    def sizes(self) -> list[int]:
        """The number of entries of each site, in unconstrained space."""
        return [loc.numel() for loc in self.locs]

    def draw(self) -> dict[str, Tensor]:
        """Return a joint draw of the sites, by name."""
        if self.correlation is None:
            return self()
        return self.at(torch.randn_like(self.correlation[0]))

    def at(self, noise: Tensor) -> dict[str, Tensor]:
        """Return the sites' values for a vector of independent standard normals, one for each entry."""
        if self.correlation is not None:
            noise = torch.linalg.cholesky(self.correlation) @ noise
        parts = zip(self.sites, self.locs, self.log_scales, noise.split(self.sizes), strict=True)
        return {
            site.name: biject_to(site.support)((loc + log_scale.exp() * own.view_as(loc)).to(site.dtype))
            for site, loc, log_scale, own in parts
        }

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


def _point(site: Site, loc: Tensor) -> Any:
    """Return a point at the image of ``loc``, with the density that one in unconstrained space has there."""
    transform = biject_to(site.support)
    value = transform(loc)
    batch_shape = loc.shape[: loc.dim() - site.event_dim]
    log_jacobian = transform.log_abs_det_jacobian(loc, value).reshape(*batch_shape, -1).sum(-1)
    return dist.Delta(value, -log_jacobian, value.dim() - len(batch_shape), validate_args=False)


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
