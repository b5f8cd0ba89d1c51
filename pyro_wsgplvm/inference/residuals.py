"""The covariance of a row's residuals across channels."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

MAX_RANK = 256


@dataclass(frozen=True)
class ResidualCovariance:
    """factor^T factor + floor I."""

    factor: Tensor  # k x M
    floor: float

    @classmethod
    def of_residuals(cls, residuals: Tensor, least_floor: float) -> "ResidualCovariance":
        """The leading directions of n x M residuals, on a floor of their mean square. NaN counts as 0."""
        scaled = residuals.nan_to_num() / len(residuals) ** 0.5
        _, spreads, axes = torch.linalg.svd(scaled, full_matrices=False)
        spreads, axes = spreads[:MAX_RANK], axes[:MAX_RANK]
        result = cls(
            spreads[:, None] * axes, max(float(scaled.square().sum()) / scaled.shape[1], least_floor)
        )
        vars(result)["_axes"] = axes, spreads.square()
        return result

    @cached_property
    def _axes(self) -> tuple[Tensor, Tensor]:
        """Orthonormal directions (k x M), and the factor's variance along each."""
        _, spreads, axes = torch.linalg.svd(self.factor, full_matrices=False)
        return axes, spreads.square()

    def with_floor(self, floor: float) -> "ResidualCovariance":
        other = ResidualCovariance(self.factor, floor)
        vars(other)["_axes"] = self._axes
        return other

    def of_channels(self, observed: Tensor) -> "ResidualCovariance":
        return ResidualCovariance(self.factor[:, observed], self.floor)

    def whiten(self, rows: Tensor) -> Tensor:
        """Multiply ... x M by the inverse square root."""
        axes, variances = self._axes
        removed = 1 - (self.floor / (self.floor + variances)).sqrt()
        return (rows - ((rows @ axes.T) * removed) @ axes) / self.floor**0.5
