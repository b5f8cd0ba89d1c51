"""Fill the missing channels of spectra from the others, by probabilistic PCA of the labelled spectra.

A coloured nugget ignores the finest detail, which is just what bridges a gap. So gaps are filled once,
before any expert reads the spectrum, and the doubt in the filling is carried through to the weights.
The filling sees no labels, so it may be learned from all the labelled rows without spoiling the folds.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyro_wsgplvm.arrays import thinned
from pyro_wsgplvm.predict.noise import squared_lengths

MOST_RANK = 30  # the cost for each spectrum grows with its square, and real spectra have about this many
MOST_ROWS = 500  # that a decomposition looks at
ROUNDS = 15  # of filling and refitting, if the labelled spectra have gaps themselves


@dataclass(frozen=True, eq=False)
class GapFiller:
    """spectrum = centre + scores factor + noise, with standard normal scores."""

    centre: np.ndarray  # M
    factor: np.ndarray  # rank x M
    noise_variance: np.ndarray  # M
    surprises: np.ndarray  # any x M, a factor of the covariance of what held-out spectra had besides

    @classmethod
    def of(cls, spectra: np.ndarray, missing: np.ndarray, rank: int | None = None) -> "GapFiller":
        """From N x M spectra in which the entries marked ``missing`` have been filled."""
        centre = spectra.mean(0)
        centred = thinned(spectra, MOST_ROWS) - centre
        observed = np.maximum((~thinned(missing, MOST_ROWS)).sum(0), 1)
        rows, channels = centred.shape
        rank = _most_rank(centred.shape) if rank is None else rank
        # A first guess at each channel's noise keeps the noisiest from taking the components.
        noise = np.ones(channels)
        for _ in range(2):
            scores, spreads, axes = np.linalg.svd(centred / np.sqrt(noise), full_matrices=False)
            factor = spreads[:rank, None] * axes[:rank] * np.sqrt(noise)
            residuals = (centred - scores[:, :rank] @ factor) * ~thinned(missing, MOST_ROWS)
            # The components fit part of the noise too, and new rows meet their errors in its place.
            flattery = max(1 - rank / rows, 0.1) ** 2 * max(1 - rank / channels, 0.1)
            noise = np.square(residuals).sum(0) / observed / flattery
            noise = (noise + np.median(noise)) / 2 + 1e-12 * np.square(centred).mean() + 1e-200
        return cls(centre, factor / np.sqrt(rows), noise, factor[:0])

    @classmethod
    def validated(cls, spectra: np.ndarray, missing: np.ndarray, folds: np.ndarray) -> "GapFiller":
        """Return ``of`` these spectra, with the ``surprises`` that each half has for the other's filler."""
        rows = thinned(np.arange(len(spectra)), MOST_ROWS)
        surprises = []
        for half in (rows[folds[rows] % 2 == 0], rows[folds[rows] % 2 == 1]):
            others = np.setdiff1d(rows, half)
            if len(half) and len(others):
                filler = cls.of(spectra[others], missing[others])
                surprises.append(spectra[half] - filler.smooth(spectra[half]))
        held_out = thinned(np.vstack(surprises), 2 * MOST_RANK)
        return replace(cls.of(spectra, missing), surprises=held_out / np.sqrt(len(held_out)))

    def including(self, spectra: np.ndarray) -> "GapFiller":
        """Return a filler that also knows the directions of these n x M complete spectra."""
        further = thinned(spectra - self.centre, MOST_RANK)
        return replace(self, factor=np.vstack([self.factor, further / np.sqrt(len(further))]))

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
            variances.append(variance + squared_lengths(error @ self.surprises.T))
        return np.column_stack(variances)


def _most_rank(shape: tuple[int, ...]) -> int:
    return max(1, min(MOST_RANK, shape[0] // 3, shape[1] // 3))


def filled(spectra: np.ndarray) -> np.ndarray:
    """Fill the gaps of N x M spectra from each other. Every channel must occur in some row."""
    missing = np.isnan(spectra)
    gappy = missing.any(1)
    if not gappy.any():
        return spectra
    result = np.where(missing, np.nanmean(spectra, 0), spectra)
    most = _most_rank(spectra.shape)
    for number in range(ROUNDS):
        # The rank grows slowly, or later components would only describe the first guess at the gaps.
        rank = min(most, 1 + 2 * most * number // ROUNDS)
        result[gappy] = GapFiller.of(result, missing, rank).fill(spectra[gappy])
    return result
