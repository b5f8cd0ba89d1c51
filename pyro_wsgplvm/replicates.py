"""Find the replicates among rows.

Cross-validation must never predict a labelled sample from itself. Replicates without a label show how spectra
vary while the composition does not.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

from pyro_wsgplvm.arrays import thinned
from pyro_wsgplvm.folds import group_means, replicate_groups, shared_by_replicates, user_groups

CLOSER = 3.0  # scans of a sample are this many times closer to each other than to any other spectrum
LIKE_VALUES = 0.25  # of each value's standard deviation, within which two assays may be of one sample
MOST_SCANS = 32  # of one sample, that are looked for
MOST_UNLABELLED = 300  # replicates that are used; each costs a GP regression as much as a labelled row
SEARCH_COMPONENTS = 8  # principal components in which neighbours are found


def sample_groups(
    spectra: np.ndarray, weights: np.ndarray, declared: np.ndarray | None, *, classes: bool = False
) -> np.ndarray:
    """Number the samples of N rows from 0. Identical spectra are one sample, whatever else is said.

    Without ``declared`` groups, so are rows of one composition, and near-identical spectra with
    near-identical values.

    Args:
        spectra: N x M, NaN where a channel is missing.
        weights: N x C, NaN where unknown. Rows with no known weight are grouped only as declared.
        declared: The user's N group numbers, if any.
        classes: Whether the weights are one-hot classes, whose members are no replicates.
    """
    labelled = ~np.isnan(weights).all(1) & ~np.isnan(spectra).all(1)
    groups = np.arange(len(spectra)) if declared is None else declared.copy()
    if not labelled.any():
        return groups
    spectra = spectra[labelled]
    weights = weights[labelled]
    if declared is None:
        guessed = _repeated_scans(spectra, weights)
        if not classes:
            guessed = merged(guessed, replicate_groups(weights))
        groups[labelled] = len(groups) + _dispensable(guessed, weights, warn=not classes)
    identical = np.arange(len(groups))
    identical[labelled] = len(groups) + replicate_groups(spectra)
    return merged(groups, identical)


class UnlabelledReplicates(NamedTuple):
    """What rows without reference values contribute to a fit."""

    positions: np.ndarray  # R, of the rows that are used
    spectra: np.ndarray  # R x M, with each gap filled from the other scans
    groups: np.ndarray  # R

    def differences(self, features: np.ndarray) -> np.ndarray:
        """Return how the R x K features of each row differ from the mean of its sample's."""
        return features - group_means(features, self.groups)


def unlabelled_replicates(
    spectra: np.ndarray, weights: np.ndarray, groups: np.ndarray
) -> UnlabelledReplicates:
    """Take the rows that have no known weight, and share their group with another such row.

    None is taken if the labelled rows show that a group is no single sample, as a batch or a day is not.
    """
    unlabelled = np.isnan(weights).all(1) & ~np.isnan(spectra).all(1)
    candidates = np.flatnonzero(unlabelled)
    used = candidates[_has_company(groups[candidates])]
    scans = shared_by_replicates(spectra[used], groups[used])
    # Copies of one spectrum show nothing, and neither does a sample that lacks a channel throughout.
    usable = ~np.isnan(scans).any(1) & ~pd.DataFrame(scans).duplicated().to_numpy()
    kept = np.flatnonzero(usable)[np.argsort(groups[used[usable]], kind="stable")][:MOST_UNLABELLED]
    kept = np.sort(kept[_has_company(groups[used[kept]])])
    if len(kept) and not _are_samples(weights, groups):
        warnings.warn(
            f"{len(kept)} rows without reference values share their groups, but were not used as replicates: "
            "the labelled rows of a group differ in their values, so a group is no single sample.",
            stacklevel=2,
        )
        kept = kept[:0]
    positions = used[kept]
    return UnlabelledReplicates(positions, scans[kept], groups[positions])


def _has_company(groups: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that share their group with another."""
    return np.bincount(groups)[groups] > 1


def _are_samples(weights: np.ndarray, groups: np.ndarray) -> bool:
    """Whether the labelled rows of each group agree in their N x C weights, as far as there are any."""
    labelled = ~np.isnan(weights).all(1)
    freedom = labelled.sum() - len(np.unique(groups[labelled]))
    within = np.nansum(np.square(weights - group_means(weights, groups)), 0) / max(freedom, 1)
    return bool((within <= LIKE_VALUES**2 * np.nanvar(weights, 0) + 1e-20).all())


def merged(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give one number to rows that share a group under either numbering, directly or through others."""
    rows = np.arange(len(first))
    leaders = []
    for groups in (first, second):
        _, first_rows, numbers = np.unique(groups, return_index=True, return_inverse=True)
        leaders.append(first_rows[numbers])
    return _connected(len(rows), np.tile(rows, 2), np.concatenate(leaders))


def refuse_one_spectrum(spectra: np.ndarray) -> None:
    """Refuse N x M training spectra that are all the same, apart from their gaps."""
    if len(spectra) > 1 and not (np.fmax.reduce(spectra, 0) > np.fmin.reduce(spectra, 0)).any():
        raise ValueError(
            f"All {len(spectra)} training spectra are the same, so there is nothing to learn from them. "
            "Check that the right rows and columns were read."
        )


def _connected(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the sets of rows that these pairs link, in order of appearance."""
    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return user_groups(connected_components(links, directed=False)[1], count)


def _repeated_scans(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Group rows whose spectra are far closer to each other than to the rest, and whose values agree."""
    count = len(spectra)
    if count < 3:
        return np.arange(count)
    neighbours, distances = _nearest(spectra)
    jumps = distances[:, 1:] / (distances[:, :-1] + 1e-9 * distances[:, -1:] + 1e-300)
    scans = np.where(jumps.max(1) > CLOSER, jumps.argmax(1) + 1, 0)
    rows, ranks = np.nonzero(np.arange(neighbours.shape[1]) < scans[:, None])
    others = neighbours[rows, ranks]
    spreads = np.ma.masked_invalid(weights).std(0).filled(0)
    alike = ~(np.abs(weights[rows] - weights[others]) > LIKE_VALUES * spreads).any(1)
    # A row near a tight cluster is no part of it, unless the cluster's rows count it too.
    mutual = np.isin(others * count + rows, rows * count + others)
    return _connected(count, rows[alike & mutual], others[alike & mutual])


def _nearest(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's nearest others and their rising distances, both N x up to ``MOST_SCANS``."""
    centred = np.ma.masked_invalid(spectra).anom(0).filled(0)
    sample = thinned(centred, 200)
    scores = np.linalg.eigh(sample @ sample.T)[1][:, -SEARCH_COMPONENTS:]
    projected = centred @ np.linalg.qr(sample.T @ scores)[0]
    candidates = spatial.KDTree(projected).query(projected, min(MOST_SCANS + 1, len(spectra)))[1]
    distances = np.column_stack([np.linalg.norm(centred - centred[own], axis=1) for own in candidates.T])
    distances[candidates == np.arange(len(spectra))[:, None]] = -1
    order = distances.argsort(1, kind="stable")[:, 1:]
    return np.take_along_axis(candidates, order, 1), np.take_along_axis(distances, order, 1)


def _dispensable(groups: np.ndarray, weights: np.ndarray, *, warn: bool) -> np.ndarray:
    """Split the groups that no model could do without.

    Such a group alone determines a direction of the N x C weights, as each pure sample does if there are
    no mixtures.
    """
    distinct = np.nan_to_num(weights[np.unique(groups, return_index=True)[1]])
    leverage = (distinct * np.linalg.pinv(distinct, rcond=1e-6).T).sum(1)
    split = (leverage > 1 - 1e-6)[groups] & (np.bincount(groups) > 1)[groups]
    if split.any() and warn:
        warnings.warn(
            "There are too few distinct compositions to calibrate on new ones. Replicates were split between "
            "folds, so the intervals hold only for compositions like the labelled ones.",
            stacklevel=4,
        )
    return np.where(split, len(groups) + np.arange(len(groups)), groups)
