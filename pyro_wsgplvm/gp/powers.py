"""Weighted sums of 2^(rows centres) and their gradients, which are most of the bound's work on many rows.

``rows`` is n x T, ``centres`` is T x J, and ``weights`` is n x P. The n x J powers are formed a block of
rows at a time.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_wsgplvm.gp.kernels import LOG2_E

CACHE_NUMBERS = 2**18  # powers in a block (2 MB), which then stay in the processor's cache
FEWEST_BLOCK_ROWS = 32  # with fewer, the matrix products slow down
KEPT_NUMBERS = 2**22  # more powers than this (32 MB) are recomputed for the gradient
TILE = 4  # thin matrix products run fastest at multiples of this
SMALLEST_EXPONENT = -250.0  # products of smaller powers are denormal, and many times slower


class PowerSum(NamedTuple):
    """weights^T 2^(rows centres), with what its gradient needs."""

    total: Tensor  # P x J
    powers: Tensor | None  # n x J, if they were kept
    moments: Tensor | None  # (weights * rows)^T powers, T x J, if they were kept and P is 1


def _blocks(rows: Tensor, centres: Tensor) -> list[slice]:
    size = max(FEWEST_BLOCK_ROWS, CACHE_NUMBERS // centres.shape[1]) // TILE * TILE
    return [slice(start, start + size) for start in range(0, rows.shape[0], size)]


def _powers(rows: Tensor, centres: Tensor, kept: Tensor | None) -> Iterator[tuple[slice, Tensor]]:
    """Yield each block's rows and powers. Unless they go into ``kept``, each overwrites the one before."""
    blocks = _blocks(rows, centres)
    # On many rows it pays to check that no exponent can be too small, and not to clamp each one.
    clamp = len(blocks) == 1 or not (centres.abs().amax(1) @ rows.T.abs()).max() < -SMALLEST_EXPONENT
    space = rows.new_empty(rows[blocks[0]].shape[0], centres.shape[1]) if kept is None else kept
    for block in blocks:
        own = rows[block]
        exponents = torch.mm(own, centres, out=space[: own.shape[0]] if kept is None else space[block])
        if clamp:
            exponents.clamp_min_(SMALLEST_EXPONENT)
        yield block, exponents.exp2_()


def power_sum(weights: Tensor, rows: Tensor, centres: Tensor, *, keep: bool) -> PowerSum:
    """Add up the powers, without autograd. The first column of ``rows`` must be 1.

    ``keep`` stores the powers for the gradient, if they are few enough.
    """
    shape = (rows.shape[0], centres.shape[1])
    kept = rows.new_empty(shape) if keep and shape[0] * shape[1] <= KEPT_NUMBERS else None
    # With one column of weights, one product gives both the sum and its gradient in the centres.
    with_moments = kept is not None and weights.shape[1] == 1
    factors = rows * weights if with_moments else weights
    sums = rows.new_zeros(factors.shape[1], shape[1])
    for block, powers in _powers(rows, centres, kept):
        sums.addmm_(factors[block].T, powers)
    return PowerSum(sums[:1], kept, sums) if with_moments else PowerSum(sums, kept, None)


def power_sum_gradients(
    weights: Tensor, rows: Tensor, centres: Tensor, result: PowerSum, upstream: Tensor, *, in_weights: bool
) -> tuple[Tensor | None, Tensor, Tensor]:
    """Return the gradients of <upstream, total> in the weights (if asked for), the rows and the centres."""
    slope = upstream / LOG2_E
    if result.powers is not None and result.moments is not None and not in_weights:
        return None, ((centres * slope) @ result.powers.T).mul_(weights.T).T, result.moments * slope
    if result.powers is None:
        blocks = _powers(rows, centres, None)
    else:
        blocks = ((block, result.powers[block]) for block in _blocks(rows, centres))
    by_weight = []
    by_rows = []
    by_centre = torch.zeros_like(centres)
    for block, powers in blocks:
        # With the thin factor on the left, these products run about half as fast again.
        if in_weights:
            by_weight.append(upstream @ powers.T)
        by_exponent = (weights[block] @ slope).mul_(powers)
        by_rows.append(centres @ by_exponent.T)
        by_centre.addmm_(rows[block].T, by_exponent)
    return torch.cat(by_weight, 1).T if in_weights else None, torch.cat(by_rows, 1).T, by_centre


class RecomputedPowerSum(torch.autograd.Function):
    """``power_sum(weights, rows, centres).total`` under autograd, which keeps nothing of size n x J."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, rows: Tensor, centres: Tensor) -> Tensor:
        ctx.save_for_backward(weights, rows, centres)
        return power_sum(weights, rows, centres, keep=False).total

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        weights, rows, centres = ctx.saved_tensors
        nothing_kept = PowerSum(upstream, None, None)
        in_weights = ctx.needs_input_grad[0]
        return power_sum_gradients(weights, rows, centres, nothing_kept, upstream, in_weights=in_weights)
