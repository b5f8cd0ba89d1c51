"""Run a command's fits, side by side if asked."""

import time
from collections.abc import Callable
from typing import Any

from pyro_wsgplvm.cli.console import Refusal, progress
from pyro_wsgplvm.inference.optimisation.objective import FitError
from pyro_wsgplvm.parallel import as_finished


def finish(tasks: list[Callable[[], Any]], jobs: int) -> list[Any]:
    """Run the fits, saying as each ends, and return their results in the order of the tasks."""
    results = {}
    start = time.monotonic()
    try:
        for number, result in as_finished(tasks, jobs):
            results[number] = result
            if len(tasks) > 1:
                progress(f"  {len(results)} of {len(tasks)} fits done after {time.monotonic() - start:.0f} s")
    except FitError as error:
        raise Refusal(str(error)) from error
    return [results[number] for number in sorted(results)]
