"""Limits beyond which a spectrum, or its composition, is unlike those that the model learned from."""

import numpy as np
import pandas as pd
from scipy import special, stats

from pyro_wsgplvm.predict.outliers import CalibratedRange, with_differences, with_sums

CONFIDENCE = 0.995  # of each limit; three limits and real tails flag a few per cent together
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


def calibrated_range(targets: np.ndarray, groups: np.ndarray) -> CalibratedRange:
    """Return the range of the N x T labelled values. ``groups`` numbers the replicates."""
    columns = pd.DataFrame(with_differences(targets)).groupby(groups)
    low = columns.min().to_numpy()
    high = columns.max().to_numpy()
    unit = with_sums(np.ptp(targets, axis=0)[None])[0]
    unit = np.where(unit > 0, unit, unit.max())
    # How far each sample lies outside the others tells how far the next one from the same source may.
    outside = np.maximum(np.sort(low, 0)[1] - low, high - np.sort(high, 0)[-2]).clip(0)
    excess = (outside / np.maximum(unit - outside, unit / 2)).max(1)
    allowance = np.quantile(excess, ORDINARY_SAMPLES, method="higher") - EXTRAPOLATION_LIMIT / 2
    allowance = float(np.clip(allowance, 0, MOST_ALLOWANCE))
    return CalibratedRange(
        low.min(0), high.max(0), unit, allowance, EXTRAPOLATION_LIMIT, doubt=2.0, widening=1.0
    )
