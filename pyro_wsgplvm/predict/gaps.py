"""Fill the missing channels of new spectra from the others, by probabilistic PCA.

A smoothed derivative ignores the finest detail, which is just what bridges a gap. So gaps are filled once,
before any model solves the spectrum, and the doubt in the filling is carried through to the weights.
"""

from dataclasses import dataclass

import numpy as np

from pyro_wsgplvm.predict.noise import squared_lengths


@dataclass(frozen=True, eq=False)
class GapFiller:
    """spectrum = centre + scores factor + noise, with standard normal scores."""

    centre: np.ndarray  # M
    factor: np.ndarray  # rank x M
    noise_variance: np.ndarray  # M
    residual_factor: np.ndarray  # any x M, a factor of the covariance of what held-out spectra had besides

    def _precisions(self, present: np.ndarray) -> np.ndarray:
        """Of the scores, given the channels in this n x M mask: n x rank x rank."""
        rank = len(self.factor)
        products = (self.factor[:, None] * self.factor / self.noise_variance).reshape(rank * rank, -1)
        return (present @ products.T).reshape(-1, rank, rank) + np.eye(rank)

    def smooth(self, spectra: np.ndarray) -> np.ndarray:
        """Return the conditional mean of n x M spectra without their noise, in any gaps too."""
        pull = (np.nan_to_num(spectra - self.centre) / self.noise_variance) @ self.factor.T
        scores = np.linalg.solve(self._precisions(~np.isnan(spectra)), pull[:, :, None])[:, :, 0]
        return self.centre + scores @ self.factor

    def fill(self, spectra: np.ndarray) -> np.ndarray:
        """Return a copy of n x M spectra with each NaN replaced by its conditional mean."""
        return np.where(np.isnan(spectra), self.smooth(spectra), spectra)

    def variance(self, missing: np.ndarray, response: np.ndarray) -> np.ndarray:
        """Return the variance (n x T) that filling these n x M gaps adds to a T x M linear ``response``."""
        covariances = np.linalg.inv(self._precisions(~missing))
        variances = []
        for row in response:
            # The error is a linear function of the true spectrum: its gaps, less what was put in them.
            gain = (covariances @ ((missing * row) @ self.factor.T)[:, :, None])[:, :, 0] @ self.factor
            error = np.where(missing, row, -gain / self.noise_variance)
            variance = squared_lengths(error @ self.factor.T) + np.square(error) @ self.noise_variance
            variances.append(variance + squared_lengths(error @ self.residual_factor.T))
        return np.column_stack(variances)
