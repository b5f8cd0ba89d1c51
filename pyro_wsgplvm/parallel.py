"""Run independent tasks through joblib, with the same results whatever the backend.

Importing this loads neither joblib nor torch, so that a stored model starts quickly.
"""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")
SMALL_NUMBERS = 2_000_000  # below this many entries of data, more threads gain nothing
ATTEMPTS = 3  # a task that kills its worker this often will always do so
PYRO_LOCK = threading.RLock()  # Pyro's handlers and store are global, so threads must take turns


@contextmanager
def threads_for(numbers: int) -> Iterator[None]:
    """Use one thread for small work. Rounding then does not depend on the machine's cores either."""
    torch: Any = sys.modules.get("torch")
    before = 1 if torch is None else torch.get_num_threads()
    if numbers >= SMALL_NUMBERS or before == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@cache
def _blas_libraries(with_scipy: bool) -> list[Any]:
    """Finding them takes milliseconds, so it is done again only once SciPy has loaded its own copy."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def single_threaded() -> Iterator[None]:
    """Use one thread in NumPy and torch. On small matrices, more only wait for each other."""
    libraries = _blas_libraries("scipy.linalg" in sys.modules)
    changed = [(library, count) for library in libraries if (count := library.get_num_threads()) > 1]
    for library, _ in changed:
        library.set_num_threads(1)
    try:
        with threads_for(0):
            yield
    finally:
        for library, count in changed:
            library.set_num_threads(count)


@contextmanager
def exclusive(numbers: int) -> Iterator[None]:
    """For work that runs a Pyro program on this many entries of data."""
    with PYRO_LOCK, threads_for(numbers):
        yield


def num_workers(n_jobs: int | None) -> int:
    """Return how many tasks joblib would run at a time, under its present configuration."""
    import joblib

    return joblib.effective_n_jobs(n_jobs)


def is_serial(n_jobs: int | None) -> bool:
    """Whether joblib would run one task at a time."""
    return num_workers(n_jobs) == 1


def as_finished(tasks: Sequence[Callable[[], Result]], n_jobs: int | None) -> Iterator[tuple[int, Result]]:
    """Yield each task's position and result. If a worker dies, the unfinished tasks run again."""
    from joblib.parallel import get_active_backend

    if len(tasks) == 1 or is_serial(n_jobs):
        for number, task in enumerate(tasks):
            yield number, task()
    elif getattr(get_active_backend()[0], "supports_return_generator", False):
        yield from _streamed(tasks, n_jobs)
    else:
        yield from enumerate(_all_at_once(tasks, n_jobs))


def _streamed(tasks: Sequence[Callable[[], Result]], n_jobs: int | None) -> Iterator[tuple[int, Result]]:
    """Yield numbered results as they come. If a worker dies, the unfinished tasks start again."""
    import joblib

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


def _numbered(number: int, task: Callable[[], Any]) -> tuple[int, Any]:
    return number, task()


def _all_at_once(tasks: Sequence[Callable[[], Result]], n_jobs: int | None) -> list[Result]:
    """For backends such as "multiprocessing", which give no result early and cannot pickle a closure."""
    import cloudpickle
    import joblib

    calls = (joblib.delayed(_run_pickled)(cloudpickle.dumps(task)) for task in tasks)
    return [cloudpickle.loads(result) for result in joblib.Parallel(n_jobs, batch_size=1)(calls)]


def _run_pickled(task: bytes) -> bytes:
    import cloudpickle

    with threads_for(0):  # a forked process hangs if it uses its parent's pool of threads
        return cloudpickle.dumps(cloudpickle.loads(task)())
