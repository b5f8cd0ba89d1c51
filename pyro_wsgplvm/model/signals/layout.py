"""From the model's options for the signals to inducing points, and to the signals' prior."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_wsgplvm.arrays import ArrayLike
from pyro_wsgplvm.axes import check_wavelengths
from pyro_wsgplvm.gp.gaps import ChannelBlocks
from pyro_wsgplvm.memory import require_memory
from pyro_wsgplvm.model.inputs import arguments
from pyro_wsgplvm.model.signals.prior import KERNEL_LISTS, SignalModel
from pyro_wsgplvm.model.start import linear as start
from pyro_wsgplvm.signal_prior import SignalPrior

SQUARE_MATRICES = 10  # alive at once during an evaluation of the bound, with their gradients
NUMBERS_FOR_A_PAIR = 100  # that the psi statistics hold for each pair of latent inducing points
MOST_POINTS_WITH_WHITE = 64  # inducing wavelengths; the white term keeps whatever detail they miss


class InducingLayout(NamedTuple):
    """The channels' positions, and the numbers of inducing points."""

    locations: Tensor  # M x dimensions, with no columns for independent channels
    latent_points: int
    wavelength_points: int


@dataclass(frozen=True)
class SignalOptions:
    """The arguments of ``WSGPLVM`` that shape the Gaussian process, which it documents."""

    wavelengths: ArrayLike | None
    noise_scale: Tensor | None
    num_latent_inducing: int | None
    num_wavelength_inducing: int | None
    latent_inducing: ArrayLike | None
    wavelength_inducing: ArrayLike | None
    latent_kernel: Any
    wavelength_kernel: Any
    static: bool
    signal_prior: SignalPrior | None
    jitter: float

    @property
    def white(self) -> bool:
        """Whether the wavelength kernel has a white term: only if the user left all of it to the model."""
        choices = (self.num_wavelength_inducing, self.wavelength_inducing, self.wavelength_kernel)
        return self.wavelengths is not None and all(choice is None for choice in choices)

    def scale_by_noise(self, spectra: Tensor) -> Tensor:
        """Divide N x M spectra by each channel's noise, relative to the geometric mean."""
        if self.noise_scale is None:
            return spectra
        return spectra * (self.noise_scale.log().mean().exp() / self.noise_scale)

    def layout(
        self, spectra: Tensor, components: int, inputs: int, blocks: ChannelBlocks | None
    ) -> InducingLayout:
        """Choose the sizes for a latent kernel with this many inputs, and refuse any that are too large."""
        self._check_unused(inputs)
        rows, channels = spectra.shape
        latent = arguments.inducing_count("latent", self.num_latent_inducing, self.latent_inducing)
        latent = (latent or start.latent_inducing_size(rows, inputs)) if inputs else 0
        along = arguments.inducing_count("wavelength", self.num_wavelength_inducing, self.wavelength_inducing)
        if self.wavelengths is None:
            layout = InducingLayout(torch.from_numpy(np.zeros((channels, 0))), latent, 0)
        else:
            locations = torch.from_numpy(check_wavelengths(self.wavelengths, channels))
            along = along or start.wavelength_grid_size(spectra, locations)
            layout = InducingLayout(
                locations, latent, min(along, MOST_POINTS_WITH_WHITE) if self.white else along
            )
            if blocks is not None and self.signal_prior is not None and self.signal_prior.nonnegative:
                raise ValueError(
                    "A nonnegative signal_prior on spectra with missing channels needs independent channels. "
                    "Leave out wavelengths, or drop the channels or rows that have gaps."
                )
        self._require_room(layout, components, blocks)
        return layout

    def build(self, layout: InducingLayout, linear: start.LinearStart, inputs: Tensor) -> SignalModel:
        """Build the prior. Latent inducing points start among the rows' kernel ``inputs`` (N x Q)."""
        latent = self.latent_inducing
        if latent is None and layout.latent_points:
            latent = start.latent_inducing_points(inputs, layout.latent_points, linear.latent_units)
        along = self.wavelength_inducing
        if along is None and layout.wavelength_points:
            along = start.wavelength_grid(layout.locations, layout.wavelength_points)
        dimensions = layout.locations.shape[1]
        return SignalModel(
            linear,
            latent_inducing=arguments.inducing_points("latent_inducing", latent, inputs.shape[1]),
            locations=layout.locations,
            wavelength_inducing=arguments.inducing_points("wavelength_inducing", along, dimensions),
            latent_kernel=self.latent_kernel,
            wavelength_kernel=self.wavelength_kernel,
            white=self.white,
            noise_scale=self.noise_scale,
            static=self.static or self.signal_prior is not None,
            jitter=self.jitter,
        )

    def _check_unused(self, inputs: int) -> None:
        for axis, needed, reason in (
            ("latent", inputs > 0, "latent_dim is 0"),
            ("wavelength", self.wavelengths is not None, "wavelengths is None"),
        ):
            chosen = {name: getattr(self, name) for name in (f"{axis}_kernel", f"{axis}_inducing")}
            arguments.refuse_unused(needed, reason, **chosen)
            size = f"num_{axis}_inducing"
            arguments.warn_unused(needed, reason, **{size: getattr(self, size)})

    def _require_room(self, layout: InducingLayout, components: int, blocks: ChannelBlocks | None) -> None:
        latent = max(layout.latent_points, 1)
        along = layout.wavelength_points
        design = components * latent
        if isinstance(self.wavelength_kernel, KERNEL_LISTS):
            require_memory(
                SQUARE_MATRICES * (design * along) ** 2,
                f"A wavelength kernel per component, with {components} x {latent} x {along} inducing values,",
                "Share one wavelength_kernel, or lower num_latent_inducing or num_wavelength_inducing.",
            )
        matrices = design**2 + along**2 + (design + along) * len(layout.locations)
        require_memory(
            SQUARE_MATRICES * matrices + NUMBERS_FOR_A_PAIR * latent**2,
            f"An inducing grid of {latent} x {along} for {components} components",
            "Lower num_latent_inducing or num_wavelength_inducing.",
        )
        if blocks is not None:
            require_memory(
                SQUARE_MATRICES * len(blocks.channels) * design**2,
                f"A model of spectra with {len(blocks.channels):,} different patterns of gaps",
                "Lower num_latent_inducing, or drop the channels or rows with scattered gaps.",
            )
