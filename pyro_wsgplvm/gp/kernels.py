"""The kernel interface, and the one kernel whose expectations have a closed form."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

LOG2_E = math.log2(math.e)  # torch's exp2 is up to three times as fast as its exp

Kernel = Callable[..., Tensor]
"""Called as in ``pyro.contrib.gp``: ``kernel(x, z)`` is n x m, and ``kernel(x, diag=True)`` is n."""


@dataclass(frozen=True)
class RBF:
    """k(x, z) = variance * exp(-|(x - z) / lengthscale|^2 / 2)."""

    variance: Tensor  # scalar
    lengthscale: Tensor  # one for each input dimension

    @cached_property
    def width(self) -> Tensor:
        """The squared lengthscales."""
        return self.lengthscale.square()

    def __call__(self, x: Tensor, z: Tensor | None = None, diag: bool = False) -> Tensor:
        if diag:
            return self.variance.expand(len(x))
        z = x if z is None else z
        precision = LOG2_E / self.width
        if x.shape[1] == 1:
            return self.variance * ((x - z.T).square() * (-0.5 * precision)).exp2()
        if x is z:
            return self.variance * ((x[:, None] - x).square() @ (-0.5 * precision)).exp2()
        centre = z.detach().mean(0)  # keeps the expanded square from cancelling
        x = x - centre
        z = z - centre
        squares = (x.square() @ precision)[:, None] + z.square() @ precision
        return self.variance * torch.addmm(squares, x, (z * precision).T, beta=-0.5).exp2()


def identity_like(square: Tensor) -> Tensor:
    """Return the identity matrix with the size, dtype and device of a matrix or a batch of them."""
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def inverse_cholesky(gram: Tensor, jitter: float) -> Tensor:
    """Return the inverse of a Gram matrix's Cholesky factor. ``jitter`` is relative to its diagonal."""
    identity = identity_like(gram)
    factor = torch.linalg.cholesky(torch.addcmul(gram, gram.diagonal().mean(), identity, value=jitter))
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def whitener(kernel: Kernel, inducing: Tensor, jitter: float) -> Tensor:
    """Return the matrix that makes a kernel's values at these inducing points standard normal."""
    return inverse_cholesky(kernel(inducing, inducing), jitter)
