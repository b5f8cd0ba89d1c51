"""Everything that a fitted estimator says about some spectra, as one table.

The table has a row for each spectrum, and two levels of columns. The first level names the part:

- "mean": the weights, or the classes' probabilities.
- "std", "low 0.95", "high 0.95" and so on for other levels: for weights only.
- "diagnosis": the estimator's own ``diagnose`` table, with 1.0 for true, and any "extrapolation_limit".
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.report.wording import naturally_sorted

LEVEL = 0.95  # of the intervals that are written and judged
LEVELS = (0.5, 0.8, 0.9, LEVEL)  # of the coverage plot
SURE = 0.8  # the least probability of a class that needs no remark: odds of four to one

NO_SPECTRUM = "no usable spectrum"
HIGH_Q = "spectrum unlike the calibration's (Q)"
HIGH_T2 = "unusual conditions (T2)"
OUT_OF_RANGE = "outside the calibrated range"
UNCERTAIN = "uncertain class"


def estimate(
    model: Any,
    spectra: pd.DataFrame,
    conditions: pd.DataFrame | None,
    *,
    known: pd.DataFrame | None = None,
    groups: np.ndarray | None = None,
    levels: Sequence[float] = (LEVEL,),
) -> pd.DataFrame:
    """Return the table of estimates for n x M spectra, on their index.

    Args:
        model: A fitted regressor or classifier.
        spectra: Headed by the model's channels.
        conditions: n x K logged conditions, if there are any.
        known: n x C weights, NaN where unknown. The known ones inform their row's other weights.
        groups: n numbers. Rows that share one are scans of one sample, and get one pooled estimate.
        levels: The levels of the intervals. That of 95% is always given.
    """
    if hasattr(model, "classes_"):
        parts = {"mean": _probabilities(model, spectra, conditions, groups)}
        diagnosis = model.diagnose(spectra, conditions=conditions)
        return pd.concat(parts | {"diagnosis": diagnosis.astype(float)}, axis=1)

    given = {"conditions": conditions, "groups": groups}
    mean, std, low, high, diagnosis = model.assess(spectra, LEVEL, **given)
    diagnosis["extrapolation_limit"] = model.state_.predictor.errors.calibrated.limit
    if known is not None:
        given["weights"] = known
        mean, std = model.predict(spectra, return_std=True, **given)
        low, high = model.predict_interval(spectra, LEVEL, **given)
    arrays = {"mean": mean, "std": std, f"low {LEVEL}": low, f"high {LEVEL}": high}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they would repeat those of the 95% interval
        for level in sorted(set(levels) - {LEVEL}):
            arrays[f"low {level}"], arrays[f"high {level}"] = model.predict_interval(spectra, level, **given)
    parts = {key: pd.DataFrame(array, spectra.index, model.components_) for key, array in arrays.items()}
    return pd.concat(parts | {"diagnosis": diagnosis.astype(float)}, axis=1)


def cross_validated(model: Any) -> pd.DataFrame:
    """Return the table of estimates from a model's own cross-validation, by position among its rows."""
    state = model.state_
    held_out = state.targets.cross_validation
    predictor = state.predictor
    diagnosis = pd.DataFrame(
        {"q": held_out.q, "q_limit": predictor.q_limit, "t2": held_out.t2, "t2_limit": predictor.t2_limit}
    )
    outlier = (held_out.q > predictor.q_limit) | (held_out.t2 > predictor.t2_limit)
    if hasattr(model, "classes_"):
        probabilities = pd.DataFrame(held_out.predicted, columns=model.classes_.tolist())
        parts = {"mean": probabilities[naturally_sorted(probabilities.columns)]}
    else:
        labels = state.targets.labels
        mean = labels.nearest(held_out.predicted)
        arrays = {"mean": mean, "std": held_out.std}
        for level in LEVELS:
            half_width = predictor.errors.width.half(level) * held_out.std
            arrays[f"low {level}"] = np.maximum(mean - half_width, labels.lowest)
            arrays[f"high {level}"] = np.minimum(mean + half_width, labels.highest)
        parts = {key: pd.DataFrame(array, columns=model.components_) for key, array in arrays.items()}
        diagnosis = diagnosis.assign(extrapolation=0.0, extrapolation_limit=predictor.errors.calibrated.limit)
    parts["diagnosis"] = diagnosis.assign(outlier=outlier.astype(float))
    return pd.concat(parts, axis=1).set_axis(held_out.positions)[~np.isnan(held_out.q)]


def with_columns(estimates: pd.DataFrame, names: pd.Index, **further: pd.DataFrame) -> pd.DataFrame:
    """Give the part "mean", and any further parts, these columns. A class that a model lacks gets 0."""
    parts = {part: estimates[part] for part in estimates.columns.unique(0)}
    for part, table in ({"mean": parts["mean"]} | further).items():
        parts[part] = table.reindex(estimates.index, columns=names, fill_value=0.0)
    return pd.concat(parts, axis=1)


def _probabilities(
    model: Any, spectra: pd.DataFrame, conditions: pd.DataFrame | None, groups: np.ndarray | None
) -> pd.DataFrame:
    values = model.predict_proba(spectra, conditions=conditions)
    probabilities = pd.DataFrame(values, spectra.index, model.classes_.tolist())
    if groups is not None:
        # A product would take the scans as independent evidence, but they share their sample's quirks.
        probabilities = probabilities.groupby(groups).transform("mean")
    return probabilities.loc[:, naturally_sorted(probabilities.columns)]


def interval(estimates: pd.DataFrame, level: float = LEVEL) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the lower and the upper ends, each n x C."""
    return estimates[f"low {level}"], estimates[f"high {level}"]


def has_weights(estimates: pd.DataFrame) -> bool:
    """Whether these are a regressor's estimates, and not a classifier's."""
    return "std" in estimates


def likeliest(probabilities: pd.DataFrame) -> pd.Series:
    """Return each row's most probable class, or None for a row of NaN."""
    best = probabilities.fillna(0).to_numpy().argmax(1)
    classes = probabilities.columns.to_numpy(dtype=object)[best]
    classes[probabilities.isna().all(axis=1).to_numpy()] = None
    return pd.Series(classes, probabilities.index, object)


def reasons(estimates: pd.DataFrame) -> pd.DataFrame:
    """Return a boolean column for each reason to distrust an estimate, headed by that reason in words."""
    diagnosis = estimates["diagnosis"]
    found = {
        NO_SPECTRUM: diagnosis["q"].isna(),
        HIGH_Q: diagnosis["q"] > diagnosis["q_limit"],
        HIGH_T2: diagnosis["t2"] > diagnosis["t2_limit"],
    }
    if has_weights(estimates):
        found[OUT_OF_RANGE] = diagnosis["extrapolation"] > diagnosis["extrapolation_limit"]
    else:
        found[UNCERTAIN] = estimates["mean"].max(axis=1) < SURE
    return pd.DataFrame(found)


def in_words(found: pd.DataFrame) -> pd.Series:
    """Join the headers of each row's true columns. NaN counts as false, and no reason gives empty text."""
    remarks = [", ".join(found.columns[row]) for row in found.eq(True).to_numpy()]
    return pd.Series(remarks, found.index, object)
