"""Hold rows out of a whole fit, and predict them with it and with PLS."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from pyro_wsgplvm.baselines import PLS, PLSDA
from pyro_wsgplvm.cli.console import Refusal
from pyro_wsgplvm.report.estimates import LEVELS, estimate
from pyro_wsgplvm.report.study import Calibration

FEWEST_TO_LEARN = 3  # distinct samples


def split(data: Calibration, folds: int, seed: int) -> list[np.ndarray]:
    """The rows of each fold, unlabelled replicates included. Classes are spread evenly over the folds."""
    groups, first = np.unique(data.groups[data.labelled], return_index=True)
    known = data.known[data.labelled].fillna(0).to_numpy()[first]
    strata = known.argmax(1) if data.class_column is not None else np.zeros(len(groups))
    dealt = groups[np.lexsort((np.random.default_rng(seed).random(len(groups)), strata))]
    parts = [np.isin(data.groups, dealt[fold::folds]) for fold in range(min(folds, len(groups)))]
    for held in parts:
        _check_rest(data, data.labelled & ~held, len(groups))
    return parts


def _check_rest(data: Calibration, rest: np.ndarray, distinct: int) -> None:
    remedy = (
        "Add samples, or raise --folds. Replicates count as one sample: they are the rows of one "
        "composition, unless --groups names a column that tells the samples apart."
    )
    if len(np.unique(data.groups[rest])) < FEWEST_TO_LEARN:
        raise Refusal(f"Too few distinct samples have known values to cross-validate: {distinct}. {remedy}")
    for name, values in pd.DataFrame(data.targets)[rest].items():
        if values.nunique() < 2 or values.count() < FEWEST_TO_LEARN:
            raise Refusal(f"With a fold held out, too few different values of {name!r} are left. {remedy}")
    if data.conditions is not None and (blank := data.conditions[rest].isna().all()).any():
        raise Refusal(
            f"With a fold held out, no value of {blank.idxmax()!r} is left. Leave that condition out."
        )


def fitted(template: Any, data: Calibration, rows: np.ndarray) -> Any:
    return clone(template).fit(
        data.spectra[rows], data.targets[rows], data.groups[rows], conditions=data.conditions_of(rows)
    )


def held_out(model: Any, data: Calibration, held: np.ndarray) -> pd.DataFrame:
    """The estimates of a model that did not see these rows' values, with those of PLS as the part "pls"."""
    test = held & data.labelled
    ours = estimate(model, data.spectra[test], data.conditions_of(test), levels=LEVELS)
    parts = {part: ours[part] for part in ours.columns.unique(0)}
    parts["pls"] = _pls(data, data.labelled & ~held, test, model.random_state)
    for part in ("mean", "pls"):  # a rare class may be missing from the training rows
        parts[part] = parts[part].reindex(columns=data.known.columns, fill_value=0.0)
    return pd.concat(parts, axis=1)


def run_fold(template: Any, data: Calibration, held: np.ndarray) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they would describe a model that the user never gets
        return held_out(fitted(template, data, ~held), data, held)


def _pls(data: Calibration, train: np.ndarray, test: np.ndarray, seed: int) -> pd.DataFrame:
    spectra, index = data.prepared, data.known.index[test]
    if spectra.isna().any(axis=None):  # PLS takes no gaps, so each is bridged from its own spectrum
        spectra = spectra.interpolate(axis=1, limit_direction="both")
    x = spectra.to_numpy()

    def learned(method: Any, rows: np.ndarray, y: Any) -> Any:
        groups = data.groups[rows]
        return method(random_state=seed).fit(x[rows], y[rows].to_numpy(), groups)

    if data.class_column is not None:
        model = learned(PLSDA, train, data.targets)
        return pd.DataFrame(model.predict_proba(x[test]), index, model.classes_)
    if data.known[train].notna().all(axis=None):
        return pd.DataFrame(learned(PLS, train, data.known).predict(x[test]), index, data.known.columns)
    # One model for each component, so that PLS too learns from partly known rows.
    models = {name: learned(PLS, train & y.notna().to_numpy(), y) for name, y in data.known.items()}
    return pd.DataFrame({name: model.predict(x[test]) for name, model in models.items()}, index)
