"""The likelihood of a hierarchical weight prior, with the unknown rows' weights integrated out.

Their prior is replaced by the normal with its moments, so that the integral has a closed form even though
the rows share errors. Each row is then corrected by itself for what that normal misses of the true prior.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import linalg
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from pyro_wsgplvm.inference.priors.evidence import Evidence, inverse_root
from pyro_wsgplvm.inference.priors.reweighting import Particles
from pyro_wsgplvm.model.handlers.effects import seeded
from pyro_wsgplvm.model.moments import Moments, analytic_moments, sample_moments
from pyro_wsgplvm.model.priors.known import RowPrior, fill
from pyro_wsgplvm.model.priors.supports import entry_support
from pyro_wsgplvm.predict.gaussian import Gaussian, rows_of, transposed

MOMENT_DRAWS = 64  # for a prior whose moments have no closed form
CORRECTION_PAIRS = 16  # of each row's draws. Every step has fresh ones, so their noise averages out
CORRECTION_WIDTH = 1.5  # of those draws over the normal posterior's, to reach into a skewed prior's tail


def differentiable_moments(prior: Distribution) -> Moments | None:
    """Return the mean (1 or N, x C) and covariance of a prior over rows, if gradients can reach its sites."""
    moments = analytic_moments(prior)
    if moments is None and prior.has_rsample:
        with seeded(0):
            draws = prior.rsample((MOMENT_DRAWS,))
        moments = sample_moments(draws.reshape(len(draws), -1, draws.shape[-1]))
    if moments is None or not all(moment.isfinite().all() for moment in moments):
        return None
    mean, covariance = moments
    return mean.reshape(-1, mean.shape[-1]), covariance.reshape(-1, *covariance.shape[-2:])


@dataclass(frozen=True, eq=False)
class SharedBlock:
    """n rows with correlated errors. In its whitened coordinates, each row's error is standard normal."""

    evidence: Evidence
    correlation: np.ndarray  # n x n
    index: np.ndarray  # n, the rows' positions in the prior's batch
    known: np.ndarray  # n x T weights, NaN where unknown

    @cached_property
    def _measured(self) -> Evidence:
        """The d coordinates from the spectrum, and after them those from any known weights."""
        return self.evidence.given(self.known)

    def _error_covariance(self) -> np.ndarray:
        """Of all the rows' coordinates. Only those from the spectra share errors."""
        from_spectrum = np.arange(self._measured.target.shape[1]) < self.evidence.target.shape[1]
        shared = np.kron(self.correlation, np.diag(from_spectrum))
        np.fill_diagonal(shared, 1)
        return shared

    def log_marginal(self, prior: RowPrior, mean: Tensor, covariance: Tensor) -> Tensor:
        """Return a term with the gradients of the log likelihood, under a prior that has these moments."""
        whitener = mean.new_tensor(self._measured.whitener)
        mean, covariance = (part if len(part) == 1 else part[self.index] for part in (mean, covariance))
        gap = (whitener @ mean[:, :, None])[:, :, 0] - mean.new_tensor(self._measured.target)
        spread = whitener @ covariance @ whitener.mT
        rows, size = gap.shape
        total = mean.new_tensor(self._error_covariance()).view(rows, size, rows, size)
        total.diagonal(dim1=0, dim2=2).add_(spread.permute(1, 2, 0))
        under_normal = _NormalLogDensity.apply(gap.ravel(), total.view(rows * size, -1))
        return under_normal + self._correction(prior, mean, covariance)

    def _correction(self, prior: RowPrior, mean: Tensor, covariance: Tensor) -> Tensor:
        """Return the rows' log likelihood under the true prior, less that under the normal, each taken alone.

        Both come from the same importance draws, so the noise cancels as far as the prior is normal.
        """
        count = mean.shape[1]
        is_simplex = prior.kind == "simplex"
        axes = mean.new_tensor(linalg.null_space(np.ones((1, count))) if is_simplex else np.eye(count))
        origin = mean.detach()
        root = torch.linalg.cholesky(axes.T @ covariance @ axes)
        normal = MultivariateNormal((mean - origin) @ axes, scale_tril=root, validate_args=False)
        with torch.no_grad():
            whitener = mean.new_tensor(self._measured.whitener)
            slopes = whitener @ axes @ root
            gap = mean.new_tensor(self._measured.target)[:, :, None] - whitener @ origin[:, :, None]
            factor = torch.linalg.cholesky(slopes.mT @ slopes + torch.eye(axes.shape[1]).to(mean))
            noise = torch.randn(len(gap), axes.shape[1], CORRECTION_PAIRS).to(mean)
            noise = torch.cat([noise, -noise], 2)
            scatter = torch.linalg.solve_triangular(factor.mT, CORRECTION_WIDTH * noise, upper=True)
            offsets = (root @ (torch.cholesky_solve(slopes.mT @ gap, factor) + scatter)).permute(2, 0, 1)

            values = origin + offsets @ axes.T
            unknown = values.where(~prior.known, origin)
            possible = unknown > 0 if is_simplex else entry_support(prior.base).check(unknown)
            inside = possible.reshape(*values.shape[:2], -1).all(-1)
            values = fill(values.where(inside[:, :, None], origin), prior.given, simplex=is_simplex)
        under_normal = normal.log_prob(offsets)
        # The likelihood over the draws' density, less a constant for each row.
        log_weights = 0.5 * (1 - CORRECTION_WIDTH**2) * noise.square().sum(1).T - under_normal.detach()
        under_prior = prior.log_prob(values).where(inside, -torch.inf)
        rows = inside.any(0) & whitener.any(2).any(1)
        corrections = (under_prior + log_weights)[:, rows].logsumexp(0)
        return (corrections - (under_normal + log_weights)[:, rows].logsumexp(0)).sum()

    def given_others(self, normal: Gaussian, rng: np.random.Generator) -> tuple[Evidence, np.ndarray]:
        """Return each row's evidence once the other rows' priors have told of the errors that they share.

        Also return a joint draw of the errors that remain (n x d), standard normal in each row.
        """
        whitener = self._measured.whitener
        rows, size = self._measured.target.shape
        gap = (whitener @ rows_of(normal.mean, self.index)[:, :, None])[:, :, 0] - self._measured.target
        roots = whitener @ rows_of(normal.factor, self.index)
        spread = roots @ transposed(roots)
        errors = self._error_covariance()
        total = errors.reshape(rows, size, rows, size).copy()
        total[np.arange(rows), :, np.arange(rows)] += spread
        precision = np.linalg.inv(total.reshape(errors.shape))

        # The usual formulas for leaving one block of a normal vector out.
        alone = np.linalg.inv(precision.reshape(total.shape)[np.arange(rows), :, np.arange(rows)])
        mean = gap - (alone @ (precision @ gap.ravel()).reshape(rows, size, 1))[:, :, 0]
        covariance = alone - spread

        own = slice(self.evidence.target.shape[1])  # the spectrum's coordinates
        drawn = rng.standard_normal((rows, size))
        drawn[:, own] = np.linalg.cholesky(self.correlation) @ drawn[:, own]
        blurred = drawn.ravel() + (roots @ rng.standard_normal((rows, roots.shape[2], 1))).ravel()
        remaining = (drawn.ravel() - errors @ (precision @ blurred)).reshape(rows, size, 1)[:, own]
        variance = (covariance @ np.linalg.solve(alone, spread))[:, own, own]
        narrowed = self.evidence.narrowed(mean[:, own], covariance[:, own, own])
        return narrowed, (inverse_root(variance) @ remaining)[:, :, 0]


class _NormalLogDensity(torch.autograd.Function):
    """log N(gap | 0, covariance), less a constant. Autograd through a Cholesky factor is thrice as slow."""

    @staticmethod
    def forward(ctx: Any, gap: Tensor, covariance: Tensor) -> Tensor:
        factor = torch.linalg.cholesky(covariance)
        pull = torch.cholesky_solve(gap[:, None], factor)[:, 0]
        ctx.save_for_backward(factor, pull)
        return -0.5 * gap @ pull - factor.diagonal().log().sum()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        factor, pull = ctx.saved_tensors
        return -upstream * pull, 0.5 * upstream * (torch.outer(pull, pull) - torch.cholesky_inverse(factor))


def log_marginal_by_particles(prior: RowPrior, particles: Particles) -> Tensor:
    """Return the log likelihood of independent rows whose ``particles`` are weighed by it alone."""
    values = prior.given.new_tensor(particles.values)
    return (prior.log_prob(values) + values.new_tensor(particles.masses).log()).logsumexp(0).sum()
