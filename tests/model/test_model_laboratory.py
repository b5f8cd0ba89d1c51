"""What the laboratory knows: each channel's noise, the error of its labels, and where spectra have gaps."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive
from scipy import stats
from small_models import (
    KNOWN,
    VARIANTS,
    WAVELENGTHS,
    assert_averages_to,
    bound,
    known_weights,
    make_model,
    make_pair,
    site,
    spectra,
    stock_bound,
)

import pyro_wsgplvm as ws
from pyro_wsgplvm.gp.signals import signal_moments
from pyro_wsgplvm.gp.wavelengths import WavelengthBasis
from pyro_wsgplvm.model.variational.marginals import marginal_distributions

SCALE = np.array([1.0, 2.5, 0.8, 1.0, 1.5])
DETAILED = pytest.param({"wavelengths": WAVELENGTHS}, id="detailed")


@pytest.mark.parametrize("options", [*VARIANTS, DETAILED])
def test_trace_elbo_agrees_under_a_noise_scale_and_label_errors(options):
    model, guide = make_pair(noise_scale=SCALE, weights_std=0.2, **options)
    assert_averages_to(stock_bound(model, guide), bound(model, guide))
    np.testing.assert_allclose(guide.process().channel_noise.detach(), 0.6 * SCALE)


def test_the_unit_of_the_noise_scale_does_not_matter():
    def start(noise_scale):
        model = ws.WSGPLVM(spectra(), known_weights(), noise_scale=noise_scale)
        return bound(model, ws.WSGPLVMGuide(model))

    assert start(1e-4 * SCALE) == pytest.approx(start(SCALE), rel=1e-9)
    assert start(np.full(5, 7.0)) == pytest.approx(start(None), rel=1e-9)


def test_labelled_scales_and_errors_are_matched_by_name():
    y = pd.DataFrame(spectra(), columns=list("vwxyz"))
    weights = pd.DataFrame(known_weights(), columns=list("abc"))
    errors = {"c": 0.03, "a": 0.01, "b": 0.02}
    model = make_model(weights, y, noise_scale=pd.Series(SCALE, y.columns)[::-1], weights_std=errors)
    np.testing.assert_array_equal(model.noise_scale, SCALE)
    np.testing.assert_array_equal(model.weights_std[0], [0.01, 0.02, 0.03])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"noise_scale": SCALE[:4]}, "one number for each of the 5 channels"),
        ({"noise_scale": SCALE * [1, 1, 0, 1, 1]}, "is 0 at channel 2"),
        ({"noise_scale": SCALE * [1, np.nan, 1, 1, 1]}, "is nan at channel 1"),
        ({"weights_std": [0.1, 0.1]}, r"has shape \(2,\)"),
        ({"weights_std": [0.1, -0.1, 0.1]}, "is -0.1 for the known weight at row 0, column 1"),
        ({"weights_std": np.nan}, "is nan"),
        ({"weights_std": 0.1, "weight_prior": dist.Bernoulli(0.5)}, "continuous weights"),
        ({"weights_std": 0.1, "weights": 100 * known_weights()}, "sums to 100 in row 0"),
        ({"interactions": "no"}, "True or False"),
    ],
)
def test_bad_arguments_are_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        make_model(**options)


def test_a_label_with_an_error_is_a_measurement_of_an_unknown_weight():
    labels = known_weights()
    labels[0] = [-0.02, 0.5, 0.56]  # outside the simplex, as measurements may be
    labels[1, 2] = np.nan
    std = np.full((7, 3), 0.05)
    std[2] = 0
    std[3, :2] = 0  # the two exact fractions determine the third
    model = make_model(labels, weights_std=std)
    np.testing.assert_allclose(model.weights[:2], [labels[0], [0.1, 0.6, 0.3]])
    assert model.given("r").isnan().all(1).tolist() == [True, True, False, False, True, True, True]
    assert (model.weights_std > 0).all(1).tolist() == [True, True] + [False] * 5

    measured = site(model, "labels")
    r = measured["fn"].r.numpy()
    log_prob = measured["fn"].log_prob(measured["value"])
    assert log_prob[0].item() == pytest.approx(stats.norm.logpdf(labels[0], r[0], 0.05).sum())
    assert not log_prob[2:].any()
    again = make_model(model.weights, weights_std=model.weights_std)
    assert torch.equal(again.weights_std, model.weights_std)
    assert make_model(weights_std=0.0).weights_std is None


def test_two_fractions_that_sum_to_one_are_one_measurement():
    first = known_weights()[:, :1]
    measured = site(make_model(np.hstack([first, 1 - first]), weights_std=0.05), "labels")
    error = measured["fn"].r[:KNOWN, 0].numpy() - first[:KNOWN, 0]
    log_prob = measured["fn"].log_prob(measured["value"])[:KNOWN].numpy()
    np.testing.assert_allclose(np.diff(log_prob), np.diff(stats.norm.logpdf(error, scale=0.05)))


def test_predictive_draws_have_each_channels_noise():
    model = make_model(latent_dim=0, noise_scale=SCALE, weights_std=0.1)
    model.signals.hyperparameters.set("static_variance", 1e-12)
    y = Predictive(model, num_samples=1000, parallel=True)(observe=False)["y"]
    np.testing.assert_allclose(y.flatten(0, 1).std(0), 0.6 * SCALE, rtol=0.05)


def test_the_bound_follows_the_spectra_when_they_change():
    y = np.random.default_rng(0).normal(size=(7, 12))
    model, guide = make_pair(y=y)
    before = bound(model, guide)
    assert bound(model, guide, rows=[0, 1, 2]) != before == bound(model, guide)
    model.spectra[0, 0] += 1
    assert bound(model, guide) != before
    model.spectra = torch.tensor(y)
    assert bound(model, guide) == before
    model.signals.noise_scale = torch.linspace(1, 2, 12).double()
    assert bound(model, guide) == bound(*copy.deepcopy((model, guide))) != before


def test_spectra_reduced_for_independent_channels_are_not_used_for_smooth_ones():
    model = make_model(y=np.random.default_rng(0).normal(size=(7, 12)), wavelengths=np.arange(12))
    smooth = model.signals()
    channels = WavelengthBasis((), smooth.wavelength.inducing, smooth.wavelength.locations)
    independent = replace(smooth, wavelength=channels)
    assert model.prepared.for_bound(independent, model.spectra, None).values.shape == (7, 7)
    assert model.prepared.for_bound(smooth, model.spectra, None).values.shape == (7, 12)


def shifting_peaks(noise=0.01):
    """Return 60 spectra of two peaks that shift with a latent, their weights, and the first 30 as labels."""
    rng = np.random.default_rng(0)
    share = rng.uniform(0.05, 0.95, (60, 1))
    axis = np.linspace(0, 1, 20) - 0.02 * rng.normal(size=(60, 1))
    first, second = (np.exp(-0.5 * ((axis - centre) / 0.12) ** 2) for centre in (0.35, 0.65))
    y = share * first + (1 - share) * second + noise * rng.normal(size=axis.shape)
    weights = np.hstack([share, 1 - share])
    return y, weights, np.where(np.arange(60)[:, None] < 30, weights, np.nan)


def fit(y, labels, procedure, **options):
    model = ws.WSGPLVM(y, labels, latent_dim=1, **options)
    return ws.fit(model, procedure=procedure, restarts=1, tolerance=1e-4, progress=False)


def coverage(posterior, weights):
    low, high = posterior.weights_interval(0.95)
    return ((low <= weights) & (weights <= high))[30:].mean()


procedures = pytest.mark.parametrize("procedure", ["staged", "calibrated"])


@procedures
def test_with_scattered_gaps_intervals_cover_and_the_noise_is_found(procedure):
    y, weights, labels = shifting_peaks()
    y[np.random.default_rng(1).random(y.shape) < 0.3] = np.nan
    posterior = fit(y, labels, procedure)
    assert coverage(posterior, weights) >= 0.85
    assert posterior.noise == pytest.approx(0.01, rel=0.3)


@pytest.mark.parametrize("interactions", [False, True])
def test_rows_with_gaps_get_the_marginals_of_laplaces_method(interactions):
    y = spectra()
    y[4, 1:] = np.nan
    y[5] = np.nan
    prior = dist.Normal(0.0, 0.5)
    weights = known_weights()
    weights[6, 0] = 0.3
    model, guide = make_pair(weights, y, weight_prior=prior, latent_dim=1, interactions=interactions)
    process = guide.process()
    inducing = guide.optimal_inducing(process)
    rows = guide.row_moments()

    def signal(unknowns):
        r = unknowns[None, :3]
        inputs = model.kernel_inputs(unknowns[None, 3:], r[:, :0], r)
        return signal_moments(process, inducing, r, inputs)

    point = torch.cat([rows.weight_mean[4], rows.latent_mean[4, :1]])
    slope = torch.autograd.functional.jacobian(lambda unknowns: signal(unknowns)[0][0, 0], point)
    precision = torch.diag(point.new_tensor([4, 4, 4, 1])) + slope.outer(slope) / (
        0.36 + signal(point)[1][0, 0]
    )
    sites = marginal_distributions(guide, process, inducing)
    found = torch.cat([sites[name].base.variance for name in ("r", "h")], 1)
    plain = torch.cat([guide.distributions()[name].base.variance for name in ("r", "h")], 1)
    torch.testing.assert_close(found[4], precision.inverse().diagonal())
    torch.testing.assert_close(found[5], point.new_tensor([0.25, 0.25, 0.25, 1.0]))
    assert torch.equal(found[[0, 6]], plain[[0, 6]])


@pytest.mark.slow
def test_a_noise_scale_cuts_the_error_of_a_joint_fit_fivefold():
    scale = np.where(np.arange(20) % 4 == 0, 60.0, 1.0)
    y, weights, labels = shifting_peaks(0.01 * scale)
    plain, scaled = (fit(y, labels, "staged", noise_scale=given).weights for given in (None, scale))
    assert np.square(scaled - weights).mean() < np.square(plain - weights).mean() / 5


@procedures
def test_the_spectra_correct_labels_that_have_errors(procedure):
    y, weights, labels = shifting_peaks()
    labels += 0.03 * np.random.default_rng(1).normal(size=(60, 1)) * [1, -1]
    posterior = fit(y, labels, procedure, weights_std=0.03)
    assert np.square(posterior.weights - weights)[:30].mean() < 0.6 * np.square(labels - weights)[:30].mean()
    assert (np.abs(posterior.weights - weights) < 2 * posterior.weights_std)[:30].mean() >= 0.85


def test_wavelengths_cost_no_fine_detail():
    rng = np.random.default_rng(0)
    axis = np.linspace(0, 1, 150)
    pure = np.sin([4 * axis, 7 * axis]) + 0.1 * rng.normal(size=(2, 150))
    weights = rng.dirichlet([1, 1], 20)
    y = weights @ pure + 0.01 * rng.normal(size=(20, 150))
    model = ws.WSGPLVM(y, weights, wavelengths=axis, latent_dim=0)
    posterior = ws.fit(model, procedure="staged", restarts=1, progress=False)
    assert posterior.noise == pytest.approx(0.01, rel=0.1)
    np.testing.assert_allclose(posterior.pure_signals()[0], pure, atol=0.03)
    explicit = ws.WSGPLVM(y, weights, wavelengths=axis, latent_dim=0, num_wavelength_inducing=16)
    assert site(explicit, "u")["value"].shape == (2, 16)
