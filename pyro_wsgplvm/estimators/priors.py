"""The regressor's predictions under a prior that the user gives in the units of y."""

from functools import partial

import numpy as np
import torch
from torch.distributions import Distribution

from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.inference.priors.evidence import Evidence, interval, posterior_summary
from pyro_wsgplvm.inference.priors.unseen import prior_of_new_rows
from pyro_wsgplvm.model.handlers.effects import isolated
from pyro_wsgplvm.model.inputs.data import check_weights
from pyro_wsgplvm.model.priors.supports import kind_of, map_tensors
from pyro_wsgplvm.model.wsgplvm import Prior
from pyro_wsgplvm.predict.errors import WeightErrors
from pyro_wsgplvm.predict.results import Estimate, MixturePrediction
from pyro_wsgplvm.predict.support import Support


def under_prior(
    errors: WeightErrors,
    labels: Labels,
    found: MixturePrediction,
    known: np.ndarray,
    prior: Prior,
    level: float | None,
) -> Estimate:
    """Return the posterior (n x C) in y's units, with an interval if there is a ``level``.

    ``found`` is the prediction from the spectra alone, and ``known`` (n x C) is NaN where unknown.
    """
    with isolated():
        like = torch.zeros((), dtype=torch.float64).expand(known.shape)
        row_prior = prior_of_new_rows("weight_prior", _as_column(prior, *known.shape), like, {})
        fractions = kind_of(row_prior) in ("simplex", "one_hot")
        if fractions and labels.total is None:
            raise ValueError(
                "weight_prior is over fractions that sum to 1, but y was not parts of a whole. "
                "Give a prior in its own units, such as a Normal or a LogNormal."
            )
        evidence = Evidence.of(errors, found.weights, found.std)
        if fractions:
            unit = labels.unit
            given = labels.encode(known)
        else:
            evidence = evidence.with_total().in_units(labels.offset, labels.unit)
            unit = np.ones_like(labels.unit)
            given = known
        given = check_weights(torch.tensor(given), row_prior).numpy()
        support = Support(labels.lowest / unit, labels.highest / unit, fractions)
        near_bound = errors.likelihood.near_bound
        ends = (
            None if level is None else partial(interval, level=level, support=support, near_bound=near_bound)
        )
        summary = posterior_summary(evidence, row_prior, given, ends)

    mean = labels.nearest(unit * summary.mean, known)
    parts = [mean, unit * summary.std]
    if level is not None:
        low, high = summary.interval
        parts.append(np.minimum(np.maximum(unit * low, labels.lowest), mean))
        parts.append(np.maximum(np.minimum(unit * high, labels.highest), mean))
    empty = np.isnan(found.weights) & np.isnan(known)
    return Estimate(*(np.where(empty, np.nan, values) for values in parts))


def _as_column(prior: Prior, rows: int, count: int) -> Prior:
    """For a single component, take a batch of n numbers as n rows of one, as y itself is taken."""
    if count > 1 or not isinstance(prior, Distribution) or prior.event_shape or prior.batch_shape != (rows,):
        return prior

    def turned(part: Distribution) -> None:
        Distribution.__init__(part, torch.Size((rows, 1)), validate_args=False)
        inner = vars(part).get("base_dist")
        if inner is not None:
            turned(inner)

    column = map_tensors(prior, lambda values: values[:, None] if values.shape[:1] == (rows,) else values)
    turned(column)
    return column
