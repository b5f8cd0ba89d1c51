"""Records of the pure signals' prior: its kernels, and the values and priors of its hyperparameters."""

from collections.abc import Mapping
from typing import Any

import torch
from pyro.contrib.gp import kernels as gp_kernels
from torch import nn

from pyro_wsgplvm.model.signals.hyperparameters import Hyperparameters
from pyro_wsgplvm.model.signals.kernels import KernelTemplate
from pyro_wsgplvm.model.signals.prior import KERNEL_LISTS, SignalModel
from pyro_wsgplvm.storage import handwritten
from pyro_wsgplvm.storage.distributions import Handwritten, build_constraint, describe_constraint
from pyro_wsgplvm.storage.trees import Tree

AXES = ("latent", "wavelength")
_SIMPLE = (
    "RBF", "Matern32", "Matern52", "Exponential", "RationalQuadratic", "Periodic", "Cosine", "Linear",
    "Polynomial", "Constant", "WhiteNoise", "Brownian",
)  # fmt: skip
# The constructors' arguments. Parameters are not among them: the model holds those.
_ARGUMENTS = {
    **dict.fromkeys(_SIMPLE, "input_dim active_dims"),
    **dict.fromkeys(["Sum", "Product"], "kern0 kern1"),
    "Polynomial": "input_dim active_dims degree",
    "Exponent": "kern",
}


def pack_signals(signals: SignalModel, needed: list[str]) -> Tree:
    """Return the record of the kernels and hyperparameters. Hand-written ones join ``needed``."""
    own = signals.hyperparameters
    hyperparameters = {
        name: {
            "unconstrained": own.unconstrained[name],
            "learned": own.unconstrained[name].requires_grad,
            "support": describe_constraint(support),
            "limits": own.limits.get(name),
            "prior": handwritten.pack_part(own.priors.get(name), handwritten.prior_argument(name), needed),
        }
        for name, support in own.supports.items()
    }
    kernels = {
        axis: [_pack_kernel(template, axis, needed) for template in getattr(signals, f"{axis}_kernels")]
        for axis in AXES
    }
    return {"hyperparameters": hyperparameters, "kernels": kernels}


def restore_signals(signals: SignalModel, tree: Tree, passed: Mapping[str, Any]) -> None:
    """Replace the kernels and hyperparameters that ``signals`` was made with."""
    own = signals.hyperparameters = Hyperparameters()
    for name, stored in tree["hyperparameters"].items():
        own.supports[name] = build_constraint(stored["support"])
        own.unconstrained[name] = nn.Parameter(stored["unconstrained"], requires_grad=stored["learned"])
        if stored["limits"] is not None:
            own.limits[name] = stored["limits"]
        if stored["prior"] is not None:
            own.priors[name] = handwritten.unpack_part(stored["prior"], passed)
    for axis in AXES:
        trees = tree["kernels"][axis]
        given = passed.get(f"{axis}_kernel")
        if given is None:
            given = [None] * len(trees)
        elif not isinstance(given, KERNEL_LISTS):
            given = [given]
        if len(given) != len(trees):
            raise handwritten.different(f"{axis}_kernel", f"the file has {len(trees)}, not {len(given)}")
        templates = [_unpack_kernel(*pair, axis, own) for pair in zip(trees, given, strict=True)]
        setattr(signals, f"{axis}_kernels", templates)


def _pack_kernel(template: KernelTemplate, axis: str, needed: list[str]) -> Tree:
    tree = {"prefix": template.prefix, "dimensions": template.dimensions}
    try:
        return tree | {"kernel": None if template.kernel is None else _describe(template.kernel)}
    except Handwritten:
        needed.append(f"{axis}_kernel")
        return tree


def _unpack_kernel(tree: Tree, given: Any, axis: str, own: Hyperparameters) -> KernelTemplate:
    """A record without a "kernel" is of a hand-written one, and None there is the default RBF."""
    prefix = tree["prefix"]
    dimensions = tree["dimensions"]
    found = Hyperparameters()  # takes the kernel's own parameters, in whose place ``own`` has the fitted ones
    if "kernel" in tree:
        if tree["kernel"] is None:
            return KernelTemplate(prefix, None, dimensions)
        return KernelTemplate.adopt(prefix, _build(tree["kernel"]), dimensions, found)
    template = KernelTemplate.adopt(prefix, given, dimensions, found)
    stored = {name: value for name, value in own.unconstrained.items() if name.startswith(f"{prefix}_")}
    handwritten.require_same_shapes(f"{axis}_kernel", "parameters", dict(found.unconstrained), stored)
    return template


def _describe(kernel: Any) -> Any:
    """Return a kernel, or an argument of its constructor, as plain values."""
    if isinstance(kernel, int | float):
        return kernel
    if isinstance(kernel, list | tuple | range):
        return [int(dimension) for dimension in kernel]
    name = type(kernel).__name__
    if name not in _ARGUMENTS or type(kernel) is not getattr(gp_kernels, name):
        raise Handwritten
    # A parameter that was replaced by a plain tensor is fixed, and stays with the kernel.
    attributes = vars(kernel) | dict(kernel.named_buffers(recurse=False))
    fixed = {key: value for key, value in attributes.items() if torch.is_tensor(value)}
    arguments = {key: _describe(getattr(kernel, key)) for key in _ARGUMENTS[name].split()}
    return {"type": name, "arguments": arguments, "fixed": fixed}


def _build(description: Any) -> Any:
    if not isinstance(description, dict):
        return description
    name = description["type"]
    arguments = {key: _build(description["arguments"][key]) for key in _ARGUMENTS[name].split()}
    kernel = getattr(gp_kernels, name)(**arguments)
    for key, value in description["fixed"].items():
        if hasattr(kernel, f"{key}_unconstrained"):
            delattr(kernel, key)
        vars(kernel)[key] = value
    return kernel
