"""The schedules that take a model and guide from a start to an optimum."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from pyro_wsgplvm.inference.optimisation import starts
from pyro_wsgplvm.inference.optimisation.objective import Objective, bound_of
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.supports import kind_of

WINDOW = 20  # steps over which progress is judged
POLISH_STEPS = 300
PAPER_ADAM_STEPS = 100
PAPER_ANNEALING_STEPS = 20
PAPER_STEPS_A_LEVEL = 4


@dataclass
class Run:
    """One restart. It records each step as (stage, seconds, bound)."""

    guide: WSGPLVMGuide
    max_steps: int
    tolerance: float  # nats a step, for each entry of the spectra
    on_step: Callable[[str, float], None] | None = None
    history: list[tuple[str, float, float]] = field(default_factory=list)
    converged: bool = False
    resumed: bool = False  # the guide is the user's, and may have been fitted already
    began: float = field(default_factory=time.perf_counter)

    def record(self, stage: str, bound: float) -> None:
        self.history.append((stage, time.perf_counter() - self.began, bound))
        if self.on_step is not None:
            self.on_step(stage, bound)

    def follow(self, stage: str, bounds: Iterable[float]) -> None:
        for bound in bounds:
            self.record(stage, bound)

    def climb(
        self,
        stage: str,
        steps: int,
        *,
        rows: Tensor | None = None,
        only: Iterable[Tensor] | None = None,
        hold: Iterable[Tensor] = (),
    ) -> Objective:
        """L-BFGS until the bound levels off. With fixed draws the extra sites' spreads would run away."""
        objective = Objective(self.guide, rows=rows, only=only, hold=[*hold, *self.guide.extras.log_scales])
        spectra = self.guide.model.spectra
        least_gain = self.tolerance * WINDOW * spectra.shape[1] * len(spectra if rows is None else rows)
        bounds: list[float] = []
        for bound in objective.lbfgs(steps):
            self.record(stage, bound)
            bounds.append(bound)
            if len(bounds) > WINDOW and bound - bounds[-1 - WINDOW] < least_gain:
                break
        self.converged = len(bounds) <= steps
        return objective

    def finish(self, stage: str = "joint", rows: Tensor | None = None) -> None:
        """Fit all parameters to these rows (None: all). Adam, with fresh draws, polishes a random loss."""
        if self.climb(stage, self.max_steps, rows=rows).noisy:
            steps = min(POLISH_STEPS, self.max_steps)
            rates = (0.05 * (1 + math.cos(math.pi * step / steps)) for step in range(steps))
            self.follow("polish", Objective(self.guide, rows=rows).adam(rates, scaled=True))
            self.converged = self.converged or steps == POLISH_STEPS


def _labelled_rows(guide: WSGPLVMGuide) -> Tensor | None:
    """The rows whose weights are all known, if they can be fitted alone and are not all the rows."""
    weights = guide.model.weights
    complete = ~weights.isnan().any(1)
    if complete.all() or not weights[complete].bool().any(0).all():
        return None
    return complete.nonzero()[:, 0]


def labelled_only(run: Run, restart: int, rows: Tensor | None) -> None:
    """Fit the rows at these positions (None: all) to convergence, and solve each other row against them.

    The other rows do not act back on the signals or the hyperparameters. ``run.converged`` tells of the
    fit to ``rows``.
    """
    starts.vary(run.guide, restart)
    if rows is None:
        run.finish("labelled rows")
        return
    with _then_other_rows(run, rows):
        run.finish("labelled rows", rows)


@contextmanager
def _then_other_rows(run: Run, rows: Tensor) -> Iterator[None]:
    """Around a fit to ``rows``: afterwards, place the other rows and fit the user's ``weight_guide``."""
    with starts.standard_weights(run.guide) as own_parameters:
        yield
        starts.place_other_rows(run.guide, rows)
    if own_parameters:
        converged = run.converged
        run.climb("weight guide", run.max_steps // 2, only=own_parameters)
        run.converged = converged


def staged(run: Run, restart: int) -> None:
    """Fit the labelled rows, solve each other row from its nearest labelled ones, then fit everything."""
    guide = run.guide
    starts.vary(guide, restart)
    labelled = _labelled_rows(guide)
    if labelled is not None:
        safeguard = _undone_if_worse(guide) if run.resumed and restart == 0 else nullcontext()
        with safeguard, _then_other_rows(run, labelled):
            run.climb("labelled rows", run.max_steps // 2, rows=labelled)
    run.finish()


@contextmanager
def _undone_if_worse(guide: WSGPLVMGuide) -> Iterator[None]:
    """A guide that is already fitted must not lose by starting over."""
    objective, bound = Objective(guide), bound_of(guide)
    position = objective.position()
    yield
    if bound_of(guide) < bound:
        objective.move_to(position)


def paper(run: Run, restart: int) -> None:
    """Odgers et al.: Adam on the hyperparameters, except for classes, then annealing, then everything."""
    guide, labelled = run.guide, _labelled_rows(run.guide)
    hyperparameters = guide.model.signals.hyperparameters
    starts.as_in_paper(guide)
    shared = [*hyperparameters.parameters(), *guide.extras.parameters()]
    high = float(hyperparameters.point("noise").detach())
    if kind_of(guide.distributions()["r"].base) == "one_hot":
        _anneal(run, high, hold=[hyperparameters.unconstrained["noise"]])
    else:
        with starts.standard_weights(guide):
            objective = Objective(guide, rows=labelled, only=shared)
            run.follow("hyperparameters", objective.adam([0.05] * PAPER_ADAM_STEPS, scaled=False))
        # At high noise the latents explain nothing, and free kernels would switch them off for good.
        with _held(guide, ~guide.model.weights.isnan().any(1)):
            _anneal(run, high, hold=[*shared, guide.model.signals.latent_inducing])
    run.finish()


def _anneal(run: Run, high: float, hold: list[Tensor]) -> None:
    model, hyperparameters = run.guide.model, run.guide.model.signals.hyperparameters
    low = min(float(hyperparameters.point("noise").detach()), model.start.residual_variance**0.5)
    for level in np.geomspace(high, low, PAPER_ANNEALING_STEPS):
        hyperparameters.set("noise", level)
        run.climb("annealing", PAPER_STEPS_A_LEVEL, hold=hold)


@contextmanager
def _held(guide: WSGPLVMGuide, rows: Tensor) -> Iterator[None]:
    """Zero the gradients of the rows in this mask."""

    def without_rows(gradient: Tensor) -> Tensor:
        return gradient.index_put((rows,), gradient.new_zeros(()))

    hooks = [parameter.register_hook(without_rows) for parameter in guide.families.parameters()]
    try:
        yield
    finally:
        for hook in hooks:
            hook.remove()


PROCEDURES = {"staged": staged, "paper": paper}
