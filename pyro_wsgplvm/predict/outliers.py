"""Limits beyond which a spectrum, or its composition, is unlike those that the model learned from."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special, stats

CONFIDENCE = 0.99  # of each limit; three limits and real tails make about 5% together
LEAST_PASSING = 0.95  # of the held-out rows, whatever their distribution
MOST_HEADROOM = 2.0  # above the largest of many held-out values
Q_POWER = 0.0  # of the Box-Cox transform: misfits are about log-normal
T2_POWER = 1 / 3  # and distances about chi-squared
EXTRAPOLATION_LIMIT = 0.1  # of the calibrated range
ORDINARY_SAMPLES = (
    0.97  # the part of the labelled samples that must not count as extrapolations of the others
)
MOST_ALLOWANCE = 0.5  # of the range; further out is an extrapolation, however few samples there were


def limit_of(held_out: np.ndarray, power: float, num_groups: int) -> float:
    """Return an upper prediction limit for values whose Box-Cox power is normal.

    The spread is the larger of those from the quartiles and from the upper tail, and the limit allows for
    the doubt in both after ``num_groups`` distinct samples.
    """
    if not held_out.any():
        return 0.0
    levels = np.array([0.5, 0.75, 0.9])
    middle, *upper = special.boxcox(np.maximum(np.quantile(held_out, levels), 1e-12), power)
    spread = ((np.array(upper) - middle) / stats.norm.ppf(levels[1:])).max()
    half_width = stats.t.ppf(CONFIDENCE, max(num_groups / 2, 2)) * np.sqrt(1 + 1 / num_groups)
    fitted = special.inv_boxcox(middle + half_width * spread, power)
    headroom = MOST_HEADROOM * max(1, 50 / num_groups)
    return float(np.clip(fitted, np.quantile(held_out, LEAST_PASSING), headroom * held_out.max()))


def _views(targets: np.ndarray) -> np.ndarray:
    """Each target, and each difference of two: these bound a set of mixtures more tightly than a box."""
    first, second = np.triu_indices(targets.shape[1], 1)
    return np.hstack([targets, targets[:, first] - targets[:, second]])


def _sums(sizes: np.ndarray) -> np.ndarray:
    """The size of each view, from those of the targets."""
    first, second = np.triu_indices(sizes.shape[1], 1)
    return np.hstack([sizes, sizes[:, first] + sizes[:, second]])


@dataclass(frozen=True)
class CalibratedRange:
    """The compositions that the labelled rows span. Each array has an entry for each view of the targets."""

    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray
    allowance: float = 0.0  # how far outside, in units, the next sample from the same source may well fall

    @classmethod
    def of(cls, targets: np.ndarray, groups: np.ndarray) -> "CalibratedRange":
        """From the N x T labelled values. ``groups`` numbers the replicates."""
        views = pd.DataFrame(_views(targets)).groupby(groups)
        low = views.min().to_numpy()
        high = views.max().to_numpy()
        unit = _sums(np.ptp(targets, axis=0)[None])[0]
        unit = np.where(unit > 0, unit, unit.max())
        # How far each sample lies outside the others tells how far the next one from the same source may.
        outside = np.maximum(np.sort(low, 0)[1] - low, high - np.sort(high, 0)[-2]).clip(0)
        excess = (outside / np.maximum(unit - outside, unit / 2)).max(1)
        allowance = np.quantile(excess, ORDINARY_SAMPLES, method="higher") - EXTRAPOLATION_LIMIT / 2
        return cls(low.min(0), high.max(0), unit, float(np.clip(allowance, 0, MOST_ALLOWANCE)))

    def including(self, targets: np.ndarray) -> "CalibratedRange":
        """Return the range stretched to hold these n x T values too."""
        views = _views(targets)
        low = np.fmin(self.low, np.fmin.reduce(views, 0))
        return replace(self, low=low, high=np.fmax(self.high, np.fmax.reduce(views, 0)))

    def excess(self, targets: np.ndarray, doubt: np.ndarray | None = None) -> np.ndarray:
        """Return how far each row lies outside, as a share of the range, with ``doubt`` (n x T) to spare."""
        views = _views(targets)
        outside = np.maximum(self.low - views, views - self.high) - (0 if doubt is None else _sums(doubt))
        return np.maximum(np.fmax.reduce(outside / self.unit, 1), 0)
