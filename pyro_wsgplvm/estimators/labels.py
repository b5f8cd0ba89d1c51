"""Between a lab's reference values and the model's fractions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyro_wsgplvm.predict.support import Support, project_to_simplex

ROUNDING = 0.0151  # three per cent values, each rounded to a whole number


def constant_total(values: np.ndarray) -> float | None:
    """What the complete rows of N x C values add up to, or None if they are not parts of one whole."""
    rows = values[~np.isnan(values).any(1)]
    if values.shape[1] < 2 or len(rows) < 2 or np.nanmin(values) < 0:
        return None
    sums = rows.sum(1)
    total = float(np.median(sums))
    total = next((whole for whole in (1.0, 100.0) if abs(total / whole - 1) < ROUNDING), total)
    # A solvent with traces has a nearly constant sum too, but nothing in it makes up for anything else.
    compensating = sums.std() < 0.1 * np.sort(rows.std(0))[-2]
    complete_rows_fit = (np.abs(sums - total) <= ROUNDING * total).all()
    other_rows_fit = np.nansum(values, 1).max() <= total * (1 + ROUNDING)
    return total if total > 0 and compensating and complete_rows_fit and other_rows_fit else None


@dataclass(frozen=True)
class Labels:
    """fraction = (value - offset) / unit.

    Parts of a whole are divided by their total. Other amounts are centred and divided by their range,
    and a further component of weight 1 stands for everything else in the sample.
    """

    offset: np.ndarray  # C
    unit: np.ndarray  # C
    lowest: np.ndarray  # C, 0 or -inf
    total: float | None

    @classmethod
    def of(cls, values: np.ndarray, names: list[Any]) -> "Labels":
        """From the N x C reference values of the components with these names."""
        for name, column in zip(names, values.T, strict=True):
            if len(np.unique(column[~np.isnan(column)])) < 2:
                raise ValueError(
                    f"y has fewer than two different known values for component {name!r}, so its "
                    "signal cannot be learned. Add samples in which it varies, or drop the column."
                )
        count = values.shape[1]
        total = constant_total(values)
        if total is not None:
            return cls(np.zeros(count), np.full(count, total), np.zeros(count), total)
        low = np.nanmin(values, 0)
        high = np.nanmax(values, 0)
        return cls((low + high) / 2, high - low, np.where(low >= 0, 0.0, -np.inf), None)

    @property
    def support(self) -> Support:
        """The possible values, as the model's weights."""
        if self.total is not None:
            return Support.simplex(len(self.unit))
        return Support((self.lowest - self.offset) / self.unit, np.full(len(self.unit), np.inf), False)

    @property
    def highest(self) -> float:
        """The most that any component can be."""
        return np.inf if self.total is None else self.total

    def with_remainders(self, values: np.ndarray) -> np.ndarray:
        """Fill in the parts of a whole that are their row's only unknown."""
        if self.total is None:
            return values
        alone = np.isnan(values) & (np.isnan(values).sum(1, keepdims=True) == 1)
        return np.where(alone, np.maximum(self.total - np.nansum(values, 1, keepdims=True), 0), values)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """n x C values to the model's fractions. NaN stays NaN."""
        fractions = (values - self.offset) / self.unit
        if self.total is None:
            return np.hstack([fractions, np.where(np.isnan(values).all(1, keepdims=True), np.nan, 1)])
        sums = np.nansum(fractions, 1, keepdims=True)
        complete = ~np.isnan(fractions).any(1, keepdims=True)
        return fractions / np.where(complete | (sums > 1), sums, 1)

    def check_known(self, values: np.ndarray, name: str = "weights") -> None:
        """Refuse known weights of new rows that no mixture can have."""
        if self.total is not None:
            sums = np.nansum(values, 1) / self.total
            complete = ~np.isnan(values).any(1)
            wrong = (values < 0).any(1) | (sums > 1 + ROUNDING) | (complete & (sums < 1 - ROUNDING))
            if wrong.any():
                raise ValueError(
                    f"{name} has {values[wrong.argmax()]} in row {wrong.argmax()}, but the model was "
                    f"fitted on non-negative parts that sum to {self.total:g}. "
                    "Use the same units, and NaN where unknown."
                )

    def decode(self, fractions: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        """The nearest possible values (... x C) to unconstrained fractions. Known ones are kept."""
        return self.nearest(self.in_units(fractions), known)

    def in_units(self, fractions: np.ndarray) -> np.ndarray:
        """Turn the model's weights into values (... x C), whether those are possible or not."""
        return self.offset + self.unit * fractions[..., : len(self.unit)]

    def nearest(self, values: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        """Return the nearest possible values (... x C). Known ones are kept."""
        known = np.full(len(self.unit), np.nan) if known is None else known
        if self.total is None:
            values = np.maximum(values, self.lowest)
        else:
            rest = np.maximum(self.total - np.nansum(known, -1, keepdims=True), 0)
            values = project_to_simplex(np.where(np.isnan(known), values, -np.inf), rest)
        return np.where(np.isnan(known), values, known)
