"""The noise and the kernels' parameters: each is learned, fixed, or sampled from a prior."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyro
import torch
from pyro.contrib.gp import kernels as gp_kernels
from pyro.distributions import TorchDistribution
from torch import Tensor, nn
from torch.distributions import Distribution, constraints, transform_to

from pyro_wsgplvm.gp.kernels import RBF, Kernel
from pyro_wsgplvm.model.effects import isolated
from pyro_wsgplvm.model.supports import cast, kind_of


class Hyperparameters(nn.Module):
    """Called, it returns every value by name, in the units of the data."""

    def __init__(self) -> None:
        super().__init__()
        self.unconstrained = nn.ParameterDict()
        self.supports: dict[str, Any] = {}
        self.limits: dict[str, tuple[float, float]] = {}
        self.priors: dict[str, Any] = {}
        self._positive: set[str] = set()

    def add(
        self, name: str, value: Tensor, support: Any = constraints.positive, *, learn: bool = True
    ) -> None:
        """Add a parameter with this starting value."""
        self.supports[name] = support
        if support is constraints.positive:
            self._positive.add(name)
        self.unconstrained[name] = nn.Parameter(transform_to(support).inv(value).clone(), requires_grad=learn)

    def set_prior(self, name: str, prior: Any) -> None:
        if name not in self.supports:
            raise ValueError(f"kernel_priors names {name!r}, but the parameters are {sorted(self.supports)}.")
        self.priors[name] = prior
        self.unconstrained[name].requires_grad_(False)  # it stays as the guide's starting value

    def point(self, name: str) -> Tensor:
        """Return a parameter's own value, which for one with a prior is only the guide's start."""
        support = self.supports[name]
        parameter = self.unconstrained[name]
        # The usual case spares the general transform's three steps of autograd.
        value = parameter.exp() if name in self._positive else transform_to(support)(parameter)
        return value.clamp(*self.limits[name]) if name in self.limits else value

    @torch.no_grad()
    def set(self, name: str, value: Any) -> None:
        parameter = self.unconstrained[name]
        value = torch.as_tensor(value, dtype=parameter.dtype, device=parameter.device)
        parameter.copy_(transform_to(self.supports[name]).inv(value))

    def forward(self) -> dict[str, Tensor]:
        sampled = [name for name in self.supports if name in self.priors]
        return self.values({name: pyro.sample(name, Sampleable(self.prior(name))) for name in sampled})

    def values(self, draws: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return every value by name. Those that have priors are taken from ``draws``."""
        return {
            name: self._as_parameter(name, draws[name]) if name in self.priors else self.point(name)
            for name in self.supports
        }

    def prior(self, name: str) -> Distribution:
        """Over the whole parameter. This runs any sample statements in a user's callable."""
        like, prior = self.unconstrained[name], self.priors[name]
        prior = prior() if callable(prior) and not isinstance(prior, Distribution) else prior
        if not isinstance(prior, Distribution):
            raise TypeError(
                f"The prior for {name} must be a distribution, or a callable that returns one, "
                f"not {type(prior).__name__}."
            )
        shape, batch_dims = prior.batch_shape + prior.event_shape, like.dim() - len(prior.event_shape)
        fits = all(size in (1, own) for size, own in zip(shape[::-1], like.shape[::-1], strict=False))
        if len(shape) > like.dim() or not fits or prior.event_shape != like.shape[batch_dims:]:
            raise ValueError(
                f"The prior for {name} has shape {tuple(shape)}. It must be () or {tuple(like.shape)}."
            )
        return torch.distributions.Independent(cast(prior, like).expand(like.shape[:batch_dims]), batch_dims)

    def check_priors(self) -> None:
        """Refuse a prior that lets a positive parameter go negative."""
        for name in self.priors:
            with isolated():
                prior = self.prior(name)
            if hasattr(self.supports[name], "lower_bound") and kind_of(prior) == "real":
                raise ValueError(
                    f"The prior for {name} allows negative values. Use one such as LogNormal or Gamma."
                )

    def _as_parameter(self, name: str, draw: Tensor) -> Tensor:
        """Give a draw the parameter's shape and dtype."""
        like = self.unconstrained[name]
        if draw.numel() != like.numel():
            raise ValueError(
                f"{name} cannot be sampled in parallel. Use parallel=False or vectorize_particles=False."
            )
        return draw.reshape(like.shape).to(like)


class Sampleable(TorchDistribution):
    """Lets ``pyro.sample`` take a plain torch distribution."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, base: Distribution) -> None:
        self.base, self.has_rsample = base, base.has_rsample
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.base.support

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.base.rsample(sample_shape) if self.has_rsample else self.base.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base.log_prob(value)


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
        if self.kernel is not None:
            return _bind(self.prefix, self.kernel, values)
        lengthscale = values[f"{self.prefix}_lengthscale"]
        variance = values.get(f"{self.prefix}_variance", lengthscale.new_ones(()))
        return RBF(variance.reshape(()), lengthscale.expand(self.dimensions))


def _require_kernel_signature(prefix: str, kernel: Any) -> None:
    signature = inspect.signature(kernel.forward if isinstance(kernel, nn.Module) else kernel)
    try:
        signature.bind(None, None), signature.bind(None, diag=True)
    except TypeError:
        raise TypeError(f"The {prefix} kernel must take the arguments (x, z=None, diag=False).") from None


def _strip(prefix: str, kernel: Any, owner: Hyperparameters) -> Any:
    """Hand the kernel's parameters to ``owner``, and return a copy that lacks them."""
    if not isinstance(kernel, nn.Module):
        return kernel
    priors, constrained = getattr(kernel, "_priors", {}), getattr(kernel, "_pyro_params", {})
    names = []
    for stored, parameter in kernel.named_parameters(recurse=False):
        name, value, support = (
            stored.removesuffix("_unconstrained"),
            parameter.detach().double(),
            constraints.real,
        )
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
    duplicate = object.__new__(type(module))
    vars(duplicate).update(vars(module), **attributes)
    if "_pyro_context" in vars(duplicate):
        vars(duplicate)["_pyro_context"] = type(vars(module)["_pyro_context"])()
    return duplicate
