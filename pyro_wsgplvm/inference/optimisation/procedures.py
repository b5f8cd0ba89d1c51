"""The schedules that take a model and guide from a start to an optimum."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
from torch import Tensor

from pyro_wsgplvm.inference.optimisation import starts
from pyro_wsgplvm.inference.optimisation.objective import Objective, bound_of
from pyro_wsgplvm.inference.optimisation.run import Run
from pyro_wsgplvm.inference.optimisation.smoothness import smoothness_last
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.priors.supports import kind_of

# The paper's stages, at lengths that reproduce its errors (docs/results.md).
PAPER_ADAM_STEPS = 100
PAPER_ADAM_RATE = 0.05
PAPER_NOISE_LEVELS = 20
PAPER_STEPS_A_LEVEL = 4


def labelled_only(run: Run, restart: int, rows: Tensor | None) -> None:
    """Fit the rows at these positions (None: all) to convergence, and solve each other row against them.

    The other rows do not act back on the signals or the hyperparameters. ``run.converged`` tells of the
    fit to ``rows``.
    """
    starts.vary(run.guide, restart)
    with nullcontext() if rows is None else _then_other_rows(run, rows):
        run.finish("labelled rows", rows)


def fit_labelled_rows(run: Run, restart: int, rows: Tensor | None) -> None:
    """The schedule of a calibrated fit: ``labelled_only``, and then the wavelength kernel."""
    with smoothness_last(run, rows):
        labelled_only(run, restart, rows)


def staged(run: Run, restart: int) -> None:
    """Fit the labelled rows, solve each other row from its nearest labelled ones, then fit everything."""
    with nullcontext() if run.guide.model.signals.library is None else smoothness_last(run):
        _stages(run, restart)


def _stages(run: Run, restart: int) -> None:
    starts.vary(run.guide, restart)
    labelled = _labelled_rows(run.guide)
    if labelled is not None:
        safeguard = _undone_if_worse(run.guide) if run.resumed and restart == 0 else nullcontext()
        with safeguard, _then_other_rows(run, labelled):
            run.climb("labelled rows", run.max_steps // 2, rows=labelled)
    run.finish()


def paper(run: Run, restart: int) -> None:
    """Odgers et al.: Adam on the hyperparameters, except for classes, then annealing, then everything."""
    guide = run.guide
    hyperparameters = guide.model.signals.hyperparameters
    starts.as_in_paper(guide)
    first_noise = float(hyperparameters.point("noise").detach())
    if kind_of(guide.distributions()["r"].base) == "one_hot":
        _anneal(run, first_noise, hold=[hyperparameters.unconstrained["noise"]])
    else:
        shared = [*hyperparameters.parameters(), *guide.extras.parameters()]
        with starts.standard_weights(guide):
            objective = Objective(guide, rows=_labelled_rows(guide), only=shared)
            run.follow("hyperparameters", objective.adam([PAPER_ADAM_RATE] * PAPER_ADAM_STEPS, scaled=False))
        # At high noise the latents explain nothing, and free kernels would switch them off for good.
        with _rows_held(guide, ~guide.model.weights.isnan().any(1)):
            _anneal(run, first_noise, hold=[*shared, guide.model.signals.latent_inducing])
    run.revive = run.prune = False  # the paper has no such stages
    run.finish()


def _labelled_rows(guide: WSGPLVMGuide) -> Tensor | None:
    """Return the rows whose weights are all known, if they can be fitted alone and are not all the rows."""
    weights = guide.model.weights
    complete = ~weights.isnan().any(1)
    every_component_occurs = weights[complete].bool().any(0).all()
    if complete.all() or not every_component_occurs:
        return None
    return complete.nonzero()[:, 0]


@contextmanager
def _then_other_rows(run: Run, rows: Tensor) -> Iterator[None]:
    """Around a fit to ``rows``: afterwards, place the other rows and fit the user's ``weight_guide``."""
    with starts.standard_weights(run.guide) as own_parameters:
        yield
        starts.place_other_rows(run.guide, rows)
    if own_parameters:
        shortfall = run.shortfall
        run.climb("weight guide", run.max_steps // 2, only=own_parameters)
        run.shortfall = shortfall


@contextmanager
def _undone_if_worse(guide: WSGPLVMGuide) -> Iterator[None]:
    """A guide that is already fitted must not lose by starting over."""
    objective = Objective(guide)
    position = objective.position()
    bound = bound_of(guide)
    yield
    if bound_of(guide) < bound:
        objective.move_to(position)


def _anneal(run: Run, first_noise: float, hold: list[Tensor]) -> None:
    """Lower the noise step by step to the linear fit's, or to its present value if that is less."""
    model = run.guide.model
    hyperparameters = model.signals.hyperparameters
    linear_noise = model.start.residual_variance**0.5 / model.signals.noise_unit
    last_noise = min(float(hyperparameters.point("noise").detach()), linear_noise)
    for noise in np.geomspace(first_noise, last_noise, PAPER_NOISE_LEVELS):
        hyperparameters.set("noise", noise)
        run.climb("annealing", PAPER_STEPS_A_LEVEL, hold=hold)


@contextmanager
def _rows_held(guide: WSGPLVMGuide, mask: Tensor) -> Iterator[None]:
    """Zero the gradients of the rows in this mask (N)."""

    def without_rows(gradient: Tensor) -> Tensor:
        return gradient.index_put((mask,), gradient.new_zeros(()))

    hooks = [parameter.register_hook(without_rows) for parameter in guide.families.parameters()]
    try:
        yield
    finally:
        for hook in hooks:
            hook.remove()


PROCEDURES = {"staged": staged, "paper": paper}
