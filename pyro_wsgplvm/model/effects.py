"""How the model and guide talk to Pyro's handlers without the global parameter store."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro.poutine.runtime import effectful
from torch import Tensor, nn


@effectful(type="param")
def _param(_name: str, value: Tensor, constraint: Any) -> Tensor:
    return value


def announce(prefix: str, module: nn.Module) -> None:
    """Show a module's parameters to ``SVI``. Stored by name, they would be shared between models."""
    for name, parameter in module.named_parameters(prefix=prefix):
        if parameter.requires_grad:
            view = parameter.view_as(parameter)
            view.unconstrained = lambda parameter=parameter: parameter  # type: ignore[attr-defined]
            _param(name, view, name=name, constraint=torch.distributions.constraints.real)


@effectful(type="integrating")
def integrating() -> bool:
    """Whether ``CollapsedELBO`` is running, which integrates u and the likelihood analytically."""
    return False


def stored_parameters() -> dict[str, Any]:
    """A private copy of the store, where users' priors keep their ``pyro.param``s."""
    return copy_of_store(pyro.get_param_store().get_state())


def copy_of_store(state: dict[str, Any]) -> dict[str, Any]:
    values = {name: value.detach().clone().requires_grad_() for name, value in state["params"].items()}
    return {"params": values, "constraints": copy.copy(state["constraints"])}


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw from a stream of our own, and leave the user's where it was."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with torch.random.fork_rng(devices=devices):
        torch.default_generator.manual_seed(seed)
        for device in devices:
            torch.cuda.default_generators[device].manual_seed(seed)
        yield


@contextmanager
def isolated(store: dict[str, Any] | None = None, seed: int = 0) -> Iterator[None]:
    """Run Pyro code unseen by outer handlers, the user's parameter store and the user's random state."""
    store = stored_parameters() if store is None else store
    with seeded(seed), pyro.get_param_store().scope(store), pyro.poutine.block():
        yield
