"""The components' signals under an average of models."""

from dataclasses import replace

import numpy as np

from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.estimators.state import EstimatorState
from pyro_wsgplvm.inference import summaries
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.inference.signals import AverageSignals
from pyro_wsgplvm.model.frozen import FrozenModel


def _slopes(posterior: Posterior, model: FrozenModel, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
    """Return the change for each unit of each amount, across a standard deviation either side of the mean."""
    count = len(labels.unit)
    weights = posterior.weights
    spread = weights.std(0)[:count, None]
    steps = spread * np.eye(count, count + 1)
    ends = weights.mean(0) + np.vstack([steps, -steps])
    mean, variance = AverageSignals(posterior.state, ends, model).moments()
    run = 2 * spread * labels.unit[:, None]
    return (mean[:count] - mean[count:]) / run, (variance[:count] + variance[count:]) / run**2


def of_components(state: EstimatorState) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance (C x M) of a regressor's signals, over its models.

    Models with interactions are used if there are any: only they follow a mixture out to a pure component.
    """
    labels = state.targets.labels
    members = state.predictor.members
    posteriors = [own.posterior for own in state.posteriors]
    # The member's own space, since a version 1 model has its interactions among its conditions.
    models = [
        own.state.frozen if member.space.is_linear else replace(own.state.frozen, space=member.space)
        for member, own in zip(members, posteriors, strict=True)
    ]
    everyone = range(len(models))
    able = [number for number in everyone if len(models[number].space.interactions)] or list(everyone)
    dependence = {number: posteriors[number].latent_dependence for number in able}
    trusted = [number for number in able if dependence[number] <= summaries.DEPENDENCE_LIMIT]
    if not trusted:
        trusted = [min(able, key=dependence.__getitem__)]
        summaries.warn_of_dependence(dependence[trusted[0]])

    if labels.total is None:
        parts = [_slopes(posteriors[number], models[number], labels) for number in trusted]
    else:
        pure = np.eye(len(labels.unit))
        parts = [
            AverageSignals(posteriors[number].state, pure, models[number]).moments() for number in trusted
        ]
    means, variances = map(np.stack, zip(*parts, strict=True))
    ensemble_weights = [members[number].ensemble_weights.mean() for number in trusted]
    mean = np.average(means, 0, ensemble_weights)
    return mean, np.average(variances + (means - mean) ** 2, 0, ensemble_weights)
