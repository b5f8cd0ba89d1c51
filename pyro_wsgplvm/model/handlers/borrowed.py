"""Keep a user's own tensors and modules apart from the parameter store that a fit trains.

``pyro.param`` puts the very tensor that it is given in the store, so training changes the user's. And a
``pyro.module`` computes with its own parameters, whatever the store holds under their names.
"""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn


class BorrowedParameters(Messenger):
    """While active, a module's parameters hold the store's values, and are the store's entries.

    On exit the store keeps their values as they then stand, and the modules get their own back.
    """

    def __init__(self) -> None:
        super().__init__()
        self.borrowed: dict[str, nn.Parameter] = {}
        self.originals: dict[nn.Parameter, tuple[Tensor, Tensor | None]] = {}  # values and gradients

    def _pyro_param(self, msg: Any) -> None:
        initial = _initial_value(msg)
        name = msg["name"]
        if isinstance(initial, nn.Parameter):
            if self.borrowed.get(name) is not initial:
                self.borrowed[name] = initial
                self.originals.setdefault(initial, (initial.data, initial.grad))
                initial.data = initial.data.clone()
                initial.grad = None
                _load(name, initial)
        elif initial is not None and name not in pyro.get_param_store():
            msg["args"] = (name, initial.detach().clone())

    def __exit__(self, *details: Any) -> None:
        for name, parameter in self.borrowed.items():
            pyro.get_param_store()[name] = parameter.detach().clone()
        for parameter, (value, gradient) in self.originals.items():
            parameter.data = value
            parameter.grad = gradient
            vars(parameter).pop("unconstrained", None)  # the store's weak reference, which cannot be pickled
        super().__exit__(*details)


class _LoadedParameters(Messenger):
    def _pyro_param(self, msg: Any) -> None:
        initial = _initial_value(msg)
        if isinstance(initial, nn.Parameter):
            _load(msg["name"], initial)


def load_modules(program: Callable[[], Any]) -> None:
    """Give each ``pyro.module`` of ``program`` the store's values for good, so that SVI goes on from them."""
    with torch.random.fork_rng(devices=()), pyro.poutine.block(), _LoadedParameters():
        program()


def _initial_value(msg: Any) -> Tensor | None:
    """Return the tensor in a ``pyro.param`` statement, if the store would keep it as it is."""
    if msg["fn"] != pyro.get_param_store().get_param or len(msg["args"]) < 2:
        return None
    initial = msg["args"][1]
    unconstrained = isinstance(msg["kwargs"]["constraint"], type(torch.distributions.constraints.real))
    return initial if unconstrained and isinstance(initial, Tensor) else None


def _load(name: str, parameter: nn.Parameter) -> None:
    """Give a parameter the store's value, if that fits, and make it the store's entry."""
    store = pyro.get_param_store()
    if name in store and store[name].shape == parameter.shape:
        parameter.data.copy_(store[name].detach())
    parameter.data = parameter.data.contiguous()  # or the store would keep a copy
    store[name] = parameter
