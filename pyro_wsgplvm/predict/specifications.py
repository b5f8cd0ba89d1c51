"""The probability that a value lies within limits, under the distribution that its intervals describe."""

import numpy as np

from pyro_wsgplvm.predict.errors import IntervalWidth

# The levels at which the intervals' width is tabulated, more finely toward the tails.
LEVELS = np.concatenate([np.arange(0, 999) / 1000, 1 - np.geomspace(1e-3, 1e-9, 60)])


def probability_within(
    mean: np.ndarray, std: np.ndarray, width: IntervalWidth, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Return the probability from ``low`` to ``high``, which may be infinite. All arrays have one shape.

    A value whose standard deviation is 0 is known, and gives 0 or 1.
    """
    half_widths = np.maximum.accumulate([0, *map(width.half, LEVELS[1:])])

    def below(limit: np.ndarray) -> np.ndarray:
        scores = (limit - mean) / np.where(std > 0, std, np.nan)
        return (1 + np.sign(scores) * np.interp(np.abs(scores), half_widths, LEVELS, right=1)) / 2

    return np.where(std == 0, (low <= mean) & (mean <= high), below(high) - below(low))
