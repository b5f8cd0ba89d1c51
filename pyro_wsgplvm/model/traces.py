"""Run a model and guide for ``CollapsedELBO``, and refuse whatever it could not treat rightly."""

from collections.abc import Iterator
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Delta, MaskedDistribution
from pyro.ops.provenance import get_provenance, track_provenance
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_wsgplvm.model.known import RowPrior
from pyro_wsgplvm.model.likelihood import IntegratedSpectra
from pyro_wsgplvm.model.pinned import pin
from pyro_wsgplvm.model.supports import cast, require_same_space
from pyro_wsgplvm.model.wsgplvm import ROW_SITES

CORE_SITES = (*ROW_SITES, "u", "y")
STOCHASTIC = "Use WSGPLVMGuide(model, collapsed=False) with Trace_ELBO instead."
Sites = dict[str, Any]


class _Integrate(Messenger):
    """Spares the work for u and y, and tags draws so that whatever depends on them can be found."""

    def _pyro_integrating(self, msg: Any) -> None:
        msg["value"], msg["done"] = True, True

    def _pyro_sample(self, msg: Any) -> None:
        loc = getattr(getattr(msg["fn"], "base_dist", None), "loc", None) if msg["name"] == "u" else None
        if loc is not None and msg["value"] is None:
            msg["value"] = torch.zeros_like(loc)

    def _pyro_post_sample(self, msg: Any) -> None:
        if msg["name"] in CORE_SITES and not msg["is_observed"] and not get_provenance(msg["value"]):
            msg["value"] = track_provenance(msg["value"], frozenset({msg["name"]}))


def trace_both(model: Any, guide: Any, args: Any, kwargs: Any) -> tuple[Any, Any]:
    with _Integrate():
        guide_trace = poutine.trace(guide).get_trace(*args, **kwargs)
        return poutine.trace(poutine.replay(model, trace=guide_trace)).get_trace(*args, **kwargs), guide_trace


def sample_sites(trace: Any) -> Sites:
    return {
        n: site for n, site in trace.nodes.items() if site["type"] == "sample" and not site_is_subsample(site)
    }


def refuse(reason: str, instead: str = STOCHASTIC) -> ValueError:
    return ValueError(f"CollapsedELBO cannot be used: {reason}. {instead}")


def check_sites(model: Sites, guide: Sites) -> None:
    if "y" not in model or not isinstance(model["y"]["fn"], IntegratedSpectra):
        raise refuse(
            "the model has no site 'y' from a WSGPLVM", "Pass a WSGPLVM, or a function that calls one."
        )
    for name, site in guide.items():
        if name in ROW_SITES and isinstance(site["fn"], Delta | MaskedDistribution):
            raise refuse(
                f"the guide's site {name!r} is a {type(site['fn']).__name__}, which hides its spread, "
                "as autoguides do",
                "Use WSGPLVMGuide, or keep this guide and use Trace_ELBO.",
            )
    if "u" in guide:
        raise refuse(
            "the guide has a q(u) of its own", "Use collapsed=True, or keep this guide and use Trace_ELBO."
        )
    for name, value in model["y"]["fn"].inputs.items():
        if name not in model or model[name]["value"] is not value:
            raise refuse(
                f"a handler such as poutine.do or poutine.block hides the value of {name!r}",
                f"Fix values with poutine.condition. Or: {STOCHASTIC}",
            )
    if model["u"]["is_observed"]:
        raise refuse("the model is conditioned on u, which the bound integrates out")
    for name, site in model.items():
        if name != "u" and not site["is_observed"] and name not in guide:
            raise refuse(
                f"the guide lacks the site {name!r}", "Sample it in the guide, or put it inside a prior."
            )
    for name, site in guide.items():
        if name not in model and not site["infer"].get("is_auxiliary") and not site["is_observed"]:
            raise refuse(
                f"the model lacks the guide's site {name!r}", "Use the guide that was made for this model."
            )
        if name not in CORE_SITES and not site["is_observed"] and not site["fn"].has_rsample:
            raise refuse(f"the site {name!r} has no reparameterised draws")
    for sites in (model, guide):
        for name in CORE_SITES:
            if name in sites:
                _check_weighting(sites[name])


def _check_weighting(site: Any) -> None:
    name, frames = site["name"], site["cond_indep_stack"]
    if any(frame.full_size not in (None, frame.size) for frame in frames):
        raise refuse(
            "the rows are subsampled, and the bound is not a sum over rows, so a minibatch would bias it"
        )
    if len(frames) > (name != "u"):
        raise refuse(f"the site {name!r} is inside a further plate")
    if bool(torch.as_tensor(site["scale"] != 1, device="cpu").any()):
        raise refuse(f"the site {name!r} is scaled")
    if site["mask"] is not None and not bool(torch.as_tensor(site["mask"], device="cpu").all()):
        raise refuse(f"the site {name!r} is masked", f"Set missing values to NaN. Or: {STOCHASTIC}")


def further_sites(model: Sites, guide: Sites) -> Iterator[tuple[int, str, Any]]:
    """The sites whose log densities enter the bound as they stand, each with its sign."""
    for sign, sites in ((1, model), (-1, guide)):
        for name, site in sites.items():
            # The guide's draw of a site that the model is conditioned on goes unused.
            unused = sign < 0 and not site["is_observed"] and name in model and model[name]["is_observed"]
            if name not in CORE_SITES and not site["infer"].get("_deterministic") and not unused:
                yield sign, name, site


def row_sites(model: Sites, guide: Sites) -> Sites:
    """For h, conditions and r: q with the known entries pinned, or the value if it is conditioned on."""
    result: Sites = {}
    for name in (name for name in ROW_SITES if name in model):
        prior = model[name]["fn"]
        if not isinstance(prior, RowPrior):
            raise refuse(f"a handler has replaced the distribution of {name!r}")
        if model[name]["is_observed"]:
            result[name] = torch.where(prior.known, prior.given, model[name]["value"].to(prior.given))
        else:
            q = guide[name]["fn"]
            result[name] = pin(q if hasattr(q, "given") else cast(q, prior.given), prior.given)
            require_same_space(name, result[name].base, prior.base)
    return result


def require_independent(value: Tensor, of: set[str], what: str) -> None:
    """Refuse a quantity that was computed from draws of these sites."""
    found = get_provenance(value) & of
    if found:
        raise refuse(f"{what} depends on the draw of {sorted(found)[0]!r}, which the bound integrates out")
