"""Fractions of new spectra under a fit without labels, with their noise and their rotational ambiguity."""

from dataclasses import dataclass

import numpy as np

from pyro_wsgplvm.predict.demixing import LEAST_BRIGHTNESS, Demixing
from pyro_wsgplvm.predict.gaps import GapFiller


@dataclass(frozen=True)
class Unmixed:
    """What n spectra hold. Every field is NaN for a spectrum that has no channel, or is zero throughout."""

    fractions: np.ndarray  # n x C
    std: np.ndarray  # n x C
    brightness: np.ndarray  # n, about 1
    q: np.ndarray  # n, the Q residual, which is 1 for a typical fitted spectrum
    extrapolation: np.ndarray  # n, how far the lowest fraction lay below zero before it was constrained


@dataclass(frozen=True, eq=False)
class UnmixingPredictor:
    """Everything that reading a spectrum takes. M counts only the channels that are ``seen``.

    Attributes:
        seen: Which of the channels any fitted spectrum had.
        filler: For the gaps of a spectrum.
        demixing: From spectra to amounts.
        signals: C x M.
        noise_scale: M, each channel's noise up to a factor.
        fraction_std: C, the error of each fraction, ambiguity aside.
        size_std: C, the relative error in the size of each signal.
        alternatives: A x C x C. A row's fractions times one of these are its fractions under other pure
            signals, which the spectra fit as well.
        typical_residual: The median of the fitted spectra's ``residuals``.
        q_limit: In units of that.
    """

    seen: np.ndarray
    filler: GapFiller
    demixing: Demixing
    signals: np.ndarray
    noise_scale: np.ndarray
    fraction_std: np.ndarray
    size_std: np.ndarray
    alternatives: np.ndarray
    typical_residual: float
    q_limit: float

    def predict(self, spectra: np.ndarray) -> Unmixed:
        """Unmix n spectra that have all the channels, NaN where one is missing."""
        spectra = spectra[:, self.seen]
        missing = np.isnan(spectra)
        blank = is_blank(spectra)
        variance = np.tile(self.fraction_std**2, (len(spectra), 1))
        gappy = missing.any(1) & ~blank
        if gappy.any():
            spectra[gappy] = self.filler.fill(spectra[gappy])
            variance[gappy] += self.filler.variance(missing[gappy], self.demixing.matrix.T)
        spectra[blank] = np.nan

        amounts = self.demixing.amounts(spectra)
        brightness = amounts.sum(1)
        divisor = brightness[:, None].clip(LEAST_BRIGHTNESS)
        fractions = np.full_like(amounts, np.nan)
        fractions[~blank] = self.demixing.fractions(spectra[~blank])
        # Noise that does not scale with a spectrum counts for more in a dark one.
        std = np.sqrt(variance / divisor.clip(max=1) ** 2 + self._variance_from_sizes(fractions))
        errors = np.where(missing, 0.0, spectra - amounts @ self.signals) / self.noise_scale
        q = residuals(errors, brightness, (~missing).sum(1).clip(1)) / self.typical_residual
        return Unmixed(fractions, std, brightness, q, (-amounts / divisor).max(1).clip(0))

    def interval(self, found: Unmixed, deviations: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the n x C ends of the alternatives' range, widened by this many standard deviations."""
        low = found.fractions
        high = found.fractions
        for alternative in self.alternatives:
            other = found.fractions @ alternative
            low = np.minimum(low, other)
            high = np.maximum(high, other)
        return (low - deviations * found.std).clip(0, 1), (high + deviations * found.std).clip(0, 1)

    def _variance_from_sizes(self, fractions: np.ndarray) -> np.ndarray:
        """A relative error in the size of signal j moves fraction c by r_c (1[c = j] - r_j) times as much."""
        of_all = fractions**2 @ self.size_std**2
        return fractions**2 * (of_all[:, None] + (1 - 2 * fractions) * self.size_std**2)


def is_blank(spectra: np.ndarray) -> np.ndarray:
    """Mark the n x M spectra that hold only NaN and 0, as do the pixels that a scene does not cover."""
    return ~np.nan_to_num(spectra).any(1)


def residuals(errors: np.ndarray, brightness: np.ndarray, channels: np.ndarray | int) -> np.ndarray:
    """Return the mean square of n x M errors. A bright spectrum's are larger, and are scaled down."""
    return np.square(errors).sum(1) / channels / brightness.clip(1) ** 2
