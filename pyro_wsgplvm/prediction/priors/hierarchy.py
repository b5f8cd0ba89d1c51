"""The likelihood of a hierarchical weight prior, with the unknown rows' weights integrated out.

Their prior is replaced by the normal with its moments, so that the integral has a closed form even though
the rows share errors.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.model.effects import seeded
from pyro_wsgplvm.model.known import RowPrior
from pyro_wsgplvm.model.moments import Moments, analytic_moments, sample_moments
from pyro_wsgplvm.prediction.priors.evidence import Evidence, inverse_root
from pyro_wsgplvm.prediction.priors.reweighting import Particles
from pyro_wsgplvm.prediction.solving.gaussian import Gaussian, rows_of, transposed

MOMENT_DRAWS = 64  # for a prior whose moments have no closed form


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

    def log_marginal(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """Return the log likelihood, less a constant, if the weights are normal with these moments."""
        whitener = mean.new_tensor(self.evidence.whitener)
        mean, covariance = (part if len(part) == 1 else part[self.index] for part in (mean, covariance))
        gap = (whitener @ mean[:, :, None])[:, :, 0] - mean.new_tensor(self.evidence.target)
        spread = whitener @ covariance @ whitener.mT
        rows, size = gap.shape
        total = mean.new_tensor(self._error_covariance()).view(rows, size, rows, size)
        total.diagonal(dim1=0, dim2=2).add_(spread.permute(1, 2, 0))
        return _NormalLogDensity.apply(gap.ravel(), total.view(rows * size, -1))

    def _error_covariance(self) -> np.ndarray:
        return np.kron(self.correlation, np.eye(self.evidence.target.shape[1]))

    def given_others(self, normal: Gaussian, rng: np.random.Generator) -> tuple[Evidence, np.ndarray]:
        """Return each row's evidence once the other rows' priors have told of the errors that they share.

        Also return a joint draw of the errors that remain (n x d), standard normal in each row.
        """
        whitener = self.evidence.whitener
        rows, size = self.evidence.target.shape
        gap = (whitener @ rows_of(normal.mean, self.index)[:, :, None])[:, :, 0] - self.evidence.target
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

        drawn = (np.linalg.cholesky(self.correlation) @ rng.standard_normal((rows, size))).ravel()
        blurred = drawn + (roots @ rng.standard_normal((rows, roots.shape[2], 1))).ravel()
        remaining = (drawn - errors @ (precision @ blurred)).reshape(rows, size, 1)
        variance = covariance @ np.linalg.solve(alone, spread)
        return self.evidence.narrowed(mean, covariance), (inverse_root(variance) @ remaining)[:, :, 0]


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
    return (prior.log_prob(values) + values.new_tensor(particles.shares).log()).logsumexp(0).sum()
