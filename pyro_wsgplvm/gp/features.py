"""Expectations of the varying features phi(h) under the rows' q(h). Shapes are as in ``process``."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_wsgplvm.gp import expectations
from pyro_wsgplvm.gp.kernels import RBF
from pyro_wsgplvm.gp.process import LatentBasis


@dataclass(frozen=True)
class ExpectedFeatures:
    """This base serves a basis without kernels, whose features do not vary."""

    basis: LatentBasis
    loc: Tensor  # n x A
    variance: Tensor  # n x A

    def mean(self) -> Tensor:
        """n x K x points."""
        return self.basis.varying_features(self.loc)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """sum_i weights_icp E[phi_c], for weights n x C x P: C x P x points."""
        return weights.permute(1, 2, 0) @ self.mean().transpose(0, 1)

    def products(self, second: Tensor) -> Tensor:
        """sum_i second_icd E[phi_c phi_d^T], for symmetric n x C x C: C x C x points x points."""
        return second.new_zeros(*second.shape[1:], 0, 0)

    def prior_variance(self) -> Tensor:
        """E k(h, h), with the static part: n x K."""
        return self.basis.prior_variance(self.loc)


@dataclass(frozen=True)
class _ClosedForm(ExpectedFeatures):
    kernels: list[RBF]

    @property
    def _under(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.basis.inducing, self.loc, self.variance

    def mean(self) -> Tensor:
        pairs = zip(self.kernels, self.basis.whiteners, strict=True)
        return torch.stack([expectations.expected_kernel(k, *self._under) @ w.T for k, w in pairs], 1)

    def products(self, second: Tensor) -> Tensor:
        first, other, position = expectations.upper_triangle(second.shape[1], second.device)
        white, kernels = self.basis.whiteners, self.kernels
        pairs = zip(first.tolist(), other.tolist(), second[:, first, other].split(1, dim=1), strict=True)
        sums = [expectations.expected_products(kernels[c], kernels[d], *self._under, w) for c, d, w in pairs]
        upper = (white[first] @ torch.cat(sums) @ white[other].mT)[position]
        above = torch.ones_like(position, dtype=torch.bool).triu()
        return torch.where(above[..., None, None], upper, upper.mT)


class _SharedClosedForm(_ClosedForm):
    """With one kernel, one pass over the rows serves all the components, and nothing n x points is kept."""

    def weighted_sum(self, weights: Tensor) -> Tensor:
        sums = expectations.expected_sums(self.kernels[0], *self._under, weights.flatten(1))
        return (sums @ self.basis.whiteners[0].T).unflatten(0, weights.shape[1:])

    def products(self, second: Tensor) -> Tensor:
        first, other, position = expectations.upper_triangle(second.shape[1], second.device)
        kernel, white = self.kernels[0], self.basis.whiteners[0]
        sums = expectations.expected_products(kernel, kernel, *self._under, second[:, first, other])
        return (white @ sums @ white.T)[position]


class _Quadrature(ExpectedFeatures):
    @cached_property
    def _rule(self) -> tuple[Tensor, Tensor]:
        """Points (n x Q x A) and their weights (Q)."""
        nodes, weights = map(self.loc.new_tensor, expectations.quadrature_rule(self.loc.shape[1]))
        spread = self.variance.clamp_min(1e-300).sqrt()  # known conditions have none
        return self.loc[:, None] + spread[:, None] * nodes, weights

    @cached_property
    def _features(self) -> tuple[Tensor, Tensor]:
        """n x Q x K x points, plain and weighted."""
        features = self.basis.varying_features(self._rule[0])
        return features, features * self._rule[1][:, None, None]

    def mean(self) -> Tensor:
        return self._features[1].sum(1)

    def products(self, second: Tensor) -> Tensor:
        features, weighted = self._features
        if features.shape[2] == 1:
            return torch.einsum("ncd,nlm->cdlm", second, weighted[:, :, 0].mT @ features[:, :, 0])
        columns = (
            torch.einsum("nqcl,nqm->clm", weighted * second[:, None, :, d, None], features[:, :, d])
            for d in range(second.shape[1])
        )
        return torch.stack(list(columns), 1)

    def prior_variance(self) -> Tensor:
        return self._rule[1] @ self.basis.prior_variance(self._rule[0])


def has_closed_form(basis: LatentBasis) -> bool:
    return all(isinstance(kernel, RBF) for kernel in basis.kernels)


def expected_features(basis: LatentBasis, loc: Tensor, variance: Tensor) -> ExpectedFeatures:
    if not basis.kernels:
        return ExpectedFeatures(basis, loc, variance)
    if not has_closed_form(basis):
        return _Quadrature(basis, loc, variance)
    kernels = [kernel for kernel in basis.kernels if isinstance(kernel, RBF)]
    return (_SharedClosedForm if len(kernels) == 1 else _ClosedForm)(basis, loc, variance, kernels)
