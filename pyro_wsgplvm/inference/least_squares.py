"""Levenberg-Marquardt on all rows at once, with each row stepping and stopping by itself.

Shapes: n rows, C components, P entries of v = (weights, latent inputs), X free coordinates, D = C F features.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_wsgplvm.gp.process import LatentBasis
from pyro_wsgplvm.inference.gaussian import Gaussian

BLOCK_ROWS = 512  # whose temporaries stay in the cache
TOLERANCE = 0.05  # a step that promises less log density than this is the last, and is not checked


class Reduced(NamedTuple):
    """Whitened spectra, in a basis of the K dimensions that the model can reach."""

    loadings: Tensor  # 1 x D x K, or n x D x K if channels are missing
    target: Tensor  # n x K
    rest: Tensor  # n, the squared length outside those dimensions
    observed: Tensor  # n, observed channels

    def rows(self, index: Tensor) -> "Reduced":
        loadings = self.loadings if len(self.loadings) == 1 else self.loadings[index]
        return Reduced(loadings, self.target[index], self.rest[index], self.observed[index])


def add_diagonal(matrices: Tensor, amount: Tensor | float) -> Tensor:
    matrices.diagonal(dim1=-2, dim2=-1).add_(amount)
    return matrices


def inner_products(basis: LatentBasis, data: Reduced, v: Tensor) -> Tensor:
    """Inner products among the residual and the fit's P derivatives: n x (1 + P) x (1 + P)."""
    rows = torch.arange(len(v), device=v.device).split(BLOCK_ROWS)
    if len(rows) > 1:
        return torch.cat([inner_products(basis, data.rows(block), v[block]) for block in rows])
    r, h = v.tensor_split([v.shape[1] - basis.inducing.shape[1]], 1)
    features = basis.features_and_slopes(h)
    blocks = data.loadings.unflatten(1, (r.shape[1], -1))
    if len(blocks) == 1 and features.shape[2] == 1:
        # With one latent kernel, the components can be mixed before the derivatives are taken.
        mixed = (r @ blocks[0].flatten(1)).unflatten(1, blocks.shape[2:])
        fit = features[:, :, 0] @ mixed
        signals = (features[:, 0, 0] @ blocks[0].transpose(0, 1).flatten(1)).view(len(r), r.shape[1], -1)
    else:
        fit = (r[:, None, :, None] * features).flatten(2) @ data.loadings
        signals = (features[:, 0, :, None] @ blocks)[:, :, 0]
    vectors = torch.cat([data.target[:, None] - fit[:, :1], signals, fit[:, 1:]], 1)
    return vectors @ vectors.mT


def _quadratic(
    basis: LatentBasis, data: Reduced, prior: Gaussian, x: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The negative log density, its negative gradient, and the Gauss-Newton Hessian."""
    products, factor = inner_products(basis, data, prior.at(x)), prior.factor.squeeze(0)
    half = products[:, :, 1:] @ factor
    cost = 0.5 * (products[:, 0, 0] + x.square().sum(1))
    return cost, half[:, 0] - x, add_diagonal(half[:, 1:].mT @ factor, 1)


def descend(
    basis: LatentBasis, data: Reduced, prior: Gaussian, x: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """From n x X starts, the modes and their negative log densities, less the part in ``data.rest``."""
    x = x.clone()
    cost, downhill, hessian = _quadratic(basis, data, prior, x)
    damping = torch.zeros_like(cost)
    active = torch.arange(len(x), device=x.device)
    for _ in range(steps):
        # Damping in the prior's metric holds back the directions that the spectrum determines least.
        step = torch.linalg.solve_ex(add_diagonal(hessian[active], damping[active, None]), downhill[active])[
            0
        ]
        promise = 0.5 * (step * downhill[active]).sum(1)
        last, further = promise <= TOLERANCE, promise > TOLERANCE  # NaN is neither
        x[active[last]] += step[last]
        cost[active[last]] -= promise[last]
        active, step, promise = active[further], step[further], promise[further]
        if not len(active):
            break
        trial = _quadratic(basis, data.rows(active), prior.rows(active), x[active] + step)
        delivered = ((cost[active] - trial[0]) / promise).nan_to_num(-1.0)
        firmer = 3 * damping[active] + 2 * promise / step.square().sum(1)
        damping[active] = torch.where(delivered > 0.25, damping[active] / 4, firmer)
        better = delivered > 0
        x[active[better]] += step[better]
        for current, new in zip((cost, downhill, hessian), trial, strict=True):
            current[active[better]] = new[better]
    return x, cost
