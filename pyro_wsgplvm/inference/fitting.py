"""The whole fitting procedure, with restarts."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from pyro_wsgplvm.arrays import ArrayLike, to_array, whole_number
from pyro_wsgplvm.inference.calibrating import CannotCalibrate, Plan, calibrated_state, plan_calibration
from pyro_wsgplvm.inference.optimisation.objective import FitError
from pyro_wsgplvm.inference.optimisation.procedures import PROCEDURES, fit_labelled_rows
from pyro_wsgplvm.inference.optimisation.run import Run
from pyro_wsgplvm.inference.optimisation.site_spreads import can_find_spreads, widen_site_spreads
from pyro_wsgplvm.inference.optimisation.starts import working_copy
from pyro_wsgplvm.inference.optimisation.unlabelled import fit_without_labels
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.inference.signals import library_conflict
from pyro_wsgplvm.inference.state import FitState, marginal_moments
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.handlers.effects import copy_of_store, isolated, stored_parameters
from pyro_wsgplvm.model.start.weights import doubt_of_count
from pyro_wsgplvm.model.wsgplvm import WSGPLVM
from pyro_wsgplvm.parallel import as_finished, exclusive, is_serial

PROCEDURE_NAMES = ("calibrated", *PROCEDURES)


@dataclass(frozen=True)
class _Restart:
    """What is kept of every restart, and not only of the best."""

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
    rows: Tensor | None  # the positions of those that a calibrated fit learns from; None is all
    max_steps: int
    tolerance: float
    on_step: Callable[[str, float], None] | None
    resumed: bool

    def __call__(self, restart: int, seed: int) -> tuple[_Restart, FitState | None]:
        """Run one restart on a copy of the guide. Its state is None if it failed."""
        with (
            exclusive(self.guide.model.spectra.numel()),
            isolated(copy_of_store(self.store), seed),
            torch.enable_grad(),
        ):
            guide = working_copy(self.guide)
            run = Run(guide, self.max_steps, self.tolerance, self.on_step, resumed=self.resumed)
            run.revive = True
            # Pruning is slow, and pays only where the latents are the whole result: with one component.
            run.prune = restart == 0 and guide.model.weights.shape[1] == 1
            try:
                if not guide.model.has_labels and self.procedure != "paper":
                    fit_without_labels(run, restart)
                elif self.procedure == "calibrated":
                    fit_labelled_rows(run, restart, self.rows)
                else:
                    PROCEDURES[self.procedure](run, restart)
                state = FitState.of(copy.deepcopy(guide), self.rows)
                if not math.isfinite(state.elbo):
                    raise FitError("the bound is not finite")
            except (FitError, torch.linalg.LinAlgError, np.linalg.LinAlgError) as error:
                return _Restart(run.history, failure=str(error)), None
        return _Restart(run.history, state.elbo, run.shortfall, to_array(state.moments.weight_mean)), state


def fit(
    model: WSGPLVM,
    *,
    groups: ArrayLike | None = None,
    guide: WSGPLVMGuide | None = None,
    restarts: int = 3,
    seed: int | None = 0,
    procedure: str = "calibrated",
    max_steps: int = 1000,
    tolerance: float = 1e-6,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Maximise the collapsed bound from several starts, and return the best, by default calibrated.

    The model is left as it was: ``Posterior.resume`` gives a fitted copy. A restart that fails is
    skipped with a warning. Ctrl-C returns the best restart that has finished, if any has.

    Args:
        model: The model to fit.
        groups: N labels that mark scans of one sample, which stay in one fold and share their errors.
            By default, labelled rows of the same composition are such scans. Only for "calibrated".
        guide: A guide to start from, such as one with a ``weight_guide`` or from ``Posterior.resume``.
        restarts: The first starts from a linear fit, and the others from scattered copies of that.
        seed: The same seed gives the same result. None draws a fresh one.
        procedure: "calibrated" fits the labelled rows alone, and then does what ``Posterior.calibrate``
            does. With too few of them for folds, it warns and becomes "staged". That fits the labelled
            rows, solves each other row from its nearest labelled ones, and then fits everything jointly.
            "paper" is the three stages of Odgers et al., with noise annealing. A model without labels has
            nothing to calibrate with, so the first two both fit all its rows jointly. The sites of its
            priors, such as rates, then get a joint posterior that allows for correlated residuals.
        max_steps: The most L-BFGS steps of the last stage.
        tolerance: A stage ends when a step gains fewer nats than this for each entry of the spectra.
        n_jobs: Restarts to run at once, through joblib.
        progress: Whether to show a bar on standard error.

    Example:
        >>> posterior = fit(WSGPLVM(spectra, weights, wavelengths=nm))  # weights are NaN where unknown
        >>> low, high = posterior.weights_interval(0.95)
    """
    whole_number("restarts", restarts, 1)
    whole_number("max_steps", max_steps, 1)
    if procedure not in PROCEDURE_NAMES:
        raise ValueError(
            f"procedure is {procedure!r}. Choose one of {', '.join(map(repr, PROCEDURE_NAMES))}."
        )
    if groups is not None and not model.has_labels:
        raise ValueError("groups would have no effect, because a model without labels has no folds.")
    if groups is not None and procedure != "calibrated":
        raise ValueError(f"groups would have no effect, because the procedure {procedure!r} makes no folds.")
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be 0 or more, not {tolerance!r}.")
    if guide is not None and not (
        isinstance(guide, WSGPLVMGuide) and guide.model is model and guide.collapsed
    ):
        raise ValueError("guide must be a WSGPLVMGuide of this model, with collapsed=True.")
    entropy = np.random.SeedSequence(None if seed is None else whole_number("seed", seed, 0))
    seeds = entropy.generate_state(restarts).tolist()
    with exclusive(0):
        start = WSGPLVMGuide(model) if guide is None else guide
        store = stored_parameters()

    plan = _plan_or_warn(model, groups) if procedure == "calibrated" else None
    if procedure == "calibrated" and plan is None:
        procedure = "staged"
    rows = (
        None if plan is None or len(plan.rows) == len(model.weights) else plan.rows.to(model.spectra.device)
    )
    with tqdm(total=restarts, desc="Fitting", unit="restart", disable=not progress, miniters=0) as bar:
        on_step = partial(_show, bar) if progress and (restarts == 1 or is_serial(n_jobs)) else None
        job = _Job(start, store, procedure, rows, max_steps, tolerance, on_step, resumed=guide is not None)
        finished, best = _gather([partial(job, *pair) for pair in enumerate(seeds)], n_jobs, bar)
    _report(finished, best)
    assert best is not None

    summary = _summary(finished, best)
    solutions = [restart.weights for restart in finished.values() if restart.weights is not None]
    if len(solutions) > 1:
        distance = np.abs(np.stack(solutions) - to_array(best.moments.weight_mean)).max((0, 2))
        best = replace(best, restart_distance=distance)
    if plan is not None:
        best = calibrated_state(best, plan)
    if not model.has_labels and can_find_spreads(best.guide):
        best = _with_joint_sites(best)
    doubts = [best.guide.model.doubt, library_conflict(best)]
    if not model.has_labels:
        doubts.append(doubt_of_count(model.spectra, model.weights.shape[1], model.signal_prior))
    for doubt in filter(None, doubts):
        warnings.warn(doubt, stacklevel=2)
    return Posterior.from_state(best, _history(finished), summary)


def _plan_or_warn(model: WSGPLVM, groups: ArrayLike | None) -> Plan | None:
    """Return the plan of a calibrated fit, or None if only the joint fit is possible."""
    is_plain_gplvm = model.weights.shape[1] == 1 and bool((model.weights == 1).all())
    if is_plain_gplvm or not model.has_labels:  # it has no weights to calibrate, or none to do it with
        return None
    try:
        if type(model).forward is not WSGPLVM.forward:
            raise CannotCalibrate(f"what {type(model).__name__}.forward adds cannot be cut from the signals")
        plan = plan_calibration(model, groups)
    except CannotCalibrate as reason:
        warnings.warn(
            f"The fit cannot be calibrated: {reason}. All rows are fitted jointly instead, so the intervals "
            "are too narrow on real spectra. Pass procedure='staged' to ask for that.",
            stacklevel=3,
        )
        return None
    plan.pipeline.screened.warn(model.names.samples, stacklevel=3)
    return plan


def _with_joint_sites(state: FitState) -> FitState:
    """Give the priors' own sites their joint covariance, and the rows the spreads that follow from it."""
    with state.running():
        widen_site_spreads(state.guide)
        with torch.no_grad():
            moments = marginal_moments(state.guide, state.frozen.process, state.frozen.inducing)
    return replace(state, moments=moments)


def _show(bar: tqdm, stage: str, bound: float) -> None:
    bar.set_postfix_str(f"{stage}, bound {bound:,.1f}", refresh=False)
    bar.update(0)


def _gather(tasks: list[Any], n_jobs: int | None, bar: tqdm) -> tuple[dict[int, _Restart], FitState | None]:
    """Run the restarts, and keep the state of the best alone. A tie goes to the lowest number."""
    finished: dict[int, _Restart] = {}
    best = None
    try:
        for number, (restart, state) in as_finished(tasks, n_jobs):
            if state is not None and all(
                (restart.elbo, n) > (other.elbo, number) for n, other in finished.items()
            ):
                best = state
            finished[number] = restart
            bar.update()
    except KeyboardInterrupt:
        if best is None:
            raise
        warnings.warn(f"Interrupted. Keeping the best of {len(finished)} finished restarts.", stacklevel=3)
    return dict(sorted(finished.items())), best


def _report(finished: dict[int, _Restart], best: FitState | None) -> None:
    """Raise if every restart failed. Warn if some did, or if the best has not converged."""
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


def _summary(finished: dict[int, _Restart], best: FitState) -> pd.DataFrame:
    """Tabulate the restarts, each with the RMS distance of its unknown weights from the best one's."""
    unknown = best.guide.model.weights.isnan().cpu().numpy()

    def distance(weights: np.ndarray | None) -> float:
        if weights is None:
            return math.nan
        return float(
            np.sqrt(np.square(weights - to_array(best.moments.weight_mean)).sum() / max(unknown.sum(), 1))
        )

    rows = {n: (r.elbo, r.shortfall is None, distance(r.weights)) for n, r in finished.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["elbo", "converged", "weight_distance"])
    return table.rename_axis("restart")
