"""The distribution of the spectra, given the weights, the latents and the inducing values."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from pyro_wsgplvm.gp.process import Process

if TYPE_CHECKING:
    from pyro_wsgplvm.model.wsgplvm import WSGPLVM


class Spectra(TorchDistribution):
    """Normal channels, whose variance is the noise plus the GP's conditional variance. NaNs are skipped.

    Args:
        process: The signals' prior and the noise.
        u: Inducing values, ... x D x L.
        r: Weights, ... x n x C.
        h: All inputs of the latent kernel, ... x n x Q.
        batch_shape: That of the plates, which ends in n.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, process: Process, u: Tensor, r: Tensor, h: Tensor, batch_shape: torch.Size) -> None:
        self.process = process
        self.u = u
        self.r = r
        self.h = h
        super().__init__(batch_shape, process.wavelength.locations.shape[:1], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Distribution:
        return Spectra(self.process, self.u, self.r, self.h, torch.Size(batch_shape))

    @cached_property
    def mean(self) -> Tensor:
        loadings = self.process.loadings(self.u)
        if loadings.dim() > 2:  # outer plates leave a dimension of one where the rows go
            loadings = loadings.squeeze(-3)
        return self.process.design(self.r, self.h) @ loadings

    @cached_property
    def variance(self) -> Tensor:
        return self.process.channel_noise.square() + self.process.conditional_variance(self.r, self.h)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        mean = self.mean.expand(torch.broadcast_shapes(self.shape(), self.mean.shape))
        return Normal(mean, self.variance.sqrt(), validate_args=False).rsample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_density(value, self.variance)

    def _log_density(self, value: Tensor, variance: Tensor) -> Tensor:
        channels = Normal(self.mean, variance.sqrt(), validate_args=False).log_prob(value.nan_to_num())
        return (channels * ~value.isnan()).sum(-1)

    def trace_correction(self, value: Tensor) -> Tensor:
        """Return what turns ``log_prob`` into E[log p(y | f)] over p(f | u), the term in Titsias's bound."""
        noise_variance = self.process.channel_noise.square()
        penalty = (0.5 * (self.variance / noise_variance - 1) * ~value.isnan()).sum(-1)
        return self._log_density(value, noise_variance) - penalty - self.log_prob(value)


class IntegratedSpectra(TorchDistribution):
    """Stands at the site y while ``CollapsedELBO`` runs, and hands it the pieces of the likelihood.

    Attributes:
        model: The model whose site this is.
        process: The signals' prior and the noise.
        spectra: The model's own spectra of the rows in use, n x M.
        index: Those rows, or None for all.
        inputs: What the model received from its sites, which the trace must show too.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(
        self,
        model: "WSGPLVM",
        process: Process,
        spectra: Tensor,
        index: Tensor | None,
        inputs: dict[str, Tensor],
    ) -> None:
        self.model = model
        self.process = process
        self.spectra = spectra
        self.index = index
        self.inputs = inputs
        super().__init__(spectra.shape[:1], spectra.shape[1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Distribution:
        return self

    def sample(self, sample_shape: Any = ()) -> Tensor:
        raise ValueError("CollapsedELBO cannot be used: it needs y to be observed.")
