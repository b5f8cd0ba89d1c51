"""Users' kernels, whose parameters the model takes over."""

import inspect
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyro.contrib.gp import kernels as gp_kernels
from torch import Tensor, nn
from torch.distributions import constraints, transform_to

from pyro_wsgplvm.gp.kernels import RBF, Kernel
from pyro_wsgplvm.model.signals.hyperparameters import Hyperparameters


@dataclass(frozen=True)
class KernelTemplate:
    """A user's kernel without its parameters, which the model holds under names that start with ``prefix``.

    A ``pyro.contrib.gp`` kernel would otherwise share them with its namesakes through the global store.
    """

    prefix: str
    kernel: Any  # None is an RBF over all input dimensions
    dimensions: int

    @classmethod
    def adopt(cls, prefix: str, kernel: Any, dimensions: int, owner: Hyperparameters) -> "KernelTemplate":
        """Check a kernel over this many dimensions, and hand its parameters to ``owner``."""
        if not callable(kernel):
            raise TypeError(
                f"The {prefix} kernel must be a pyro.contrib.gp kernel or a callable, not {kernel!r}."
            )
        _require_kernel_signature(prefix, kernel)
        active = list(getattr(kernel, "active_dims", range(dimensions)))
        if max(active) >= dimensions or (hasattr(kernel, "input_dim") and len(active) < dimensions):
            raise ValueError(
                f"The {prefix} kernel reads the dimensions {active}. Give it input_dim={dimensions}."
            )
        stripped = _strip(prefix, kernel, owner)
        adopted = all(f"{prefix}_{name}" in owner.supports for name in ("variance", "lengthscale"))
        plain_rbf = type(kernel) is gp_kernels.RBF and active == list(range(dimensions)) and adopted
        return cls(prefix, None if plain_rbf else stripped, dimensions)

    def bind(self, values: dict[str, Tensor]) -> Kernel:
        """Return the kernel with these values for its parameters."""
        if self.kernel is not None:
            return _bind(self.prefix, self.kernel, values)
        lengthscale = values[f"{self.prefix}_lengthscale"]
        if lengthscale.shape != (self.dimensions,):
            lengthscale = lengthscale.expand(self.dimensions)
        variance = values.get(f"{self.prefix}_variance")
        if variance is None:
            return RBF(lengthscale.new_ones(()), lengthscale)
        return RBF(variance.reshape(()) if variance.dim() else variance, lengthscale)


def _require_kernel_signature(prefix: str, kernel: Any) -> None:
    signature = inspect.signature(kernel.forward if isinstance(kernel, nn.Module) else kernel)
    try:
        signature.bind(None, None)
        signature.bind(None, diag=True)
    except TypeError:
        raise TypeError(f"The {prefix} kernel must take the arguments (x, z=None, diag=False).") from None


def _strip(prefix: str, kernel: Any, owner: Hyperparameters) -> Any:
    """Hand the kernel's parameters to ``owner``, and return a copy that lacks them.

    Torch and Pyro offer no public way to do that, so this reads the private tables of their modules.
    """
    if not isinstance(kernel, nn.Module):
        return kernel
    priors = getattr(kernel, "_priors", {})
    constrained = getattr(kernel, "_pyro_params", {})
    names = []
    for stored, parameter in kernel.named_parameters(recurse=False):
        name = stored.removesuffix("_unconstrained")
        value = parameter.detach().double()
        support = constraints.real
        if name in constrained:
            support = constrained[name][0]
            value = transform_to(support)(value)
        if name.removesuffix("_map") in priors:
            name = name.removesuffix("_map")
        elif any(name.startswith(f"{sampled}_") for sampled in priors):
            raise ValueError(f"Leave out autoguide() on the {prefix} kernel: WSGPLVMGuide guides its priors.")
        owner.add(f"{prefix}_{name}", value, support, learn=parameter.requires_grad)
        if name in priors:
            owner.set_prior(f"{prefix}_{name}", priors[name])
        names.append(name)
    for name, value in {**vars(kernel), **kernel._buffers}.items():
        if isinstance(value, Tensor) and value.is_floating_point():  # fixed, but follows dtype and device
            owner.add(f"{prefix}_{name}", value.detach().double(), constraints.real, learn=False)
            names.append(name)
    children = {name: _strip(f"{prefix}_{name}", child, owner) for name, child in kernel._modules.items()}
    absent = {name: None for name, parameter in kernel._parameters.items() if parameter is None}
    return _copy_with(
        kernel, _parameters=absent, _pyro_params={}, _pyro_samples={}, _modules=children, _adopted=names
    )


def _bind(prefix: str, kernel: Any, values: dict[str, Tensor]) -> Any:
    """Return a copy of a stripped kernel, with these values where its parameters were."""
    if not isinstance(kernel, nn.Module):
        return kernel
    children = {name: _bind(f"{prefix}_{name}", child, values) for name, child in kernel._modules.items()}
    own = {name: values[f"{prefix}_{name}"] for name in vars(kernel)["_adopted"]}
    bound = _copy_with(kernel, _modules=children, **own)
    stationary = isinstance(kernel, gp_kernels.Isotropy) and type(kernel).__module__.startswith("pyro.")
    return _copy_with(bound, forward=partial(_centred, bound)) if stationary else bound


def _centred(kernel: Any, x: Tensor, z: Tensor | None = None, diag: bool = False) -> Tensor:
    """Pyro expands the squared distance, which cancels for a narrow band far from zero."""
    centre = (x if z is None else z).detach().mean(0)
    return kernel(x - centre, None if z is None else z - centre, diag=diag)


def _copy_with(module: nn.Module, **attributes: Any) -> nn.Module:
    """Return a shallow copy with some attributes replaced, past the module's own ``__setattr__``."""
    duplicate = object.__new__(type(module))
    vars(duplicate).update(vars(module), **attributes)
    if "_pyro_context" in vars(duplicate):
        vars(duplicate)["_pyro_context"] = type(vars(module)["_pyro_context"])()
    return duplicate
