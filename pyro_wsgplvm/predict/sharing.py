"""How errors are correlated: between a row's targets, between scans of a sample, and between like samples.

Scans of one sample share most of their error, since the model misreads the sample and not the scan.
Samples of similar composition share a smaller part, since one calibration set serves them all.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyro_wsgplvm.predict.gaussian import transposed
from pyro_wsgplvm.predict.noise import squared_distances


@dataclass(frozen=True)
class SharedErrors:
    """Correlations of errors, which have d free dimensions: T, or T - 1 for fractions."""

    axes: np.ndarray  # T x d, orthonormal: the directions in which targets can err
    correlation: np.ndarray  # T x T, between a row's targets
    composition_whitener: np.ndarray  # T x any; it turns differences of targets into standard deviations
    same_sample: float  # the correlation between scans of one sample
    near: float  # between different samples of nearly the same composition
    had_replicates: bool
    near_lengthscale: float  # standard deviations of the labelled compositions, over which ``near`` fades
    same_lengthscale: float  # standard errors within which two estimates may be of one sample

    def in_units(self, unit: np.ndarray) -> "SharedErrors":
        """Return the same correlations between rows, for targets that are multiplied by these T units."""
        return replace(self, composition_whitener=self.composition_whitener / unit[:, None])

    def closeness(self, targets: np.ndarray) -> np.ndarray:
        """Return a kernel (n x n) that is 1 for equal compositions and falls to 0 for unlike ones."""
        points = targets @ self.composition_whitener / np.sqrt(targets.shape[1] / self.axes.shape[1])
        return np.exp(-0.5 * squared_distances(points, points) / self.near_lengthscale**2)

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
        return np.exp(-0.5 * squared_distances(points, points) / self.same_lengthscale**2)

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
        parts = precision / np.where(everything > 0, everything, np.nan)
        shared = self.same_sample * total(parts * std) ** 2
        own = (1 - self.same_sample) * total(np.square(parts * std))
        empty = np.where(everything > 0, 0, np.nan)
        return total(parts * values) + empty, np.sqrt(shared + own) + empty
