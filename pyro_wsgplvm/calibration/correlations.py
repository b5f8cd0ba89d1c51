"""Measure how errors are correlated between targets, between scans of a sample, and between like samples."""

from dataclasses import replace

import numpy as np

from pyro_wsgplvm.folds import group_means
from pyro_wsgplvm.predict.sharing import SharedErrors
from pyro_wsgplvm.predict.support import Support

NEAR_LENGTHSCALE = 1.5  # standard deviations of the labelled compositions; long enough to hold a bias
SAME_LENGTHSCALE = 3.0  # standard errors within which two estimates may be of one sample
ASSUMED_SHARED = 0.9  # of the variance of a sample's scans, where no replicates tell
MOST_SHARED = 0.98  # leaves every row an error of its own, and the correlation matrix invertible
MOST_NEAR = 0.5
PRIOR_GROUPS = 3  # the assumed values count as much as this many samples
MOST_ROWS = 1500  # whose pairs are looked at


def assumed_correlations(support: Support, spreads: np.ndarray, num_groups: int) -> SharedErrors:
    """Without any held-out errors, from the T standard deviations of the labelled targets."""
    size = len(support)
    axes = np.eye(size)
    if support.sums_to_one:
        axes = np.linalg.eigh(axes - 1 / size)[1][:, 1:]
    # An offset and a slope for each dimension were estimated, and err alike for all new rows.
    near = min((axes.shape[1] + 2) / num_groups, MOST_NEAR)
    # Projecting independent errors onto a constant sum leaves this part of their variance.
    correlation = np.eye(size) * size / axes.shape[1]
    whitener = np.diag(1 / np.where(spreads > 1e-12 * spreads.max(), spreads, np.inf))
    return SharedErrors(
        axes, correlation, whitener, ASSUMED_SHARED, near, False, NEAR_LENGTHSCALE, SAME_LENGTHSCALE
    )


def measured_correlations(
    scores: np.ndarray, targets: np.ndarray, groups: np.ndarray, support: Support
) -> SharedErrors:
    """From held-out errors in standard deviations (N x T, NaN where unknown) and the N x T targets."""
    num_groups = len(np.unique(groups))
    assumed = assumed_correlations(support, targets.std(0), num_groups)
    rows = np.argsort(groups, kind="stable")[:MOST_ROWS]
    scores = np.nan_to_num(scores)
    lengths = np.sqrt(np.square(scores).mean(0)) + 1e-100
    scores = scores / lengths
    trust = num_groups / (num_groups + PRIOR_GROUPS)
    correlation = trust * scores.T @ scores / len(scores) + (1 - trust) * assumed.correlation

    products = scores[rows] @ scores[rows].T / scores.shape[1]
    same = groups[rows, None] == groups[rows]
    closeness = assumed.closeness(targets[rows]) * ~same
    near = (products * closeness).sum() / (np.square(closeness).sum() + 1e-100)
    near = float(np.clip(near, assumed.near, MOST_NEAR))

    sizes = np.bincount(groups)[groups]
    replicated = len(np.unique(groups[sizes > 1]))
    own = 0.0
    if replicated:
        within = (scores - group_means(scores, groups))[sizes > 1]
        variances = np.square(within).sum(0) / (len(within) - replicated)
        # One figure serves all targets, so it is that of the target whose scans share the most.
        own = variances[lengths > 1e-6 * lengths.max()].min()
    own = (replicated * own + (1 - ASSUMED_SHARED)) / (replicated + 1)
    same_sample = float(np.clip(1 - own, near, MOST_SHARED))
    return replace(
        assumed, correlation=correlation, same_sample=same_sample, near=near, had_replicates=replicated > 0
    )
