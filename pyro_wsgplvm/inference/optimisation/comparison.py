"""Race the collapsed bound against Pyro's stochastic one, on the same model from the same start."""

import copy
import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro.infer import Trace_ELBO, TraceEnum_ELBO, config_enumerate
from torch import Tensor
from tqdm import tqdm

from pyro_wsgplvm.arrays import as_array, whole_number
from pyro_wsgplvm.inference.optimisation.objective import ADAM_BETAS, FitError, survey
from pyro_wsgplvm.inference.optimisation.starts import working_copy
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.model.elbo import CollapsedELBO
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.handlers.effects import isolated
from pyro_wsgplvm.model.wsgplvm import WSGPLVM
from pyro_wsgplvm.parallel import exclusive

METHODS = ("collapsed", "stochastic")
SCORES = 25  # of the bound in a run: enough for a curve, and each costs several steps
GRADIENT_DRAWS = 16  # the methods' variances differ by orders of magnitude, so a rough one serves


@dataclass(frozen=True, eq=False)
class Comparison:
    """What ``compare_inference`` returns.

    Attributes:
        table: By method: the best ``learning_rate``, the final ``elbo``, the ``steps`` and ``seconds``, the
            ``gradient_variance`` at the start, summed over the parameters that the methods share, and the
            root mean square ``weight_distance`` of the unknown weights from the collapsed method's.
        history: ``method``, ``step``, ``seconds`` and ``elbo``. Time spent on scoring is left out.
        posteriors: Where each method ended.
    """

    table: pd.DataFrame
    history: pd.DataFrame
    posteriors: dict[str, Posterior]

    def __repr__(self) -> str:
        return self.table.to_string()

    def plot(self) -> Any:
        """A matplotlib figure of the bound against steps and against seconds."""
        from pyro_wsgplvm.plots._comparison import plot_comparison

        return plot_comparison(self.history)


@dataclass(frozen=True)
class _Result:
    """One method at one learning rate."""

    rate: float
    history: list[tuple[int, float, float]]  # step, seconds and bound
    posterior: Posterior


class _Trainer:
    """A method on its own copy of the model and guide."""

    def __init__(self, method: str, start: WSGPLVMGuide, subsample_size: int | None) -> None:
        self.guide = copy.deepcopy(start)
        self.shared = survey(self.guide).parameters
        self.parameters = list(self.shared)
        self.elbo = CollapsedELBO()
        self.options = {}
        self.program: Callable[..., Any] = self.guide
        if method == "stochastic":
            self.guide.learn_inducing()
            self.parameters += self.guide.get_submodule("inducing").parameters()
            self.elbo = Trace_ELBO()
            self.options = {"subsample_size": subsample_size}
            if self.guide.distributions()["r"].has_enumerate_support:
                frames = (len(site.plates) for site in self.guide.extras.sites)
                self.elbo = TraceEnum_ELBO(max_plate_nesting=max([1, *frames]))
                self.program = config_enumerate(self.guide)

    def loss(self) -> Tensor:
        return self.elbo.differentiable_loss(self.guide.model, self.program, **self.options)

    def gradient_variance(self) -> float:
        """Return the variance of the gradient, summed over the parameters that the methods share."""

        def gradient() -> Tensor:
            parts = torch.autograd.grad(self.loss(), self.shared, materialize_grads=True)
            return torch.cat([part.flatten() for part in parts])

        draws = torch.stack([gradient() for _ in range(GRADIENT_DRAWS)])
        return float((draws - draws[0]).var(0).sum())

    def train(self, rate: float, steps: int, bar: tqdm) -> _Result | None:
        """Run Adam, or return None if it diverges. The rate falls to 0, so that noisy steps settle."""
        optimiser = torch.optim.Adam(self.parameters, rate, betas=ADAM_BETAS)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        history = [(0, 0.0, Posterior(self.guide.model, self.guide).elbo)]
        seconds = 0.0
        try:
            for step in range(1, steps + 1):
                began = time.perf_counter()
                optimiser.zero_grad()
                self.loss().backward()
                optimiser.step()
                schedule.step()
                seconds += time.perf_counter() - began
                bar.update()
                if step % math.ceil(steps / SCORES) == 0 or step == steps:
                    posterior = Posterior(self.guide.model, self.guide)
                    if not math.isfinite(posterior.elbo):
                        return None
                    history.append((step, seconds, posterior.elbo))
        except (torch.linalg.LinAlgError, ValueError):  # the same code ran at the start, so values overflowed
            return None
        return _Result(rate, history, posterior)


def compare_inference(
    model: WSGPLVM,
    *,
    guide: WSGPLVMGuide | None = None,
    steps: int = 300,
    learning_rates: float | Sequence[float] = (0.01, 0.05),
    subsample_size: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Comparison:
    """Train with Adam under ``CollapsedELBO``, and under ``Trace_ELBO`` (``TraceEnum_ELBO`` for classes).

    The learned q(u) starts at its optimum, so both begin at the same bound. Both are scored by the
    analytic bound at their own q(u), without the noise of a stochastic loss. The model is left as it was.

    Args:
        model: The model to fit.
        guide: A collapsed guide to start from, in place of the linear start.
        steps: Of each run.
        learning_rates: Each method runs at each of these, and keeps the run with the highest final bound.
        subsample_size: Rows in a minibatch, for the stochastic method.
        seed: The same seed gives the same result, apart from the seconds.
        progress: Whether to show a bar on standard error.
    """
    steps = whole_number("steps", steps, 1)
    seed = whole_number("seed", seed, 0)
    rates = as_array("learning_rates", learning_rates).ravel().tolist()
    if not rates or not all(rate > 0 for rate in rates):
        raise ValueError(f"learning_rates must be one or more positive numbers, not {learning_rates!r}.")
    if subsample_size is not None:
        whole_number("subsample_size", subsample_size, 1)
    if guide is not None and not (
        isinstance(guide, WSGPLVMGuide) and guide.model is model and guide.collapsed
    ):
        raise ValueError("guide must be a WSGPLVMGuide of this model, with collapsed=True.")
    with exclusive(0):
        start = WSGPLVMGuide(model) if guide is None else guide
    best: dict[str, _Result] = {}
    bar = tqdm(total=len(METHODS) * len(rates) * steps, desc="Comparing", unit="step", disable=not progress)
    with bar, exclusive(model.spectra.numel()), torch.enable_grad():
        start = working_copy(start)
        variances = {}
        for method in METHODS:
            with isolated(seed=seed):
                variances[method] = _Trainer(method, start, subsample_size).gradient_variance()
        for method, rate in product(METHODS, rates):
            with isolated(seed=seed):
                run = _Trainer(method, start, subsample_size).train(rate, steps, bar)
            if run is None:
                warnings.warn(f"The {method} method diverged at the learning rate {rate:g}.", stacklevel=2)
            elif method not in best or run.posterior.elbo > best[method].posterior.elbo:
                best[method] = run
    if len(best) < len(METHODS):
        raise FitError("A method diverged at every learning rate. Give lower learning_rates.")
    return _tabulate(best, variances)


def _tabulate(runs: dict[str, _Result], variances: dict[str, float]) -> Comparison:
    """Gather each method's best run, with its weights' RMS distance from the collapsed run's."""
    reference = runs["collapsed"].posterior
    unknowns = max(int(reference.model.weights.isnan().sum()), 1)
    lines = {
        method: {
            "learning_rate": run.rate,
            "elbo": run.posterior.elbo,
            "steps": run.history[-1][0],
            "seconds": run.history[-1][1],
            "gradient_variance": variances[method],
            "weight_distance": np.sqrt(np.square(run.posterior.weights - reference.weights).sum() / unknowns),
        }
        for method, run in runs.items()
    }
    history = [(method, *entry) for method, run in runs.items() for entry in run.history]
    return Comparison(
        pd.DataFrame.from_dict(lines, orient="index").rename_axis("method"),
        pd.DataFrame(history, columns=["method", "step", "seconds", "elbo"]),
        {method: run.posterior for method, run in runs.items()},
    )
