"""Normal distributions over each row's unknowns, which may be singular.

One form covers fractions that sum to one, known entries, and entries that are tied to others.
Shapes: n rows, P entries, X free coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

NEGLIGIBLE = 1e-10  # a variance below this, relative to the one before conditioning, is rounding error
TINY = 1e-300  # keeps a quotient finite
Index = np.ndarray | slice


def apply(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply n vectors by one matrix (1 x P x X), or each by its own (n x P x X)."""
    if len(matrix) == 1:
        return vectors @ matrix[0].T
    return (matrix @ vectors[..., None])[..., 0]


def transposed(matrices: np.ndarray) -> np.ndarray:
    """Swap the last two axes."""
    return matrices.swapaxes(-1, -2)


def diagonals(matrices: np.ndarray) -> np.ndarray:
    """Return a writable view of the diagonals of ... x P x P matrices."""
    return np.einsum("...ii->...i", matrices)


def rows_of(values: np.ndarray, index: Index) -> np.ndarray:
    """Select rows, unless there is one that all share."""
    return values if len(values) == 1 else values[index]


def _root(covariance: np.ndarray, eigh: Callable[[np.ndarray], Any]) -> np.ndarray:
    """Return a factor of n x P x P covariances, whose entries may be in very different units."""
    spread = np.sqrt(diagonals(covariance).clip(TINY))
    correlation = covariance / spread[:, :, None] / spread[:, None]
    values, axes = eigh(correlation)
    return spread[:, :, None] * axes * np.sqrt(values * (values > NEGLIGIBLE))[:, None]


@dataclass(frozen=True)
class Gaussian:
    """v = mean + factor x, for standard normal x. A leading size of 1 is shared by all rows."""

    mean: np.ndarray  # n x P
    factor: np.ndarray  # n x P x X

    @classmethod
    def of_moments(
        cls, mean: np.ndarray, covariance: np.ndarray, eigh: Callable[[np.ndarray], Any] = np.linalg.eigh
    ) -> "Gaussian":
        """From a mean (P, or n x P) and a covariance (P x P, or n x P x P), whose axes ``eigh`` finds."""
        factor = _root(covariance.reshape(-1, *covariance.shape[-2:]), eigh)
        in_use = np.abs(factor).sum((0, 1)) > 0
        return cls(mean.reshape(-1, mean.shape[-1]), factor[:, :, in_use])

    @classmethod
    def standard(cls, size: int) -> "Gaussian":
        """Independent standard normal entries."""
        return cls(np.zeros((1, size)), np.eye(size)[None])

    @property
    def spread(self) -> np.ndarray:
        """The standard deviations, n x P."""
        return np.sqrt(np.square(self.factor).sum(-1))

    def beside(self, other: "Gaussian") -> "Gaussian":
        """Return the joint distribution of two independent parts."""
        ours = np.pad(self.factor, ((0, 0), (0, 0), (0, other.factor.shape[2])))
        theirs = np.pad(other.factor, ((0, 0), (0, 0), (self.factor.shape[2], 0)))
        return Gaussian(_joined([self.mean, other.mean]), _joined([ours, theirs]))

    def rows(self, index: Index) -> "Gaussian":
        """Return the distribution of some of the rows."""
        if len(self.mean) == 1 and len(self.factor) == 1:
            return self
        return Gaussian(rows_of(self.mean, index), rows_of(self.factor, index))

    def at(self, x: np.ndarray) -> np.ndarray:
        """Map coordinates (n x X) to values (n x P)."""
        return self.mean + apply(self.factor, x)

    @cached_property
    def inverse(self) -> np.ndarray:
        """n x X x P. It maps v - mean to the shortest x that comes closest."""
        spread = self.spread.clip(TINY)
        inverse = np.linalg.pinv(self.factor / spread[:, :, None], 1e-7)
        return inverse * (self.spread > 0)[:, None] / spread[:, None]

    def given(self, values: np.ndarray) -> "Gaussian":
        """Condition on the entries of n x P values that are not NaN."""
        known = ~np.isnan(values)
        if not known.any():
            return self
        mean = np.broadcast_to(self.mean, values.shape)
        factor = self.factor
        pattern = known[:1] if (known == known[:1]).all() else known
        least = NEGLIGIBLE * self.spread**2
        for entry in np.flatnonzero(known.any(0)):
            loading = factor[:, entry]
            variance = np.square(loading).sum(-1)
            informative = pattern[:, entry] & (variance > least[:, entry])
            gain = apply(factor, loading) * informative[:, None] / variance.clip(TINY)[:, None]
            mean = mean + gain * np.nan_to_num(values[:, entry] - mean[:, entry])[:, None]
            factor = factor - gain[:, :, None] * loading[:, None]
        free = ~pattern & (np.square(factor).sum(-1) > least)
        return Gaussian(np.where(known, values, mean), factor * free[:, :, None])


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """Concatenate along the entries, repeating any part that all rows share."""
    rows = max(len(part) for part in parts)
    return np.concatenate([np.broadcast_to(part, (rows, *part.shape[1:])) for part in parts], 1)
