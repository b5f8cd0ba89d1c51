"""The covariance of a row's residuals across channels."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class ResidualCovariance:
    """factor^T factor + floor I."""

    factor: Tensor  # k x M
    floor: float

    @cached_property
    def _axes(self) -> tuple[Tensor, Tensor]:
        """Orthonormal directions (k x M), and the factor's variance along each."""
        _, spreads, axes = torch.linalg.svd(self.factor, full_matrices=False)
        return axes, spreads.square()

    def of_channels(self, observed: Tensor) -> "ResidualCovariance":
        return ResidualCovariance(self.factor[:, observed], self.floor)

    def whiten(self, rows: Tensor) -> Tensor:
        """Multiply ... x M by the inverse square root."""
        axes, variances = self._axes
        removed = 1 - (self.floor / (self.floor + variances)).sqrt()
        return (rows - ((rows @ axes.T) * removed) @ axes) / self.floor**0.5
