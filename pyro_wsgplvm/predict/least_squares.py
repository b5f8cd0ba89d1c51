"""Levenberg-Marquardt on all rows at once, with each row stepping and stopping by itself.

Shapes are as in ``row_space``, with X free coordinates of the prior and K dimensions of the spectra.
"""

from typing import NamedTuple

import numpy as np

from pyro_wsgplvm.folds import replicate_groups
from pyro_wsgplvm.predict.gaussian import Gaussian, Index, diagonals, rows_of, transposed
from pyro_wsgplvm.predict.row_space import RowSpace

BLOCK_ROWS = 128  # whose temporaries stay in the cache
ROUNDING_DAMPING = 1e-13  # of the Hessian's diagonal, so that rounding cannot make it singular


class Whitened(NamedTuple):
    """Spectra and signals in coordinates where the noise is standard normal."""

    loadings: np.ndarray  # 1 x D x K, or n x D x K if channels are missing
    target: np.ndarray  # n x K
    rest: np.ndarray  # n, the squared length outside those K dimensions
    observed: np.ndarray  # n, the number of observed channels

    def rows(self, index: Index) -> "Whitened":
        """Select some of the spectra."""
        loadings = rows_of(self.loadings, index)
        return Whitened(loadings, self.target[index], self.rest[index], self.observed[index])


def residual_and_slopes(
    space: RowSpace, data: Whitened, values: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """Return the residual at v, and then the fit's slope along each column of ``factor``: n x (1 + X) x K."""
    count = space.num_components
    weights = values[:, :count]
    directions = transposed(factor)
    weight_directions = directions[:, :, :count]
    features = space.features(values[:, count:], directions[:, :, count:])
    if len(data.loadings) == 1 and features.shape[2] == 1:
        # With one latent kernel, the components can be mixed before the derivatives are taken.
        blocks = data.loadings[0].reshape(count, features.shape[3], -1)
        mixed = (weights @ blocks.reshape(count, -1)).reshape(len(values), *blocks.shape[1:])
        vectors = features[:, :, 0] @ mixed
        signals = features[:, 0, 0] @ blocks
        vectors[:, 1:] += weight_directions @ signals.swapaxes(0, 1)
    else:
        designs = weights[:, None, :, None] * features
        designs[:, 1:] += weight_directions[..., None] * features[:, :1]
        vectors = designs.reshape(*designs.shape[:2], -1) @ data.loadings
    np.subtract(data.target, vectors[:, 0], out=vectors[:, 0])
    return vectors


def inner_products(space: RowSpace, data: Whitened, values: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Return the inner products among ``residual_and_slopes``: n x (1 + X) x (1 + X)."""
    size = 1 + factor.shape[2]
    products = np.empty((len(values), size, size))
    for first in range(0, len(values), BLOCK_ROWS):
        block = slice(first, first + BLOCK_ROWS)
        vectors = residual_and_slopes(space, data.rows(block), values[block], rows_of(factor, block))
        # With the same array on both sides, NumPy picks a routine that is slow for small matrices.
        np.matmul(vectors, transposed(vectors.copy()), out=products[block])
    return products


class _Quadratic(NamedTuple):
    """The negative log density of n rows around their present coordinates."""

    cost: np.ndarray  # n
    downhill: np.ndarray  # n x X, the negative gradient
    hessian: np.ndarray  # n x X x X, Gauss-Newton's

    @classmethod
    def at(cls, space: RowSpace, data: Whitened, prior: Gaussian, x: np.ndarray) -> "_Quadratic":
        return cls._of(inner_products(space, data, prior.at(x), prior.factor), x)

    @classmethod
    def at_starts(cls, space: RowSpace, data: Whitened, prior: Gaussian, x: np.ndarray) -> "_Quadratic":
        """As ``at``. Many rows start from a few anchors, at each of which the slopes are needed only once."""
        all_alike = len(data.loadings) == len(prior.mean) == len(prior.factor) == 1
        if len(x) <= BLOCK_ROWS or not all_alike:
            return cls.at(space, data, prior, x)
        start_of_row = replicate_groups(x)
        first_rows = np.unique(start_of_row, return_index=True)[1]
        if 2 * len(first_rows) > len(x):
            return cls.at(space, data, prior, x)
        no_spectra = data._replace(target=np.zeros((len(first_rows), data.target.shape[1])))
        vectors = residual_and_slopes(space, no_spectra, prior.at(x[first_rows]), prior.factor)
        products = (vectors @ transposed(vectors.copy()))[start_of_row]
        residuals = data.target + vectors[start_of_row, 0]
        products[:, 0, 0] = np.square(residuals).sum(1)
        products[:, 0, 1:] = (vectors[start_of_row, 1:] @ residuals[:, :, None])[:, :, 0]
        return cls._of(products, x)

    @classmethod
    def _of(cls, products: np.ndarray, x: np.ndarray) -> "_Quadratic":
        hessian = products[:, 1:, 1:]
        diagonal = diagonals(hessian)
        diagonal += 1 + ROUNDING_DAMPING * diagonal
        return cls(0.5 * (products[:, 0, 0] + np.square(x).sum(1)), products[:, 0, 1:] - x, hessian)


def descend(
    space: RowSpace, data: Whitened, prior: Gaussian, x: np.ndarray, steps: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """From n x X starts, return the modes and their negative log densities, less the part in ``data.rest``.

    A step that promises less log density than ``tolerance`` is a row's last, and is taken unchecked.
    """
    x = x.copy()
    cost, downhill, hessian = _Quadratic.at_starts(space, data, prior, x)
    damping = np.zeros_like(cost)
    identity = np.eye(x.shape[1])
    active = np.arange(len(x))
    for _ in range(steps):
        # Damping in the prior's metric holds back the directions that the spectrum determines least.
        damped = hessian[active] + damping[active, None, None] * identity
        slope = downhill[active]
        step = np.linalg.solve(damped, slope[:, :, None])[:, :, 0]
        promise = 0.5 * (step * slope).sum(1)

        last = promise <= tolerance
        x[active[last]] += step[last]
        cost[active[last]] -= promise[last]
        further = promise > tolerance  # NaN is neither
        active = active[further]
        if not len(active):
            break
        step = step[further]
        promise = promise[further]

        trial = _Quadratic.at(space, data.rows(active), prior.rows(active), x[active] + step)
        delivered = (cost[active] - trial.cost) / promise
        firmer = 3 * damping[active] + 2 * promise / np.square(step).sum(1)
        damping[active] = np.where(delivered > 0.25, damping[active] / 4, firmer)
        better = delivered > 0
        moved = active[better]
        x[moved] += step[better]
        cost[moved] = trial.cost[better]
        downhill[moved] = trial.downhill[better]
        hessian[moved] = trial.hessian[better]
    return x, cost
