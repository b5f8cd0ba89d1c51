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


def _sums(sizes: np.ndarray) -> np.ndarray:
    """The size of each view, from those of the fractions."""
    first, second = np.triu_indices(sizes.shape[1], 1)
    return np.hstack([sizes, sizes[:, first] + sizes[:, second]])


@dataclass(frozen=True)
class CalibratedRange:
    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, fractions: np.ndarray) -> "CalibratedRange":
        """From the N x C labelled values, NaN where unknown."""
        views = _views(fractions)
        low, high = np.fmin.reduce(views, 0), np.fmax.reduce(views, 0)
        return cls(low, high, _sums((high - low)[None, : fractions.shape[1]])[0])

    def excess(self, fractions: np.ndarray, doubt: np.ndarray | None = None) -> np.ndarray:
        """How far each row lies outside, as a share of the range, with ``doubt`` (n x C) to spare."""
        views = _views(fractions)
        outside = np.maximum(self.low - views, views - self.high) - (0 if doubt is None else _sums(doubt))
        return np.maximum(np.fmax.reduce(outside / self.unit, 1), 0)
