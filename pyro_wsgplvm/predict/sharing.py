"""How errors are correlated: between a row's targets, between scans of a sample, and between like samples.

Scans of one sample share most of their error, since the model misreads the sample and not the scan.
Samples of similar composition share a smaller part, since one calibration set serves them all.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pyro_wsgplvm.predict.gaussian import transposed
from pyro_wsgplvm.predict.support import Support

NEAR_LENGTHSCALE = 1.5  # standard deviations of the labelled compositions; long enough to hold a bias
SAME_LENGTHSCALE = 3.0  # standard errors within which two estimates may be of one sample
ASSUMED_SHARED = 0.9  # of the variance of a sample's scans, where no replicates tell
MOST_SHARED = 0.98  # leaves every row an error of its own, and the correlation matrix invertible
MOST_NEAR = 0.5
PRIOR_GROUPS = 3  # the assumed values count as much as this many samples
MOST_ROWS = 1500  # whose pairs are looked at


@dataclass(frozen=True)
class SharedErrors:
    """Correlations of errors, which have d free dimensions: T, or T - 1 for fractions."""

    axes: np.ndarray  # T x d, orthonormal: the directions in which targets can err
    correlation: np.ndarray  # T x T, between a row's targets
    composition_whitener: np.ndarray  # T x any; it turns differences of targets into standard deviations
    same_sample: float  # the correlation between scans of one sample
    near: float  # between different samples of nearly the same composition
    had_replicates: bool

    @classmethod
    def assumed(cls, support: Support, spreads: np.ndarray, num_groups: int) -> "SharedErrors":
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
        return cls(axes, correlation, whitener, ASSUMED_SHARED, near, False)

    @classmethod
    def of(
        cls, scores: np.ndarray, targets: np.ndarray, groups: np.ndarray, support: Support
    ) -> "SharedErrors":
        """From held-out errors in standard deviations (N x T, NaN where unknown) and the N x T targets."""
        num_groups = len(np.unique(groups))
        assumed = cls.assumed(support, targets.std(0), num_groups)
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
            within = (scores - pd.DataFrame(scores).groupby(groups).transform("mean").to_numpy())[sizes > 1]
            variances = np.square(within).sum(0) / (len(within) - replicated)
            # One figure serves all targets, so it is that of the target whose scans share the most.
            own = variances[lengths > 1e-6 * lengths.max()].min()
        own = (replicated * own + (1 - ASSUMED_SHARED)) / (replicated + 1)
        same_sample = float(np.clip(1 - own, near, MOST_SHARED))
        return cls(assumed.axes, correlation, assumed.composition_whitener, same_sample, near, replicated > 0)

    def in_units(self, unit: np.ndarray) -> "SharedErrors":
        """Return the same correlations between rows, for targets that are multiplied by these T units."""
        return replace(self, composition_whitener=self.composition_whitener / unit[:, None])

    def closeness(self, targets: np.ndarray) -> np.ndarray:
        """Return a kernel (n x n) that is 1 for equal compositions and falls to 0 for unlike ones."""
        points = targets @ self.composition_whitener / np.sqrt(targets.shape[1] / self.axes.shape[1])
        return np.exp(-0.5 * cdist(points, points, "sqeuclidean") / NEAR_LENGTHSCALE**2)

    def whiteners(self, std: np.ndarray) -> np.ndarray:
        """From n x T standard deviations, the matrices (n x d x T) that make errors standard normal."""
        scaled = std[:, :, None] * self.axes
        covariance = transposed(scaled) @ self.correlation @ scaled
        return np.linalg.solve(np.linalg.cholesky(covariance), self.axes.T[None])

    def sameness(self, targets: np.ndarray, std: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
        """Return n x n: 1 where two rows with these estimates and spreads (n x T) are scans of one sample.

        Without ``groups``, a model that was calibrated on replicates takes rows whose estimates agree
        within their errors for likely replicates.
        """
        if groups is not None:
            return 1.0 * (groups[:, None] == groups)
        if not self.had_replicates:
            return np.eye(len(targets))
        points = targets / (np.median(std, 0) * np.sqrt(targets.shape[1]))
        return np.exp(-0.5 * cdist(points, points, "sqeuclidean") / SAME_LENGTHSCALE**2)

    def pool(self, values: np.ndarray, std: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Replace each row's estimates and spreads (n x T) by those from all the scans of its sample.

        Scans count by their precision, and one that is NaN gets the result of the others.
        """
        usable = ~np.isnan(values).any(1, keepdims=True)
        precision = np.where(usable, 1 / np.square(std / np.nanmean(std, 0)).mean(1, keepdims=True), 0)

        def total(parts: np.ndarray) -> np.ndarray:
            sums = np.zeros((groups.max() + 1, parts.shape[1]))
            np.add.at(sums, groups, np.nan_to_num(parts))
            return sums[groups]

        everything = total(precision)
        shares = precision / np.where(everything > 0, everything, np.nan)
        shared = self.same_sample * total(shares * std) ** 2
        own = (1 - self.same_sample) * total(np.square(shares * std))
        empty = np.where(everything > 0, 0, np.nan)
        return total(shares * values) + empty, np.sqrt(shared + own) + empty
