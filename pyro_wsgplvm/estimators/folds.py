"""Divide the labelled rows into folds that keep replicates together."""

import warnings

import numpy as np
import pandas as pd

from pyro_wsgplvm.arrays import ArrayLike

FOLDS = 8
FEWEST_GROUPS = 3


def replicate_groups(rows: np.ndarray) -> np.ndarray:
    """Number the distinct rows of N x K values. NaNs match each other."""
    return pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(rows + 0.0), index=False))[
        0
    ]  # -0.0 + 0.0 is 0.0


def composition_groups(values: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Rows of the same N x C values, unless no model could do without them, as with only pure samples."""
    groups = replicate_groups(values)
    distinct = np.nan_to_num(fractions[np.unique(groups, return_index=True)[1]])
    leverage = (distinct * np.linalg.pinv(distinct, rcond=1e-6).T).sum(1)
    split = (leverage > 1 - 1e-6)[groups] & (np.bincount(groups) > 1)[groups]
    if split.any():
        warnings.warn(
            "There are too few distinct compositions to calibrate on new ones. Replicates were split between "
            "folds, so the intervals hold only for compositions like the labelled ones.",
            stacklevel=3,
        )
    return np.where(split, len(groups) + np.arange(len(groups)), groups)


def user_groups(groups: ArrayLike, rows: int) -> np.ndarray:
    """Number N labels. A missing label is a group of its own."""
    labels = np.asarray(groups, dtype=object)
    if labels.shape != (rows,):
        raise ValueError(
            f"groups has shape {labels.shape}, but X has {rows} rows. Give one label for each row."
        )
    codes = pd.factorize(labels)[0]
    return np.where(codes < 0, rows + np.arange(rows), codes)


def assign_folds(groups: np.ndarray, strata: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A fold for each row. Groups are dealt out stratum by stratum, so that classes spread over the folds."""
    _, first, groups = np.unique(groups, return_index=True, return_inverse=True)
    order = np.lexsort((rng.random(len(first)), strata[first]))
    fold_of_group = np.empty(len(first), dtype=int)
    fold_of_group[order] = np.arange(len(first)) % FOLDS
    return fold_of_group[groups]
