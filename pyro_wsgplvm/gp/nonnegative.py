"""Keep the mean of the pure signals from falling below zero, without leaving the collapsed bound.

The constrained signals S (C x M) are each component's, averaged over the rows in which it occurs. They are
linear in u, and the bound is quadratic in the mean of q(u), so the best mean solves a quadratic programme.
With its Lagrange multipliers nu, the constrained bound is the plain one plus <nu, S>. That term has the
form of further data, so it is added to the statistics. The covariance of q(u) stays as it is.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import linalg, optimize
from torch import Tensor

from pyro_wsgplvm.gp.inducing import InducingPosterior, optimal_inducing, precision_factor
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.gp.statistics import Statistics

JITTER = 1e-10  # of the variance of a constrained entry, since smooth signals tie neighbouring channels
ROUNDING = 1e-9  # of the largest signal: an entry that is negative by less counts as zero
MOST_ROUNDS = 50  # in which further entries turn negative and join the constraints; a few are usual


def constrained(process: Process, statistics: Statistics) -> Statistics:
    """Return statistics whose best q(u) and data term respect ``process.nonnegative``.

    The bound is flat in the multipliers, so first derivatives are exact with them held constant.
    """
    if not process.nonnegative:
        return statistics
    basis = process.wavelength
    averages = average_designs(process, statistics.gram)
    prior_signals = statistics.projection.new_zeros(process.num_components, len(basis.locations))
    if process.library is not None:
        prior_signals = basis.scale_by_noise(process.library.spectra)
    basis.fill_caches()
    with torch.no_grad():
        q = optimal_inducing(process, statistics)
        loadings = basis.scale_by_noise(process.expand(q.loc.reshape(process.inducing_shape)))
        signals = prior_signals + averages @ loadings
        if basis.kernels:
            multipliers = _smooth_multipliers(signals, _smooth_covariance(process, q, averages))
        else:
            multipliers = _independent_multipliers(process, statistics, averages, signals)
    pull = process.noise_variance * multipliers
    return replace(
        statistics,
        projection=statistics.projection + process.project(averages.T @ pull),
        sum_of_squares=statistics.sum_of_squares - 2 * (pull * prior_signals).sum(),
    )


def average_designs(process: Process, gram: Tensor) -> Tensor:
    """Return z of each pure component (C x D), averaged over the rows by the square of its weight."""
    count = process.num_components
    blocks = gram.unflatten(0, (count, -1)).unflatten(2, (count, -1))
    sums = blocks[:, 0].diagonal(dim1=0, dim2=1).T  # of the constant feature times each feature, C x F
    assert process.latent.static_variance is not None
    constant = process.latent.static_variance.sqrt()
    if process.library is not None:
        constant = constant * process.library.scale[:, None]
    averages = constant * sums / sums[:, :1].clamp_min(torch.finfo(sums.dtype).tiny)
    return torch.block_diag(*averages)


def _multipliers(signals: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the nu >= 0 that minimises nu^T covariance nu / 2 + nu^T signals."""
    ridge = JITTER * covariance.diagonal() + np.finfo(float).tiny
    factor = np.linalg.cholesky(covariance + np.diag(ridge))
    target = -linalg.solve_triangular(factor, signals, lower=True, check_finite=False)
    return optimize.nnls(factor.T, target, maxiter=30 * len(signals))[0]


def _independent_multipliers(
    process: Process, statistics: Statistics, averages: Tensor, signals: Tensor
) -> Tensor:
    """Independent channels are each a problem in C unknowns."""
    gaps = statistics.gaps
    factor = precision_factor((gaps or statistics).gram, process.noise_variance)
    covariances = averages @ torch.cholesky_solve(averages.T, factor)
    if gaps is not None:
        covariances = gaps.blocks.spread(covariances.flatten(1)).T.unflatten(1, covariances.shape[1:])
    by_channel = covariances.expand(signals.shape[1], -1, -1).cpu().numpy()
    return signals.new_tensor(channel_multipliers(signals.cpu().numpy(), by_channel))


def channel_multipliers(signals: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Return the multipliers (C x M) of C x M unconstrained signals, with M x C x C covariances."""
    multipliers = np.zeros_like(signals)
    for channel in np.flatnonzero((signals < 0).any(0)):
        multipliers[:, channel] = _multipliers(signals[:, channel], covariances[channel])
    return multipliers


def _smooth_covariance(
    process: Process, q: InducingPosterior, averages: Tensor
) -> Callable[[Tensor], Tensor]:
    """Return what gives the covariance of k entries of the flattened signals with all of them: k x (C M)."""
    basis = process.wavelength
    channels = len(basis.locations)
    if len(basis.kernels) > 1:
        directions = (averages @ basis.scale_by_noise(q.dense_loadings(process))).flatten(1)
        return lambda entries: directions[:, entries].T @ directions
    along = averages @ q.left
    variances = (along[:, None] * along) @ q.scale.square()  # of each pair of components, by direction

    def covariance(entries: Tensor) -> Tensor:
        unit_spectra = torch.nn.functional.one_hot(entries % channels, channels).to(along)
        features = basis.project(unit_spectra[None])[0]
        products = q.stretch(features[:, None], variances[entries // channels])
        return basis.scale_by_noise(basis.expand(products.flatten(0, 1)[None])).reshape(len(entries), -1)

    return covariance


def _smooth_multipliers(signals: Tensor, covariance: Callable[[Tensor], Tensor]) -> Tensor:
    """Constrain the negative entries, and then any more that this turns negative."""
    free = signals.flatten()
    floor = -ROUNDING * free.abs().max()
    multipliers = torch.zeros_like(free)
    chosen = torch.zeros_like(free, dtype=torch.bool)
    present = free
    for _ in range(MOST_ROUNDS):
        joining = (present < floor) & ~chosen
        if not joining.any():
            break
        chosen |= joining
        entries = chosen.nonzero()[:, 0]
        rows = covariance(entries)
        found = _multipliers(free[entries].cpu().numpy(), rows[:, entries].cpu().numpy())
        multipliers[entries] = free.new_tensor(found)
        present = free + multipliers[entries] @ rows
    return multipliers.view_as(signals)
