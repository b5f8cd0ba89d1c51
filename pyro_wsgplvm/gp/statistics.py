"""The sums through which the rows enter the bound. Shapes are as in ``process``."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pyro_wsgplvm.gp.expectations import expected_kernel, expected_products, quadrature_rule, upper_triangle
from pyro_wsgplvm.gp.kernels import RBF
from pyro_wsgplvm.gp.process import LatentBasis, Process

CHUNK_NUMBERS = 2**21  # the size of a chunk's largest temporary


class RowMoments(NamedTuple):
    """All that the bound needs of q(r) and q(h)."""

    weight_mean: Tensor  # n x C
    weight_second: Tensor  # n x C x C, E[r r^T]
    latent_mean: Tensor  # n x A
    latent_variance: Tensor  # n x A


class Statistics(NamedTuple):
    """Sums over rows, with z = r (x) phi(h)."""

    gram: Tensor  # B = sum E[z z^T], (C F) x (C F)
    projection: Tensor  # P = sum E[z] y^T W, (C F) x L
    prior_variance: Tensor  # sum E[r_c^2] E[k_c(h, h)], C
    sum_of_squares: Tensor  # |Y|^2
    num_observed: Tensor  # entries of Y that are not missing


@dataclass(frozen=True)
class _FeatureMoments:
    """Of the varying features alone."""

    mean: Tensor  # n x K x points
    products: Tensor  # sum_i E[r_c r_d] E[phi_c phi_d^T], C x C x points x points
    prior_variance: Tensor  # n x K, with the static part


def summarise(
    process: Process, rows: RowMoments, spectra: Tensor, imputed: Tensor | None = None
) -> Statistics:
    """Add up the rows exactly, in chunks. ``imputed`` fills the NaNs of ``spectra`` (n x M), row by row."""
    size = _chunk_rows(process, spectra.shape[1])
    if len(spectra) <= size:
        return _summarise_chunk(process, rows, spectra, imputed)
    _cache_factorisations(process)
    blocks = spectra.split(size)
    gaps = [None] * len(blocks) if imputed is None else imputed.split([int(y.isnan().sum()) for y in blocks])
    total = None
    for y, gap, *moments in zip(blocks, gaps, *(moment.split(size) for moment in rows), strict=True):
        part = checkpoint(
            _summarise_chunk,
            process,
            RowMoments(*moments),
            y,
            gap,
            use_reentrant=False,
            preserve_rng_state=False,
        )
        total = part if total is None else Statistics(*map(torch.add, total, part))
    assert total is not None
    return total


def _cache_factorisations(process: Process) -> None:
    """A recomputed chunk must repeat its first pass, so neither may be the one that fills a cache."""
    if process.latent.kernels:
        _ = process.latent.whiteners
    if process.wavelength.kernels:
        _ = process.wavelength.matrix


def _has_closed_form(basis: LatentBasis) -> bool:
    return all(isinstance(kernel, RBF) for kernel in basis.kernels)


def _chunk_rows(process: Process, num_channels: int) -> int:
    width = process.inducing_shape[0]
    if not _has_closed_form(process.latent):
        width *= max(process.latent.size, len(quadrature_rule(process.latent.inducing.shape[1])[1]))
    return max(16, CHUNK_NUMBERS // max(width, num_channels))


def _summarise_chunk(
    process: Process, rows: RowMoments, spectra: Tensor, imputed: Tensor | None
) -> Statistics:
    num_observed = spectra.new_tensor(spectra.numel() - (0 if imputed is None else len(imputed)))
    if imputed is not None:
        spectra = spectra.masked_scatter(spectra.isnan(), imputed)
    basis = process.latent
    moments = (_closed_form if _has_closed_form(basis) else _by_quadrature)(basis, rows)
    design = rows.weight_mean[:, :, None] * basis.with_static(moments.mean)
    flat = spectra.reshape(-1)
    return Statistics(
        gram=_gram(basis, rows.weight_second, moments),
        projection=_project(process, design, spectra),
        prior_variance=(rows.weight_second.diagonal(dim1=1, dim2=2) * moments.prior_variance).sum(0),
        sum_of_squares=flat @ flat,
        num_observed=num_observed,
    )


def _project(process: Process, design: Tensor, spectra: Tensor) -> Tensor:
    if not process.wavelength.kernels:
        return design.flatten(1).T @ spectra
    matrix = process.wavelength.matrix
    if len(matrix) == 1:
        return design.flatten(1).T @ (spectra @ matrix[0])
    return (design.permute(1, 2, 0) @ (spectra @ matrix)).flatten(0, 1)


def _gram(basis: LatentBasis, second: Tensor, moments: _FeatureMoments) -> Tensor:
    blocks = moments.products
    if basis.static_variance is not None:
        corner = basis.static_variance * second.sum(0)[:, :, None]
        mean = moments.mean.expand(-1, second.shape[1], -1)
        edge = basis.static_variance.sqrt() * torch.einsum("ncd,ndl->cdl", second, mean)
        top = torch.cat([corner, edge], 2)[:, :, None]
        blocks = torch.cat([top, torch.cat([edge.transpose(0, 1)[..., None], blocks], 3)], 2)
    return blocks.transpose(1, 2).flatten(2).flatten(0, 1)


def _closed_form(basis: LatentBasis, rows: RowMoments) -> _FeatureMoments:
    loc, variance, second = rows.latent_mean, rows.latent_variance, rows.weight_second
    kernels = [kernel for kernel in basis.kernels if isinstance(kernel, RBF)]
    prior_variance = basis.prior_variance(loc)
    if not kernels:
        return _FeatureMoments(
            basis.varying_features(loc), second.new_zeros(*second.shape[1:], 0, 0), prior_variance
        )
    white = basis.whiteners
    means = [
        expected_kernel(k, basis.inducing, loc, variance) @ w.T for k, w in zip(kernels, white, strict=True)
    ]
    first, other, position = upper_triangle(second.shape[1], second.device)
    weights = second[:, first, other]
    if len(kernels) == 1:
        sums = expected_products(kernels[0], kernels[0], basis.inducing, loc, variance, weights)
        products = (white[0] @ sums @ white[0].T)[position]
    else:
        pairs = zip(first.tolist(), other.tolist(), weights.split(1, dim=1), strict=True)
        sums = torch.cat(
            [expected_products(kernels[c], kernels[d], basis.inducing, loc, variance, w) for c, d, w in pairs]
        )
        upper = (white[first] @ sums @ white[other].mT)[position]
        products = torch.where(
            torch.ones_like(position, dtype=torch.bool).triu()[..., None, None], upper, upper.mT
        )
    return _FeatureMoments(torch.stack(means, 1), products, prior_variance)


def _by_quadrature(basis: LatentBasis, rows: RowMoments) -> _FeatureMoments:
    loc, second = rows.latent_mean, rows.weight_second
    nodes, weights = (loc.new_tensor(part) for part in quadrature_rule(loc.shape[1]))
    spread = rows.latent_variance.clamp_min(1e-300).sqrt()  # known conditions have none
    points = loc[:, None] + spread[:, None] * nodes
    features = basis.varying_features(points)  # n x Q x K x points
    weighted = features * weights[:, None, None]
    if features.shape[2] == 1:
        products = torch.einsum("ncd,nlm->cdlm", second, weighted[:, :, 0].mT @ features[:, :, 0])
    else:
        scaled = [weighted * second[:, None, :, d, None] for d in range(second.shape[1])]
        products = torch.stack(
            [torch.einsum("nqcl,nqm->clm", part, features[:, :, d]) for d, part in enumerate(scaled)], 1
        )
    return _FeatureMoments(weighted.sum(1), products, weights @ basis.prior_variance(points))
