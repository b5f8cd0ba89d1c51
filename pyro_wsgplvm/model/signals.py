"""The Gaussian process prior of the pure signals, with its learnable parts."""

from typing import Any

import torch
from torch import Tensor, nn

from pyro_wsgplvm.gp.process import LatentBasis, Process, WavelengthBasis
from pyro_wsgplvm.memory import require_memory
from pyro_wsgplvm.model.hyperparameters import Hyperparameters, KernelTemplate
from pyro_wsgplvm.model.start import LinearStart, grid_step

LATENT_LENGTHSCALE_LIMITS = (1e-3, 1e4)  # those of unused dimensions would grow without end
NOISE_FLOOR = 1e-6  # of the signal; the bound has no maximum on noise-free data
KERNEL_LISTS = (list, tuple, nn.ModuleList)
SQUARE_MATRICES = 10  # alive at once, with their gradients


class SignalPrior(nn.Module):
    """Called, it samples any hyperparameters that have priors, and returns the ``Process``."""

    locations: Tensor
    wavelength_inducing: Tensor

    def __init__(
        self,
        start: LinearStart,
        *,
        latent_inducing: Tensor,
        locations: Tensor,
        wavelength_inducing: Tensor,
        latent_kernel: Any,
        wavelength_kernel: Any,
        static: bool,
        jitter: float,
    ) -> None:
        super().__init__()
        self.num_components, self.jitter = start.weights.shape[1], jitter
        self.latent_inducing = nn.Parameter(latent_inducing, requires_grad=latent_inducing.numel() > 0)
        self.register_buffer("locations", locations, persistent=False)
        self.register_buffer("wavelength_inducing", wavelength_inducing)
        self.hyperparameters = Hyperparameters()
        self._add("noise", start.residual_variance**0.5)
        power = start.signal_variance * float(start.weights.square().sum(1).mean())
        self.hyperparameters.limits["noise"] = (NOISE_FLOOR * power**0.5, torch.inf)
        if static or not len(latent_inducing):
            self._add("static_variance", start.signal_variance)
        self.latent_kernels = self._latent_kernels(
            latent_kernel, start, power / start.residual_variance, static
        )
        self.wavelength_kernels = self._wavelength_kernels(wavelength_kernel)

    def _add(self, name: str, value: Any) -> None:
        self.hyperparameters.add(
            name, torch.as_tensor(value, dtype=torch.float64, device=self.locations.device)
        )

    def _latent_kernels(
        self, kernel: Any, start: LinearStart, ratio: float, static: bool
    ) -> list[KernelTemplate]:
        dimensions = self.latent_inducing.shape[1]
        if not dimensions:
            return []
        # A unit step in h should change the signals by about as much as the linear fit leaves unexplained.
        lengthscale = 3.0 if static else min(max(ratio, 2.0), 30.0) ** 0.5
        variance = start.signal_variance * (min(lengthscale**2 / ratio, 1.0) if static else 1.0)
        self.latent_defaults = {"lengthscale": lengthscale, "variance": variance}
        if kernel is not None:
            return self._adopt("latent", kernel, dimensions)
        self._add("latent_variance", variance)
        self._add("latent_lengthscale", [lengthscale] * dimensions)
        self.hyperparameters.limits["latent_lengthscale"] = LATENT_LENGTHSCALE_LIMITS
        return [KernelTemplate("latent", None, dimensions)]

    def _wavelength_kernels(self, kernel: Any) -> list[KernelTemplate]:
        if not len(self.wavelength_inducing):
            return []
        if kernel is not None:
            return self._adopt("wavelength", kernel, self.locations.shape[1])
        self._add("wavelength_lengthscale", 1.5 * grid_step(self.wavelength_inducing))
        return [KernelTemplate("wavelength", None, self.locations.shape[1])]

    def _adopt(self, axis: str, kernel: Any, dimensions: int) -> list[KernelTemplate]:
        if not isinstance(kernel, KERNEL_LISTS):
            return [KernelTemplate.adopt(axis, kernel, dimensions, self.hyperparameters)]
        if len(kernel) != self.num_components:
            raise ValueError(
                f"{axis}_kernel lists {len(kernel)} kernels for {self.num_components} components. "
                "Give one kernel, or one for each component."
            )
        return [
            KernelTemplate.adopt(f"{axis}_{index}", own, dimensions, self.hyperparameters)
            for index, own in enumerate(kernel)
        ]

    def start_unset_kernels(self) -> None:
        """Give values from the data to the parameters that a user's kernel left at Pyro's default of 1."""
        defaults = {
            f"{k.prefix}_{name}": v for k in self.latent_kernels for name, v in self.latent_defaults.items()
        }
        for kernel in self.wavelength_kernels:
            defaults[f"{kernel.prefix}_lengthscale"] = 1.5 * float(grid_step(self.wavelength_inducing).mean())
        for name, parameter in self.hyperparameters.unconstrained.items():
            if name in defaults and parameter.requires_grad and (self.hyperparameters.point(name) == 1).all():
                self.hyperparameters.set(name, defaults[name])

    def forward(self) -> Process:
        return self.process(self.hyperparameters())

    def process(self, values: dict[str, Tensor]) -> Process:
        latent = tuple(kernel.bind(values) for kernel in self.latent_kernels)
        wavelength = tuple(kernel.bind(values) for kernel in self.wavelength_kernels)
        return Process(
            LatentBasis(latent, self.latent_inducing, values.get("static_variance"), self.jitter),
            WavelengthBasis(wavelength, self.wavelength_inducing, self.locations),
            self.num_components,
            values["noise"],
        )


def require_room(
    components: int, latent_points: int, wavelength_points: int, channels: int, dense: bool
) -> None:
    """Refuse an inducing grid whose matrices cannot fit."""
    left = components * latent_points
    if dense:
        require_memory(
            SQUARE_MATRICES * (left * wavelength_points) ** 2,
            f"A wavelength kernel per component, "
            f"with {components} x {latent_points} x {wavelength_points} inducing values,",
            "Share one wavelength_kernel, or lower num_latent_inducing or num_wavelength_inducing.",
        )
    require_memory(
        SQUARE_MATRICES * (left**2 + wavelength_points**2 + (left + wavelength_points) * channels)
        + 100 * latent_points**2,
        f"An inducing grid of {latent_points} x {wavelength_points} for {components} components",
        "Lower num_latent_inducing or num_wavelength_inducing.",
    )
