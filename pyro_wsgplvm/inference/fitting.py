"""The whole fitting procedure, with restarts."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from pyro_wsgplvm.arrays import whole_number
from pyro_wsgplvm.inference.optimisation.objective import FitError
from pyro_wsgplvm.inference.optimisation.procedures import PROCEDURES
from pyro_wsgplvm.inference.optimisation.run import Run
from pyro_wsgplvm.inference.optimisation.starts import working_copy
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.model.effects import copy_of_store, isolated, stored_parameters
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.wsgplvm import WSGPLVM
from pyro_wsgplvm.parallel import as_finished, exclusive, is_serial


@dataclass(frozen=True)
class _Restart:
    history: list[tuple[str, float, float]]
    elbo: float = -math.inf
    shortfall: str | None = "it failed."
    weights: np.ndarray | None = None
    failure: str | None = None


@dataclass(frozen=True)
class _Job:
    """All that a worker needs."""

    guide: WSGPLVMGuide
    store: dict[str, Any]
    procedure: str
    max_steps: int
    tolerance: float
    on_step: Callable[[str, float], None] | None
    resumed: bool = False

    def __call__(self, restart: int, seed: int) -> tuple[_Restart, Posterior | None]:
        with (
            exclusive(self.guide.model.spectra.numel()),
            isolated(copy_of_store(self.store), seed),
            torch.enable_grad(),
        ):
            guide = working_copy(self.guide)
            run = Run(guide, self.max_steps, self.tolerance, self.on_step, resumed=self.resumed)
            run.revive = True
            run.prune = restart == 0
            try:
                PROCEDURES[self.procedure](run, restart)
                posterior = Posterior(run.guide.model, run.guide)
                if not math.isfinite(posterior.elbo):
                    raise FitError("the bound is not finite")
            except (FitError, torch.linalg.LinAlgError) as error:
                return _Restart(run.history, failure=str(error)), None
        return _Restart(run.history, posterior.elbo, run.shortfall, posterior.weights), posterior


def fit(
    model: WSGPLVM,
    *,
    guide: WSGPLVMGuide | None = None,
    restarts: int = 3,
    seed: int | None = 0,
    procedure: str = "staged",
    max_steps: int = 1000,
    tolerance: float = 1e-6,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Maximise the collapsed bound from several starts, and return the best.

    The model is left as it was: ``Posterior.resume`` gives a fitted copy. A restart that fails is
    skipped with a warning. Ctrl-C returns the best restart that has finished, if any has.

    Args:
        model: The model to fit.
        guide: A guide to start from, such as one with a ``weight_guide`` or from ``Posterior.resume``.
        restarts: The first starts from a linear fit, and the others from scattered copies of that.
        seed: The same seed gives the same result. None draws a fresh one.
        procedure: "staged" fits the labelled rows, solves each other row from its nearest labelled ones,
            then fits everything. "paper" is the three stages of Odgers et al., with noise annealing.
        max_steps: The most L-BFGS steps of the last stage.
        tolerance: A stage ends when a step gains fewer nats than this for each entry of the spectra.
        n_jobs: Restarts to run at once, through joblib.
        progress: Whether to show a bar on standard error.
    """
    whole_number("restarts", restarts, 1)
    whole_number("max_steps", max_steps, 1)
    if procedure not in PROCEDURES:
        raise ValueError(f"procedure is {procedure!r}. Choose one of {', '.join(map(repr, PROCEDURES))}.")
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be 0 or more, not {tolerance!r}.")
    if guide is not None and not (
        isinstance(guide, WSGPLVMGuide) and guide.model is model and guide.collapsed
    ):
        raise ValueError("guide must be a WSGPLVMGuide of this model, with collapsed=True.")
    seeds = np.random.SeedSequence(None if seed is None else whole_number("seed", seed, 0)).generate_state(
        restarts
    )
    with exclusive(0):
        start, store = WSGPLVMGuide(model) if guide is None else guide, stored_parameters()
    with tqdm(total=restarts, desc="Fitting", unit="restart", disable=not progress, miniters=0) as bar:
        on_step = partial(_show, bar) if progress and (restarts == 1 or is_serial(n_jobs)) else None
        job = _Job(start, store, procedure, max_steps, tolerance, on_step, resumed=guide is not None)
        finished, best = _gather([partial(job, *pair) for pair in enumerate(seeds.tolist())], n_jobs, bar)
    _report(finished, best)
    assert best is not None
    best.history, best.restarts = _history(finished), _summary(finished, best)
    solutions = [restart.weights for restart in finished.values() if restart.weights is not None]
    if len(solutions) > 1:
        best._restart_distance = np.abs(np.stack(solutions) - best.weights).max((0, 2))
    return best


def _show(bar: tqdm, stage: str, bound: float) -> None:
    bar.set_postfix_str(f"{stage}, bound {bound:,.1f}", refresh=False)
    bar.update(0)


def _gather(tasks: list[Any], n_jobs: int | None, bar: tqdm) -> tuple[dict[int, _Restart], Posterior | None]:
    finished: dict[int, _Restart] = {}
    best = None
    try:
        for number, (restart, posterior) in as_finished(tasks, n_jobs):
            if posterior is not None and all(
                (restart.elbo, n) > (other.elbo, number) for n, other in finished.items()
            ):
                best = posterior
            finished[number] = restart
            bar.update()
    except KeyboardInterrupt:
        if best is None:
            raise
        warnings.warn(f"Interrupted. Keeping the best of {len(finished)} finished restarts.", stacklevel=3)
    return dict(sorted(finished.items())), best


def _report(finished: dict[int, _Restart], best: Posterior | None) -> None:
    failures = "; ".join(
        f"restart {n}: {restart.failure}" for n, restart in finished.items() if restart.failure
    )
    if best is None:
        raise FitError(f"Every restart failed ({failures}). Check the priors and kernels, or raise jitter.")
    if failures:
        warnings.warn(f"Some restarts failed and were skipped ({failures}).", stacklevel=3)
    shortfall = max(finished.values(), key=lambda restart: restart.elbo).shortfall
    if shortfall is not None:
        warnings.warn(f"The fit did not converge: {shortfall}", stacklevel=3)


def _history(finished: dict[int, _Restart]) -> pd.DataFrame:
    steps = [
        (n, step, *entry) for n, restart in finished.items() for step, entry in enumerate(restart.history)
    ]
    return pd.DataFrame(steps, columns=["restart", "step", "stage", "seconds", "elbo"])


def _summary(finished: dict[int, _Restart], best: Posterior) -> pd.DataFrame:
    unknown = best.model.weights.isnan().cpu().numpy()

    def distance(weights: np.ndarray | None) -> float:
        if weights is None:
            return math.nan
        return float(np.sqrt(np.square(weights - best.weights).sum() / max(unknown.sum(), 1)))

    rows = {n: (r.elbo, r.shortfall is None, distance(r.weights)) for n, r in finished.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["elbo", "converged", "weight_distance"])
    return table.rename_axis("restart")
