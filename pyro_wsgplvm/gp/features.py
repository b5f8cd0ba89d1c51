"""The psi statistics: expectations of the features phi(h) under each row's diagonal normal q(h)."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_wsgplvm.gp import expectations
from pyro_wsgplvm.gp.kernels import RBF
from pyro_wsgplvm.gp.process import LatentBasis
from pyro_wsgplvm.gp.psi import PsiStatistics


class ExpectedFeatures(NamedTuple):
    """What the bound needs of the features, for weights w that are n x G x C x C."""

    mean: Tensor  # E[phi_c(h_i)], n x K x F, but for ``transform``
    products: Tensor  # sum_i w_igcd E[phi_c(h_i) phi_d(h_i)^T], G x C x C x F x F
    prior_variance: Tensor  # E[k_c(h_i, h_i)] with the static part, broadcastable to n x C
    transform: Tensor | None = None  # F x F, still due on ``mean``; it costs less after the sum over rows


def has_closed_form(basis: LatentBasis) -> bool:
    """Whether the expectations need no quadrature."""
    return all(isinstance(kernel, RBF) for kernel in basis.kernels)


def expected_features(basis: LatentBasis, loc: Tensor, variance: Tensor, weights: Tensor) -> ExpectedFeatures:
    """Take the expectations for inputs with these means and variances (n x Q).

    ``weights`` (n x G x C x C) must be symmetric in its last two dimensions.
    """
    if not basis.kernels:
        varying = ExpectedFeatures(
            basis.varying_features(loc), weights.new_zeros(*weights.shape[1:], 0, 0), loc.new_zeros(())
        )
        return _with_static(basis, varying, weights)
    if not has_closed_form(basis):
        return _with_static(basis, _by_quadrature(basis, loc, variance, weights), weights)
    kernels = [kernel for kernel in basis.kernels if isinstance(kernel, RBF)]
    if len(kernels) == 1:
        return _of_shared_rbf(basis, kernels[0], loc, variance, weights)
    return _with_static(basis, _of_separate_rbfs(basis, kernels, loc, variance, weights), weights)


def _of_shared_rbf(
    basis: LatentBasis, kernel: RBF, loc: Tensor, variance: Tensor, weights: Tensor
) -> ExpectedFeatures:
    """One pass over the rows serves every pair of components."""
    _, blocks, components, _ = weights.shape
    pairs = expectations.upper_triangle(components, weights.device)
    static = basis.static_variance
    mean, transform, products = PsiStatistics.apply(
        weights[:, :, pairs.first, pairs.second].flatten(1),
        loc,
        variance,
        basis.inducing,
        kernel.lengthscale,
        kernel.variance,
        static,
        basis.jitter,
    )
    products = products.view(blocks, -1, basis.size, basis.size).index_select(1, pairs.position.view(-1))
    prior_variance = kernel.variance if static is None else kernel.variance + static
    products = products.unflatten(1, (components, components))
    return ExpectedFeatures(mean[:, None], products, prior_variance, transform)


def _of_separate_rbfs(
    basis: LatentBasis, kernels: list[RBF], loc: Tensor, variance: Tensor, weights: Tensor
) -> ExpectedFeatures:
    """The varying features, if each component has an RBF kernel of its own."""
    under = (basis.inducing, loc, variance)
    white = basis.whiteners
    means = [expectations.expected_kernel(kernel, *under) @ white[c].T for c, kernel in enumerate(kernels)]
    components = range(len(kernels))
    blocks = {}
    for c in components:
        for d in components[c:]:
            sums = expectations.expected_products(kernels[c], kernels[d], *under, weights[:, :, c, d])
            blocks[c, d] = white[c] @ sums @ white[d].T
            blocks[d, c] = blocks[c, d].mT
    products = torch.stack([torch.stack([blocks[c, d] for d in components], 1) for c in components], 1)
    prior_variance = torch.stack([kernel.variance for kernel in kernels])
    return ExpectedFeatures(torch.stack(means, 1), products, prior_variance)


def _by_quadrature(basis: LatentBasis, loc: Tensor, variance: Tensor, weights: Tensor) -> ExpectedFeatures:
    """The varying features of any kernels."""
    nodes, masses = map(loc.new_tensor, expectations.quadrature_rule(loc.shape[1]))
    # Known inputs have no variance, and the square root has no gradient at 0.
    spread = variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()
    points = loc[:, None] + spread[:, None] * nodes
    features = basis.varying_features(points)  # n x nodes x K x Z
    weighted = features * masses[:, None, None]
    if len(basis.kernels) == 1:
        products = torch.einsum("ngcd,nlm->gcdlm", weights, weighted[:, :, 0].mT @ features[:, :, 0])
    else:
        by_row = torch.einsum("nqcl,nqdm->ncdlm", weighted, features)
        products = torch.einsum("ngcd,ncdlm->gcdlm", weights, by_row)
    diagonals = [kernel(points.flatten(0, 1), diag=True).view(len(loc), -1) for kernel in basis.kernels]
    return ExpectedFeatures(weighted.sum(1), products, (torch.stack(diagonals) @ masses).T)


def _with_static(basis: LatentBasis, varying: ExpectedFeatures, weights: Tensor) -> ExpectedFeatures:
    """Border the expectations of the Z varying features with those of the constant one, if there is one."""
    static = basis.static_variance
    if static is None:
        return varying
    mean = basis.with_static(varying.mean)
    # edge[g, c, d] pairs the features of component c with the constant of component d.
    edge = static.sqrt() * torch.einsum("ngcd,ncf->gcdf", weights, mean.expand(-1, weights.shape[2], -1))
    lower = torch.cat([edge[..., 1:, None], varying.products], -1)
    products = torch.cat([edge.transpose(1, 2)[..., None, :], lower], -2)
    return ExpectedFeatures(mean, products, varying.prior_variance + static)
