"""Spectra in the form in which the bound reads them. None of this changes during a fit."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_wsgplvm.gp.gaps import ChannelBlocks
from pyro_wsgplvm.gp.wavelengths import WavelengthBasis


@dataclass(frozen=True)
class Observations:
    """n noise-scaled spectra, and their sums that depend on no parameter."""

    values: Tensor  # n x M with zeros in the gaps, or n x n after ``reduced``
    blocks: ChannelBlocks | None  # None if nothing is missing
    observed: Tensor | None  # n x G, whether each row has each block
    sum_of_squares: Tensor
    num_observed: Tensor
    log_relative_noise: Tensor  # summed over the observed entries

    @classmethod
    def of(cls, basis: WavelengthBasis, spectra: Tensor, blocks: ChannelBlocks | None) -> "Observations":
        """Prepare n x M spectra, NaN where missing. ``blocks`` may come from a table with more rows."""
        spectra = spectra.to(basis.locations)
        values = basis.scale_by_noise(spectra)
        observed = None
        rows_by_channel = spectra.new_full(spectra.shape[1:], len(spectra))
        if blocks is not None:
            observed = blocks.observed(spectra)
            rows_by_channel = blocks.spread(observed.sum(0)[:, None])[0].to(spectra)
            values = values.nan_to_num()
        flat = values.reshape(-1)
        log_relative_noise = rows_by_channel @ basis.relative_noise.log()
        return cls(values, blocks, observed, flat @ flat, rows_by_channel.sum(), log_relative_noise)

    def reduced(self, basis: WavelengthBasis) -> "Observations":
        """Rotate the channels so that all but n are zero, if that leaves the bound as it is.

        With independent channels and no gaps, the bound sees the spectra only through Y Y^T and M.
        The result serves for the bound's value and gradients, and not for q(u).
        """
        rows, channels = self.values.shape
        if basis.kernels or self.blocks is not None or channels <= rows or self.values.requires_grad:
            return self
        return replace(self, values=torch.linalg.qr(self.values.T, mode="r").R.T.contiguous())
