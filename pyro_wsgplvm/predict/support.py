"""The values that weights can take."""

from dataclasses import dataclass

import numpy as np


def project_to_simplex(values: np.ndarray, total: np.ndarray | float) -> np.ndarray:
    """Return the nearest non-negative rows (... x C) with that sum. Entries of -inf end at 0."""
    descending = np.flip(np.sort(values, axis=-1), axis=-1)
    # Entry k is the shift that gives the k largest values the total. The largest shift is the right one.
    shifts = (descending.cumsum(axis=-1) - total) / np.arange(1, values.shape[-1] + 1)
    return np.maximum(values - shifts.max(axis=-1, keepdims=True).clip(-1e300), 0)


@dataclass(frozen=True)
class Support:
    """Bounds on the targets, which are the first T of a model's C weights. Any others are constant."""

    lower: np.ndarray  # T, -inf where there is none
    upper: np.ndarray  # T
    sums_to_one: bool

    @classmethod
    def simplex(cls, size: int) -> "Support":
        """Fractions of a whole."""
        return cls(np.zeros(size), np.ones(size), True)

    def __len__(self) -> int:
        return len(self.lower)

    def nearest(self, weights: np.ndarray) -> np.ndarray:
        """Return the possible targets (... x T) that are nearest to unconstrained weights (... x C)."""
        targets = weights[..., : len(self)]
        return project_to_simplex(targets, 1.0) if self.sums_to_one else targets.clip(self.lower, self.upper)
