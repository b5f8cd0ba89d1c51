"""The handlers and contexts through which the library runs Pyro programs."""

import atexit
import copy
import functools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec

import pyro
import torch
from pyro.poutine import runtime
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from pyro_wsgplvm.model.handlers.borrowed import BorrowedParameters
from pyro_wsgplvm.parallel import PYRO_LOCK

Arguments = ParamSpec("Arguments")
EXIT_PATIENCE = 1.0  # seconds; enough to build a model, and too little to hold up Ctrl-C


def uninterrupted(build: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Decorate a constructor that runs Pyro programs, so that it takes its turn among threads as a whole."""

    @functools.wraps(build)
    def in_turn(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        with PYRO_LOCK:
            build(*args, **kwargs)

    return in_turn


@atexit.register
def _let_the_last_turn_finish() -> None:
    """A daemon thread that waited for a fit resumes as the program ends, and torch would abort with it."""
    # The lock is never released, so that no further turn begins.
    if not PYRO_LOCK.acquire(blocking=False) and PYRO_LOCK.acquire(timeout=EXIT_PATIENCE):
        time.sleep(EXIT_PATIENCE / 20)  # in which that thread frees its tensors


class _Isolation(BlockMessenger):
    """Hides every message from the handlers outside ``isolated``."""


def active_handlers() -> Iterator[Messenger]:
    """Yield the handlers that can see a message sent now, from the innermost out, except ``isolated``'s."""
    for handler in reversed(runtime._PYRO_STACK):  # Pyro offers no public view of it
        if isinstance(handler, _Isolation):
            return
        if not isinstance(handler, BorrowedParameters):
            yield handler


def is_isolated() -> bool:
    """Whether this code runs inside ``isolated``."""
    return any(isinstance(handler, _Isolation) for handler in runtime._PYRO_STACK)


@runtime.effectful(type="integrating")
def integrating() -> bool:
    """Whether ``CollapsedELBO`` is running, which integrates u and the likelihood analytically."""
    return False


class Integration(Messenger):
    """Makes ``integrating`` true.

    Attributes:
        overheard: Whether any handler lies outside this one, such as the one by which SVI finds parameters.
    """

    def __init__(self) -> None:
        super().__init__()
        self.overheard = any(True for _ in active_handlers())

    def _pyro_integrating(self, msg: Any) -> None:
        msg["value"] = True
        msg["done"] = True


def latent_sites(trace: Any) -> dict[str, Any]:
    """Return a trace's sample sites by name, without the observed ones and the plates' indices."""
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site["is_observed"] and not site_is_subsample(site)
    }


def stored_parameters() -> dict[str, Any]:
    """Return a private copy of Pyro's store, where users' priors keep their ``pyro.param``s."""
    with PYRO_LOCK:
        return copy_of_store(pyro.get_param_store().get_state())


def copy_of_store(state: dict[str, Any]) -> dict[str, Any]:
    """Copy the state of a parameter store, so that training the copy leaves it alone."""
    values = {name: value.detach().clone().requires_grad_() for name, value in state["params"].items()}
    return {"params": values, "constraints": copy.copy(state["constraints"])}


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw from a stream of our own, and leave the user's where it was."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with PYRO_LOCK, torch.random.fork_rng(devices=devices):
        torch.default_generator.manual_seed(seed)
        for device in devices:
            torch.cuda.default_generators[device].manual_seed(seed)
        yield


@contextmanager
def isolated(store: dict[str, Any] | None = None, seed: int = 0) -> Iterator[None]:
    """Run Pyro code unseen by outer handlers and other threads, with its own store and random state.

    ``store`` is the state of the store to use, by default a copy of the user's.
    """
    with (
        seeded(seed),
        pyro.get_param_store().scope(store or stored_parameters()),
        _Isolation(),
        BorrowedParameters(),
    ):
        yield
