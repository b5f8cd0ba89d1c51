"""The signals' prior along the wavelengths, as a matrix W from L standard normals to M channels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_wsgplvm.gp.kernels import Kernel, identity_like, whitener

WAVELENGTH_JITTER = 1e-10  # relative; more would show as noise in spectra that have almost none


def interpolated(spectra: Tensor, locations: Tensor, targets: Tensor) -> Tensor:
    """Resample ... x M spectra to m targets: linearly along one axis, and else from the nearest channel."""
    if locations.shape[1] > 1 or len(locations) == 1:
        return spectra[..., torch.cdist(targets, locations).argmin(1)]
    axis, order = locations[:, 0].sort()
    above = torch.searchsorted(axis, targets[:, 0].contiguous()).clamp(1, len(axis) - 1)
    fraction = (targets[:, 0] - axis[above - 1]) / (axis[above] - axis[above - 1])
    return torch.lerp(
        spectra[..., order[above - 1]], spectra[..., order[above]], fraction.nan_to_num().clamp(0, 1)
    )


class Axes(NamedTuple):
    """The eigendecomposition of W^T W, for the noise-scaled W."""

    values: Tensor  # differentiable; if ``vectors`` is not square, the last is that of all other directions
    vectors: Tensor  # orthonormal columns, without gradients


@dataclass(frozen=True)
class WavelengthBasis:
    """Smooth features on inducing wavelengths or, without kernels, one feature for each channel.

    Independent channels have a prior in proportion to their noise, so the noise-scaled W is the identity.
    """

    kernels: tuple[Kernel, ...]
    inducing: Tensor  # L x input dimensions
    locations: Tensor  # M x input dimensions
    noise_scale: Tensor | None = None  # M, each channel's noise up to a factor
    jitter: float = WAVELENGTH_JITTER

    @property
    def size(self) -> int:
        """L."""
        return (self.inducing if self.kernels else self.locations).shape[0]

    @cached_property
    def typical_noise_scale(self) -> Tensor | None:
        """The geometric mean of ``noise_scale``."""
        return None if self.noise_scale is None else self.noise_scale.log().mean().exp()

    @cached_property
    def relative_noise(self) -> Tensor:
        """Each channel's noise over the typical channel's: M."""
        if self.noise_scale is None or self.typical_noise_scale is None:
            return self.locations.new_ones(len(self.locations))
        return self.noise_scale / self.typical_noise_scale

    def scale_by_noise(self, spectra: Tensor) -> Tensor:
        """Divide spectra (... x M) by the channels' relative noise."""
        return spectra if self.noise_scale is None else spectra / self.relative_noise

    def scale_variance_by_noise(self, variances: Tensor) -> Tensor:
        """Return the variances (... x M) of noise-scaled spectra, from those in the data's units."""
        return variances if self.noise_scale is None else variances / self.relative_noise.square()

    @cached_property
    def matrix(self) -> Tensor:
        """Each kernel's whitened features at the channels: K x M x inducing wavelengths."""
        return self.smooth_features(self.locations)

    def smooth_features(self, locations: Tensor) -> Tensor:
        """Return the same at any m locations: K x m x inducing wavelengths."""
        features = [
            kernel(locations, self.inducing) @ whitener(kernel, self.inducing, self.jitter).T
            for kernel in self.kernels
        ]
        return torch.stack(features)

    @cached_property
    def scaled_matrix(self) -> Tensor:
        """``matrix`` with its channels noise-scaled."""
        return self.scale_by_noise(self.matrix.mT).mT

    @cached_property
    def prior_variance(self) -> Tensor:
        """k(lambda, lambda): K x M."""
        if not self.kernels:
            return self.relative_noise.square()[None]
        return torch.stack([kernel(self.locations, diag=True) for kernel in self.kernels])

    @cached_property
    def explained_variance(self) -> Tensor:
        """The part of the prior variance that the features carry: K x M."""
        return self.matrix.square().sum(-1) if self.kernels else self.prior_variance

    def expand(self, coefficients: Tensor) -> Tensor:
        """Return spectra in the data's units, from ... x K x rows x L to ... x K x rows x M."""
        if self.kernels:
            return coefficients @ self.matrix.mT
        return coefficients if self.noise_scale is None else coefficients * self.relative_noise

    def project(self, scaled: Tensor) -> Tensor:
        """Multiply noise-scaled spectra by the noise-scaled W, from K x rows x M to K x rows x L."""
        return scaled @ self.scaled_matrix if self.kernels else scaled

    @cached_property
    def _gram(self) -> Tensor:
        return self.scaled_matrix[0].T @ self.scaled_matrix[0]

    def scaled_gram_times(self, coefficients: Tensor) -> Tensor:
        """Multiply coefficients (rows x L) by the noise-scaled W^T W of a shared kernel."""
        return coefficients @ self._gram

    def axes(self) -> Axes:
        """Decompose the noise-scaled W^T W of a shared kernel."""
        values, vectors = torch.linalg.eigh(self._gram)
        return Axes(values, vectors.detach())

    def eigenvalues_within(self, channels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the eigenvalues of the noise-scaled W^T W over a mask of channels, and their counts."""
        smooth = self.scaled_matrix[0, channels]
        values = torch.linalg.eigvalsh(smooth.T @ smooth).clamp_min(0)
        return values, torch.ones_like(values)

    def posterior_covariances(self, precisions: Tensor) -> Callable[[Tensor], Tensor]:
        """Return what multiplies each row of coefficients (rows x L) by (I + W^T diag(p) W)^-1.

        W is noise-scaled, and p is that row of ``precisions`` (rows x M).
        """
        smooth = self.scaled_matrix[0]
        grams = torch.stack([(smooth.T * precision) @ smooth for precision in precisions])
        identity = identity_like(grams)
        roots = torch.linalg.solve_triangular(torch.linalg.cholesky(identity + grams), identity, upper=False)
        return lambda rows: (roots.mT @ (roots @ rows[:, :, None]))[:, :, 0]

    def fill_caches(self) -> None:
        """Compute the cached parts now, before a step without gradients could be the first to ask."""
        if self.kernels:
            _ = self.scaled_matrix, self.explained_variance

    def at(self, locations: Tensor) -> "WavelengthBasis":
        """Return the same features at other locations, for prediction."""
        return replace(self, locations=locations, noise_scale=None)


@dataclass(frozen=True, kw_only=True)
class DetailedBasis(WavelengthBasis):
    """One smooth kernel plus a white term, which keeps the detail that the inducing points cannot follow.

    After noise scaling, with V for the smooth features, the channels have the covariance V V^T + white I.
    So L is M, and W is the square root sqrt(white) I + V X V^T. It is never formed, and costs what V
    costs.
    """

    white: Tensor  # scalar variance

    @property
    def size(self) -> int:
        return self.locations.shape[0]

    @cached_property
    def _core(self) -> Tensor:
        """X = (sqrt(white) I + R)^-1, where R R^T = white I + V^T V."""
        identity = identity_like(self._gram)
        factor = torch.linalg.cholesky(self.white * identity + self._gram)
        return torch.linalg.solve_triangular(self.white.sqrt() * identity + factor, identity, upper=False)

    @property
    def _within_span(self) -> Tensor:
        """N, where W V = V N."""
        return self.white.sqrt() * identity_like(self._gram) + self._core @ self._gram

    def _times_root(self, rows: Tensor, core: Tensor) -> Tensor:
        smooth = self.scaled_matrix[0]
        return self.white.sqrt() * rows + ((rows @ smooth) @ core) @ smooth.T

    @cached_property
    def _white_variance(self) -> Tensor:
        return self.white * self.relative_noise.square()

    @cached_property
    def prior_variance(self) -> Tensor:
        return self.kernels[0](self.locations, diag=True)[None] + self._white_variance

    @cached_property
    def explained_variance(self) -> Tensor:
        return self.matrix.square().sum(-1) + self._white_variance

    def expand(self, coefficients: Tensor) -> Tensor:
        return self._times_root(coefficients, self._core.T) * self.relative_noise

    def project(self, scaled: Tensor) -> Tensor:
        return self._times_root(scaled, self._core)

    def scaled_gram_times(self, coefficients: Tensor) -> Tensor:
        return self.project(self._times_root(coefficients, self._core.T))

    def axes(self) -> Axes:
        with torch.no_grad():
            # W maps the span of V to itself, and merely scales every other direction.
            span, triangle = torch.linalg.qr(self.scaled_matrix[0])
            root = self.white.sqrt() * identity_like(triangle) + triangle @ self._core @ triangle.T
            vectors = span @ torch.linalg.eigh(root.T @ root).eigenvectors
        values = torch.linalg.eigvalsh(self._gram) + self.white
        if len(values) < self.size:
            values = torch.cat([values, self.white[None]])
        return Axes(values, vectors)

    def eigenvalues_within(self, channels: Tensor) -> tuple[Tensor, Tensor]:
        values, counts = super().eigenvalues_within(channels)
        others = channels.sum(0, True) - len(values)
        return torch.cat([values + self.white, self.white[None]]), torch.cat([counts, others])

    def posterior_covariances(self, precisions: Tensor) -> Callable[[Tensor], Tensor]:
        # In the channels, the covariance is that of the white term plus what the smooth features add to it.
        shrinkage = 1 / (1 + self.white * precisions)
        of_smooth = super().posterior_covariances(shrinkage * precisions)
        smooth = self.scaled_matrix[0]
        inverse_core = torch.linalg.solve(self._within_span, self._core)

        def multiply(rows: Tensor) -> Tensor:
            channels = shrinkage * (rows - ((rows @ smooth) @ inverse_core) @ smooth.T)  # sqrt(white) W^-T
            channels = channels + shrinkage * (of_smooth(channels @ smooth) @ smooth.T) / self.white
            return channels - ((channels @ smooth) @ inverse_core.T) @ smooth.T

        return multiply

    def fill_caches(self) -> None:
        _ = self._core, self.explained_variance

    def smooth_part(self) -> Tensor:
        """Return V^T W^-T, which maps u to the mean coefficients of the smooth features alone."""
        return torch.linalg.solve(self._within_span.T, self.scaled_matrix[0].T)

    def at(self, locations: Tensor) -> WavelengthBasis:
        return _Resampled(self.kernels, self.inducing, locations, jitter=self.jitter, source=self)


@dataclass(frozen=True, kw_only=True)
class _Resampled(WavelengthBasis):
    """A ``DetailedBasis`` at other locations. Its detail is known only at the data's channels."""

    source: DetailedBasis

    @property
    def size(self) -> int:
        return self.source.size

    @cached_property
    def _matches(self) -> tuple[Tensor, Tensor]:
        """Whether each location is one of the data's channels, and which."""
        return (self.locations[:, None] == self.source.locations).all(-1).max(1)

    def _at_channels_else(self, at_channels: Tensor, elsewhere: Tensor) -> Tensor:
        is_channel, channel = self._matches
        return torch.where(is_channel, at_channels[..., channel], elsewhere)

    @cached_property
    def prior_variance(self) -> Tensor:
        elsewhere = self.kernels[0](self.locations, diag=True) + self.source.white
        return self._at_channels_else(self.source.prior_variance, elsewhere)

    @cached_property
    def explained_variance(self) -> Tensor:
        smooth = self.source.smooth_part()
        elsewhere = ((self.matrix @ (smooth @ smooth.T)) * self.matrix).sum(-1)
        return self._at_channels_else(self.source.explained_variance, elsewhere)

    def expand(self, coefficients: Tensor) -> Tensor:
        elsewhere = (coefficients @ self.source.smooth_part().T) @ self.matrix.mT
        return self._at_channels_else(self.source.expand(coefficients), elsewhere)
