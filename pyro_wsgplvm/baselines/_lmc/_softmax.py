"""The LMC with a softmax likelihood, for classes."""

from typing import Self

import gpytorch
import numpy as np
import torch
from gpytorch import variational
from gpytorch.distributions import MultivariateNormal
from numpy.typing import NDArray
from torch import Tensor

from .._base import Array
from ._shared import CHUNK, isolated, scaled_rbf

_STEP_DRAWS = 32  # Monte Carlo draws for a gradient step, whose noise Adam averages away
_FINAL_DRAWS = 1000  # for the final ELBO and the probabilities, which then err by under 0.02


class SoftmaxLMC(gpytorch.models.ApproximateGP):
    """One sparse variational GP for each class, mixed into logits by the likelihood's matrix."""

    elbo: float

    def __init__(self, inducing: Tensor, num_classes: int) -> None:
        batch = torch.Size([num_classes])
        posterior = variational.CholeskyVariationalDistribution(len(inducing), batch_shape=batch)
        strategy = variational.VariationalStrategy(self, inducing, posterior, learn_inducing_locations=False)
        super().__init__(variational.IndependentMultitaskVariationalStrategy(strategy, num_classes))
        self.kernel = scaled_rbf(inducing, batch, lengthscale=1.0, variance=9.0)
        self.likelihood = gpytorch.likelihoods.SoftmaxLikelihood(num_classes, num_classes)
        self.likelihood.mixing_weights.data = torch.eye(num_classes)
        # Fixed draws make a row's probabilities repeatable, whatever rows come with it.
        self.draws = torch.randn(_FINAL_DRAWS, 1, num_classes, dtype=torch.float64)
        self.double()

    @classmethod
    def fit(
        cls,
        scores: Array,
        labels: NDArray[np.intp],
        inducing_rows: NDArray[np.intp],
        *,
        max_steps: int,
        seed: int,
    ) -> Self:
        """Fit to N x D scores and N class numbers."""
        inputs = torch.tensor(scores)
        targets = torch.tensor(labels)
        with isolated(seed):
            model = cls(inputs[inducing_rows], int(labels.max()) + 1)
            model.maximise_elbo(inputs, targets, max_steps)
        return model.eval()

    def forward(self, inputs: Tensor) -> MultivariateNormal:
        covariance = self.kernel(inputs)
        return MultivariateNormal(inputs.new_zeros(covariance.shape[:-1]), covariance)

    def probabilities(self, scores: Array) -> Array:
        """Return N x C class probabilities at N x D scores."""
        with isolated(0), torch.no_grad():
            return torch.cat([self._average(chunk) for chunk in torch.tensor(scores).split(CHUNK)]).numpy()

    def _average(self, inputs: Tensor) -> Tensor:
        latent = self(inputs)
        logits = (latent.mean + latent.stddev * self.draws) @ self.likelihood.mixing_weights.T
        return logits.softmax(dim=-1).mean(dim=0)

    def _elbo_per_row(self, inputs: Tensor, targets: Tensor, num_draws: int) -> Tensor:
        with gpytorch.settings.num_likelihood_samples(num_draws):
            return gpytorch.mlls.VariationalELBO(self.likelihood, self, len(targets))(self(inputs), targets)

    def maximise_elbo(self, inputs: Tensor, targets: Tensor, num_steps: int) -> None:
        """Train by Adam on N x D inputs and N class numbers, and set `elbo`."""
        optimiser = torch.optim.Adam(self.parameters(), lr=0.1)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, num_steps)
        for _ in range(num_steps):
            optimiser.zero_grad()
            (-self._elbo_per_row(inputs, targets, _STEP_DRAWS)).backward()
            optimiser.step()
            schedule.step()
        with torch.no_grad():
            self.elbo = float(self._elbo_per_row(inputs, targets, _FINAL_DRAWS)) * len(inputs)
