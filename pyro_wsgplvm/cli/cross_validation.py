"""Held-out predictions by the model and by PLS: their own, or those of a whole fit for each fold."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from pyro_wsgplvm.calibration.screening import SuspectRowsWarning
from pyro_wsgplvm.cli.baseline import TunedPLS
from pyro_wsgplvm.cli.console import Refusal
from pyro_wsgplvm.folds import assign_folds
from pyro_wsgplvm.report.estimates import LEVELS, cross_validated, estimate, with_columns
from pyro_wsgplvm.report.study import CalibrationSet

FEWEST_TO_LEARN = 3  # distinct samples: the fewest that the estimators accept
PLS_FOLDS = 10  # where its own cross-validation is reported, so that it learns from as many rows as the model


def split(data: CalibrationSet, folds: int, seed: int) -> list[np.ndarray]:
    """Return N booleans for each fold, which mark its rows and their unlabelled replicates."""
    groups = data.groups[data.labelled]
    classes = None if data.class_column is None else data.known[data.labelled].to_numpy().argmax(1)
    fold_of_row = assign_folds(groups, folds, np.random.default_rng(seed), classes)
    parts = [np.isin(data.groups, groups[fold_of_row == fold]) for fold in np.unique(fold_of_row)]
    for held in parts:
        _check_rest(data, data.labelled & ~held)
    return parts


def _check_rest(data: CalibrationSet, rest: np.ndarray) -> None:
    """Refuse a fold that leaves too little to learn from."""
    remedy = (
        "Add samples, or raise any --folds. Replicates count as one sample: they are the rows of one "
        "composition, unless --groups names a column that tells the samples apart."
    )
    if len(np.unique(data.groups[rest])) < FEWEST_TO_LEARN:
        distinct = len(np.unique(data.groups[data.labelled]))
        raise Refusal(f"Too few distinct samples have known values to cross-validate: {distinct}. {remedy}")
    for name, values in pd.DataFrame(data.targets)[rest].items():
        if values.nunique() < 2 or values.count() < FEWEST_TO_LEARN:
            raise Refusal(f"With a fold held out, too few different values of {name!r} are left. {remedy}")
    if data.conditions is not None and (blank := data.conditions[rest].isna().all()).any():
        raise Refusal(
            f"With a fold held out, no value of {blank.idxmax()!r} is left. Leave that condition out."
        )


def final_model(template: Any, data: CalibrationSet) -> Any:
    """Fit a copy of an estimator to all the rows."""
    with warnings.catch_warnings():
        # The report names those rows, by their samples and counted from 1.
        warnings.simplefilter("ignore", SuspectRowsWarning)
        return _fitted(template, data, np.ones(len(data.spectra), dtype=bool))


def _fitted(template: Any, data: CalibrationSet, rows: np.ndarray) -> Any:
    """Fit a copy of an estimator to the rows that N booleans mark."""
    return clone(template).fit(
        data.spectra[rows], data.targets[rows], data.groups[rows], conditions=data.conditions_of(rows)
    )


def held_out(model: Any, pls: TunedPLS, data: CalibrationSet, held: np.ndarray) -> pd.DataFrame:
    """Return the estimates for rows whose values neither method saw, with those of PLS as the part "pls"."""
    test = held & data.labelled
    ours = estimate(model, data.spectra[test], data.conditions_of(test), levels=LEVELS)
    return with_columns(ours, data.known.columns, pls=pls.predict(test))


def own(model: Any, pls: TunedPLS, data: CalibrationSet) -> pd.DataFrame:
    """Return the same from the cross-validations by which both methods were tuned on all the rows."""
    return with_columns(cross_validated(model), data.known.columns, pls=pls.predict(data.labelled))


def run_fold(template: Any, data: CalibrationSet, held: np.ndarray) -> pd.DataFrame:
    """Fit both methods without a fold's rows, and return their estimates for those."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they would describe a model that the user never gets
        pls = TunedPLS(data, data.labelled & ~held, template.random_state)
        return held_out(_fitted(template, data, ~held), pls, data, held)
