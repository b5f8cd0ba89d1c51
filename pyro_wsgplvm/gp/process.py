"""The sparse Gaussian process over pure signals, in whitened features.

Shapes: n rows, M channels, C components, A latent inputs, F latent features, L wavelength features.
K counts distinct kernels: 1 if the components share one, else C. The inducing values u are
(C F) x L and standard normal, and f_c(h, .) = W_c u_c^T phi_c(h) plus an independent remainder.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from pyro_wsgplvm.gp.kernels import RBF, Kernel, whitener

WAVELENGTH_JITTER = 1e-10
DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class LatentBasis:
    """phi(h): a constant if there is a static part, then one feature for each inducing point."""

    kernels: tuple[Kernel, ...]  # none without latent inputs
    inducing: Tensor  # points x A
    static_variance: Tensor | None
    jitter: float

    @property
    def size(self) -> int:
        """F."""
        return len(self.inducing) + (self.static_variance is not None)

    @cached_property
    def whiteners(self) -> Tensor:
        """K x points x points."""
        return torch.stack([whitener(kernel, self.inducing, self.jitter) for kernel in self.kernels])

    def varying_features(self, h: Tensor) -> Tensor:
        """... x A to ... x K x points."""
        if not self.kernels:
            return h.new_zeros(*h.shape[:-1], 1, 0)
        flat = h.reshape(-1, h.shape[-1])
        pairs = zip(self.kernels, self.whiteners, strict=True)
        features = torch.stack([kernel(flat, self.inducing) @ white.T for kernel, white in pairs], 1)
        return features.reshape(*h.shape[:-1], *features.shape[1:])

    def with_static(self, varying: Tensor) -> Tensor:
        """... x points to ... x F."""
        if self.static_variance is None:
            return varying
        return torch.cat([self.static_variance.sqrt().expand(*varying.shape[:-1], 1), varying], -1)

    def features(self, h: Tensor) -> Tensor:
        """... x A to ... x K x F."""
        return self.with_static(self.varying_features(h))

    def features_and_slopes(self, h: Tensor) -> Tensor:
        """phi, and then its derivatives in h: from n x A to n x (1 + A) x K x F."""
        if not self.kernels:
            return self.features(h)[:, None]
        whiteners = torch.nn.functional.pad(self.whiteners, (0, 0, self.size - len(self.inducing), 0))
        pairs = zip(self.kernels, whiteners, strict=True)
        parts = [self._kernel_and_slopes(kernel, h) @ white.T for kernel, white in pairs]
        both = parts[0][:, :, None] if len(parts) == 1 else torch.stack(parts, 2)
        if self.static_variance is not None:
            both[:, 0, :, 0] = self.static_variance.sqrt()
        return both

    def _kernel_and_slopes(self, kernel: Kernel, h: Tensor) -> Tensor:
        """k(h, Z), and then its derivatives in h: n x (1 + A) x points."""
        values = kernel(h, self.inducing)[:, None]
        if isinstance(kernel, RBF):
            precision = kernel.lengthscale**-2
            offsets = (self.inducing * precision).T - (h * precision)[:, :, None]
            return torch.cat([values, offsets.mul_(values)], 1)
        steps = DIFFERENCE_STEP * torch.eye(h.shape[1], dtype=h.dtype, device=h.device)
        changes = [kernel(h + step, self.inducing) - kernel(h - step, self.inducing) for step in steps]
        return torch.cat([values, torch.stack(changes, 1) / (2 * DIFFERENCE_STEP)], 1)

    def prior_variance(self, h: Tensor) -> Tensor:
        """k(h, h), from ... x A to ... x K."""
        total = h.new_zeros(*h.shape[:-1], 1)
        if self.kernels:
            flat = h.reshape(-1, h.shape[-1])
            total = torch.stack([kernel(flat, diag=True) for kernel in self.kernels], -1)
            total = total.reshape(*h.shape[:-1], len(self.kernels))
        return total if self.static_variance is None else total + self.static_variance


@dataclass(frozen=True)
class WavelengthBasis:
    """W, which is the identity if there are no kernels: the channels are then independent."""

    kernels: tuple[Kernel, ...]
    inducing: Tensor  # L x input dimensions
    locations: Tensor  # M x input dimensions

    @property
    def size(self) -> int:
        """L."""
        return len(self.inducing if self.kernels else self.locations)

    @cached_property
    def matrix(self) -> Tensor:
        """K x M x L. Only for a basis with kernels."""
        return torch.stack(
            [
                kernel(self.locations, self.inducing) @ whitener(kernel, self.inducing, WAVELENGTH_JITTER).T
                for kernel in self.kernels
            ]
        )

    @cached_property
    def prior_variance(self) -> Tensor:
        """k(lambda, lambda): K x M."""
        if not self.kernels:
            return self.locations.new_ones(1, len(self.locations))
        return torch.stack([kernel(self.locations, diag=True) for kernel in self.kernels])

    @cached_property
    def explained_variance(self) -> Tensor:
        """The part of the prior variance that the inducing points carry: K x M."""
        return self.matrix.square().sum(-1) if self.kernels else self.prior_variance


@dataclass(frozen=True)
class Process:
    """The pure signals' prior, with the standard deviation of the noise."""

    latent: LatentBasis
    wavelength: WavelengthBasis
    num_components: int
    noise: Tensor

    @property
    def inducing_shape(self) -> tuple[int, int]:
        return self.num_components * self.latent.size, self.wavelength.size

    def with_latent_inducing(self, points: Tensor) -> "Process":
        return replace(self, latent=replace(self.latent, inducing=points))

    def design(self, r: Tensor, h: Tensor) -> Tensor:
        """z = r (x) phi(h): ... x (C F)."""
        return (r[..., None] * self.latent.features(h)).flatten(-2)

    def loadings(self, u: Tensor) -> Tensor:
        """The spectrum that each entry of z contributes, from ... x (C F) x L to ... x (C F) x M."""
        if not self.wavelength.kernels:
            return u
        by_component = u.unflatten(-2, (self.num_components, self.latent.size))
        return (by_component @ self.wavelength.matrix.mT).flatten(-3, -2)

    def conditional_variance(self, r: Tensor, h: Tensor, *, total: bool = False) -> Tensor:
        """The variance of sum_c r_c f_c(h, .) given u: ... x M, or its sum over channels, ... x 1."""
        prior, explained = (
            (part.sum(1, True) if total else part).expand(self.num_components, -1)
            for part in (self.wavelength.prior_variance, self.wavelength.explained_variance)
        )
        return (
            (r.square() * self.latent.prior_variance(h)) @ prior
            - (r.square() * self.latent.features(h).square().sum(-1)) @ explained
        ).clamp_min(0)
