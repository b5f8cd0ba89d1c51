"""Choose and fit the Pyro models of an estimator's average."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from tqdm import tqdm

from pyro_wsgplvm.arrays import whole_number
from pyro_wsgplvm.calibration.pipeline import Pipeline
from pyro_wsgplvm.calibration.signals import FittedModel
from pyro_wsgplvm.calibration.training import Task, Training
from pyro_wsgplvm.inference.optimisation.objective import FitError
from pyro_wsgplvm.inference.optimisation.procedures import staged
from pyro_wsgplvm.inference.optimisation.run import Run
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.inference.state import FitState
from pyro_wsgplvm.model.frozen import as_arrays
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.handlers.effects import isolated
from pyro_wsgplvm.model.wsgplvm import WSGPLVM
from pyro_wsgplvm.parallel import as_finished, exclusive

TOLERANCE = 1e-5  # nats a step for each entry of the spectra; the accuracy levels off long before
LINEAR_STEPS = 5  # for a model with two hyperparameters that start near their optimum
MOST_FEATURES = 300  # components times inducing points; the cost grows with its square
AMOUNT_SPREAD = 0.5  # of the prior; the labelled amounts span -0.5 to 0.5
ROWS_PER_LATENT = 5  # with fewer, the latents memorise the rows and the folds cannot see it
FEWEST_ROWS_FOR_LATENTS = 10  # with fewer, a shift in the spectra misleads them


class ModelSpec(NamedTuple):
    """A model's size and form."""

    latent_dim: int
    interactions: bool = False
    informed: bool = True  # whether it takes any logged conditions and signal prior

    def has_kernel(self, training: Training) -> bool:
        """Whether the signals vary with anything: latents, the weights or logged conditions."""
        has_conditions = self.informed and training.conditions.size > 0
        return self.latent_dim > 0 or self.interactions or has_conditions

    def needs_pyro(self, training: Training) -> bool:
        """Whether it is more than the linear model, which the pipeline has in closed form."""
        has_prior = self.informed and training.signal_prior is not None
        return has_prior or self.has_kernel(training) or training.task is Task.CLASSES


LINEAR = ModelSpec(latent_dim=0, informed=False)
MIXTURE_SPECS = (ModelSpec(latent_dim=4, interactions=True),)
CLASS_SPECS = (ModelSpec(latent_dim=0), ModelSpec(latent_dim=2), ModelSpec(latent_dim=4))


def choose_specs(pipeline: Pipeline, latent_dims: Sequence[int] | None) -> list[ModelSpec]:
    """Return the user's sizes, or the default ones as far as the rows and channels support them."""
    training = pipeline.sound
    classes = training.task is Task.CLASSES
    sizes = None if latent_dims is None else _checked_sizes(latent_dims)
    if training.task is Task.LIBRARY:
        return [LINEAR]
    if sizes is not None:
        return [ModelSpec(size, interactions=size > 0 and not classes) for size in sizes]

    free_channels = training.spectra.shape[1] - (1 if classes else training.weights.shape[1])
    most = max(0, min(len(training) // ROWS_PER_LATENT, free_channels // 2))
    if classes:
        specs = list(CLASS_SPECS)
    else:
        has_conditions = training.conditions.size > 0
        specs = [LINEAR]
        if has_conditions or training.signal_prior is not None:
            specs.append(ModelSpec(latent_dim=0))
        if most and len(training) >= FEWEST_ROWS_FOR_LATENTS and (has_conditions or pipeline.latents_may_pay):
            specs += MIXTURE_SPECS
    return list(dict.fromkeys(spec._replace(latent_dim=min(spec.latent_dim, most)) for spec in specs))


def _checked_sizes(latent_dims: Sequence[int]) -> list[int]:
    sizes = {whole_number("latent_dims", size, 0) for size in np.atleast_1d(latent_dims).tolist()}
    if not sizes:
        raise ValueError("latent_dims is empty. Give at least one size, or None for the default.")
    return sorted(sizes)


def _model(training: Training, spec: ModelSpec) -> WSGPLVM:
    """Build a Pyro model of the labelled rows, with independent channels. The noise does the smoothing."""
    count = training.weights.shape[1]
    prior = None
    if training.task is Task.CLASSES:
        prior = dist.OneHotCategorical(torch.ones(count))
    elif not training.support.sums_to_one:
        prior = dist.Normal(0.0, AMOUNT_SPREAD)
    conditions = training.conditions if spec.informed and training.conditions.size else None
    # More rows support more detail.
    points = max(min(10 + 2 * spec.latent_dim, 20), min(len(training) // 20, 50))
    points = max(4, min(points, MOST_FEATURES // count))
    model = WSGPLVM(
        training.with_all_channels(training.measured),
        training.weights,
        latent_dim=spec.latent_dim,
        conditions=conditions,
        interactions=spec.interactions,
        num_latent_inducing=points if spec.has_kernel(training) else None,
        weight_prior=prior,
        signal_prior=training.signal_prior if spec.informed else None,
        static=True,
    )
    model.names.samples[:] = training.positions.tolist()
    return model


def fit_posterior(training: Training, spec: ModelSpec, max_steps: int) -> Posterior:
    """Fit one Pyro model to the labelled rows.

    Rows without labels stay out. A model would memorise its first guess at them, and the folds, which
    score labelled rows only, would not see that error.
    """
    empty_store: dict[str, dict] = {"params": {}, "constraints": {}}
    with exclusive(training.spectra.size), isolated(empty_store, training.seed), torch.enable_grad():
        guide = WSGPLVMGuide(_model(training, spec))
        staged(Run(guide, max_steps, TOLERANCE), restart=0)
        return Posterior.from_state(FitState.of(guide))


def _fit(training: Training, spec: ModelSpec, max_steps: int) -> FittedModel | None:
    """Return the model as arrays, which carry its posterior, or None if the fit fails."""
    try:
        posterior = fit_posterior(training, spec, max_steps)
        with exclusive(training.spectra.size):
            arrays = as_arrays(posterior.state.frozen, posterior.state.moments, training)
    except (FitError, torch.linalg.LinAlgError, np.linalg.LinAlgError):
        return None
    return replace(arrays, origin=posterior)


def fit_models(
    training: Training, specs: list[ModelSpec], max_steps: int, n_jobs: int | None, progress: bool
) -> list[FittedModel]:
    """Fit each model, and leave out any that fails. The largest go first, so that workers finish together."""
    tasks = [partial(_fit, training, spec, max_steps) for spec in reversed(specs)]
    finished = dict(
        tqdm(as_finished(tasks, n_jobs), "Fitting", len(tasks), unit="model", disable=not progress)
    )
    results = [finished[number] for number in sorted(finished, reverse=True)]
    if tasks and not any(results):
        raise FitError("No model could be fitted. Check the spectra for extreme values.")
    return [result for result in results if result is not None]
