"""Run independent tasks through joblib, with the same results whatever the backend."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import joblib
import torch

Result = TypeVar("Result")
SMALL_NUMBERS = 2_000_000  # below this many entries of data, more threads gain nothing
ATTEMPTS = 3
PYRO_LOCK = threading.RLock()  # Pyro's handlers and store are global, so threads must take turns


@contextmanager
def threads_for(numbers: int) -> Iterator[None]:
    """Use one thread for small work. Rounding then does not depend on the machine's cores either."""
    before = torch.get_num_threads()
    if numbers >= SMALL_NUMBERS or before == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def exclusive(numbers: int) -> Iterator[None]:
    """For work that runs a Pyro program on this many entries of data."""
    with PYRO_LOCK, threads_for(numbers):
        yield


def is_serial(n_jobs: int | None) -> bool:
    return joblib.effective_n_jobs(n_jobs) == 1


def _numbered(number: int, task: Callable[[], Any]) -> tuple[int, Any]:
    return number, task()


def as_finished(tasks: Sequence[Callable[[], Result]], n_jobs: int | None) -> Iterator[tuple[int, Result]]:
    """Yield each task's position and result. If a worker dies, the unfinished tasks run again."""
    if len(tasks) == 1 or is_serial(n_jobs):
        yield from ((number, task()) for number, task in enumerate(tasks))
        return
    waiting = dict.fromkeys(range(len(tasks)))
    for attempt in range(1, ATTEMPTS + 1):
        calls = (joblib.delayed(_numbered)(number, tasks[number]) for number in list(waiting))
        # Without a max_nbytes of None, large arrays would reach the workers as read-only maps.
        pool = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        try:
            for number, result in pool(calls):
                del waiting[number]
                yield number, result
            return
        except BrokenExecutor:
            if attempt == ATTEMPTS:
                raise
