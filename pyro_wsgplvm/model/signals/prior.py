"""The Gaussian process prior of the pure signals, with its learnable parts."""

from typing import Any

import torch
from torch import Tensor, nn

from pyro_wsgplvm.gp.process import LatentBasis, Process
from pyro_wsgplvm.gp.wavelengths import WAVELENGTH_JITTER, DetailedBasis, WavelengthBasis
from pyro_wsgplvm.model.signals.hyperparameters import Hyperparameters
from pyro_wsgplvm.model.signals.kernels import KernelTemplate
from pyro_wsgplvm.model.signals.library import LibrarySpectra
from pyro_wsgplvm.model.start.linear import LinearStart, grid_step
from pyro_wsgplvm.signal_prior import SignalPrior

LATENT_LENGTHSCALE_LIMITS = (1e-3, 1e4)  # those of unused dimensions would grow without end
NOISE_FLOOR = 1e-6  # of the signal; the bound has no maximum on noise-free data
STEPS_A_LENGTHSCALE = 1.5  # of the wavelength grid, which can then just follow the kernel
STATIC_LENGTHSCALE = 3.0  # the start beside a static part: nearly linear over standard normal latents
SQUARED_LENGTHSCALE_RANGE = (2.0, 30.0)  # of the start without one: neither rough nor switched off
START_WHITE = 0.1  # of the smooth variance: detail that counts as noise at the start is never regained
WHITE_LIMITS = (1e-10, 1e6)  # from wholly smooth to wholly independent, within float64's digits
SINGLE_PRECISION_JITTER = 1e-5  # a hundred rounding errors of float32, so that its kernels factorise
KERNEL_LISTS = (list, tuple, nn.ModuleList)


class SignalModel(nn.Module):
    """Called, it samples any hyperparameters that have priors, and returns the ``Process``.

    Its starting values come from a linear fit to the noise-scaled spectra.
    """

    locations: Tensor  # M x dimensions
    wavelength_inducing: Tensor  # L x dimensions
    noise_scale: Tensor | None  # M

    def __init__(
        self,
        start: LinearStart,
        *,
        latent_inducing: Tensor,
        locations: Tensor,
        wavelength_inducing: Tensor,
        latent_kernel: Any,
        wavelength_kernel: Any,
        white: bool,
        noise_scale: Tensor | None,
        static: bool,
        jitter: float,
    ) -> None:
        super().__init__()
        self.num_components = start.weights.shape[1]
        self.jitter = jitter
        self.latent_inducing = nn.Parameter(latent_inducing, requires_grad=latent_inducing.numel() > 0)
        self.register_buffer("locations", locations, persistent=False)
        self.register_buffer("noise_scale", noise_scale, persistent=False)
        self.register_buffer("wavelength_inducing", wavelength_inducing)
        self.hyperparameters = Hyperparameters()
        self.library: LibrarySpectra | None = None
        self.nonnegative = False
        power = start.signal_variance * float(start.weights.square().sum(1).mean())
        noise_limits = (NOISE_FLOOR * power**0.5 / self.noise_unit, torch.inf)
        self._add("noise", start.residual_variance**0.5 / self.noise_unit, noise_limits)
        if static or not len(latent_inducing):
            self._add("static_variance", start.signal_variance)
        signal_to_noise = power / start.residual_variance
        self.latent_kernels = self._latent_kernels(latent_kernel, start, signal_to_noise, static)
        self.wavelength_kernels = self._wavelength_kernels(wavelength_kernel)
        if white:
            self._add("wavelength_white", START_WHITE, WHITE_LIMITS)

    def take_prior(self, prior: SignalPrior, brightness: Tensor | None) -> None:
        """Adopt a matched prior, with the starting ``brightness`` of each library spectrum if it has any."""
        self.nonnegative = bool(prior.nonnegative)
        if brightness is not None:
            self.library = LibrarySpectra(prior)
            self._add("brightness", brightness)

    @property
    def noise_unit(self) -> float:
        """The typical channel's standard deviation when the parameter ``noise`` is 1."""
        return 1.0 if self.noise_scale is None else float(self.noise_scale.log().mean().exp())

    def forward(self, *, precise: bool = False) -> Process:
        return self.process(self.hyperparameters(), precise=precise)

    def process(self, values: dict[str, Tensor], *, precise: bool = False) -> Process:
        """Return the process at these values of the hyperparameters.

        ``precise`` makes it float64 even in a float32 model. The collapsed bound needs that, because it is
        a small difference of large sums.
        """
        latent_inducing: Tensor = self.latent_inducing
        tensors = [self.wavelength_inducing, self.locations, self.noise_scale]
        jitter = self.jitter
        wavelength_jitter = WAVELENGTH_JITTER
        if self.locations.dtype != torch.float64:
            jitter = max(jitter, SINGLE_PRECISION_JITTER)
            wavelength_jitter = SINGLE_PRECISION_JITTER
            if precise:
                values = {name: value.double() for name, value in values.items()}
                latent_inducing = latent_inducing.double()
                tensors = [None if tensor is None else tensor.double() for tensor in tensors]

        latent_kernels = tuple(kernel.bind(values) for kernel in self.latent_kernels)
        latent = LatentBasis(latent_kernels, latent_inducing, values.get("static_variance"), jitter)
        kernels = tuple(kernel.bind(values) for kernel in self.wavelength_kernels)
        parts: tuple[Any, ...] = (kernels, *tensors, wavelength_jitter)
        has_white = self.has_default_wavelength_kernel
        basis = (
            DetailedBasis(*parts, white=values["wavelength_white"]) if has_white else WavelengthBasis(*parts)
        )
        library = None if self.library is None else self.library(values["brightness"], latent, basis)
        return Process(latent, basis, self.num_components, values["noise"], library, self.nonnegative)

    @property
    def has_default_wavelength_kernel(self) -> bool:
        """Whether the signals are smooth with a white term, as they are given ``wavelengths`` alone."""
        # A user's own kernel may have a parameter of that name too.
        is_ours = bool(self.wavelength_kernels) and self.wavelength_kernels[0].kernel is None
        return is_ours and "wavelength_white" in self.hyperparameters.supports

    def start_unset_kernels(self) -> None:
        """Give values from the data to the parameters that a user's kernel left at Pyro's default of 1."""
        defaults: dict[str, float] = {}
        for kernel in self.latent_kernels:
            defaults |= {f"{kernel.prefix}_{name}": value for name, value in self.latent_defaults.items()}
        for kernel in self.wavelength_kernels:
            step = float(grid_step(self.wavelength_inducing).mean())
            defaults[f"{kernel.prefix}_lengthscale"] = STEPS_A_LENGTHSCALE * step
        for name, parameter in self.hyperparameters.unconstrained.items():
            if name in defaults and parameter.requires_grad and (self.hyperparameters.point(name) == 1).all():
                self.hyperparameters.set(name, defaults[name])

    def _add(self, name: str, value: Any, limits: tuple[float, float] | None = None) -> None:
        value = torch.as_tensor(value, dtype=torch.float64, device=self.locations.device)
        self.hyperparameters.add(name, value)
        if limits is not None:
            self.hyperparameters.limits[name] = limits

    def _latent_kernels(
        self, kernel: Any, start: LinearStart, signal_to_noise: float, static: bool
    ) -> list[KernelTemplate]:
        dimensions = self.latent_inducing.shape[1]
        if not dimensions:
            return []
        # A unit step in h should change the signals by about as much as the linear fit leaves unexplained.
        if static:
            lengthscale = STATIC_LENGTHSCALE
            variance = start.signal_variance * min(lengthscale**2 / signal_to_noise, 1.0)
        else:
            low, high = SQUARED_LENGTHSCALE_RANGE
            lengthscale = min(max(signal_to_noise, low), high) ** 0.5
            variance = start.signal_variance
        _, units = start.latent_units.of_inputs(dimensions)
        self.latent_defaults = {
            "lengthscale": lengthscale * float(units.log().mean().exp()),
            "variance": variance,
        }
        if kernel is not None:
            return self._adopt("latent", kernel, dimensions)
        self._add("latent_variance", variance)
        shortest, longest = LATENT_LENGTHSCALE_LIMITS
        limits = (shortest * float(units.min()), longest * float(units.max()))
        self._add("latent_lengthscale", lengthscale * units, limits)
        return [KernelTemplate("latent", None, dimensions)]

    def _wavelength_kernels(self, kernel: Any) -> list[KernelTemplate]:
        if not len(self.wavelength_inducing):
            return []
        if kernel is not None:
            return self._adopt("wavelength", kernel, self.locations.shape[1])
        self._add("wavelength_lengthscale", STEPS_A_LENGTHSCALE * grid_step(self.wavelength_inducing))
        return [KernelTemplate("wavelength", None, self.locations.shape[1])]

    def _adopt(self, axis: str, kernel: Any, dimensions: int) -> list[KernelTemplate]:
        """Take over the parameters of a user's kernel, or of a list with one for each component."""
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
