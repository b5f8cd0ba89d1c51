"""Run a model and guide for ``CollapsedELBO``, and refuse whatever it could not treat rightly."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Delta, MaskedDistribution
from pyro.ops.provenance import get_provenance, track_provenance
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.handlers.effects import Integration
from pyro_wsgplvm.model.inputs.labels import LabelErrors
from pyro_wsgplvm.model.likelihood import IntegratedSpectra
from pyro_wsgplvm.model.priors.default_priors import StandardNormal
from pyro_wsgplvm.model.priors.known import RowPrior
from pyro_wsgplvm.model.priors.supports import cast, require_same_space
from pyro_wsgplvm.model.variational.pinned import Pinned, pin
from pyro_wsgplvm.model.wsgplvm import ROW_SITES, WSGPLVM

CORE_SITES = (*ROW_SITES, "u", "y")
STOCHASTIC = "Use WSGPLVMGuide(model, collapsed=False) with Trace_ELBO instead."
Sites = dict[str, Any]  # Pyro's messages, by name


class _TagDraws(Integration):
    """Spares the draws that nothing reads, and tags the others so that what depends on them can be found.

    Only code around a plain model and guide can read the draws of h and r.
    """

    def __init__(self, model: Any, guide: Any) -> None:
        super().__init__()
        self.unread = type(model) is WSGPLVM and type(guide) is WSGPLVMGuide and not self.overheard

    def _pyro_sample(self, msg: Any) -> None:
        distribution = msg["fn"]
        if msg["value"] is not None:
            return
        if isinstance(distribution, StandardNormal) and distribution.event_dim == 2:  # u
            msg["value"] = distribution.mean
        elif self.unread and isinstance(distribution, Pinned):
            msg["value"] = distribution.given

    def _pyro_post_sample(self, msg: Any) -> None:
        if self.unread:
            return
        is_core = msg["name"].rpartition("/")[2] in CORE_SITES
        if is_core and not msg["is_observed"] and not get_provenance(msg["value"]):
            msg["value"] = track_provenance(msg["value"], frozenset({msg["name"]}))


def trace_both(model: Any, guide: Any, args: Any, kwargs: Any) -> tuple[Any, Any]:
    """Return the traces of the model and of the guide, whose draws the model replays."""
    with _TagDraws(model, guide):
        guide_trace = poutine.trace(guide).get_trace(*args, **kwargs)
        model_trace = poutine.trace(poutine.replay(model, trace=guide_trace)).get_trace(*args, **kwargs)
    return model_trace, guide_trace


def sample_sites(trace: Any) -> Sites:
    """Return a trace's sample sites, without those that plates make."""
    samples = (site for site in trace.nodes.values() if site["type"] == "sample")
    return {site["name"]: site for site in samples if not site_is_subsample(site)}


class CannotCollapse(ValueError):
    """The collapsed bound would be wrong for this model and guide."""


def refuse(reason: str, instead: str = STOCHASTIC) -> CannotCollapse:
    """Return the error that says why ``CollapsedELBO`` does not apply, and what to do."""
    return CannotCollapse(f"CollapsedELBO cannot be used: {reason}. {instead}")


def require_independent(value: Tensor, of: Collection[str], what: str) -> None:
    """Refuse a quantity that was computed from draws of these sites."""
    found = sorted(get_provenance(value).intersection(of))
    if found:
        raise refuse(f"{what} depends on the draw of {found[0]!r}, which the bound integrates out")


@dataclass(frozen=True)
class Unmixing:
    """One WSGPLVM's sample sites in a traced run of a model and its guide, by their unprefixed names.

    A program holds several if each runs in a ``pyro.contrib.autoname.scope``, which prefixes the names.
    """

    prefix: str
    model: Sites
    guide: Sites

    @property
    def likelihood(self) -> IntegratedSpectra:
        """What the model left at its site y."""
        return self.model["y"]["fn"]

    def rows(self) -> dict[str, Pinned | Tensor]:
        """Return q for h, conditions and r, with the known entries pinned, or the value if it is observed."""
        result: dict[str, Pinned | Tensor] = {}
        for name in ROW_SITES:
            if name not in self.model:
                continue
            site = self.model[name]
            prior = site["fn"]
            if not isinstance(prior, RowPrior):
                raise refuse(f"a handler has replaced the distribution of {name!r}")
            if site["is_observed"]:
                result[name] = prior.with_known_entries(site["value"].to(prior.given))
                continue
            q = self.guide[name]["fn"]
            if not isinstance(q, Pinned):
                q = pin(cast(q, prior.given), prior.given)
            if q.kind != prior.kind and not q.all_known:
                require_same_space(name, q.base, prior.base)
            result[name] = q
        return result

    def check(self) -> None:
        """Refuse handlers and guides under which the closed forms would be wrong."""
        for name, site in self.guide.items():
            if name in ROW_SITES and isinstance(site["fn"], Delta | MaskedDistribution):
                raise refuse(
                    f"the guide's site {name!r} is a {type(site['fn']).__name__}, which hides its spread, "
                    "as autoguides do",
                    "Use WSGPLVMGuide, or keep this guide and use Trace_ELBO.",
                )
        if "u" in self.guide:
            raise refuse(
                "the guide has a q(u) of its own",
                "Use collapsed=True, or keep this guide and use Trace_ELBO.",
            )
        for name, value in self.likelihood.inputs.items():
            if name not in self.model or self.model[name]["value"] is not value:
                raise refuse(
                    f"a handler such as poutine.do or poutine.block hides the value of {name!r}",
                    f"Fix values with poutine.condition. Or: {STOCHASTIC}",
                )
        if self.model["u"]["is_observed"]:
            raise refuse("the model is conditioned on u, which the bound integrates out")
        for sites in (self.model, self.guide):
            for name, site in sites.items():
                _check_weighting(site, plates=0 if name == "u" else 1)


def _check_weighting(site: Any, plates: int) -> None:
    name = site["name"]
    frames = site["cond_indep_stack"]
    if any(frame.full_size not in (None, frame.size) for frame in frames):
        raise refuse(
            "the rows are subsampled, and the bound is not a sum over rows, so a minibatch would bias it"
        )
    if len(frames) > plates:
        raise refuse(f"the site {name!r} is inside a further plate")
    scaled = site["scale"] != 1
    if scaled.any() if isinstance(scaled, Tensor) else scaled:
        raise refuse(f"the site {name!r} is scaled")
    if site["mask"] is not None and not torch.as_tensor(site["mask"], device="cpu").all():
        raise refuse(f"the site {name!r} is masked", f"Set missing values to NaN. Or: {STOCHASTIC}")


class Program:
    """One checked run of a model and its guide.

    Attributes:
        unmixings: Each WSGPLVM in the model.
        core: The full names of their own sites, which the bound treats in closed form.
    """

    def __init__(self, model_trace: Any, guide_trace: Any) -> None:
        self.model = sample_sites(model_trace)
        self.guide = sample_sites(guide_trace)
        ends = [name for name, site in self.model.items() if isinstance(site["fn"], IntegratedSpectra)]
        if not ends:
            raise refuse(
                "the model has no site 'y' from a WSGPLVM", "Pass a WSGPLVM, or a function that calls one."
            )
        self.unmixings = [self._unmixing(name.removesuffix("y")) for name in ends]
        self.core = {site["name"] for unmixing in self.unmixings for site in unmixing.model.values()}
        for unmixing in self.unmixings:
            unmixing.check()
        self._check_that_sites_match()

    def _unmixing(self, prefix: str) -> Unmixing:
        def own(sites: Sites) -> Sites:
            return {name: sites[prefix + name] for name in CORE_SITES if prefix + name in sites}

        model = own(self.model)
        labels = self.model.get(f"{prefix}labels")
        if labels is not None and isinstance(labels["fn"], LabelErrors):
            model["labels"] = labels
        return Unmixing(prefix, model, own(self.guide))

    def _check_that_sites_match(self) -> None:
        integrated = {f"{unmixing.prefix}u" for unmixing in self.unmixings}
        for name, site in self.model.items():
            if name not in integrated and not site["is_observed"] and name not in self.guide:
                raise refuse(
                    f"the guide lacks the site {name!r}", "Sample it in the guide, or put it inside a prior."
                )
        for name, site in self.guide.items():
            if site["is_observed"]:
                continue
            if name not in self.model and not site["infer"].get("is_auxiliary"):
                raise refuse(
                    f"the model lacks the guide's site {name!r}",
                    "Use the guide that was made for this model.",
                )
            if name not in self.core and not site["fn"].has_rsample:
                raise refuse(f"the site {name!r} has no reparameterised draws")

    def further_sites(self) -> Iterator[tuple[int, Any]]:
        """Yield the sites whose log densities enter the bound as they stand, each after its sign."""
        for name, site in self.model.items():
            if name not in self.core and not site["infer"].get("_deterministic"):
                yield 1, site
        for name, site in self.guide.items():
            # The guide's draw of a site that the model is conditioned on goes unused.
            unused = not site["is_observed"] and name in self.model and self.model[name]["is_observed"]
            if name not in self.core and not site["infer"].get("_deterministic") and not unused:
                yield -1, site
