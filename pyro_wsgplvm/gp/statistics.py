"""The sums through which the rows enter the bound."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pyro_wsgplvm.gp.expectations import quadrature_rule
from pyro_wsgplvm.gp.features import ExpectedFeatures, expected_features, has_closed_form
from pyro_wsgplvm.gp.gaps import ChannelBlocks, GapStatistics
from pyro_wsgplvm.gp.observations import Observations
from pyro_wsgplvm.gp.process import Process

CHUNK_NUMBERS = 2**21  # the size of a chunk's largest temporary, 16 MB
FEWEST_CHUNK_ROWS = 16  # with fewer, the overhead of a chunk outweighs its work


class RowMoments(NamedTuple):
    """All that the bound needs of q(r) and q(h).

    In the paper's symbols, the fields are mu^r, mu^r mu^r^T + Sigma^r, mu^h and the diagonal of Sigma^h.
    The last two also cover the latent kernel's other inputs. A known value has no variance.
    """

    weight_mean: Tensor  # n x C
    weight_second: Tensor  # n x C x C, E[r r^T]
    latent_mean: Tensor  # n x Q
    latent_variance: Tensor  # n x Q


@dataclass(frozen=True)
class Statistics:
    """Sums over rows of noise-scaled spectra y, with z = r (x) phi(h). Use + and - to join or drop rows.

    phi(h) and W (M x L) are the whitened features of the latent and the wavelength kernel, and (x) is the
    Kronecker product. For complete spectra and shared kernels, the paper's statistics are these: xi_1,
    whitened by K_VV, is ``projection``; xi_2, whitened, is ``gram`` (x) W^T W; and xi_0 is the sum of
    ``prior_variance`` times the sum of the wavelength kernel's variances at the channels.
    """

    gram: Tensor  # B = sum E[z z^T] over the rows that are not empty, D x D
    projection: Tensor  # P = sum E[z] y^T W, D x L
    prior_variance: Tensor  # sum E[r_c^2] E[k_c(h, h)] over the same rows as B, C
    sum_of_squares: Tensor  # |Y|^2
    num_observed: Tensor  # entries of Y that are not missing
    log_relative_noise: Tensor  # summed over those entries
    gaps: GapStatistics | None = None

    def __add__(self, other: "Statistics") -> "Statistics":
        gaps = None
        if self.gaps is not None and other.gaps is not None and self.gaps.blocks == other.gaps.blocks:
            gram = self.gaps.gram + other.gaps.gram
            gaps = GapStatistics(self.gaps.blocks, gram, self.gaps.prior_variance + other.gaps.prior_variance)
        elif self.gaps is not None or other.gaps is not None:
            raise ValueError("Statistics of spectra with gaps can be added only if they share their blocks.")
        sums = {name: value + getattr(other, name) for name, value in vars(self).items() if name != "gaps"}
        return Statistics(**sums, gaps=gaps)

    def __mul__(self, factor: float) -> "Statistics":
        gaps = self.gaps
        if gaps is not None:
            gaps = replace(gaps, gram=factor * gaps.gram, prior_variance=factor * gaps.prior_variance)
        sums = {name: factor * value for name, value in vars(self).items() if name != "gaps"}
        return Statistics(**sums, gaps=gaps)

    def __sub__(self, other: "Statistics") -> "Statistics":
        return self + other * -1.0


def summarise(process: Process, rows: RowMoments, spectra: Tensor | Observations) -> Statistics:
    """Add up the rows exactly. ``spectra`` is n x M in the data's units, NaN where missing, or prepared."""
    if isinstance(spectra, Tensor):
        spectra = Observations.of(process.wavelength, spectra, ChannelBlocks.of(spectra))
    rows = RowMoments(*(moment.to(spectra.values) for moment in rows))
    grams, projection, prior_variances = _row_sums(process, rows, spectra)
    gaps = None
    if spectra.blocks is not None:
        gaps = GapStatistics(spectra.blocks, grams[1:], prior_variances[1:])
        grams = grams[:1]
        prior_variances = prior_variances[:1]
    statistics = Statistics(
        gram=grams.squeeze(0),
        projection=projection,
        prior_variance=prior_variances.squeeze(0),
        sum_of_squares=spectra.sum_of_squares,
        num_observed=spectra.num_observed,
        log_relative_noise=spectra.log_relative_noise,
        gaps=gaps,
    )
    if process.library is None:
        return statistics
    return _around_library(process, statistics, rows.weight_mean.T @ spectra.values)


def _around_library(process: Process, plain: Statistics, weighted_spectra: Tensor) -> Statistics:
    """Return the sums for y - r^T m, with m the library's spectra, and with z times ``prior_scale``.

    The bound of those, under a standard normal u, is the bound of y under the library's prior.
    ``weighted_spectra`` is sum_i E[r_i] y_i^T, C x M.
    """
    assert process.library is not None
    library = process.wavelength.scale_by_noise(process.library.spectra)
    mean = process.wavelength.scale_by_noise(process.prior_loadings)
    expected = plain.gram @ mean if plain.gaps is None else plain.gaps.gram_times(mean)
    scale = process.prior_scale

    def rescaled(sums: Statistics | GapStatistics) -> dict[str, Any]:
        constant = sums.gram.diagonal(dim1=-2, dim2=-1)[..., :: process.latent.size]
        change = (scale[:: process.latent.size].square() - 1) * constant
        return {"gram": scale[:, None] * sums.gram * scale, "prior_variance": sums.prior_variance + change}

    change_of_squares = (mean * expected).sum() - 2 * (library * weighted_spectra).sum()
    return replace(
        plain,
        **rescaled(plain),
        projection=scale[:, None] * (plain.projection - process.project(expected)),
        sum_of_squares=plain.sum_of_squares + change_of_squares,
        gaps=None if plain.gaps is None else replace(plain.gaps, **rescaled(plain.gaps)),
    )


def _row_sums(process: Process, rows: RowMoments, spectra: Observations) -> tuple[Tensor, ...]:
    """Run ``_chunk_sums`` over all rows. Chunks are recomputed for the gradient, which bounds the memory."""
    counted = None
    if spectra.observed is not None:
        counted = torch.cat([spectra.observed.any(1, True), spectra.observed], 1)
    size = _chunk_rows(process, spectra)
    if spectra.values.shape[0] <= size:
        return _chunk_sums(process, rows, spectra.values, counted)

    # A recomputed chunk must repeat its first pass, so neither may be the one that fills a cache.
    process.wavelength.fill_caches()
    if process.latent.kernels:
        _ = process.latent.whiteners
    recomputed = partial(checkpoint, _chunk_sums, use_reentrant=False, preserve_rng_state=False)
    chunks = spectra.values.split(size)
    masks = [None] * len(chunks) if counted is None else counted.split(size)
    total: tuple[Tensor, ...] = ()
    for values, mask, *moments in zip(chunks, masks, *(moment.split(size) for moment in rows), strict=True):
        sums = recomputed(process, RowMoments(*moments), values, mask)
        total = tuple(map(torch.add, total, sums)) if total else sums
    return total


def _chunk_rows(process: Process, spectra: Observations) -> int:
    """Return how many rows to take at once."""
    latent = process.latent
    width = process.inducing_shape[0]
    if not has_closed_form(latent):
        width *= max(len(latent.kernels) * latent.size, len(quadrature_rule(latent.inducing.shape[1])[1]))
    if spectra.observed is not None:
        width = max(width, spectra.observed.shape[1] * process.num_components**2)
    return max(FEWEST_CHUNK_ROWS, CHUNK_NUMBERS // max(width, spectra.values.shape[1]))


def _chunk_sums(
    process: Process, rows: RowMoments, values: Tensor, counted: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return Gram matrices (G x D x D), the projection, and prior variances (G x C).

    ``counted`` (n x G) says which rows enter each sum. None is one sum over all rows.
    """
    second = rows.weight_second[:, None]
    if counted is not None:
        second = second * counted[:, :, None, None]
    features = expected_features(process.latent, rows.latent_mean, rows.latent_variance, second)
    size = process.inducing_shape[0]
    grams = features.products.transpose(2, 3).reshape(-1, size, size)
    prior_variances = (second.diagonal(dim1=2, dim2=3).transpose(0, 1) * features.prior_variance).sum(1)
    return grams, _projection(process, features, rows.weight_mean, values), prior_variances


def _projection(process: Process, features: ExpectedFeatures, weights: Tensor, values: Tensor) -> Tensor:
    """Return sum_i E[z_i] y_i^T W, with the products in their cheapest order."""
    basis = process.wavelength
    project_first = len(basis.kernels) == 1 and basis.size < process.inducing_shape[0]
    if project_first:
        values = basis.project(values[None]).squeeze(0)
    if features.mean.shape[1] == 1 and values.shape[1] < process.latent.size:
        weighted = weights[:, :, None] * values[:, None]
        sums = (weighted.flatten(1).T @ features.mean.squeeze(1)).unflatten(0, weighted.shape[1:]).mT
    else:
        design = weights[:, :, None] * features.mean
        sums = (design.flatten(1).T @ values).unflatten(0, design.shape[1:])
    if features.transform is not None:
        sums = features.transform @ sums
    sums = sums.flatten(0, 1)
    return process.project(sums) if basis.kernels and not project_first else sums
