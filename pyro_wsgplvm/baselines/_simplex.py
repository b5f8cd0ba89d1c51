"""Keep predictions among the possible compositions."""

import numpy as np
from numpy.typing import NDArray

# Allows for per cent tables rounded to one decimal.
_ROUNDING = 2e-3


def constant_total(weights: NDArray[np.float64]) -> float | None:
    """Return what each row of N x C weights adds up to, or None if they are not parts of one whole."""
    totals = weights.sum(axis=1)
    total = float(np.median(totals))
    are_parts = weights.shape[1] > 1 and weights.min() >= 0 and total > 0
    return total if are_parts and np.allclose(totals, total, rtol=_ROUNDING, atol=0) else None


def project(weights: NDArray[np.float64], total: float | None) -> NDArray[np.float64]:
    """Move each row of ... x C weights to the nearest non-negative row with that total, if there is one."""
    if total is None:
        return weights
    descending = np.flip(np.sort(weights, axis=-1), axis=-1)
    # Entry k is the shift that gives the k largest weights the total. The largest shift is the right one.
    shifts = (descending.cumsum(axis=-1) - total) / np.arange(1, weights.shape[-1] + 1)
    return np.maximum(weights - shifts.max(axis=-1, keepdims=True), 0)
