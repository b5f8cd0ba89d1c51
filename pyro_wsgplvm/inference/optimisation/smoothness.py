"""Learn with independent channels first, and the default wavelength kernel after all else.

Smooth signals have so few free values that the bound hardly charges for bending them. Latents that are
learned with them absorb the composition, and can take the place of a library spectrum.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from pyro_wsgplvm.inference.optimisation.run import Run
from pyro_wsgplvm.model.bound.prepared import PreparedSpectra


@contextmanager
def smoothness_last(run: Run, rows: Tensor | None = None) -> Iterator[None]:
    """Around a fit to the rows at these positions (None: all). A user's own kernel or start is left alone."""
    model = run.guide.model
    hyperparameters = model.signals.hyperparameters
    smoothness = [name for name in hyperparameters.supports if name.startswith("wavelength")]
    has_priors = any(name in hyperparameters.priors for name in smoothness)
    if run.resumed or has_priors or not model.signals.has_default_wavelength_kernel:
        yield
        return
    kernels = model.signals.wavelength_kernels
    model.signals.wavelength_kernels = []
    model.prepared = PreparedSpectra()  # the reduced spectra depend on the kernel's form
    try:
        yield
    finally:
        model.signals.wavelength_kernels = kernels
        model.prepared = PreparedSpectra()
    shortfall = run.shortfall
    parameters = [hyperparameters.unconstrained[name] for name in (*smoothness, "noise")]
    run.climb("wavelength kernel", run.max_steps, rows=rows, only=parameters)
    run.shortfall = shortfall
