"""One restart: climb until the bound levels off, leave poor optima, and say whether that worked."""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from torch import Tensor

from pyro_wsgplvm.inference.optimisation.latent_switches import LatentSwitches, Pattern
from pyro_wsgplvm.inference.optimisation.objective import FitError, Objective
from pyro_wsgplvm.model.guide import WSGPLVMGuide

WINDOW = 20  # steps over which progress is judged, since single steps of L-BFGS vary a hundredfold
PATIENCE = 5  # a trial is given up if this many more windows at its present pace would not catch up
LEAST_IMPROVEMENT = 1e-3  # nats for each entry, or one in all: a smaller gain is the same optimum again
FAILED_FADES = 2  # in a row, after which no stronger latent is tried
FADING_ROUNDS = 3  # through all the latents, at most
TRIAL_LOOSENESS = 10  # times the tolerance. The slow end of a climb is left for the winner.
STALLED_GAIN = 0.01  # nats for each entry of the spectra that the gradient still promises
POLISH_STEPS = 300  # of Adam, which find the spread of a prior's site to about a tenth
POLISH_RATE = 0.1  # at the first step, in posterior spreads. It falls to 0.


@dataclass
class Run:
    """One restart, which changes ``guide`` and its model in place.

    Attributes:
        max_steps: The most L-BFGS steps of a stage.
        tolerance: A stage ends when a step gains fewer nats than this for each entry of the spectra.
        on_step: Called with the stage and the bound after each step.
        history: The stage, the seconds since the start, and the bound at each step.
        shortfall: Why the latest stage has not converged, and what to do. None if it has.
        resumed: Whether the guide is the user's, which may have been fitted already.
        revive: Whether ``finish`` switches latents back on if the residuals call for them.
        prune: Whether it then tries doing without each latent. That takes 2 to 8 times as long.
    """

    guide: WSGPLVMGuide
    max_steps: int
    tolerance: float
    on_step: Callable[[str, float], None] | None = None
    history: list[tuple[str, float, float]] = field(default_factory=list)
    shortfall: str | None = "it has not begun."
    resumed: bool = False
    revive: bool = False
    prune: bool = False
    began: float = field(default_factory=time.perf_counter)

    @property
    def converged(self) -> bool:
        """False if the latest stage ran out of steps, stalled, or lost its latents."""
        return self.shortfall is None

    def record(self, stage: str, bound: float) -> None:
        self.history.append((stage, time.perf_counter() - self.began, bound))
        if self.on_step is not None:
            self.on_step(stage, bound)

    def follow(self, stage: str, bounds: Iterable[float]) -> None:
        """Run an optimiser to its end, and record its steps."""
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
        """Run L-BFGS until the bound levels off. The options are those of ``Objective``."""
        # With fixed draws, the spreads of the priors' own sites would run away.
        objective = Objective(self.guide, rows=rows, only=only, hold=[*hold, *self.guide.extras.log_scales])
        self._ascend(stage, objective, steps)
        return objective

    def finish(self, stage: str = "joint", rows: Tensor | None = None) -> None:
        """Fit all parameters to these rows (None: all). Adam, with fresh draws, polishes a random loss."""
        objective = self.climb(stage, self.max_steps, rows=rows)
        latents = LatentSwitches(self.guide, rows) if self.guide.model.latent_dim else None
        if latents is not None and self.converged:
            first_optimum = objective.point
            if self.revive:
                self._add_latents(objective, latents)
            if self.prune:
                self._remove_latents(objective, latents)
            if objective.point is not first_optimum:
                self._ascend(stage, objective, self.max_steps)
        if objective.noisy:
            self._polish(rows)
        if latents is not None and self.converged and latents.has_collapsed():
            self.shortfall = (
                "it collapsed. Every latent is switched off, although the residuals are not noise. "
                "Check the latents' prior and kernel, or label more rows."
            )

    def _entries(self, objective: Objective) -> int:
        rows, channels = self.guide.model.spectra.shape
        return channels * (rows if objective.rows is None else len(objective.rows))

    def _ascend(self, stage: str, objective: Objective, steps: int, target: float = -math.inf) -> None:
        """Run L-BFGS. A trial has a ``target``, and gives up early if the bound is not going to reach it."""
        least_gain = self.tolerance * WINDOW * self._entries(objective)
        if math.isfinite(target):
            least_gain *= TRIAL_LOOSENESS
        bounds: list[float] = []
        for bound in objective.lbfgs(steps):
            self.record(stage, bound)
            bounds.append(bound)
            gain = bound - bounds[-1 - WINDOW] if len(bounds) > WINDOW else math.inf
            if gain < least_gain or bound + PATIENCE * gain < target:
                break
        self.shortfall = None
        if len(bounds) > steps:
            self.shortfall = f"the bound still rose after {steps} steps. Raise max_steps."
        elif bounds and self._has_stalled(objective):
            self.shortfall = (
                "it stalled. The bound is steep, but no step raises it. Check the priors and kernels for "
                "jumps and NaNs, or raise jitter."
            )

    def _has_stalled(self, objective: Objective) -> bool:
        point = objective.point
        promised = 0.5 * float(point.gradient.square() @ point.inverse_curvature)
        return promised > max(STALLED_GAIN, WINDOW * self.tolerance) * self._entries(objective)

    def _improves(self, objective: Objective, trial: Callable[[float], None]) -> bool:
        """Run a trial, which is told the bound to beat. Undo it unless it does."""
        before = objective.point
        shortfall = self.shortfall
        steps_before = len(self.history)
        target = max(1.0, LEAST_IMPROVEMENT * self._entries(objective)) - before.loss
        with suppress(FitError):
            trial(target)
        if -objective.point.loss > target:
            return True
        objective.move_to(before.position)
        objective.point = before
        self.shortfall = shortfall
        del self.history[steps_before:]
        return False

    def _add_latents(self, objective: Objective, latents: LatentSwitches) -> None:
        """Give what the residuals still hold to latents that are off, for as long as that helps."""

        def switch_on(latent: int, pattern: Pattern, target: float) -> None:
            latents.switch_on(latent, pattern)
            self._ascend("latent on", objective, self.max_steps, target)

        for _ in range(self.guide.model.latent_dim):
            unused = latents.switched_off()
            pattern = latents.unexplained_pattern() if unused else None
            if pattern is None or not self._improves(objective, partial(switch_on, unused[0], pattern)):
                return

    def _remove_latents(self, objective: Objective, latents: LatentSwitches) -> None:
        """Try doing without each latent in turn, from the weakest up, for as long as that pays."""

        def switch_off(latent: int, target: float) -> None:
            latents.switch_off(latent)
            self._ascend("latent off", objective, self.max_steps, target)
            self._add_latents(objective, latents)  # the upheaval may have cost a weak one that is needed

        candidates = latents.dispensable()
        successes = 0
        failures = 0  # since the latest success
        for latent in candidates * FADING_ROUNDS:
            if self._improves(objective, partial(switch_off, latent)):
                successes += 1
                failures = 0
            else:
                failures += 1
            # Each success is a sign of many optima, and earns one more try.
            if failures >= min(FAILED_FADES + successes, len(candidates) - bool(successes)):
                return

    def _polish(self, rows: Tensor | None) -> None:
        """Undo the bias of the fixed draws, and find the spreads of the priors' own sites."""
        steps = min(POLISH_STEPS, self.max_steps)
        rates = (POLISH_RATE * (1 + math.cos(math.pi * step / steps)) / 2 for step in range(steps))
        steps_before = len(self.history)
        self.follow("polish", Objective(self.guide, rows=rows).adam(rates, scaled=True))
        if len(self.history) - steps_before < steps:
            self.shortfall = "it stalled, since some draws give no finite bound. Check the priors."
        elif steps == POLISH_STEPS:
            self.shortfall = None  # L-BFGS may chase its fixed draws without end, which does no harm
