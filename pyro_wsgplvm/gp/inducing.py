"""q(u), the normal posterior of the inducing values, and its optimum for given statistics.

The expected log likelihood is quadratic in u. Without gaps the best q(u) has the precision
I + B (x) W^T W / sigma^2, which the eigenvectors of the two factors make diagonal.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_wsgplvm.gp.gaps import GapStatistics
from pyro_wsgplvm.gp.kernels import identity_like
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.gp.statistics import Statistics

# Conjugate gradients stop when a step gains this little of the whole, in units of the dtype's precision,
# so that the optimiser sees a smooth bound. Stopping earlier still gives a lower bound.
SOLVER_TOLERANCE = 0.01
MOST_SOLVER_STEPS = 500


@dataclass(frozen=True)
class InducingPosterior:
    """q(u), where u = loc + left (scale * noise) right^T for standard normal noise.

    The matrices are D x L, or one long column if the components' wavelength kernels differ. ``right`` may
    have fewer columns than rows. ``scale`` then has one more, for all the directions that it leaves out.
    """

    loc: Tensor
    left: Tensor  # square
    scale: Tensor
    right: Tensor | None  # orthonormal columns; None is the identity
    left_log_det: Tensor

    @property
    def multiplicity(self) -> Tensor:
        """The number of directions that each column of ``scale`` stands for."""
        counts = self.scale.new_ones(self.scale.shape[1])
        counts[-1] += self.loc.shape[1] - len(counts)
        return counts

    def to(self, like: Tensor) -> "InducingPosterior":
        """Return a copy with the dtype and device of ``like``."""
        return replace(self, **{name: part.to(like) for name, part in vars(self).items() if part is not None})

    def stretch(self, values: Tensor, scale: Tensor) -> Tensor:
        """Multiply the rows of ``values`` by ``scale`` along the directions ``right``."""
        if self.right is None:
            return scale * values
        along = values @ self.right
        if scale.shape[-1] == self.right.shape[1]:
            return (scale * along) @ self.right.T
        others = scale[..., -1:]
        return others * values + ((scale[..., :-1] - others) * along) @ self.right.T

    def colour(self, noise: Tensor) -> Tensor:
        """Turn standard normal draws, ... x the shape of loc, into draws of u."""
        return self.loc + self.left @ self.stretch(noise, self.scale)

    def whiten(self, u: Tensor) -> Tensor:
        """Undo ``colour``."""
        return self.stretch(torch.linalg.solve(self.left, u - self.loc), 1 / self.scale)

    def covariance_times(self, values: Tensor) -> Tensor:
        """Multiply something with the shape of loc by the covariance."""
        return self.left @ self.stretch(self.left.T @ values, self.scale.square())

    @property
    def log_det(self) -> Tensor:
        """The log determinant of ``colour``, which is half that of the covariance."""
        return self.scale.log().sum(0) @ self.multiplicity + self.loc.shape[1] * self.left_log_det

    def kl_to_prior(self) -> Tensor:
        """Return KL(q(u) || N(0, I))."""
        trace = self.left.square().sum(0) @ self.scale.square() @ self.multiplicity
        return 0.5 * (self.loc.square().sum() + trace - self.loc.numel()) - self.log_det

    def dense_loadings(self, process: Process) -> Tensor:
        """Return ``process.expand`` of each standard normal, if u is one long column: (D L) x D x M."""
        return process.expand((self.left * self.scale.T).T.reshape(-1, *process.inducing_shape))

    def channel_variances(self, process: Process) -> Tensor:
        """Return the variance that each column of ``left`` adds to each channel, D x M.

        This holds if the components share their wavelength kernel.
        """
        basis = process.wavelength
        if self.right is None:
            return self.scale.square() * basis.explained_variance
        return self.scale.square() @ direction_variances(process, self.right)


def direction_variances(process: Process, right: Tensor) -> Tensor:
    """Return the prior variance that each column of q's scale controls in each channel: columns x M."""
    variances = process.wavelength.expand(right.T[None])[0].square()
    if right.shape[0] == right.shape[1]:
        return variances
    others = process.wavelength.explained_variance - variances.sum(0)
    return torch.cat([variances, others.clamp_min(0)])


class Optimum(NamedTuple):
    """The best q(u), without gradients, and what its spread costs in the bound, with gradients."""

    q: InducingPosterior
    half_log_det: Tensor  # of I + B (x) W^T W / sigma^2


def optimal_inducing(process: Process, statistics: Statistics) -> InducingPosterior:
    """Return the q(u) that maximises the bound. It carries no gradients.

    With gaps its mean is the best one, and its covariance the best along the axes of complete spectra.
    """
    with torch.no_grad():
        if process.wavelength.kernels:
            return smooth_optimum(process, statistics).q
        if statistics.gaps is not None:
            return _independent_with_gaps(process, statistics, statistics.gaps)
        factor = precision_factor(statistics.gram, process.noise_variance)
        return _from_factor(factor, statistics.projection / process.noise_variance)


def precision_factor(gram: Tensor, noise_variance: Tensor) -> Tensor:
    """Return the Cholesky factor of I + gram / sigma^2, for one matrix or a batch."""
    return torch.linalg.cholesky(torch.addcdiv(identity_like(gram), gram, noise_variance))


def _from_factor(factor: Tensor, target: Tensor) -> InducingPosterior:
    """Return the normal whose columns share the precision factor factor^T, and solve it for ``target``."""
    left = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False).T
    loc = left @ (left.T @ target)
    return InducingPosterior(loc, left, torch.ones_like(loc), None, -factor.diagonal().log().sum())


def _observed_curvature(gaps: GapStatistics, left: Tensor) -> Tensor:
    """Return each channel's Gram matrix along each column of ``left``: D x M."""
    return gaps.blocks.spread(((gaps.gram @ left) * left).sum(1)).clamp_min(0)


def _independent_with_gaps(
    process: Process, statistics: Statistics, gaps: GapStatistics
) -> InducingPosterior:
    noise_variance = process.noise_variance
    target = gaps.blocks.split(statistics.projection / noise_variance)
    loc = gaps.blocks.join(torch.cholesky_solve(target, precision_factor(gaps.gram, noise_variance)))
    left = torch.linalg.eigh(statistics.gram).eigenvectors
    scale = (1 + _observed_curvature(gaps, left) / noise_variance).rsqrt()
    return InducingPosterior(loc, left, scale, None, loc.new_zeros(()))


def smooth_optimum(process: Process, statistics: Statistics) -> Optimum:
    """Find the best q(u) for a basis with wavelength kernels."""
    process.wavelength.fill_caches()
    if len(process.wavelength.kernels) > 1:
        return _dense_optimum(process, statistics)
    if statistics.gaps is None:
        return _kronecker_optimum(process, statistics)
    return _kronecker_optimum_with_gaps(process, statistics, statistics.gaps)


def _kronecker_optimum(process: Process, statistics: Statistics) -> Optimum:
    # Only the eigenvalues pass gradients. Those of the eigenvectors fail at repeated eigenvalues.
    row_values, left = torch.linalg.eigh(statistics.gram)
    column_values, right = process.wavelength.axes()
    precision = 1 + row_values.clamp_min(0)[:, None] * column_values.clamp_min(0) / process.noise_variance
    with torch.no_grad():
        target = statistics.projection / process.noise_variance
        q = InducingPosterior(target, left.detach(), precision.rsqrt(), right, target.new_zeros(()))
        q = replace(q, loc=q.covariance_times(target))
    return Optimum(q, 0.5 * precision.log().sum(0) @ q.multiplicity)


def _kronecker_optimum_with_gaps(process: Process, statistics: Statistics, gaps: GapStatistics) -> Optimum:
    """The log determinant treats an entry as observed unless its whole row or channel is missing."""
    basis = process.wavelength
    noise_variance = process.noise_variance
    row_values, left = torch.linalg.eigh(statistics.gram)
    seen = gaps.blocks.spread(gaps.prior_variance.sum(1, True))[0] > 0
    column_values, counts = basis.eigenvalues_within(seen)
    log_precision = torch.log1p(row_values.clamp_min(0)[:, None] * column_values / noise_variance)

    with torch.no_grad():
        left = left.detach()
        precisions = _observed_curvature(gaps, left) / noise_variance
        covariances = basis.posterior_covariances(precisions)
        loc = conjugate_gradients(
            multiply=lambda u: u + curvature_times(process, statistics, u) / noise_variance,
            precondition=lambda residual: left @ covariances(left.T @ residual),
            target=statistics.projection / noise_variance,
        )
        right = basis.axes().vectors
        variances = basis.scale_variance_by_noise(direction_variances(process, right))
        curvature = precisions @ variances.T
        q = InducingPosterior(loc, left, curvature, right, loc.new_zeros(()))
        q = replace(q, scale=(1 + curvature / q.multiplicity).rsqrt())
    return Optimum(q, 0.5 * log_precision.sum(0) @ counts)


def _dense_optimum(process: Process, statistics: Statistics) -> Optimum:
    """A wavelength kernel for each component breaks the Kronecker form, so u is one long column."""
    features = process.wavelength.scaled_matrix.mT
    if statistics.gaps is None:
        grams = statistics.gram[None]
        features = features[:, None]
    else:
        grams = statistics.gaps.gram
        features = statistics.gaps.blocks.split(features)
    grams = grams.reshape(len(grams), len(features), process.latent.size, len(features), -1)
    dense = torch.einsum("bcfdg,bcdlk->cfldgk", grams, torch.einsum("cblj,dbkj->bcdlk", features, features))
    factor = precision_factor(dense.flatten(3).flatten(0, 2), process.noise_variance)
    with torch.no_grad():
        q = _from_factor(factor, statistics.projection.reshape(-1, 1) / process.noise_variance)
    return Optimum(q, factor.diagonal().log().sum())


def curvature_times(process: Process, statistics: Statistics, u: Tensor) -> Tensor:
    """Return H u, where <u, H u> is the expected square of the observed entries' noise-scaled signal."""
    basis = process.wavelength
    if statistics.gaps is not None:
        return process.project(statistics.gaps.gram_times(basis.scale_by_noise(process.expand(u))))
    if not basis.kernels:
        return statistics.gram @ u
    if len(basis.kernels) == 1:
        return basis.scaled_gram_times(statistics.gram @ u)
    return process.project(statistics.gram @ basis.scale_by_noise(process.expand(u)))


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    target: Tensor,
    *,
    tolerance: float | None = None,
    most_steps: int = MOST_SOLVER_STEPS,
) -> Tensor:
    """Solve multiply(x) = target, where ``precondition`` is close to the inverse of ``multiply``.

    It stops when the squared residual is ``tolerance`` times the first, by default at the dtype's
    precision, or on meeting a direction without positive curvature.
    """
    solution = torch.zeros_like(target)
    residual = target
    direction = precondition(residual)
    gain = (residual * direction).sum()
    enough = (tolerance or SOLVER_TOLERANCE * torch.finfo(gain.dtype).eps) * gain
    for _ in range(most_steps):
        if not gain > enough:
            break
        change = multiply(direction)
        step = gain / (direction * change).sum()
        if not step > 0:
            break
        solution = solution + step * direction
        residual = residual - step * change
        preconditioned = precondition(residual)
        previous = gain
        gain = (residual * preconditioned).sum()
        direction = preconditioned + gain / previous * direction
    return solution
