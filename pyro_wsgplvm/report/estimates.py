"""Everything that a fitted estimator says about some spectra, as one table.

The columns have two levels. "mean" holds the weights or the classes' probabilities; "std", and "low" and
"high" with a level, are for weights only; "diagnosis" is the estimator's own table, with 1.0 for true.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.estimators.outliers import EXTRAPOLATION_LIMIT

LEVEL = 0.95
LEVELS = (0.5, 0.8, 0.9, LEVEL)
SURE = 0.8  # the least probability of a class that needs no remark


def estimate(
    model: Any,
    spectra: pd.DataFrame,
    conditions: pd.DataFrame | None,
    *,
    known: pd.DataFrame | None = None,
    levels: Sequence[float] = (LEVEL,),
) -> pd.DataFrame:
    """On the index of ``spectra``. ``known`` weights inform a row's other weights."""
    if hasattr(model, "classes_"):
        names, arrays = model.classes_.tolist(), {"mean": model.predict_proba(spectra, conditions=conditions)}
    else:
        given, names = {"weights": known, "conditions": conditions}, model.components_
        arrays = dict(zip(("mean", "std"), model.predict(spectra, return_std=True, **given), strict=True))
        for level in levels:
            arrays[f"low {level}"], arrays[f"high {level}"] = model.predict_interval(spectra, level, **given)
    parts = {key: pd.DataFrame(values, spectra.index, names) for key, values in arrays.items()}
    diagnosis = model.diagnose(spectra, conditions=conditions).astype(float)
    return pd.concat(parts | {"diagnosis": diagnosis}, axis=1)


def interval(estimates: pd.DataFrame, level: float = LEVEL) -> tuple[pd.DataFrame, pd.DataFrame]:
    return estimates[f"low {level}"], estimates[f"high {level}"]


def has_weights(estimates: pd.DataFrame) -> bool:
    return "std" in estimates


def likeliest(probabilities: pd.DataFrame) -> pd.Series:
    """Each row's class, or None for a row of NaN."""
    best = probabilities.columns.to_numpy(dtype=object)[probabilities.fillna(0).to_numpy().argmax(1)]
    return pd.Series(
        np.where(probabilities.notna().any(axis=1), best, np.array(None)), probabilities.index, object
    )


def reasons(estimates: pd.DataFrame) -> pd.DataFrame:
    """A boolean column for each reason to distrust a row, headed by that reason in words."""
    checks = estimates["diagnosis"]
    found = {
        "no usable spectrum": checks["q"].isna(),
        "spectrum unlike the calibration's (Q)": checks["q"] > checks["q_limit"],
        "unusual conditions (T2)": checks["t2"] > checks["t2_limit"],
    }
    if has_weights(estimates):
        found["outside the calibrated range"] = checks["extrapolation"] > EXTRAPOLATION_LIMIT
    else:
        found["uncertain class"] = estimates["mean"].max(axis=1) < SURE
    return pd.DataFrame(found)


def in_words(found: pd.DataFrame) -> pd.Series:
    return pd.Series(
        [", ".join(found.columns[row]) for row in found.to_numpy(dtype=bool)], found.index, object
    )
