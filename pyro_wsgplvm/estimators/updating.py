"""Add new rows to those that a fitted estimator learned from."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.arrays import ArrayLike
from pyro_wsgplvm.estimators.state import ReferenceRows
from pyro_wsgplvm.folds import replicate_groups


def joined(
    old: ReferenceRows, new: ReferenceRows, default_groups: Callable[[ReferenceRows], np.ndarray]
) -> ReferenceRows:
    """Return the old rows and then the new ones.

    A new row that repeats an old one, in its spectrum and its values, keeps its place but is emptied, so that
    it is not learned twice. ``default_groups`` numbers the replicates of either part, if only the other has
    groups. The groups' names are not kept, so no new row joins an old group.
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
        first, second = (default_groups(part) if part.groups is None else part.groups for part in (old, new))
        groups = pd.factorize(np.concatenate([first, first.max() + 1 + second]))[0]
    return ReferenceRows(spectra, values, np.vstack([old.conditions, new.conditions]), groups)


def by_composition(rows: ReferenceRows) -> np.ndarray:
    """Give one number to rows of the same values. A row without any is a group of its own."""
    alone = len(rows.values) + np.arange(len(rows.values))
    return np.where(np.isnan(rows.values).all(1), alone, replicate_groups(rows.values))


def by_spectrum(rows: ReferenceRows) -> np.ndarray:
    """Give one number to identical spectra."""
    return replicate_groups(rows.spectra)


def row_names(X: ArrayLike, earlier: int = 0) -> list[Any]:
    """Name the rows for a warning: that many ``earlier`` ones, and then those of X."""
    own = X.index if isinstance(X, pd.DataFrame) else range(len(np.asarray(X)))
    return [*(f"earlier row {row}" for row in range(earlier)), *own]
