"""Number the replicates among rows, and divide rows into folds that keep replicates together."""

import numpy as np
import pandas as pd

from pyro_wsgplvm.arrays import ArrayLike


def replicate_groups(rows: np.ndarray) -> np.ndarray:
    """Number the distinct rows of N x K values from 0, in order of appearance. NaNs match each other."""
    without_negative_zero = pd.DataFrame(rows + 0.0)
    hashes = pd.util.hash_pandas_object(without_negative_zero, index=False)
    return pd.factorize(hashes)[0]


def user_groups(groups: ArrayLike, rows: int) -> np.ndarray:
    """Number ``rows`` labels from 0, in order of appearance. A missing label is a group of its own."""
    labels = np.asarray(groups, dtype=object)
    if labels.shape != (rows,):
        raise ValueError(
            f"groups has shape {labels.shape}, but there are {rows} rows. Give one label for each row."
        )
    codes = pd.factorize(labels)[0]
    return pd.factorize(np.where(codes < 0, rows + np.arange(rows), codes))[0]


def group_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Give each of N x C values the mean of its group's, apart from NaNs."""
    return pd.DataFrame(values).groupby(groups).transform("mean").to_numpy()


def shared_by_replicates(known: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Fill the NaNs of N x C known values with what is known for other scans of the same sample."""
    if groups is None:
        return known
    return np.where(np.isnan(known), group_means(known, groups), known)


def assign_folds(
    groups: np.ndarray, num_folds: int, rng: np.random.Generator, strata: np.ndarray | None = None
) -> np.ndarray:
    """Return a fold number for each of N rows, the same within a group.

    The groups are dealt out in random order. With N ``strata``, such as class numbers, they are dealt
    stratum by stratum, so that each stratum spreads over the folds. With fewer groups than ``num_folds``,
    each group is a fold.
    """
    _, first_row, group_of_row = np.unique(groups, return_index=True, return_inverse=True)
    stratum_of_group = np.zeros(len(first_row)) if strata is None else strata[first_row]
    order = np.lexsort((rng.random(len(first_row)), stratum_of_group))
    fold_of_group = np.empty(len(first_row), dtype=int)
    fold_of_group[order] = np.arange(len(first_row)) % num_folds
    return fold_of_group[group_of_row]
