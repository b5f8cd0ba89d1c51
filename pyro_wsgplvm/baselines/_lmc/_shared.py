"""The kernel and the numerical settings of both likelihoods."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import gpytorch
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.utils.warnings import GPInputWarning, NumericalWarning
from torch import Tensor

# Rows predicted at a time: GPyTorch may form their joint covariance, which at this size is half a megabyte.
CHUNK = 250


def log_scale(minimum: float) -> GreaterThan:
    """A positive parameter that is optimised as a logarithm, so it crosses orders of magnitude quickly."""
    return GreaterThan(minimum, transform=torch.exp, inv_transform=torch.log)


def scaled_rbf(
    inputs: Tensor, batch: torch.Size, *, lengthscale: float, variance: float
) -> gpytorch.kernels.Kernel:
    """A batch of RBF kernels for N x D inputs, each with a lengthscale for every dimension."""
    rbf = gpytorch.kernels.RBFKernel(
        ard_num_dims=inputs.shape[1], batch_shape=batch, lengthscale_constraint=log_scale(1e-4)
    )
    kernel = gpytorch.kernels.ScaleKernel(rbf, batch_shape=batch, outputscale_constraint=log_scale(1e-6))
    kernel.double()
    rbf.lengthscale = inputs.new_tensor(lengthscale)
    kernel.outputscale = inputs.new_tensor(variance)
    return kernel


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Use exact linear algebra and a random stream that leaves the caller's as it was."""
    exact = gpytorch.settings.fast_computations(False, False, False)
    with torch.random.fork_rng(devices=[]), exact, warnings.catch_warnings():
        torch.default_generator.manual_seed(seed)
        warnings.simplefilter("ignore", NumericalWarning)  # Jitter, added during a line search.
        warnings.simplefilter("ignore", GPInputWarning)  # Predicting the training rows is fine.
        yield
