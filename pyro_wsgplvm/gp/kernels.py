"""The kernel interface, and the one kernel whose expectations have a closed form."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Kernel = Callable[..., Tensor]
"""Called as in ``pyro.contrib.gp``: ``kernel(x, z)`` is n x m, and ``kernel(x, diag=True)`` is n."""


@dataclass(frozen=True)
class RBF:
    """k(x, z) = variance * exp(-|(x - z) / lengthscale|^2 / 2)."""

    variance: Tensor  # scalar
    lengthscale: Tensor  # one for each input dimension

    def __call__(self, x: Tensor, z: Tensor | None = None, diag: bool = False) -> Tensor:
        if diag:
            return self.variance.expand(len(x))
        z = x if z is None else z
        if x.shape[1] == 1:
            return self.variance * ((x - z.T).square() * (-0.5 / self.lengthscale**2)).exp()
        centre = z.detach().mean(0)  # keeps the expanded square from cancelling
        x, z = (x - centre) / self.lengthscale, (z - centre) / self.lengthscale
        return self.variance * (x @ z.T - 0.5 * x.square().sum(1, True) - 0.5 * z.square().sum(1)).exp()


def whitener(kernel: Kernel, inducing: Tensor, jitter: float) -> Tensor:
    """The inverse Cholesky factor (L x L) of the kernel at L inducing points. Jitter is relative."""
    gram = kernel(inducing, inducing)
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    factor = torch.linalg.cholesky(gram + jitter * gram.diagonal().mean() * identity)
    return torch.linalg.solve_triangular(factor, identity, upper=False)
