"""The range of compositions that a model was calibrated on, and how far a new one lies outside it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np


@cache
def _pairs(count: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(count, 1)


def with_differences(targets: np.ndarray) -> np.ndarray:
    """Return n x T targets and each difference of two, which bound mixtures more tightly than a box."""
    first, second = _pairs(targets.shape[1])
    return np.hstack([targets, targets[:, first] - targets[:, second]])


def with_sums(sizes: np.ndarray) -> np.ndarray:
    """Return the size of each column of ``with_differences``, from those of the targets (n x T)."""
    first, second = _pairs(sizes.shape[1])
    return np.hstack([sizes, sizes[:, first] + sizes[:, second]])


@dataclass(frozen=True)
class CalibratedRange:
    """The compositions that the labelled rows span. The arrays are laid out as ``with_differences``."""

    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray
    allowance: float  # how far outside, in units, the next sample from the same source may well fall
    limit: float  # the extrapolation past which a sample is an outlier
    doubt: float  # standard deviations by which an estimate may pass the possible values
    widening: float  # the standard deviation grows by this part of itself for each unit outside

    def including(self, targets: np.ndarray) -> "CalibratedRange":
        """Return the range stretched to hold these n x T values too."""
        columns = with_differences(targets)
        low = np.fmin(self.low, np.fmin.reduce(columns, 0))
        return replace(self, low=low, high=np.fmax(self.high, np.fmax.reduce(columns, 0)))

    def excess(self, targets: np.ndarray, spare: np.ndarray | None = None) -> np.ndarray:
        """Return how far each row lies outside, as a part of the range, with n x T values to ``spare``."""
        columns = with_differences(targets)
        outside = np.maximum(self.low - columns, columns - self.high)
        if spare is not None:
            outside -= with_sums(spare)
        return np.maximum(np.fmax.reduce(outside / self.unit, 1), 0)

    def extrapolation(self, outside: np.ndarray, estimates: np.ndarray, std: np.ndarray) -> np.ndarray:
        """Return what is reported (n): the larger of two excesses, less the allowance.

        One is ``outside``, that of the possible values. The other is that of the unconstrained n x T
        ``estimates``, which may be far below 0.
        """
        impossible = self.excess(estimates, self.doubt * std)
        return np.maximum(np.maximum(outside, impossible) - self.allowance, 0)
