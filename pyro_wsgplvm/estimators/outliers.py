"""Limits beyond which a spectrum, or its composition, is unlike those that the model learned from."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

CONFIDENCE = 0.99
LEAST_PASSING = 0.95  # of the held-out rows, whatever their distribution
MOST_HEADROOM = 2.0  # above the largest held-out value
Q_POWER, T2_POWER = 0.0, 1 / 3  # misfits are about log-normal, and distances about chi-squared
EXTRAPOLATION_LIMIT = 0.1


def limit_of(held_out: np.ndarray, power: float) -> float:
    """An upper quantile of values whose Box-Cox power is normal, from quartiles, which bad rows leave be."""
    if not held_out.any():
        return 0.0
    middle, upper = special.boxcox(np.maximum(np.quantile(held_out, [0.5, 0.75]), 1e-12), power)
    reach = stats.t.ppf(CONFIDENCE, max(len(held_out) - 1, 1)) / stats.norm.ppf(0.75)
    fitted = special.inv_boxcox(middle + reach * (upper - middle), power)
    return float(np.clip(fitted, np.quantile(held_out, LEAST_PASSING), MOST_HEADROOM * held_out.max()))


def _views(fractions: np.ndarray) -> np.ndarray:
    """Each fraction, and each difference of two: these bound a set of mixtures more tightly than a box."""
    first, second = np.triu_indices(fractions.shape[1], 1)
    return np.hstack([fractions, fractions[:, first] - fractions[:, second]])


@dataclass(frozen=True)
class CalibratedRange:
    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, fractions: np.ndarray) -> "CalibratedRange":
        """From the N x C labelled values, NaN where unknown."""
        views, count = _views(fractions), fractions.shape[1]
        low, high = np.fmin.reduce(views, 0), np.fmax.reduce(views, 0)
        ranges = (high - low)[:count]
        first, second = np.triu_indices(count, 1)
        return cls(low, high, np.concatenate([ranges, ranges[first] + ranges[second]]))

    def excess(self, fractions: np.ndarray) -> np.ndarray:
        """How far each row lies outside, as a share of the calibrated range. 0 is inside."""
        views = _views(fractions)
        return np.maximum(np.fmax.reduce(np.maximum(self.low - views, views - self.high) / self.unit, 1), 0)
