"""The schedule of a calibrated fit, which learns from the labelled rows alone."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from pyro_wsgplvm.inference.optimisation.procedures import labelled_only
from pyro_wsgplvm.inference.optimisation.run import Run
from pyro_wsgplvm.model.bound.prepared import PreparedSpectra
from pyro_wsgplvm.model.wsgplvm import WSGPLVM


def fit_labelled_rows(run: Run, restart: int, rows: Tensor | None) -> None:
    """Fit the rows at these positions (None: all), and place the others against them.

    Under the default wavelength kernel, the latents are learned first, with independent channels. Smooth
    signals have so few free values that the bound hardly charges for bending them, so latents learned
    with them absorb the composition.
    """
    model = run.guide.model
    hyperparameters = model.signals.hyperparameters
    smoothness = [name for name in hyperparameters.supports if name.startswith("wavelength")]
    has_priors = any(name in hyperparameters.priors for name in smoothness)
    if run.resumed or has_priors or not model.signals.has_default_wavelength_kernel:
        labelled_only(run, restart, rows)
        return
    with _independent_channels(model):
        labelled_only(run, restart, rows)
    shortfall = run.shortfall
    parameters = [hyperparameters.unconstrained[name] for name in (*smoothness, "noise")]
    run.climb("wavelength kernel", run.max_steps, rows=rows, only=parameters)
    run.shortfall = shortfall


@contextmanager
def _independent_channels(model: WSGPLVM) -> Iterator[None]:
    kernels = model.signals.wavelength_kernels
    model.signals.wavelength_kernels = []
    model.prepared = PreparedSpectra()  # the reduced spectra depend on the kernel's form
    try:
        yield
    finally:
        model.signals.wavelength_kernels = kernels
        model.prepared = PreparedSpectra()
