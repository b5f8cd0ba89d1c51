"""How the parameters of a model or guide reach Pyro's handlers and, under a name, its global store.

Parameters always live in their module. ``pyro.module`` would put all of them in the store, where a second
model would silently take over the first one's.
"""

import inspect
import itertools
import weakref
from collections.abc import Iterator
from types import FrameType
from typing import Any

import pyro
import pyro.ops.jit
import torch
from pyro.poutine.runtime import effectful
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor, nn
from torch.distributions import constraints

from pyro_wsgplvm.model.handlers.effects import Integration, active_handlers, is_isolated
from pyro_wsgplvm.parallel import PYRO_LOCK

# The store's entries that some module put there, by id. Any other was loaded or set by the user.
_PUBLISHED: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()


@effectful(type="param")
def _param(_name: str, value: Tensor, constraint: Any) -> Tensor:
    return value


class AnnouncedModule(nn.Module):
    """A module whose parameters SVI can train, and which the store can save and restore if it has a name."""

    default_prefix: str  # of its parameters' names in a trace, if they are not in the store

    def __init__(self) -> None:
        super().__init__()
        self._published: dict[str, Tensor] = {}

    @property
    def store_prefix(self) -> str | None:
        """What its parameters' names start with in Pyro's store, or None to keep them out."""
        raise NotImplementedError

    def announce(self) -> None:
        """Show the trainable parameters to Pyro's handlers. Call it first in ``forward``."""
        prefix = self.store_prefix
        if prefix is not None and not is_isolated():
            self.synchronise()
        else:
            prefix = None
        if any(isinstance(handler, Integration) and not handler.overheard for handler in active_handlers()):
            return
        trainable = {name: value for name, value in self.named_parameters() if value.requires_grad}
        _refuse_compilation()
        if prefix is None:
            numbered = (f"{self.default_prefix}_{number}" for number in itertools.count(2))
            choices = itertools.chain([self.default_prefix], numbered)
            prefix = next(choice for choice in choices if not _is_taken(choice, trainable))
        elif _is_taken(prefix, trainable):
            raise ValueError(f"Two models in one program keep parameters under {prefix!r}. Name them apart.")
        for name, parameter in trainable.items():
            view = parameter.view_as(parameter)
            view.unconstrained = lambda parameter=parameter: parameter  # type: ignore[attr-defined]
            _param(f"{prefix}.{name}", view, name=f"{prefix}.{name}", constraint=constraints.real)

    def synchronise(self, *, starting: bool = False, loaded_only: bool = False) -> None:
        """Take any values that were loaded into the store, and make the store hold this module's.

        Args:
            starting: Also take the values of an earlier module of the same name, as Pyro users expect.
            loaded_only: Leave the store's other entries as they are.
        """
        if self.store_prefix is None:
            return
        with PYRO_LOCK:
            if is_isolated():
                return
            stored = dict(pyro.get_param_store().named_parameters())
            for name, value in self._stored_tensors():
                entry = stored.get(name)
                if entry is value or (entry is not None and entry is self._published.get(name)):
                    continue
                if entry is not None and (starting or id(entry) not in _PUBLISHED):
                    _take(name, entry, value)
                elif loaded_only:
                    continue
                self._publish(name, value)

    def _stored_tensors(self) -> Iterator[tuple[str, Tensor]]:
        """Yield the trainable parameters, and the buffers without which their values would mean nothing."""
        for name, value in self.state_dict(prefix=f"{self.store_prefix}.", keep_vars=True).items():
            if value.numel() and (value.requires_grad or not isinstance(value, nn.Parameter)):
                yield name, value

    def _publish(self, name: str, value: Tensor) -> None:
        value.data = value.data.contiguous()  # or the store would keep a copy
        entry = value if value.requires_grad else value.clone()  # the store makes its entries trainable
        pyro.get_param_store()[name] = entry
        _PUBLISHED[id(entry)] = entry
        self._published[name] = entry

    def forget_published(self) -> None:
        """Call after replacing parameters, so that the new ones reach the store."""
        self._published = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts from the latest checkpoint, and takes over the name only when it is called."""
        if self._published:
            self.synchronise(loaded_only=True)
        for parameter in self.parameters():
            vars(parameter).pop("unconstrained", None)  # a weak reference that the store leaves behind
        return super().__getstate__() | {"_published": {}}


@torch.no_grad()
def _take(name: str, entry: Tensor, value: Tensor) -> None:
    if entry.shape != value.shape:
        raise ValueError(
            f"Pyro's store holds {name!r} with the shape {tuple(entry.shape)}, but this model needs "
            f"{tuple(value.shape)}. Choose another name, or call pyro.clear_param_store() first."
        )
    value.copy_(entry)


def _is_taken(prefix: str, parameters: dict[str, nn.Parameter]) -> bool:
    """Whether a trace already holds other parameters under these names. It would keep only the last."""
    for handler in active_handlers():
        if isinstance(handler, TraceMessenger):
            for name, parameter in parameters.items():
                site = handler.trace.nodes.get(f"{prefix}.{name}")
                if site is not None and site["value"].unconstrained() is not parameter:
                    return True
    return False


def _refuse_compilation() -> None:
    """Torch cannot trace the model. Pyro's JIT runs it once beforehand, which only the call stack shows."""
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and frame.f_globals is not vars(pyro.ops.jit):
        frame = frame.f_back
    if frame is not None or torch.jit.is_tracing():
        raise ValueError(
            "A WSGPLVM cannot be compiled by the JIT. Use Trace_ELBO in place of JitTrace_ELBO, "
            "and leave out jit_compile=True."
        )
