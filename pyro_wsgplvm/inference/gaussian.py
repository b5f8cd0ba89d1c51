"""Normal distributions over each row's unknowns, which may be singular.

One form covers fractions that sum to one, known entries, and entries that are tied to others.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

NEGLIGIBLE = 1e-10  # a variance, relative to the one before conditioning
SWEEPS = 4


def apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Multiply n vectors by one matrix (1 x P x X), or each by its own (n x P x X)."""
    return vectors @ matrix[0].T if len(matrix) == 1 else (matrix @ vectors[..., None])[..., 0]


def _root(covariance: Tensor) -> Tensor:
    """A factor of ... x P x P covariances. Entries may be in very different units."""
    spread = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300).sqrt()
    values, axes = torch.linalg.eigh(covariance / spread[..., None] / spread[..., None, :])
    return spread[..., None] * axes * (values * (values > NEGLIGIBLE)).sqrt()[..., None, :]


@dataclass(frozen=True)
class Gaussian:
    """v = mean + factor x, for standard normal x. A leading size of 1 is shared by all rows."""

    mean: Tensor  # n x P
    factor: Tensor  # n x P x X

    @classmethod
    def of_moments(cls, mean: Tensor, covariance: Tensor) -> "Gaussian":
        factor = _root(covariance.reshape(-1, *covariance.shape[-2:]))
        return cls(mean.reshape(-1, mean.shape[-1]), factor[:, :, factor.abs().sum((0, 1)) > 0])

    @classmethod
    def standard(cls, size: int, like: Tensor) -> "Gaussian":
        return cls(like.new_zeros(1, size), torch.eye(size, dtype=like.dtype, device=like.device)[None])

    @property
    def spread(self) -> Tensor:
        return self.factor.square().sum(-1).sqrt()

    def beside(self, other: "Gaussian") -> "Gaussian":
        """The joint distribution of two independent parts."""
        pad = torch.nn.functional.pad
        blocks = [pad(self.factor, (0, other.factor.shape[2])), pad(other.factor, (self.factor.shape[2], 0))]
        return Gaussian(_concatenate([self.mean, other.mean]), _concatenate(blocks))

    def rows(self, index: Tensor | slice) -> "Gaussian":
        return Gaussian(*(part if len(part) == 1 else part[index] for part in (self.mean, self.factor)))

    def at(self, x: Tensor) -> Tensor:
        return self.mean + apply(self.factor, x)

    @cached_property
    def inverse(self) -> Tensor:
        """n x X x P. It maps v - mean to the shortest x that comes closest."""
        spread = self.spread.clamp_min(1e-300)
        return (
            torch.linalg.pinv(self.factor / spread[..., None], rtol=1e-7)
            / spread[:, None]
            * (self.spread > 0)[:, None]
        )

    def given(self, values: Tensor) -> "Gaussian":
        """Condition on the entries of n x P values that are not NaN."""
        known = ~values.isnan()
        if not known.any():
            return self
        mean, factor = self.mean.expand_as(values), self.factor
        pattern = known[:1] if (known == known[:1]).all() else known
        least = NEGLIGIBLE * self.spread.square()
        for entry in known.any(0).nonzero()[:, 0].tolist():
            loading = factor[:, entry]
            variance = loading.square().sum(-1)
            informative = pattern[:, entry] & (variance > least[:, entry])
            gain = apply(factor, loading) / variance.clamp_min(1e-300)[:, None] * informative[:, None]
            mean = mean + gain * (values[:, entry] - mean[:, entry]).nan_to_num()[:, None]
            factor = factor - gain[:, :, None] * loading[:, None]
        free = ~pattern & (factor.square().sum(-1) > least)
        return Gaussian(torch.where(known, values, mean), factor * free[..., None])


def _concatenate(parts: list[Tensor]) -> Tensor:
    rows = max(len(part) for part in parts)
    return torch.cat([part.expand(rows, *part.shape[1:]) for part in parts], 1)


def truncate(mean: Tensor, covariance: Tensor, loadings: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of normal x (n x X), given ``loadings x >= bounds``, by expectation propagation.

    ``loadings`` is n x K x X and ``bounds`` is n x K.
    """
    precisions, shifts = torch.zeros_like(bounds), torch.zeros_like(bounds)
    for _ in range(SWEEPS):
        for k in range(bounds.shape[1]):
            gain = apply(covariance, loadings[:, k])
            centre, variance = (mean * loadings[:, k]).sum(1), (gain * loadings[:, k]).sum(1)
            free = variance > 0
            variance = torch.where(free, variance, 1.0)
            cavity_variance = 1 / (1 / variance - precisions[:, k]).clamp_min(1e-12 / variance)
            cavity_centre = cavity_variance * (centre / variance - shifts[:, k])
            new_centre, new_variance = _above(cavity_centre, cavity_variance, bounds[:, k])
            precisions[:, k] = (1 / new_variance - 1 / cavity_variance) * free
            shifts[:, k] = (new_centre / new_variance - cavity_centre / cavity_variance) * free
            mean = mean + gain * ((new_centre - centre) / variance)[:, None]
            covariance = (
                covariance
                + gain[:, :, None] * gain[:, None] * ((new_variance - variance) / variance**2)[:, None, None]
            )
    return mean, covariance


def _above(centre: Tensor, variance: Tensor, bound: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a normal above a bound."""
    spread = variance.sqrt()
    gap = ((bound - centre) / spread).clamp_min(-20)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(gap / math.sqrt(2))
    share = torch.where(gap > 100, gap**-2, 1 - hazard * (hazard - gap))
    return centre + spread * hazard, variance * share.clamp_min(1e-8)
