"""Users' own code is not stored. It is passed again at loading, and checked against what was fitted."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from pyro import poutine
from torch import Tensor, nn

from pyro_wsgplvm.model.frozen import at_medians, fitted_process
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.priors.supports import entry_support
from pyro_wsgplvm.storage import distributions
from pyro_wsgplvm.storage.errors import MissingCode
from pyro_wsgplvm.storage.trees import Tree

ARGUMENTS = (
    "weight_prior", "latent_prior", "noise_prior", "kernel_priors", "latent_kernel", "wavelength_kernel",
    "weight_guide",
)  # fmt: skip
PROBED_POINTS = 8  # inducing points at which a kernel is compared
PROBED_DRAWS = 2  # at which a prior over rows is compared
PROBE_TOLERANCE = 1e-4  # users' code is often float32


def pack_part(part: Any, argument: str, needed: list[str]) -> Tree | None:
    """Return the record of a prior or a weight guide. If hand-written, ``argument`` joins ``needed``."""
    if part is None:
        return None
    description = distributions.describe(part)
    if description is not None:
        return {"distribution": description}
    needed.append(argument)
    return {"argument": argument, "state": dict(part.state_dict()) if isinstance(part, nn.Module) else {}}


def unpack_part(tree: Tree | None, passed: Mapping[str, Any]) -> Any:
    """Rebuild a prior or a weight guide, or copy the one in ``passed`` and give it its fitted parameters."""
    if tree is None:
        return None
    if "distribution" in tree:
        return distributions.build(tree["distribution"])
    argument = tree["argument"]
    part = copy.deepcopy(passed[argument])
    state = part.state_dict() if isinstance(part, nn.Module) else {}
    require_same_shapes(argument, "parameters", state, tree["state"])
    if state:
        part.load_state_dict(tree["state"])
    return part


def prior_argument(hyperparameter: str) -> str:
    """Return how a user passes the prior of this hyperparameter."""
    return "noise_prior" if hyperparameter == "noise" else f"kernel_priors[{hyperparameter!r}]"


def by_argument(needed: Sequence[str], handwritten: Mapping[str, Any]) -> dict[str, Any]:
    """Return what ``load`` was given, with each kernel prior apart. It must be just what the file needs."""
    unknown = sorted(set(handwritten) - set(ARGUMENTS))
    if unknown:
        raise TypeError(f"load() has no argument {unknown[0]!r}. It takes {', '.join(ARGUMENTS)}.")
    passed = {name: part for name, part in handwritten.items() if part is not None}
    priors = {prior_argument(name): prior for name, prior in passed.pop("kernel_priors", {}).items()}
    missing = [name for name in dict.fromkeys(needed) if name not in passed | priors]
    if missing:
        call = ", ".join(dict.fromkeys(f"{name.split('[')[0]}=..." for name in missing))
        raise MissingCode(
            f"This model has a hand-written {' and '.join(missing)}, which a file cannot hold. "
            f"Pass the same code again: load(path, {call})."
        )
    # The mapping that the model was given may mix standard priors with hand-written ones.
    passed |= {name: prior for name, prior in priors.items() if name in needed or not _standard(prior)}
    for name in passed:
        if name not in needed:
            raise ValueError(f"{name} would have no effect, because the file needs none. Leave it out.")
    return passed


def _standard(prior: Any) -> bool:
    return prior is None or distributions.describe(prior) is not None


def different(argument: str, detail: str) -> ValueError:
    """Return the error for code that is not the code that was fitted."""
    return ValueError(
        f"{argument} is not the one that was fitted: {detail}. Pass the same code as at fitting."
    )


def require_same_shapes(
    argument: str, what: str, found: Mapping[str, Tensor], stored: Mapping[str, Tensor]
) -> None:
    """Refuse code whose parameters or sites (``what``) have other names or shapes than the stored ones."""
    ours = {name: tuple(value.shape) for name, value in found.items()}
    theirs = {name: tuple(value.shape) for name, value in stored.items()}
    if ours != theirs:
        raise different(argument, f"its {what} are {ours}, and the file has {theirs}")


def pack_probes(guide: WSGPLVMGuide, needed: list[str]) -> Tree:
    """Record the hand-written arguments, with a few of their values by which to know them again."""
    if not needed:
        return {"arguments": [], "points": {}, "output": {}}
    priors = at_medians(guide, guide.model.priors)
    points = {site: prior.sample((PROBED_DRAWS,)) for site, prior in priors.items()}
    output = {name: value for name, value in _probe(guide, points).items() if name in needed}
    return {"arguments": needed, "points": points, "output": output}


@torch.no_grad()
def _probe(guide: WSGPLVMGuide, points: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return a few values of each part's output, by the name of its argument."""
    model = guide.model
    process = fitted_process(guide)
    priors = at_medians(guide, model.priors)
    found = {}
    for site, argument in (("r", "weight_prior"), ("h", "latent_prior")):
        if site == "r" and model.has_exact_weights:  # its density is 0 after the least rounding
            found[argument] = priors[site].mean
        elif site in priors and entry_support(priors[site]).check(points[site]).all():
            found[argument] = priors[site].log_prob(points[site])
    for axis, basis in (("latent", process.latent), ("wavelength", process.wavelength)):
        if basis.kernels:
            x = basis.inducing[:PROBED_POINTS]
            found[f"{axis}_kernel"] = torch.stack([kernel(x, x) for kernel in basis.kernels])
    conditioned = poutine.condition(model.signals.hyperparameters, data=guide.extras.medians())
    sites = poutine.trace(conditioned).get_trace().nodes
    for name in model.signals.hyperparameters.priors:
        found[prior_argument(name)] = sites[name]["fn"].log_prob(sites[name]["value"])
    return found


def require_same_output(guide: WSGPLVMGuide, probes: Tree) -> None:
    """Refuse hand-written code that gives other values than those that ``pack_probes`` recorded."""
    found = _probe(guide, probes["points"])
    for argument, expected in probes["output"].items():
        value = found.get(argument)
        size = 1.0 if "prior" in argument else float(expected.abs().max())
        if (
            value is None
            or value.shape != expected.shape
            or not torch.allclose(value, expected, PROBE_TOLERANCE, PROBE_TOLERANCE * size, equal_nan=True)
        ):
            raise different(argument, "it gives other values")
