"""Users' own code is not stored. It is passed again at loading, and checked against what was fitted."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from pyro import poutine
from torch import Tensor, nn

from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.supports import entry_support
from pyro_wsgplvm.prediction.frozen import at_medians, fitted_process
from pyro_wsgplvm.storage import distributions

ARGUMENTS = (
    "weight_prior", "latent_prior", "noise_prior", "kernel_priors", "latent_kernel", "wavelength_kernel",
    "weight_guide",
)  # fmt: skip
PROBED_POINTS = 8
PROBE_TOLERANCE = 1e-4  # users' code is often float32
Tree = dict[str, Any]


def pack_part(part: Any, argument: str, needed: list[str]) -> Tree | None:
    """A prior or a weight guide. If it is hand-written, its argument's name joins ``needed``."""
    if part is None:
        return None
    description = distributions.describe(part)
    if description is not None:
        return {"distribution": description}
    needed.append(argument)
    return {"argument": argument, "state": dict(part.state_dict()) if isinstance(part, nn.Module) else {}}


def unpack_part(tree: Tree | None, passed: Mapping[str, Any]) -> Any:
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
    return "noise_prior" if hyperparameter == "noise" else f"kernel_priors[{hyperparameter!r}]"


def by_argument(needed: Sequence[str], handwritten: Mapping[str, Any]) -> dict[str, Any]:
    """What was passed to ``load``, with each kernel prior apart. It must be just what the file needs."""
    unknown = sorted(set(handwritten) - set(ARGUMENTS))
    if unknown:
        raise TypeError(f"load() has no argument {unknown[0]!r}. It takes {', '.join(ARGUMENTS)}.")
    passed = {name: part for name, part in handwritten.items() if part is not None}
    priors = {prior_argument(name): prior for name, prior in passed.pop("kernel_priors", {}).items()}
    missing = [name for name in dict.fromkeys(needed) if name not in passed | priors]
    if missing:
        call = ", ".join(dict.fromkeys(f"{name.split('[')[0]}=..." for name in missing))
        raise ValueError(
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
    return ValueError(
        f"{argument} is not the one that was fitted: {detail}. Pass the same code as at fitting."
    )


def require_same_shapes(
    argument: str, what: str, found: Mapping[str, Tensor], stored: Mapping[str, Tensor]
) -> None:
    ours, theirs = ({name: tuple(value.shape) for name, value in part.items()} for part in (found, stored))
    if ours != theirs:
        raise different(argument, f"its {what} are {ours}, and the file has {theirs}")


def probe_points(guide: WSGPLVMGuide) -> dict[str, Tensor]:
    """Values at which the priors over rows can be compared."""
    priors = at_medians(guide, guide.model.priors)
    return {site: prior.sample((2,)) for site, prior in priors.items()}


@torch.no_grad()
def probe(guide: WSGPLVMGuide, points: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A few values of each part's output, by the name of its argument."""
    model, process = guide.model, fitted_process(guide)
    priors, found = at_medians(guide, model.priors), {}
    for site, argument in (("r", "weight_prior"), ("h", "latent_prior")):
        if site in priors and entry_support(priors[site]).check(points[site]).all():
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


def require_same_output(found: Mapping[str, Tensor], stored: Mapping[str, Tensor]) -> None:
    for argument, expected in stored.items():
        value = found.get(argument)
        size = 1.0 if "prior" in argument else float(expected.abs().max())
        if (
            value is None
            or value.shape != expected.shape
            or not torch.allclose(value, expected, PROBE_TOLERANCE, PROBE_TOLERANCE * size, equal_nan=True)
        ):
            raise different(argument, "it gives other values")
