"""Keep what the bound computes from the spectra alone, which is the same at every step of a fit."""

from typing import Any

import torch
from torch import Tensor

from pyro_wsgplvm.gp.gaps import ChannelBlocks
from pyro_wsgplvm.gp.observations import Observations
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.gp.wavelengths import WavelengthBasis


class PreparedSpectra:
    """A cache for one model. It starts again if the spectra are replaced, moved or changed in place."""

    def __init__(self) -> None:
        self._source: tuple[Tensor, int] | None = None  # the spectra, and their count of changes
        self._blocks: ChannelBlocks | None = None
        self._latest: Observations | None = None
        self._key: tuple[list[int] | None, bool, bool] | None = None  # their rows; smooth; reducible
        self._noise_scale: Tensor | None = None  # by which the latest were noise-scaled

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies start empty."""
        return PreparedSpectra, ()

    @torch.inference_mode(False)
    def blocks(self, spectra: Tensor) -> ChannelBlocks | None:
        """Return the blocks of the channels of all N x M spectra, or None if they have no gaps."""
        changes = 0 if spectra.is_inference() else spectra._version  # torch has no public name for it
        if self._source is None or self._source[0] is not spectra or self._source[1] != changes:
            self._blocks = ChannelBlocks.of(spectra)
            self._latest = None
            self._source = (spectra, changes)
        return self._blocks

    def whole(self, basis: WavelengthBasis, spectra: Tensor, index: Tensor | None) -> Observations:
        """Prepare the rows ``index`` (None: all), with all of their channels."""
        return Observations.of(basis, spectra if index is None else spectra[index], self.blocks(spectra))

    def for_bound(self, process: Process, spectra: Tensor, index: Tensor | None) -> Observations:
        """Prepare these rows for the bound alone, and keep the result until other rows are asked for."""
        basis = process.wavelength
        self.blocks(spectra)
        reducible = process.library is None and not process.nonnegative  # both tell the channels apart
        key = (None if index is None else index.tolist(), bool(basis.kernels), reducible)
        if self._latest is not None and self._key == key and _same(self._noise_scale, basis.noise_scale):
            return self._latest
        observations = self.whole(basis, spectra, index)
        if reducible:
            observations = observations.reduced(basis)
        if not torch.is_inference_mode_enabled() and not spectra.requires_grad:
            self._latest = observations
            self._key = key
            self._noise_scale = None if basis.noise_scale is None else basis.noise_scale.clone()
        return observations


def _same(first: Tensor | None, second: Tensor | None) -> bool:
    return first is second if first is None or second is None else torch.equal(first, second)
