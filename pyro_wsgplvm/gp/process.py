"""The sparse Gaussian process over pure signals, in whitened features.

The inducing values u are D x L and standard normal. Component c has the signal
f_c(h, .) = W_c u_c^T phi_c(h), plus an independent remainder that the inducing points do not carry.
A library spectrum shifts and narrows the prior of the signal's static part.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_wsgplvm.gp.kernels import RBF, Kernel, identity_like, whitener
from pyro_wsgplvm.gp.wavelengths import WavelengthBasis, interpolated

DIFFERENCE_STEP = 1e-5  # near the cube root of float64's precision, the best for central differences


@dataclass(frozen=True)
class LatentBasis:
    """phi(h): a constant if there is a static part, then one feature for each inducing point."""

    kernels: tuple[Kernel, ...]  # none without latent inputs
    inducing: Tensor  # Z x Q
    static_variance: Tensor | None
    jitter: float

    @property
    def size(self) -> int:
        """F."""
        return self.inducing.shape[0] + (self.static_variance is not None)

    @cached_property
    def whiteners(self) -> Tensor:
        """The inverse Cholesky factor of each kernel at the inducing points: K x Z x Z."""
        return torch.stack([whitener(kernel, self.inducing, self.jitter) for kernel in self.kernels])

    def varying_features(self, h: Tensor) -> Tensor:
        """Return the features of the inducing points, from ... x Q to ... x K x Z."""
        if not self.kernels:
            return h.new_zeros(*h.shape[:-1], 1, 0)
        flat = h.reshape(-1, h.shape[-1])
        pairs = zip(self.kernels, self.whiteners, strict=True)
        features = torch.stack([kernel(flat, self.inducing) @ white.T for kernel, white in pairs], 1)
        return features.reshape(*h.shape[:-1], *features.shape[1:])

    def with_static(self, varying: Tensor) -> Tensor:
        """Put the constant feature, if there is one, before the others: from ... x Z to ... x F."""
        if self.static_variance is None:
            return varying
        return torch.cat([self.static_variance.sqrt().expand(*varying.shape[:-1], 1), varying], -1)

    def features(self, h: Tensor) -> Tensor:
        """Return phi(h), from ... x Q to ... x K x F."""
        return self.with_static(self.varying_features(h))

    def features_and_slopes(self, h: Tensor) -> Tensor:
        """Return phi(h), and then its derivatives in h: from n x Q to n x (1 + Q) x K x F."""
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
        """Return the kernel at the inducing points, and then its derivatives in h: n x (1 + Q) x Z."""
        values = kernel(h, self.inducing)[:, None]
        if isinstance(kernel, RBF):
            precision = kernel.lengthscale**-2
            offsets = (self.inducing * precision).T - (h * precision)[:, :, None]
            return torch.cat([values, offsets.mul_(values)], 1)
        steps = DIFFERENCE_STEP * identity_like(h)
        changes = [kernel(h + step, self.inducing) - kernel(h - step, self.inducing) for step in steps]
        return torch.cat([values, torch.stack(changes, 1) / (2 * DIFFERENCE_STEP)], 1)

    def prior_variance(self, h: Tensor) -> Tensor:
        """Return k(h, h) with the static part, from ... x Q to ... x K."""
        total = h.new_zeros(*h.shape[:-1], 1)
        if self.kernels:
            flat = h.reshape(-1, h.shape[-1])
            total = torch.stack([kernel(flat, diag=True) for kernel in self.kernels], -1)
            total = total.reshape(*h.shape[:-1], len(self.kernels))
        return total if self.static_variance is None else total + self.static_variance


class LibraryPrior(NamedTuple):
    """What library spectra say of the static part of the signals."""

    spectra: Tensor  # C x M, its prior mean, which is 0 for a component without one
    scale: Tensor  # C, the factor on its prior standard deviation, which is 1 for such a component


@dataclass(frozen=True)
class Process:
    """The pure signals' prior, and the noise."""

    latent: LatentBasis
    wavelength: WavelengthBasis
    num_components: int
    noise: Tensor  # the standard deviation, or the factor on ``wavelength.noise_scale`` if there is one
    library: LibraryPrior | None = None  # this and ``nonnegative`` need a static part
    nonnegative: bool = False

    @property
    def inducing_shape(self) -> tuple[int, int]:
        """D x L, the shape of u."""
        return self.num_components * self.latent.size, self.wavelength.size

    @property
    def channel_noise(self) -> Tensor:
        """The standard deviation of each channel's noise, in the data's units: M."""
        scale = self.wavelength.noise_scale
        return self.noise.expand(len(self.wavelength.locations)) if scale is None else self.noise * scale

    @property
    def noise_variance(self) -> Tensor:
        """The variance of the noise in noise-scaled spectra, which is that of the typical channel."""
        typical = self.wavelength.typical_noise_scale
        return (self.noise if typical is None else self.noise * typical).square()

    def with_latent_inducing(self, points: Tensor) -> "Process":
        """Return a copy with other latent inducing points, Z x Q."""
        return replace(self, latent=replace(self.latent, inducing=points))

    def at(self, locations: Tensor) -> "Process":
        """Return the same process at other wavelengths, for prediction."""
        library = self.library
        if library is not None:
            spectra = interpolated(library.spectra, self.wavelength.locations, locations)
            library = library._replace(spectra=spectra)
        return replace(self, wavelength=self.wavelength.at(locations), library=library)

    @property
    def prior_scale(self) -> Tensor:
        """The library's factor on the prior standard deviation of each row of the loadings: D."""
        if self.library is None:
            return self.noise.new_ones(self.inducing_shape[0])
        padding = (0, self.latent.size - 1)
        return torch.nn.functional.pad(self.library.scale[:, None], padding, value=1.0).flatten()

    @property
    def prior_loadings(self) -> Tensor:
        """The prior mean of the loadings, D x M: the library's spectra, carried by the constant feature."""
        if self.library is None or self.latent.static_variance is None:
            return self.noise.new_zeros(self.inducing_shape[0], len(self.wavelength.locations))
        constant = self.library.spectra / self.latent.static_variance.sqrt()
        return torch.nn.functional.pad(constant[:, None], (0, 0, 0, self.latent.size - 1)).flatten(0, 1)

    @property
    def static_variance_change(self) -> Tensor | float:
        """What the library adds to the static variance of each component: C."""
        if self.library is None or self.latent.static_variance is None:
            return 0.0
        return (self.library.scale.square() - 1) * self.latent.static_variance

    def design(self, r: Tensor, h: Tensor) -> Tensor:
        """Return z = r (x) phi(h), ... x D, for weights ... x C and kernel inputs ... x Q."""
        return (r[..., None] * self.latent.features(h)).flatten(-2)

    def loadings(self, u: Tensor) -> Tensor:
        """Return the spectrum that each entry of z contributes, from ... x D x L to ... x D x M."""
        if self.library is None:
            return self.expand(u)
        return self.prior_loadings + self.prior_scale[:, None] * self.expand(u)

    def expand(self, u: Tensor) -> Tensor:
        """Return u W^T, which is ``loadings`` before a library scales and shifts them."""
        return self.wavelength.expand(self._by_kernel(u)).flatten(-3, -2)

    def project(self, scaled: Tensor) -> Tensor:
        """Return the transpose of the noise-scaled ``expand``, from D x M to D x L."""
        return self.wavelength.project(self._by_kernel(scaled)).flatten(-3, -2)

    def _by_kernel(self, rows: Tensor) -> Tensor:
        return rows.unflatten(-2, (max(len(self.wavelength.kernels), 1), -1))

    def conditional_variance(self, r: Tensor, h: Tensor, *, total: bool = False) -> Tensor:
        """Return the variance of sum_c r_c f_c(h, .) given u, ... x M.

        With ``total``, return its sum over the channels, each over its squared ``noise_scale``: ... x 1.
        """
        prior = self.wavelength.prior_variance
        explained = self.wavelength.explained_variance
        if total:
            prior = self.sum_channels(prior)[:, None]
            explained = self.sum_channels(explained)[:, None]
        change = self.static_variance_change
        row_prior = r.square() * (self.latent.prior_variance(h) + change)
        row_explained = r.square() * (self.latent.features(h).square().sum(-1) + change)
        by_component = (self.num_components, -1)
        variance = row_prior @ prior.expand(by_component) - row_explained @ explained.expand(by_component)
        return variance.clamp_min(0)

    def sum_channels(self, variance: Tensor) -> Tensor:
        """Add up variances (... x M), each over its squared ``noise_scale``, to compare with ``noise``."""
        scale = self.wavelength.noise_scale
        return variance.sum(-1) if scale is None else variance @ scale**-2
