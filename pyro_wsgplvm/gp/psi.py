"""The whitened psi statistics of one RBF kernel, as a single step of autograd.

This is the usual case, and on small problems autograd's own bookkeeping would cost more than the
arithmetic. The results are those of ``expectations``, which the tests compare them with.

Inside, points are columns in units of the lengthscales, and the kernel has unit variance. A static part is
one more feature, in front, whose raw value is 1.
"""

from typing import Any

import torch
from torch import Tensor

from pyro_wsgplvm.gp.expectations import centre_terms, row_terms, upper_triangle
from pyro_wsgplvm.gp.kernels import LOG2_E, inverse_cholesky
from pyro_wsgplvm.gp.powers import SMALLEST_EXPONENT, PowerSum, power_sum, power_sum_gradients


class PsiStatistics(torch.autograd.Function):
    """The expectations of the features, for weights n x P.

    Returns the raw means (n x F), the transform (F x F) that turns one of them into E[phi(h_i)], and
    sum_i weights_ip E[phi(h_i) phi(h_i)^T] (P x F x F).
    """

    @staticmethod
    def forward(
        ctx: Any,
        weights: Tensor,
        loc: Tensor,
        variance: Tensor,
        inducing: Tensor,
        lengthscale: Tensor,
        kernel_variance: Tensor,
        static_variance: Tensor | None,
        jitter: float,
    ) -> tuple[Tensor, Tensor, Tensor]:
        unit = lengthscale[:, None]
        loc = loc.T.contiguous() / unit
        variance = variance.T.contiguous() / unit.square()
        inducing = inducing.T.contiguous() / unit
        count = inducing.shape[1]

        # k(h, z) k(h, z') is an RBF of half the width around the midpoint, times the points' overlap.
        pairs = upper_triangle(count, loc.device)
        first = inducing.index_select(1, pairs.first)
        gaps = inducing.index_select(1, pairs.second) - first
        overlap = (-0.25 * LOG2_E * gaps.square().sum(0)).clamp_min_(SMALLEST_EXPONENT).exp2_()
        centres = torch.cat([inducing, first.add_(gaps, alpha=0.5)], 1)
        terms = centre_terms(centres)
        rows = row_terms(loc, variance, loc.new_tensor([[[1.0]], [[0.5]]]))

        raw_mean = (rows[0].T @ terms[:, :count]).clamp_min_(SMALLEST_EXPONENT).exp2_()
        sums = power_sum(weights, rows[1].T, terms[:, count:], keep=any(ctx.needs_input_grad))
        raw_pairs = sums.total * overlap

        whitener = inverse_cholesky(overlap.square().take(pairs.position), jitter)
        transform = kernel_variance.sqrt() * whitener
        if static_variance is not None:
            transform = torch.block_diag(static_variance.sqrt(), transform)
            raw_mean = torch.nn.functional.pad(raw_mean, (1, 0), value=1.0)
            raw_pairs = torch.cat([weights.T @ raw_mean, raw_pairs], 1)
        size = transform.shape[0]
        position = upper_triangle(size, loc.device).position.view(-1)
        products = transform @ raw_pairs.index_select(1, position).view(-1, size, size) @ transform.T

        given = (weights, unit, kernel_variance, static_variance)
        geometry = (loc, variance, inducing, gaps, overlap, centres, terms, rows)
        ctx.save_for_backward(*given, *geometry, raw_mean, whitener, transform, products, *sums)
        return raw_mean, transform, products

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(
        ctx: Any, by_raw_mean: Tensor, by_transform: Tensor, by_products: Tensor
    ) -> tuple[Tensor | None, ...]:
        """Undo the steps of ``forward`` from last to first. ``by_x`` is the gradient in x."""
        weights, unit, kernel_variance, static_variance, *saved = ctx.saved_tensors
        loc, variance, inducing, gaps, overlap, centres, terms, rows, *saved = saved
        raw_mean, whitener, transform, products, *saved = saved
        sums = PowerSum(*saved)
        count = inducing.shape[1]
        size = transform.shape[0]
        pairs = upper_triangle(count, loc.device)
        in_weights = ctx.needs_input_grad[0]

        # The gradient in the transform, times its transpose, holds those in both variances.
        symmetric = (by_products + by_products.mT).view(-1, size)
        by_transform = torch.addmm(by_transform @ transform.T, symmetric.T, products.view(-1, size))
        by_raw_pairs = _fold(transform.T @ by_products @ transform)
        by_static = None
        by_edge_weights = None
        if static_variance is not None:
            by_static = by_transform[0, 0] / (2 * static_variance)
            by_transform = by_transform[1:, 1:]
            by_edge = by_raw_pairs[:, :size]
            by_edge_weights = raw_mean @ by_edge.T if in_weights else None
            by_raw_mean = torch.addmm(by_raw_mean, weights, by_edge)[:, 1:]
            by_raw_pairs = by_raw_pairs[:, size:]
            raw_mean = raw_mean[:, 1:]
        by_kernel_variance = by_transform.trace() / (2 * kernel_variance)

        # d whitener = -lower(whitener dK whitener^T) whitener, where lower halves the diagonal.
        lower = by_transform.tril()
        lower.diagonal().mul_(0.5)
        by_gram = -_fold((whitener.T @ lower @ whitener)[None])[0]
        by_overlap = torch.addcmul((by_raw_pairs * sums.total).sum(0), by_gram, overlap, value=2)
        by_gaps = (-0.5 * by_overlap * overlap) * gaps

        by_weights, by_pair_rows, by_pair_terms = power_sum_gradients(
            weights, rows[1].T, terms[:, count:], sums, by_raw_pairs * overlap, in_weights=in_weights
        )
        if by_weights is not None and by_edge_weights is not None:
            by_weights = by_weights + by_edge_weights
        by_exponent = (by_raw_mean * raw_mean).div_(LOG2_E)
        by_rows = torch.stack([terms[:, :count] @ by_exponent.T, by_pair_rows.T])
        by_loc, by_variance = _through_row_terms(by_rows, rows, loc)
        by_centres = _through_centre_terms(torch.cat([rows[0] @ by_exponent, by_pair_terms], 1), centres)

        by_midpoints = by_centres[:, count:]
        by_inducing = by_centres[:, :count].index_add(1, pairs.first, 0.5 * by_midpoints - by_gaps)
        by_inducing.index_add_(1, pairs.second, by_gaps.add_(by_midpoints, alpha=0.5))
        by_row_scale = torch.addcmul(by_loc * loc, by_variance, variance, value=2).sum(1)
        by_lengthscale = -(by_row_scale + (by_inducing * inducing).sum(1)) / unit[:, 0]
        return (
            by_weights,
            (by_loc / unit).T.contiguous(),
            (by_variance / unit.square()).T.contiguous(),
            (by_inducing / unit).T.contiguous(),
            by_lengthscale,
            by_kernel_variance,
            by_static,
            None,
        )


def _fold(matrices: Tensor) -> Tensor:
    """Add each entry of P square matrices to its mirror image, and list the upper triangles: P x pairs."""
    pairs = upper_triangle(matrices.shape[1], matrices.device)
    folded = matrices.new_zeros(matrices.shape[0], pairs.first.shape[0])
    return folded.index_add_(1, pairs.position.view(-1), matrices.flatten(1))


def _through_row_terms(by_rows: Tensor, rows: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
    """Turn a gradient in ``row_terms`` (widths x terms x n) into those in loc and variance, Q x n."""
    sizes = [1, 1, loc.shape[0], loc.shape[0]]
    _, _, pull, precision = rows.split_with_sizes(sizes, 1)
    _, by_constant, by_pull, by_precision = by_rows.split_with_sizes(sizes, 1)
    by_pull = torch.addcmul(by_pull, by_constant, loc)
    by_precision = torch.addcmul(by_precision, by_pull, loc)
    by_loc = torch.addcmul(by_pull * precision, by_constant, pull)
    by_variance = torch.addcmul(by_constant, by_precision, precision, value=-1).mul_(precision)
    return by_loc.sum(0), by_variance.sum(0)


def _through_centre_terms(by_terms: Tensor, centres: Tensor) -> Tensor:
    """Turn a gradient in ``centre_terms`` into that in the centres, Q x J."""
    _, by_linear, by_square = by_terms.split_with_sizes([2, centres.shape[0], centres.shape[0]])
    return LOG2_E * torch.addcmul(by_linear, by_square, centres, value=-1)
