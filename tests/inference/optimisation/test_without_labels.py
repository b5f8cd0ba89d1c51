"""Fits in which priors, and not labels, tell the components apart."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive
from small_fits import GRID, fractions, hide, mix, peaks, rmse
from small_models import assert_averages_to, bound, stock_bound

import pyro_wsgplvm as ws
from pyro_wsgplvm.inference.optimisation.sandwich import from_serial_correlation, from_unequal_variances

TIMES = torch.linspace(0, 6, 20, dtype=torch.float64)
UNKNOWN = np.full((20, 3), np.nan)
MEDIANS = np.log([1.35, 0.27])


def chain(first, second):
    a = torch.exp(-first * TIMES)
    b = first / (second - first) * (a - torch.exp(-second * TIMES))
    return torch.stack([a, b, 1 - a - b], -1)


def rate_law(medians=MEDIANS, scatter=None):
    def prior():
        weights = chain(*pyro.sample("rates", dist.LogNormal(torch.tensor(medians), 0.5).to_event(1)))
        return dist.Delta(weights, event_dim=1) if scatter is None else dist.Normal(weights, scatter)

    return prior


TRUTH = chain(1.0, 0.4).numpy()
SPECTRA = mix(TRUTH)


def fit(spectra=SPECTRA, weights=UNKNOWN, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model = ws.WSGPLVM(spectra, weights, **{"latent_dim": 0} | options)
        return ws.fit(model, restarts=1, progress=False)


def log_rates(posterior, draws=150):
    export = posterior.to_arviz(draws, prior=False, posterior_predictive=False, log_likelihood=False)
    return np.log(export["posterior"]["rates"].values[0]), export["posterior"]


@pytest.fixture(scope="module")
def reaction():
    return fit(weight_prior=rate_law())


def grid_posterior(posterior):
    """The mean and covariance of the log rates, with the signals integrated out under Jeffreys's prior."""
    points = torch.cartesian_prod(*(torch.linspace(-0.15, 0.15, 31).double() + np.log(k) for k in (1.0, 0.4)))
    weights = chain(*points.exp().T[:, :, None])
    spectra = torch.tensor(SPECTRA)
    residuals = spectra - weights @ torch.linalg.pinv(weights) @ spectra
    log_prior = dist.Normal(torch.tensor(MEDIANS), 0.5).log_prob(points).sum(1)
    mass = (log_prior - residuals.square().sum((1, 2)) / (2 * posterior.noise**2)).softmax(0).numpy()
    return mass @ points.numpy(), np.cov(points.numpy().T, aweights=mass, ddof=0)


def test_the_rates_posterior_is_that_of_a_grid_which_integrates_the_signals_out(reaction):
    mean, covariance = grid_posterior(reaction)
    spreads = np.sqrt(covariance.diagonal())
    extras = reaction.guide.extras
    np.testing.assert_allclose(extras.locs[0].detach(), mean, atol=0.1 * spreads.min())
    ratios = extras.log_scales[0].detach().exp().numpy() / spreads
    assert ((ratios > 0.95) & (ratios < 1.4)).all()  # the allowance for correlated residuals only widens
    assert extras.correlation[0, 1].item() == pytest.approx(covariance[0, 1] / spreads.prod(), abs=0.2)


def test_a_fit_without_labels_claims_no_calibration(reaction):
    assert not reaction.calibrated
    with pytest.raises(ValueError, match="no label"):
        reaction.calibrate()
    with pytest.raises(ValueError, match="groups would have no effect"):
        ws.fit(reaction.model, groups=np.arange(20))


def test_weights_and_signals_are_drawn_jointly_with_the_rates(reaction):
    rates, draws = log_rates(reaction)
    np.testing.assert_allclose(draws["r"].values[0, 7], chain(*np.exp(rates[7])))
    np.testing.assert_allclose(draws["r"].values[0].std(0), reaction.weights_std, rtol=0.3, atol=3e-4)
    mean, variance = reaction.pure_signals()
    assert np.mean(np.abs(mean - peaks(3)) < 2 * np.sqrt(variance)) > 0.85
    intermediate = draws["pure_signals"].values[0, :, 1]
    assert np.mean(intermediate.var(0) / variance[1]) == pytest.approx(1, abs=0.25)
    assert np.corrcoef(intermediate[:, 5], rates[:, 1] - rates[:, 0])[0, 1] > 0.5


def test_a_stored_reaction_keeps_the_correlation_of_its_rates(reaction, tmp_path):
    reaction.save(tmp_path / "reaction")
    loaded = ws.load(tmp_path / "reaction", weight_prior=rate_law())
    np.testing.assert_array_equal(log_rates(loaded, 3)[0], log_rates(reaction, 3)[0])


def test_pyros_own_inference_runs_under_an_exact_law(reaction):
    model, guide = reaction.resume()
    draws = Predictive(model, guide=guide, num_samples=2)(observe=False)
    np.testing.assert_allclose(draws["r"][1], chain(*draws["rates"][1].flatten()))
    assert rmse(draws["y"][1].numpy(), SPECTRA) < 0.02

    fixed = ws.WSGPLVM(SPECTRA, UNKNOWN, latent_dim=0, weight_prior=dist.Delta(torch.tensor(TRUTH)))
    collapsed = bound(fixed, ws.WSGPLVMGuide(fixed))
    assert_averages_to(stock_bound(fixed, ws.WSGPLVMGuide(fixed, collapsed=False), particles=50), collapsed)


@pytest.mark.slow
def test_latents_take_wandering_peaks_out_of_the_rates():
    spectra = mix(TRUTH, np.random.default_rng(3).normal(size=20), noise=0.003)
    errors = []
    for latent_dim in (0, 1):
        rates = fit(spectra, weight_prior=rate_law(), latent_dim=latent_dim).parameters["rates"]
        errors.append(rmse(np.log(rates), np.log([1.0, 0.4])))
    assert errors[1] < 0.5 * errors[0]


@pytest.mark.slow
def test_vague_labels_under_a_tight_law_count_as_none(reaction):
    posterior = fit(weights=chain(1.35, 0.27).numpy(), weights_std=10.0, weight_prior=rate_law(scatter=0.002))
    assert not posterior.calibrated
    spreads = np.sqrt(grid_posterior(reaction)[1].diagonal())
    np.testing.assert_allclose(posterior.guide.extras.log_scales[0].detach().exp(), 1.2 * spreads, rtol=0.25)


@pytest.mark.slow
def test_swapped_rates_are_warned_of_unless_non_negativity_rules_them_out():
    alike = rate_law(np.log([0.6, 0.6]))
    with pytest.raises(UserWarning, match="as well as"):
        fit(weight_prior=alike)
    posterior = fit(weight_prior=alike, signal_prior=ws.SignalPrior(nonnegative=True))
    np.testing.assert_allclose(posterior.parameters["rates"], [1.0, 0.4], rtol=0.1)
    assert posterior.pure_signals()[0].min() >= 0


def conversion():
    """A -> B, whose yield only scales B's column. The spectra cannot tell that from a brighter B."""
    left = torch.exp(-pyro.sample("rate", dist.LogNormal(0.0, 1.0)) * TIMES)
    product = pyro.sample("yield", dist.LogNormal(0.0, 0.3)) * (1 - left)
    return dist.Delta(torch.stack([left, product], -1), event_dim=1)


@pytest.mark.parametrize("library", [None, hide(peaks(2), 1)], ids=["no library", "the reactant's spectrum"])
def test_a_site_that_the_signals_can_make_up_for_keeps_its_prior(library):
    left = np.exp(-0.7 * TIMES.numpy())
    spectra = mix(np.column_stack([left, 1 - left]))
    prior = ws.SignalPrior(mean=library)
    posterior = fit(spectra, UNKNOWN[:, :2], weight_prior=conversion, signal_prior=prior)
    assert posterior.parameters["rate"] == pytest.approx(0.7, rel=0.03)
    assert posterior.parameters["yield"] == pytest.approx(1, abs=0.02)
    assert posterior.guide.extras.log_scales[1].exp().item() == pytest.approx(0.3, rel=0.05)
    assert posterior.model.weight_prior is conversion


def test_non_negativity_bounds_a_site_that_the_span_leaves_free():
    left = torch.exp(-0.7 * TIMES)

    def incomplete():
        converted = pyro.sample("extent", dist.Beta(4.0, 6.0)) * (1 - left)
        return dist.Delta(torch.stack([1 - converted, converted], -1), event_dim=1)

    # Under a smaller extent, B's signal would have to be negative at A's peak.
    spectra = mix(np.column_stack([1 - 0.8 * (1 - left), 0.8 * (1 - left)]))
    prior = ws.SignalPrior(nonnegative=True)
    posterior = fit(spectra, UNKNOWN[:, :2], weight_prior=incomplete, signal_prior=prior)
    assert posterior.parameters["extent"] == pytest.approx(0.8, abs=0.03)


def test_a_library_takes_the_place_of_labels():
    weights = fractions(20)
    library = peaks(3) * np.array([[0.1], [1.0], [50.0]])
    posterior = fit(mix(weights), signal_prior=ws.SignalPrior(mean=library, std=0.01))
    assert rmse(posterior.weights, weights) < 0.015
    np.testing.assert_allclose(posterior.parameters["brightness"], [10, 1, 0.02], rtol=0.05)


def test_a_prior_for_each_row_takes_the_place_of_labels():
    posterior = fit(weight_prior=dist.Dirichlet(1 + 2000 * torch.tensor(TRUTH)))
    assert rmse(posterior.pure_signals()[0], peaks(3)) < 0.02


def test_components_that_nothing_identifies_are_warned_of():
    with pytest.raises(UserWarning, match="their order is arbitrary"):
        fit(mix(fractions(20)))
    dependent = torch.tensor(TRUTH[:, [0, 0, 2]])
    with pytest.raises(UserWarning, match="linearly dependent"):
        fit(mix(dependent), weight_prior=dist.Delta(dependent, event_dim=1))


def test_more_components_than_the_spectra_show_are_warned_of():
    left = np.exp(-0.7 * TIMES.numpy())
    with pytest.raises(UserWarning, match="3 components, but only 2"):
        fit(mix(np.column_stack([left, 1 - left])), weight_prior=dist.Delta(torch.tensor(TRUTH)))


def test_an_exact_law_refuses_exact_labels():
    with pytest.raises(ValueError, match="is a Delta"):
        ws.WSGPLVM(SPECTRA, hide(TRUTH, 2), weight_prior=dist.Delta(torch.tensor(TRUTH)))


def test_a_library_halves_the_error_of_four_alike_labels():
    rng = np.random.default_rng(0)
    labels = rng.dirichlet(np.full(3, 100.0), 4)
    library = 3 * (peaks(3) + 0.03 * rng.normal(size=(3, len(GRID))))
    errors = []
    for prior in (None, ws.SignalPrior(mean=library, std=0.03)):
        model = ws.WSGPLVM(mix(labels), labels, latent_dim=0, signal_prior=prior)
        with pytest.warns(UserWarning, match="cannot be calibrated"):
            posterior = ws.fit(model, restarts=1, progress=False)
        errors.append(rmse(posterior.predict(mix(fractions(), seed=1)).weights, fractions()))
    assert errors[1] < 0.5 * errors[0]


def test_a_library_that_the_data_contradict_is_warned_of():
    weights = fractions(20)
    with pytest.raises(UserWarning, match="differs from its library spectrum"):
        fit(mix(weights), weights, signal_prior=ws.SignalPrior(mean=peaks(3)[:, ::-1], std=0.03))


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_the_variance_under_serial_correlation_is_near_the_exact_one(correlation):
    rows = 400
    covariance = correlation ** np.abs(np.subtract.outer(np.arange(rows), np.arange(rows)))
    series = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=(rows, 10))
    slope = np.linspace(-1, 1, rows)
    sensitivities = np.tile(slope[:, None], (1, 1, 10))
    added = from_serial_correlation(series - series.mean(0), sensitivities, np.ones((rows, 1)))
    assert np.sqrt(10 * slope @ slope + added[0, 0]) == pytest.approx(
        np.sqrt(10 * slope @ covariance @ slope), rel=0.25
    )


@pytest.mark.parametrize("growth", [0.0, 10.0])
def test_the_variance_under_unequal_noise_is_near_the_exact_one(growth):
    slope = np.linspace(-1, 1, 4000)
    spreads = 1 + growth * slope**4
    series = spreads[:, None] * np.random.default_rng(0).normal(size=(4000, 1))
    added = from_unequal_variances(series - series.mean(), slope[None, :, None], np.ones((4000, 1)))
    assert np.sqrt(slope @ slope + added[0, 0]) == pytest.approx(np.linalg.norm(slope * spreads), rel=0.15)
