"""The best q(u) and the data term of the bound. Shapes are as in ``process``."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.gp.statistics import Statistics


@dataclass(frozen=True)
class InducingPosterior:
    """q(u), where u = loc + left (scale * noise) right^T for standard normal noise.

    The matrices are (C F) x L, or one long column if the components' wavelength kernels differ.
    """

    loc: Tensor
    left: Tensor  # square
    scale: Tensor  # the shape of loc
    right: Tensor | None  # orthogonal; None is the identity
    left_log_det: Tensor

    def colour(self, noise: Tensor) -> Tensor:
        """Turn standard normal draws, ... x the shape of loc, into draws of u."""
        spread = self.left @ (self.scale * noise)
        return self.loc + (spread if self.right is None else spread @ self.right.T)

    def whiten(self, u: Tensor) -> Tensor:
        """The inverse of ``colour``."""
        centred = u - self.loc if self.right is None else (u - self.loc) @ self.right
        return torch.linalg.solve(self.left, centred) / self.scale

    @property
    def log_det(self) -> Tensor:
        """Of ``colour``, which is half that of the covariance."""
        return self.scale.log().sum() + self.loc.shape[1] * self.left_log_det

    def kl_to_prior(self) -> Tensor:
        trace = self.left.square().sum(0) @ self.scale.square().sum(1)
        return 0.5 * (self.loc.square().sum() + trace - self.loc.numel()) - self.log_det


@dataclass(frozen=True)
class _Quadratic:
    """The expected log likelihood depends on u as (2 <u, linear> - <u, left u right>) / 2 sigma^2."""

    left: Tensor
    right: Tensor | None
    linear: Tensor

    @classmethod
    def of(cls, process: Process, statistics: Statistics) -> "_Quadratic":
        if not process.wavelength.kernels:
            return cls(statistics.gram, None, statistics.projection)
        matrix = process.wavelength.matrix
        if len(matrix) == 1:
            return cls(statistics.gram, matrix[0].T @ matrix[0], statistics.projection)
        blocks = statistics.gram.reshape(len(matrix), process.latent.size, len(matrix), -1)
        dense = torch.einsum("cfdg,cdlk->cfldgk", blocks, torch.einsum("cjl,djk->cdlk", matrix, matrix))
        return cls(dense.flatten(3).flatten(0, 2), None, statistics.projection.reshape(-1, 1))

    def expectation(self, q: InducingPosterior) -> Tensor:
        """E_q[2 <u, linear> - <u, left u right>]."""
        fitted, spread = self.left @ q.loc, q.scale.square()
        if self.right is not None and q.right is not None:
            fitted, spread = fitted @ self.right, spread * (q.right * (self.right @ q.right)).sum(0)
        trace = (q.left * (self.left @ q.left)).sum(0) @ spread.sum(1)
        return (q.loc * (2 * self.linear - fitted)).sum() - trace

    @torch.no_grad()
    def optimum(self, noise_variance: Tensor) -> InducingPosterior:
        if self.right is None:
            identity = torch.eye(len(self.left), dtype=self.left.dtype, device=self.left.device)
            factor = torch.linalg.cholesky(identity + self.left / noise_variance)
            left = torch.linalg.solve_triangular(factor, identity, upper=False).T
            loc = left @ (left.T @ self.linear) / noise_variance
            return InducingPosterior(loc, left, torch.ones_like(loc), None, -factor.diagonal().log().sum())
        (b, left), (g, right) = torch.linalg.eigh(self.left), torch.linalg.eigh(self.right)
        variance = 1 / (1 + b.clamp_min(0)[:, None] * g.clamp_min(0) / noise_variance)
        loc = left @ (variance * (left.T @ self.linear @ right)) @ right.T / noise_variance
        return InducingPosterior(loc, left, variance.sqrt(), right, loc.new_zeros(()))


def optimal_inducing(process: Process, statistics: Statistics) -> InducingPosterior:
    """The q(u) that maximises the bound. It carries no gradients."""
    return _Quadratic.of(process, statistics).optimum(process.noise**2)


def data_term(process: Process, statistics: Statistics, q: InducingPosterior | None = None) -> Tensor:
    """E[log p(Y | r, h, u)] - KL(q(u) || p(u)), at the best q(u) unless another is given.

    The best q(u) is held constant. The bound is flat in q(u) there, so first derivatives are exact
    without differentiating ``eigh``, which fails at repeated eigenvalues.
    """
    noise_variance = process.noise**2
    quadratic = _Quadratic.of(process, statistics)
    q = quadratic.optimum(noise_variance) if q is None else q
    explained = statistics.gram.diagonal().reshape(process.num_components, -1).sum(1)
    remainder = (
        statistics.prior_variance * process.wavelength.prior_variance.sum(1)
        - explained * process.wavelength.explained_variance.sum(1)
    ).sum()
    squared_error = statistics.sum_of_squares - quadratic.expectation(q) + remainder
    normaliser = statistics.num_observed * torch.log(2 * math.pi * noise_variance)
    return -0.5 * (normaliser + squared_error / noise_variance) - q.kl_to_prior()


def signal_moments(
    process: Process, q: InducingPosterior, r: Tensor, h: Tensor, locations: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The mean and variance (n x M) of sum_c r_c f_c(h, .), at the data's wavelengths or at others."""
    if locations is not None:
        process = replace(process, wavelength=replace(process.wavelength, locations=locations))
    design = process.design(r, h)
    mean = design @ process.loadings(q.loc.reshape(process.inducing_shape))
    if len(process.wavelength.kernels) > 1:
        directions = process.loadings((q.left * q.scale.T).T.reshape(-1, *process.inducing_shape))
        variance = torch.einsum(
            "nd,dem,ne->nm", design, torch.einsum("sdm,sem->dem", directions, directions), design
        )
    else:
        variance = (design @ q.left).square() @ q.scale.square()
        if q.right is not None:
            variance = variance @ (process.wavelength.matrix[0] @ q.right).square().T
    return mean, variance + process.conditional_variance(r, h)


def total_variance(process: Process, q: InducingPosterior, r: Tensor, h: Tensor) -> Tensor:
    """The variance of ``signal_moments`` summed over the channels (n), without forming it."""
    if len(process.wavelength.kernels) > 1:
        return signal_moments(process, q, r, h)[1].sum(1)
    spread = q.scale.square()
    if q.right is not None:
        spread = spread * (process.wavelength.matrix[0] @ q.right).square().sum(0)
    through_u = (process.design(r, h) @ q.left).square() @ spread.sum(1)
    return through_u + process.conditional_variance(r, h, total=True)[:, 0]
