"""Expectations of kernels under diagonal normal latents: closed forms for the RBF, else quadrature."""

import itertools
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_wsgplvm.gp.kernels import LOG2_E, RBF

CACHE_NUMBERS = 2**16  # a block of exponentials and its gradient stay in the L2 cache
MOST_BLOCK_ROWS = 512
KEPT_NUMBERS = 2**22  # more exponentials than this are recomputed for the gradient
TILE = 4  # thin matrix products run fastest at multiples of this
SMALLEST_EXPONENT = -250.0  # denormal results are many times slower
HERMITE_ORDER = {1: 24, 2: 12, 3: 6, 4: 4, 5: 3}


def _padding(points: Tensor) -> int:
    """The zeros that follow the 1 + 2A terms."""
    return -(1 + 2 * points.shape[1]) % TILE


def _row_terms(loc: Tensor, variance: Tensor, width: Tensor) -> Tensor:
    """log2 E exp(-|h - c|^2 / 2 width) is this (n x terms) times ``_centre_terms(c)``."""
    precision = LOG2_E / (width + variance)
    pull = precision * loc
    constant = torch.addcmul(torch.log1p(variance / width) * LOG2_E, pull, loc).sum(1, True)
    return torch.cat([constant, pull, precision, loc.new_zeros(len(loc), _padding(loc))], 1)


def _centre_terms(centres: Tensor) -> Tensor:
    """terms x points."""
    across, zeros = centres.T, centres.new_zeros(_padding(centres), len(centres))
    return torch.cat([torch.full_like(across[:1], -0.5), across, -0.5 * across.square(), zeros])


def _block_rows(centres: Tensor) -> int:
    return max(32, min(CACHE_NUMBERS // centres.shape[1], MOST_BLOCK_ROWS)) // TILE * TILE


def _powers(rows: Tensor, centres: Tensor, *, keep: bool) -> Iterator[Tensor]:
    """2^(rows centres), block by block. Unless they are to be kept, each overwrites the one before."""
    space = None
    for row in rows.split(_block_rows(centres)):
        space = row @ centres if keep or space is None else torch.mm(row, centres, out=space[: len(row)])
        yield space.clamp_min_(SMALLEST_EXPONENT).exp2_()


class _WeightedPowerSum(torch.autograd.Function):
    """weights^T 2^(rows centres), a block of rows at a time. ``may_keep`` trades memory for time."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, rows: Tensor, centres: Tensor, may_keep: bool) -> Tensor:
        keep = may_keep and any(ctx.needs_input_grad) and len(rows) * centres.shape[1] <= KEPT_NUMBERS
        total, kept = rows.new_zeros(weights.shape[1], centres.shape[1]), []
        blocks = _powers(rows, centres, keep=keep)
        for weight, block in zip(weights.split(_block_rows(centres)), blocks, strict=True):
            total.addmm_(weight.T, block)
            if keep:
                kept.append(block)
        ctx.save_for_backward(weights, rows, centres, *kept)
        return total

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, Tensor, Tensor, None]:
        weights, rows, centres, *kept = ctx.saved_tensors
        size, slope = _block_rows(centres), upstream / LOG2_E
        spare = rows.new_empty(min(size, len(rows)), centres.shape[1])
        by_weight, by_row, by_centre = [], [], torch.zeros_like(centres)
        blocks = kept or _powers(rows, centres, keep=False)
        for weight, row, block in zip(weights.split(size), rows.split(size), blocks, strict=True):
            # With the thin factor on the left, these products run about half as fast again.
            if ctx.needs_input_grad[0]:
                by_weight.append(upstream @ block.T)
            by_exponent = torch.mm(weight, slope, out=spare[: len(row)]).mul_(block)
            by_row.append(centres @ by_exponent.T)
            by_centre.addmm_(row.T, by_exponent)
        return torch.cat(by_weight, 1).T if by_weight else None, torch.cat(by_row, 1).T, by_centre, None


@cache
@torch.inference_mode(False)
def upper_triangle(size: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs i <= j, and the size x size table of each pair's position among them."""
    first, second = np.triu_indices(size)
    position = np.empty((size, size), dtype=np.int64)
    position[first, second] = position[second, first] = np.arange(len(first))
    return tuple(torch.as_tensor(index, device=device) for index in (first, second, position))  # type: ignore[return-value]


def expected_kernel(kernel: RBF, inducing: Tensor, loc: Tensor, variance: Tensor) -> Tensor:
    """E k(h_i, z) for h_i ~ N(loc_i, diag variance_i): n x points."""
    exponent = _row_terms(loc, variance, kernel.width) @ _centre_terms(inducing)
    return kernel.variance * exponent.clamp_min(SMALLEST_EXPONENT).exp2()


def expected_sums(kernel: RBF, inducing: Tensor, loc: Tensor, variance: Tensor, weights: Tensor) -> Tensor:
    """sum_i weights_ip E k(h_i, z), for weights n x P: P x points."""
    rows = _row_terms(loc, variance, kernel.width)
    return kernel.variance * _WeightedPowerSum.apply(weights, rows, _centre_terms(inducing), True)


def expected_products(
    left: RBF, right: RBF, inducing: Tensor, loc: Tensor, variance: Tensor, weights: Tensor
) -> Tensor:
    """sum_i weights_ip E[left(h_i, z) right(h_i, z')], for weights n x P: P x points x points."""
    size = len(inducing)
    if left is right:
        first, second, position = upper_triangle(size, inducing.device)
    else:
        position = torch.arange(size * size, device=inducing.device).reshape(size, size)
        first, second = position.flatten() // size, position.flatten() % size
    z, other = inducing[first], inducing[second]
    width, other_width = left.width, right.width
    total, gap = width + other_width, other - z
    centres = torch.addcmul(z, gap, width / total)
    rows = _row_terms(loc, variance, width * other_width / total)
    # There may be too many pairs of different kernels to keep the exponentials of each.
    sums = _WeightedPowerSum.apply(weights, rows, _centre_terms(centres), left is right)
    overlap = (gap.square() @ (-0.5 / total)).clamp_min(SMALLEST_EXPONENT).exp()
    return (sums * (left.variance * right.variance * overlap))[:, position]


@cache
def quadrature_rule(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (Q x A) and weights (Q) for a standard normal: Gauss-Hermite, or sigma points if A is large."""
    if dimensions not in HERMITE_ORDER:
        axes = np.sqrt(dimensions) * np.eye(dimensions)
        return np.concatenate([axes, -axes]), np.full(2 * dimensions, 0.5 / dimensions)
    nodes, weights = np.polynomial.hermite_e.hermegauss(HERMITE_ORDER[dimensions])
    grid = np.array(list(itertools.product(range(len(nodes)), repeat=dimensions)))
    return nodes[grid], (weights / weights.sum())[grid].prod(1)
