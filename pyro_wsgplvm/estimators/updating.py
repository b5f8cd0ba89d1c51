"""Add new rows to those that a fitted estimator learned from."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.arrays import ArrayLike
from pyro_wsgplvm.calibration.adaptation.standards import unit_factor
from pyro_wsgplvm.estimators.state import ReferenceRows
from pyro_wsgplvm.folds import replicate_groups
from pyro_wsgplvm.replicates import sample_groups


def joined(old: ReferenceRows, new: ReferenceRows, *, classes: bool = False) -> ReferenceRows:
    """Return the old rows and then the new ones.

    A new row that repeats an old one, in its spectrum and its values, keeps its place but is emptied, so that
    it is not learned twice. If only one part has groups, the other's replicates are found as by ``fit``. The
    groups' names are not kept, so no new row joins an old group.
    """
    spectra = np.vstack([old.spectra, new.spectra])
    values = np.vstack([old.values, new.values])
    contents = replicate_groups(np.hstack([spectra, values]).astype(np.float32))  # blind to rounding
    is_new = np.arange(len(spectra)) >= len(old.spectra)
    labelled = ~np.isnan(values).all(1)
    repeated = is_new & np.isin(contents, contents[~is_new])
    if not (is_new & labelled & ~repeated).any():
        raise ValueError("None of these spectra has a reference value that is new to the model.")
    if count := (repeated & labelled).sum():
        warnings.warn(
            f"The model has learned {count} of these rows already, so they count once.", stacklevel=4
        )
    spectra[repeated] = np.nan
    values[repeated] = np.nan

    groups = None
    if old.groups is not None or new.groups is not None:
        found = sample_groups(spectra, values, None, classes=classes)
        first = found[~is_new] if old.groups is None else old.groups
        second = found[is_new] if new.groups is None else new.groups
        groups = pd.factorize(np.concatenate([first, first.max() + 1 + second]))[0]
    return ReferenceRows(spectra, values, np.vstack([old.conditions, new.conditions]), groups)


def warn_of_units(names: list[Any], values: np.ndarray, predicted: np.ndarray) -> None:
    """Doubt n x C new values that seem to be in another unit. They may yet be right, and widen the range."""
    for name, given, expected in zip(names, values.T, predicted.T, strict=True):
        both = ~np.isnan(given + expected)
        if both.any() and (factor := unit_factor(given[both], expected[both])) != 1:
            warnings.warn(
                f"The new values of {name} match their spectra far better when multiplied by {factor:g}. "
                "Check their unit before you use the updated model.",
                stacklevel=3,
            )


def row_names(X: ArrayLike, earlier: int = 0) -> list[Any]:
    """Name the rows for a warning: that many ``earlier`` ones, and then those of X."""
    own = X.index if isinstance(X, pd.DataFrame) else range(len(np.asarray(X)))
    return [*(f"earlier row {row}" for row in range(earlier)), *own]
