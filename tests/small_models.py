"""Models small enough for the dense oracle, and ways to evaluate them."""

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO

import pyro_wsgplvm as ws

ROWS = 7
KNOWN = 4
COMPONENTS = 3
WAVELENGTHS = np.array([0.2, 1.1, 1.7, 3.0, 3.8])
SMOOTH = {"wavelengths": WAVELENGTHS, "num_wavelength_inducing": 3}
VARIANTS = [pytest.param({}, id="independent"), pytest.param(SMOOTH, id="smooth")]


def known_weights(kind="simplex"):
    """Four known rows, then three unknown."""
    rows = {
        "simplex": [[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.2, 0.1, 0.7], [0.3, 0.4, 0.3]],
        "amounts": [[1.4, 0.2, 0.3], [0.1, 0.9, 0.6], [0.5, 0.3, 1.2], [0.8, 0.7, 0.4]],
        "classes": [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 0]],
        "presence": [[1, 0, 0], [0, 1, 1], [1, 0, 1], [0, 1, 0]],
    }[kind]
    return np.vstack([rows, np.full((ROWS - KNOWN, COMPONENTS), np.nan)])


def spectra():
    return np.random.default_rng(0).normal(1.0, 0.6, (ROWS, len(WAVELENGTHS)))


def make_model(weights=None, y=None, **options):
    if "latent_inducing" not in options and options.get("latent_dim", 2):
        options.setdefault("num_latent_inducing", 3)
    model = ws.WSGPLVM(
        spectra() if y is None else y, known_weights() if weights is None else weights, **options
    )
    model.signals.hyperparameters.set("noise", 0.6)
    return model


@torch.no_grad()
def shake(module, size=0.2, seed=0):
    """Move every parameter off its start, where symmetry could hide a fault."""
    generator = torch.Generator().manual_seed(seed)
    for parameter in module.parameters():
        parameter += size * torch.randn(parameter.shape, generator=generator, dtype=parameter.dtype)
    return module


def make_pair(weights=None, y=None, *, weight_guide=None, **options):
    model = make_model(weights, y, **options)
    return model, shake(ws.WSGPLVMGuide(model, weight_guide=weight_guide))


def bound(model, guide, num_draws=32, **arguments):
    return -ws.CollapsedELBO(num_draws=num_draws).loss(model, guide, **arguments)


def gradients(model, guide, elbo=None):
    """By name, for every parameter that is learned."""
    named = [*model.named_parameters("model"), *guide.named_parameters("guide")]
    named = {name: parameter for name, parameter in named if parameter.requires_grad}
    loss = (elbo or ws.CollapsedELBO()).differentiable_loss(model, guide)
    slopes = torch.autograd.grad(loss, list(named.values()), allow_unused=True, materialize_grads=True)
    return dict(zip(named, slopes, strict=True))


def mean_and_error(draws):
    draws = np.asarray(draws)
    return draws.mean(0), draws.std(0, ddof=1) / np.sqrt(len(draws))


def stock_bound(model, guide, kind=Trace_ELBO, particles=1500, repeats=8, **arguments):
    """The mean and standard error of one of Pyro's own ELBOs."""
    elbo = kind(num_particles=particles, vectorize_particles=True, max_plate_nesting=1)
    with torch.no_grad():
        return mean_and_error([-elbo.loss(model, guide, **arguments) for _ in range(repeats)])


def assert_averages_to(estimate, expected, resolution=0.25):
    """Within Monte Carlo error, which must itself be small enough to show a wrong term."""
    mean, error = estimate
    assert error < resolution
    assert mean == pytest.approx(expected, abs=4.5 * error + 1e-8)


def site(program, name, **arguments):
    return poutine.trace(program).get_trace(**arguments).nodes[name]


def with_factor(model, log_factor):
    def penalised(**arguments):
        pyro.factor("penalty", log_factor(model(**arguments)))

    return penalised
