"""The pure signals of mixtures that are not additive, and joint draws of them."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from small_fits import GRID, fractions, mix, peaks, quick_fit, rmse, shifts

import pyro_wsgplvm as ws
from pyro_wsgplvm.inference.discrepancy import Discrepancy, rays

TRUTH = fractions(40)


def test_signals_and_their_bands_hold_when_latents_absorb_an_interaction():
    spectra = mix(TRUTH, noise=0.003) + TRUTH[:, :1] * TRUTH[:, 1:2] * np.cos(9 * GRID)
    posterior = quick_fit(ws.WSGPLVM(spectra, TRUTH, latent_dim=1), max_steps=60)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The latents are predictable")
        mean, variance = posterior.pure_signals()
    assert rmse(mean, peaks(3)) < 0.3 * rmse(np.linalg.lstsq(TRUTH, spectra)[0], peaks(3))
    assert np.mean(np.abs(mean - peaks(3)) < 1.96 * np.sqrt(variance)) > 0.85


def test_residuals_that_are_independent_of_the_weights_add_next_to_nothing():
    residuals = np.random.default_rng(0).normal(size=(40, 12))
    discrepancy = Discrepancy.of(residuals, TRUTH, np.eye(3))
    least_squares = np.linalg.lstsq(TRUTH, residuals)[0]
    assert np.sqrt(discrepancy.mean**2 + discrepancy.variance).mean() < 0.1 * np.abs(least_squares).mean()


@pytest.mark.parametrize(("edge", "bend"), [(0.75, 0.125), (1.0, 0.0)], ids=["mixtures", "pure samples"])
def test_only_a_bend_beyond_the_data_is_doubted(edge, bend):
    """From 0.5 through 0.75, a straight line takes the square to 0.875 at 1."""
    first = np.array([1 - edge, 0.5, edge])
    points, reach = rays(np.column_stack([first, 1 - first]), np.eye(2))
    signals = np.column_stack([points[:, 0] ** 2, 3 * points[:, 0]])
    doubt = Discrepancy.none(len(points), 2).beyond_the_edges(signals, reach)
    np.testing.assert_allclose(np.sqrt(doubt.variance), [[bend, 0], [bend, 0]], atol=1e-12)
    np.testing.assert_array_equal(doubt.mean, np.zeros((2, 2)))


def test_draws_have_the_exact_covariance_of_a_linear_model():
    posterior = quick_fit(ws.WSGPLVM(mix(TRUTH), TRUTH, wavelengths=GRID, latent_dim=0))
    values = posterior.parameters
    kernel = np.exp(-0.5 * (np.subtract.outer(GRID, GRID) / values["wavelength_lengthscale"]) ** 2)
    prior = values["static_variance"] * (kernel + values["wavelength_white"] * np.eye(12))
    precision = (
        np.kron(np.eye(3), np.linalg.inv(prior)) + np.kron(TRUTH.T @ TRUTH, np.eye(12)) / posterior.noise**2
    )
    summing = np.kron(np.eye(3), np.ones(12))
    exact = summing @ np.linalg.inv(precision) @ summing.T
    areas = posterior.sample_pure_signals(1000).sum(2)
    np.testing.assert_allclose(np.cov(areas.T), exact, atol=0.12 * exact.max())


def test_draws_have_the_moments_of_pure_signals_and_reach_arviz():
    posterior = quick_fit(ws.WSGPLVM(mix(TRUTH, shifts(40)), TRUTH, wavelengths=GRID, latent_dim=1))
    mean, variance = posterior.pure_signals()
    export = posterior.to_arviz(300, prior=False, posterior_predictive=False, log_likelihood=False)
    draws = export["posterior"]["pure_signals"]
    assert draws.dims[2:] == ("component", "wavelength")
    assert rmse((draws.values[0].mean(0) - mean) / np.sqrt(variance), 0) < 0.1
    assert np.mean(draws.values[0].var(0) / variance) == pytest.approx(1, abs=0.2)


class Capped(ws.WSGPLVM):
    def forward(self, **arguments):
        values = super().forward(**arguments)
        excess = (self.signals().loadings(values["u"]) - 0.5).clamp_min(0)
        pyro.factor("cap", -1e3 * excess.square().sum())
        return values


def test_a_model_with_a_factor_on_u_has_a_posterior_at_its_learned_signals():
    model = Capped(mix(TRUTH), TRUTH, latent_dim=0)
    guide = ws.WSGPLVMGuide(model, collapsed=False)
    torch.manual_seed(0)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.003}), Trace_ELBO())
    for _ in range(3):
        svi.step()
    posterior = ws.Posterior(model, guide)
    assert posterior.elbo == pytest.approx(-Trace_ELBO(30).loss(model, guide), rel=0.05)
    signals = model.signals().loadings(guide.inducing().loc) * model.signals().latent.static_variance.sqrt()
    np.testing.assert_allclose(posterior.pure_signals()[0], signals.detach())


class Drifting(ws.WSGPLVM):
    def forward(self, **arguments):
        values = super().forward(**arguments)
        step = pyro.sample("step", dist.LogNormal(-1.0, 1.0))
        pyro.factor("walk", dist.Normal(0.0, step).log_prob(values["h"].diff(dim=-2)).sum())
        return values


@pytest.mark.slow
def test_a_site_in_a_subclasss_forward_is_inferred_and_exported():
    spectra = mix(TRUTH, 1.5 * np.sin(np.arange(40) / 5))
    posterior = quick_fit(Drifting(spectra, TRUTH, latent_dim=1), max_steps=60)
    export = posterior.to_arviz(20, posterior_predictive=False, log_likelihood=False)
    steps = np.diff(export["posterior"]["h"].values[0], axis=1)
    assert export["posterior"]["step"].values.mean() == pytest.approx(steps.std(), rel=0.3)
    assert export["prior"]["step"].values.std() > 3 * export["posterior"]["step"].values.std()
