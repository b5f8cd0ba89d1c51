"""The sums through which the rows enter the bound. Shapes are as in ``process``."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pyro_wsgplvm.gp.expectations import quadrature_rule
from pyro_wsgplvm.gp.features import ExpectedFeatures, expected_features, has_closed_form
from pyro_wsgplvm.gp.process import Process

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


def _chunk_rows(process: Process, num_channels: int) -> int:
    width = process.inducing_shape[0]
    if not has_closed_form(process.latent):
        width *= max(process.latent.size, len(quadrature_rule(process.latent.inducing.shape[1])[1]))
    return max(16, CHUNK_NUMBERS // max(width, num_channels))


def _summarise_chunk(
    process: Process, rows: RowMoments, spectra: Tensor, imputed: Tensor | None
) -> Statistics:
    num_observed = spectra.new_tensor(spectra.numel() - (0 if imputed is None else len(imputed)))
    if imputed is not None:
        spectra = spectra.masked_scatter(spectra.isnan(), imputed)
    features = expected_features(process.latent, rows.latent_mean, rows.latent_variance)
    flat = spectra.reshape(-1)
    return Statistics(
        gram=_gram(features, rows.weight_second),
        projection=_project(process, features, rows.weight_mean, spectra),
        prior_variance=(rows.weight_second.diagonal(dim1=1, dim2=2) * features.prior_variance()).sum(0),
        sum_of_squares=flat @ flat,
        num_observed=num_observed,
    )


def _with_static(features: ExpectedFeatures, weights: Tensor) -> Tensor:
    """sum_i weights_icp E[phi_c] over all F features: C x P x F."""
    varying, static = features.weighted_sum(weights), features.basis.static_variance
    return varying if static is None else torch.cat([static.sqrt() * weights.sum(0)[..., None], varying], 2)


def _project(process: Process, features: ExpectedFeatures, weights: Tensor, spectra: Tensor) -> Tensor:
    """The weights multiply whichever is narrower, the features or the spectra in their basis."""
    wavelength = process.wavelength
    reduced = spectra @ wavelength.matrix if wavelength.kernels else spectra[None]  # K x n x L
    if wavelength.size <= process.latent.size:
        return _with_static(features, weights[:, :, None] * reduced.transpose(0, 1)).mT.flatten(0, 1)
    design = weights[:, :, None] * process.latent.with_static(features.mean())
    if len(reduced) == 1:
        return design.flatten(1).T @ reduced[0]
    return (design.permute(1, 2, 0) @ reduced).flatten(0, 1)


def _gram(features: ExpectedFeatures, second: Tensor) -> Tensor:
    blocks, static = features.products(second), features.basis.static_variance
    if static is not None:
        edge = static.sqrt() * _with_static(features, second)  # [c, d] pairs phi_c with d's constant
        lower = torch.cat([edge[:, :, 1:, None], blocks], 3)
        blocks = torch.cat([edge.transpose(0, 1)[:, :, None], lower], 2)
    return blocks.transpose(1, 2).flatten(2).flatten(0, 1)
