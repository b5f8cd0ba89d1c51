"""Spectra in the user's own Pyro model, scans of one sample, and priors on the regressor."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import stats
from small_fits import mix, peaks, rmse

import pyro_wsgplvm as ws

TIMES = torch.linspace(0.1, 3, 10, dtype=torch.float64)
RATE = 0.7


def scans(shares, count, seed):
    """Each sample has an error of 0.02 in its first share, and each scan a further one of 0.02."""
    rng = np.random.default_rng(seed)
    groups = np.arange(len(shares)).repeat(count)
    errors = 0.02 * (rng.standard_normal(len(shares))[groups] + rng.standard_normal(len(groups)))
    weights = np.c_[shares, 1 - shares][groups]
    return (
        mix(weights, noise=0.002, seed=seed) + errors[:, None] * (peaks(2)[0] - peaks(2)[1]),
        100 * weights,
        groups,
    )


@pytest.fixture(scope="module")
def regressor():
    spectra, values, _ = scans(np.linspace(0.05, 0.95, 100), 4, seed=0)
    return ws.WSGPLVMRegressor(latent_dims=[0], random_state=0).fit(spectra, values)


@pytest.fixture(scope="module")
def likelihood(regressor):
    spectra, _, groups = scans(np.exp(-RATE * TIMES.numpy()), 3, seed=1)
    return regressor.likelihood(spectra, groups)


def composition(rate):
    left = 100 * torch.exp(-rate * TIMES)
    return torch.stack([left, 100 - left], -1)


def kinetics(likelihood):
    likelihood.observe("spectra", composition(pyro.sample("rate", dist.LogNormal(0.0, 1.0))))


def exact_moments(likelihood):
    rates = torch.linspace(0.4, 1.1, 701, dtype=torch.float64)
    shares = (
        likelihood.log_prob(composition(rates[:, None])) + dist.LogNormal(0.0, 1.0).log_prob(rates)
    ).softmax(0)
    mean = shares @ rates
    return float(mean), float((shares @ (rates - mean) ** 2).sqrt())


def test_pooled_scans_keep_the_error_that_they_share(regressor):
    spectra, truth, groups = scans(np.random.default_rng(0).uniform(0.2, 0.8, 300), 8, seed=2)
    mean, std = regressor.predict(spectra, groups=groups, return_std=True)
    low, high = regressor.predict_interval(spectra, groups=groups)
    assert_array_equal(mean[::8], mean[7::8])
    assert std.mean() == pytest.approx(2 * (1 + 1 / 8) ** 0.5, rel=0.15)
    assert np.mean((low <= truth) & (truth <= high)) == pytest.approx(0.95, abs=0.04)

    spectra[0] = spectra[8:16] = np.nan
    gappy = regressor.predict(spectra[:24], groups=groups[:24])
    assert np.isnan(gappy[8:16]).all() and np.array_equal(gappy[0], gappy[1])


def test_the_density_is_a_normal_with_correlated_rows(regressor):
    spectra, truth, groups = scans(np.array([0.3, 0.7]), 3, seed=3)
    likelihood = regressor.likelihood(spectra, groups)
    with pyro.poutine.uncondition(), pyro.poutine.seed(rng_seed=0):
        trace = pyro.poutine.trace(likelihood.observe).get_trace("y", torch.tensor(truth))
        draws = trace.nodes["y"]["fn"].sample((20000,)).flatten(1).numpy()
    covariance = np.cov(draws.T)
    assert covariance[0, 2] / covariance[0, 0] == pytest.approx(0.45, abs=0.15)  # two scans of one sample
    assert abs(covariance[0, 6] / covariance[0, 0]) < 0.08
    dense = stats.multivariate_normal(truth.ravel(), covariance).logpdf(likelihood.estimates.ravel())
    assert float(likelihood.log_prob(torch.tensor(truth))) == pytest.approx(dense, abs=0.2)


def test_nuts_and_svi_find_the_posterior_of_a_rate(likelihood):
    mean, spread = exact_moments(likelihood)
    assert abs(mean - RATE) < 3 * spread < 0.1
    pyro.set_rng_seed(0)
    mcmc = MCMC(NUTS(kinetics, max_tree_depth=3), 120, warmup_steps=60, disable_progbar=True)
    mcmc.run(likelihood)
    with pyro.get_param_store().scope():
        guide = AutoNormal(kinetics)
        elbo = Trace_ELBO(8, max_plate_nesting=1, vectorize_particles=True)
        svi = SVI(kinetics, guide, pyro.optim.ClippedAdam({"lr": 0.15, "lrd": 0.98}), elbo)
        for _ in range(150):
            svi.step(likelihood)
        found = Predictive(kinetics, guide=guide, num_samples=300)(likelihood)
    for draws in (mcmc.get_samples()["rate"], found["rate"]):
        assert float(draws.mean()) == pytest.approx(mean, abs=0.5 * spread)
        assert float(draws.std()) == pytest.approx(spread, rel=0.3)


@pytest.mark.parametrize("size", [10, 30])
def test_a_plate_over_the_rows_or_groups_counts_each_spectrum_once(likelihood, size):
    weights = composition(RATE).repeat_interleave(size // 10, 0)

    def model(plate_size):
        with pyro.plate("samples", plate_size):
            likelihood.observe("spectra", weights)

    total = pyro.poutine.trace(model).get_trace(size).log_prob_sum()
    assert float(total) == pytest.approx(float(likelihood.log_prob(composition(RATE))))
    with pytest.raises(ValueError, match="inside the plate 'samples'"):
        model(7)


def test_weights_of_the_wrong_shape_or_units_are_refused(likelihood):
    with pytest.raises(ValueError, match=r"shape \(4, 2\). It needs 30 x 2, or 10 x 2 by group"):
        likelihood.observe("spectra", composition(RATE)[:4])
    with pytest.raises(ValueError, match="sum to 1, but those that were fitted sum to 100"):
        likelihood.observe("spectra", composition(RATE) / 100)


def test_a_normal_prior_on_one_analyte_gives_the_conjugate_answer():
    spectra, values, _ = scans(np.linspace(0.1, 0.9, 80), 1, seed=0)
    regressor = ws.WSGPLVMRegressor(latent_dims=[0], random_state=0).fit(spectra, values[:, 0])
    new, truth, _ = scans(np.linspace(0.3, 0.7, 6), 1, seed=1)
    likelihood = regressor.likelihood(new)
    estimate, variance = likelihood.estimates[:, 0], likelihood.std[:, 0] ** 2
    prior = dist.Normal(torch.tensor(truth[:, 0]), 2.0)
    precision = 1 / variance + 1 / 4
    mean, std = regressor.predict(new, weight_prior=prior, return_std=True)
    assert_allclose(mean, (estimate / variance + truth[:, 0] / 4) / precision, atol=0.01)
    assert_allclose(std, precision**-0.5, rtol=0.02)
    assert_allclose(
        regressor.predict_interval(new, weight_prior=prior), [mean - 1.96 * std, mean + 1.96 * std], atol=0.12
    )
    assert likelihood.log_prob(torch.tensor(truth[:, 0])).shape == ()
    with pytest.raises(ValueError, match="not parts of a whole"):
        regressor.predict(new, weight_prior=dist.Dirichlet(torch.ones(1)))


def test_a_prior_on_parts_of_a_whole_is_in_fractions_or_in_their_units(regressor):
    spectra, truth, _ = scans(np.full(200, 0.4), 1, seed=4)
    alone = rmse(regressor.predict(spectra), truth)
    for prior in (dist.Dirichlet(torch.tensor([120.0, 180.0])), dist.Normal(torch.tensor([40.0, 60.0]), 4.0)):
        found = regressor.predict(spectra, weight_prior=prior)
        assert_allclose(found.sum(1), 100)
        assert rmse(found, truth) == pytest.approx(alone / 2, rel=0.2)
