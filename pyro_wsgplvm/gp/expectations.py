"""Expectations of kernels under diagonal normal inputs: closed forms for the RBF, else quadrature.

For h ~ N(loc, variance), the base-2 logarithm of E exp(-|h - c|^2 / 2 width) is a quadratic in c. So for
all rows and centres at once it is one matrix product, of ``row_terms`` and ``centre_terms``. Both have
their points in columns, because arithmetic along a short last dimension is slow.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_wsgplvm.gp.kernels import LOG2_E, RBF
from pyro_wsgplvm.gp.powers import SMALLEST_EXPONENT, RecomputedPowerSum

HERMITE_ORDER = {1: 24, 2: 12, 3: 6, 4: 4, 5: 3}  # nodes an axis, by dimension, for at most 256 in all


class Triangle(NamedTuple):
    """The pairs i <= j of a symmetric matrix's entries."""

    first: Tensor  # i
    second: Tensor  # j
    position: Tensor  # size x size, each entry's place among the pairs


@cache
@torch.inference_mode(False)
def upper_triangle(size: int, device: torch.device) -> Triangle:
    """List the pairs i <= j below ``size``, row by row."""
    first, second = np.triu_indices(size)
    position = np.empty((size, size), dtype=np.int64)
    position[first, second] = np.arange(len(first))
    position[second, first] = np.arange(len(first))
    return Triangle(*(torch.as_tensor(index, device=device) for index in (first, second, position)))


def row_terms(loc: Tensor, variance: Tensor, width: Tensor) -> Tensor:
    """Return [1, constant, precision * loc, precision] for each row: from Q x n to ... x (2 + 2Q) x n.

    The leading 1 has no part in the exponent. ``power_sum`` needs it, and it makes the length even.
    """
    precision = (width + variance).reciprocal()
    pull = precision * loc
    constant = torch.addcmul(torch.log1p(variance / width), pull, loc).sum(-2, True)
    return torch.cat([torch.ones_like(constant), constant, pull, precision], -2)


def centre_terms(centres: Tensor) -> Tensor:
    """Return [0, -1/2, c, -c^2 / 2] in base 2 for each centre: from Q x J to (2 + 2Q) x J."""
    constants = centres.new_tensor([[0.0], [-0.5]]).expand(2, centres.shape[1])
    return LOG2_E * torch.cat([constants, centres, -0.5 * centres.square()])


def expected_kernel(kernel: RBF, inducing: Tensor, loc: Tensor, variance: Tensor) -> Tensor:
    """Return E k(h_i, z) for h_i ~ N(loc_i, diag variance_i): n x Z."""
    exponent = row_terms(loc.T, variance.T, kernel.width[:, None]).T @ centre_terms(inducing.T)
    return kernel.variance * exponent.clamp_min(SMALLEST_EXPONENT).exp2()


def expected_products(
    left: RBF, right: RBF, inducing: Tensor, loc: Tensor, variance: Tensor, weights: Tensor
) -> Tensor:
    """Return sum_i weights_ip E[left(h_i, z) right(h_i, z')] for weights n x P: P x Z x Z."""
    # A product of two RBFs is one RBF between their centres, times their overlap.
    total_width = left.width + right.width
    gaps = inducing - inducing[:, None]
    centres = torch.addcmul(inducing[:, None], gaps, left.width / total_width)
    overlap = (gaps.square() @ (-0.5 / total_width)).clamp_min(SMALLEST_EXPONENT).exp()
    rows = row_terms(loc.T, variance.T, (left.width * right.width / total_width)[:, None])
    sums = RecomputedPowerSum.apply(weights, rows.T, centre_terms(centres.flatten(0, 1).T))
    return sums.unflatten(1, overlap.shape) * (left.variance * right.variance * overlap)


@cache
def quadrature_rule(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes (a row each) and weights for a standard normal: Gauss-Hermite, or sigma points."""
    if dimensions not in HERMITE_ORDER:
        axes = np.sqrt(dimensions) * np.eye(dimensions)
        return np.concatenate([axes, -axes]), np.full(2 * dimensions, 0.5 / dimensions)
    nodes, weights = np.polynomial.hermite_e.hermegauss(HERMITE_ORDER[dimensions])
    grid = np.array(list(itertools.product(range(len(nodes)), repeat=dimensions)))
    return nodes[grid], (weights / weights.sum())[grid].prod(1)
