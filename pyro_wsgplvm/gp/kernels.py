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
        return self.lengthscale.square()

    def __call__(self, x: Tensor, z: Tensor | None = None, diag: bool = False) -> Tensor:
        if diag:
            return self.variance.expand(len(x))
        z = x if z is None else z
        if x.shape[1] == 1:
            return self.variance * ((x - z.T).square() * (-0.5 * LOG2_E / self.width)).exp2()
        if x is z:
            return self.variance * ((x[:, None] - x).square() @ (-0.5 * LOG2_E / self.width)).exp2()
        centre = z.detach().mean(0)  # keeps the expanded square from cancelling
        x, z, precision = x - centre, z - centre, LOG2_E / self.width
        squares = (x.square() @ precision)[:, None] + z.square() @ precision
        return self.variance * torch.addmm(squares, x, (z * precision).T, beta=-0.5).exp2()


def whitener(kernel: Kernel, inducing: Tensor, jitter: float) -> Tensor:
    """The inverse Cholesky factor (L x L) of the kernel at L inducing points. Jitter is relative."""
    gram = kernel(inducing, inducing)
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    factor = torch.linalg.cholesky(gram + jitter * gram.diagonal().mean() * identity)
    return torch.linalg.solve_triangular(factor, identity, upper=False)
