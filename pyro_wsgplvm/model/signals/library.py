"""The signal prior's part in the model: library spectra with a fitted brightness, and non-negativity."""

import numpy as np
import torch
from torch import Tensor, nn

from pyro_wsgplvm.gp.process import LatentBasis, LibraryPrior, Process
from pyro_wsgplvm.gp.wavelengths import WavelengthBasis
from pyro_wsgplvm.signal_prior import SignalPrior


class LibrarySpectra(nn.Module):
    """The spectra of a ``SignalPrior`` that has been matched to the data."""

    in_library: Tensor  # C, whether a component has a spectrum
    spectra: Tensor  # C x M, 0 for a component without one
    errors: Tensor  # C, their standard deviations in the same units

    def __init__(self, prior: SignalPrior) -> None:
        super().__init__()
        buffers = {
            "in_library": prior.in_library,
            "spectra": np.nan_to_num(np.asarray(prior.mean)),
            "errors": np.nan_to_num(prior.absolute_std),
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.from_numpy(values), persistent=False)

    def forward(self, brightness: Tensor, latent: LatentBasis, wavelength: WavelengthBasis) -> LibraryPrior:
        """Return the library in the data's units. ``brightness`` has an entry for each of its spectra."""
        assert latent.static_variance is not None
        factors = brightness.new_ones(len(self.spectra)).masked_scatter(self.in_library, brightness)
        usual_std = (latent.static_variance * wavelength.prior_variance.mean(-1)).sqrt()
        scale = torch.where(self.in_library, factors * self.errors / usual_std, 1.0)
        return LibraryPrior(factors[:, None] * self.spectra, scale)


def negativity_penalty(process: Process, u: Tensor, weights: Tensor, inputs: Tensor, num_rows: int) -> Tensor:
    """Return the log of a soft wall at zero, for inference that draws u.

    It acts on each component's signal, averaged over the rows by the square of its weight. The wall is as
    wide as the noise of a mean of all rows: a harder one would swamp the gradients of the likelihood.

    Args:
        process: The signals' prior and the noise.
        u: Inducing values, ... x D x L.
        weights: ... x n x C.
        inputs: Of the latent kernel, ... x n x Q.
        num_rows: N, of which the n rows may be a minibatch.
    """
    masses = weights.square()[..., None]
    total = masses.sum(-3, True).clamp_min(torch.finfo(masses.dtype).tiny)
    averages = (masses * process.latent.features(inputs)).sum(-3, True) / total
    loadings = process.loadings(u).unflatten(-2, (process.num_components, -1))
    signals = (averages[..., None] * loadings).sum(-2)
    depths = signals.clamp_max(0) / process.channel_noise
    penalty = -0.5 * num_rows * depths.square().sum((-2, -1))
    return penalty if penalty.dim() > 1 else penalty[0]  # outer plates keep a dimension for the rows
