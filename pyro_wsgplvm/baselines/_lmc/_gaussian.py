"""The LMC with a Gaussian likelihood, for mixture weights."""

from contextlib import suppress
from typing import Self

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.utils.errors import NanError, NotPSDError
from numpy.typing import NDArray
from torch import Tensor

from .._base import Array
from ._shared import CHUNK, isolated, log_scale, scaled_rbf


class GaussianLMC(gpytorch.models.ExactGP):
    """Noisy GPs under a learned square mixing matrix.

    Unmixing the targets makes the GPs independent, so the best inducing distribution is analytic and
    L-BFGS has only the collapsed ELBO to climb. Gradient steps on q itself stall at the low noise of spectra.
    """

    elbo: float

    def __init__(self, inputs: Tensor, targets: Array, inducing_rows: NDArray[np.intp]) -> None:
        whitened, self.colouring = _whiten(targets)
        self.offset = targets.mean(axis=0)
        batch = torch.Size([len(whitened)])
        noise = log_scale(1e-6)
        likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch, noise_constraint=noise)
        super().__init__(inputs, whitened, likelihood)
        self.whitened = whitened
        self.log_unmixing = torch.nn.Parameter(torch.zeros(*batch, *batch))
        self.kernel = scaled_rbf(inputs, batch, lengthscale=2.0, variance=1.0)
        if len(inducing_rows) < len(inputs):
            inducing = inputs[inducing_rows].repeat(*batch, 1, 1)
            self.kernel = gpytorch.kernels.InducingPointKernel(self.kernel, inducing, likelihood)
        self.double()
        likelihood.noise = torch.tensor(1e-2, dtype=torch.float64)

    @classmethod
    def fit(
        cls, scores: Array, targets: Array, inducing_rows: NDArray[np.intp], *, max_steps: int, seed: int
    ) -> Self:
        """Fit to N x D scores and N x C targets."""
        with isolated(seed):
            model = cls(torch.tensor(scores), targets, inducing_rows)
            model.maximise_elbo(max_steps)
        return model.eval()

    def forward(self, inputs: Tensor) -> MultivariateNormal:
        return MultivariateNormal(inputs.new_zeros(len(self.whitened), inputs.shape[-2]), self.kernel(inputs))

    def moments(self, scores: Array) -> tuple[Array, Array]:
        """Return N x C predictive means and standard deviations, noise included, at N x D scores."""
        with isolated(0), torch.no_grad():
            chunks = [self.likelihood(self(chunk)) for chunk in torch.tensor(scores).split(CHUNK)]
            mean = torch.cat([chunk.mean for chunk in chunks], dim=1).numpy()
            variance = torch.cat([chunk.variance for chunk in chunks], dim=1).numpy()
            mixing = torch.matrix_exp(-self.log_unmixing).numpy().T @ self.colouring
        return self.offset + mean.T @ mixing, np.sqrt(variance.T @ mixing**2)

    def _unmixed(self) -> Tensor:
        return torch.matrix_exp(self.log_unmixing) @ self.whitened

    def _elbo_per_row(self) -> Tensor:
        bound = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        # The trace is the log determinant of the unmixing matrix: the change of variables.
        return bound(self(*self.train_inputs), self._unmixed()).sum() + self.log_unmixing.trace()

    def maximise_elbo(self, max_steps: int) -> None:
        """Train by L-BFGS, set `elbo`, and condition the GPs on the unmixed targets."""
        optimiser = torch.optim.LBFGS(
            self.parameters(), max_iter=max_steps, tolerance_change=1e-6, line_search_fn="strong_wolfe"
        )
        visited: list[tuple[float, list[Tensor]]] = []

        def loss() -> Tensor:
            optimiser.zero_grad()
            value = -self._elbo_per_row()
            value.backward()
            if not visited or value.item() < visited[-1][0]:
                visited.append((value.item(), [each.detach().clone() for each in self.parameters()]))
            return value.detach()

        # A line search can step where the kernel does not factorise. The best point so far then stands.
        with suppress(NanError, NotPSDError):
            optimiser.step(loss)
        for parameter, best in zip(self.parameters(), visited[-1][1], strict=True):
            parameter.data = best
        with torch.no_grad():
            self.elbo = float(self._elbo_per_row()) * self.whitened.shape[1]
            self.set_train_data(targets=self._unmixed())


def _whiten(targets: Array) -> tuple[Tensor, Array]:
    """Split centred N x C targets into Q x N uncorrelated ones of unit variance, and a Q x C matrix."""
    left, sizes, right = np.linalg.svd(targets - targets.mean(axis=0), full_matrices=False)
    # Weights with a fixed total vary in one direction fewer than they have columns.
    rank = max(1, int(np.sum(sizes > 1e-6 * sizes[0])))
    root = np.sqrt(len(targets))
    return torch.tensor(root * left[:, :rank].T), sizes[:rank, None] * right[:rank] / root
