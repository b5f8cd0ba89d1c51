"""Priors that a normal describes badly, against quadrature and closed forms under the same likelihood."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from small_fits import fractions, hide, mix, quick_fit

import pyro_wsgplvm as ws


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def calibrated(spectra, weights, **options):
    return quick_fit(ws.WSGPLVM(spectra, weights, latent_dim=0, **options), procedure="calibrated")


def linear(spectra, values):
    return ws.WSGPLVMRegressor(latent_dims=[0], random_state=0).fit(spectra, values)


def moments(log_density, grid):
    shares = log_density.softmax(0)
    mean = shares @ grid
    return mean.numpy(), (shares @ (grid - mean) ** 2).sqrt().numpy()


@pytest.fixture(scope="module")
def analyte():
    amounts = np.random.default_rng(0).gamma(3, 1, (60, 1))
    return linear(mix(amounts, noise=0.3), amounts[:, 0])


@pytest.mark.parametrize(
    "prior",
    [
        dist.StudentT(*double(4, 1, 0.1)),
        dist.Exponential(double(10)[0]),
        dist.MixtureSameFamily(dist.Categorical(double(1, 1)), dist.Normal(double(1, 5), double(0.05, 0.05))),
    ],
    ids=["heavy tail", "skewed", "two narrow modes"],
)
def test_a_sample_in_the_tail_of_its_prior_is_found_there(analyte, prior):
    spectra = mix([[1.0], [1.8], [4.0]], noise=0.3, seed=1)
    grid = torch.linspace(1e-4, 8, 20_000, dtype=torch.float64)
    mean, std = analyte.predict(spectra, weight_prior=prior, return_std=True)
    for row in range(3):
        log_density = analyte.likelihood(spectra[[row]]).log_prob(grid[:, None, None]) + prior.log_prob(grid)
        expected_mean, expected_std = moments(log_density, grid)
        assert mean[row] == pytest.approx(expected_mean, abs=0.06 * expected_std)
        assert std[row] == pytest.approx(expected_std, rel=0.08)
        assert analyte.predict(spectra[[row]], weight_prior=prior) == pytest.approx(mean[row])


def test_an_impurity_far_above_its_prior_has_that_value_in_the_means_and_in_the_draws():
    truth = np.vstack([fractions(40, 2), [0.3, 0.7]])
    spectra = mix(truth, noise=0.05)
    prior = dist.Dirichlet(double(1, 50))
    posterior = calibrated(spectra, hide(truth, 40), weight_prior=prior)
    first = torch.linspace(1e-6, 1 - 1e-6, 10_000, dtype=torch.float64)
    grid = torch.stack([first, 1 - first], 1)
    mean, std = moments(
        posterior.likelihood(spectra[40:]).log_prob(grid[:, None]) + prior.log_prob(grid), first
    )
    assert_allclose([posterior.weights[40, 0], posterior.weights_std[40, 0]], [mean, std], atol=0.05 * std)
    exported = posterior.to_arviz(1000, prior=False, posterior_predictive=False, log_likelihood=False)
    draws = exported["posterior"]["r"].values[0, :, 40, 0]
    assert_allclose([draws.mean(), draws.std()], [mean, std], atol=0.12 * std)


def test_a_narrow_prior_on_one_part_of_a_whole_is_kept():
    regressor = linear(mix(fractions(60), noise=0.05), 100 * fractions(60))
    prior = dist.Normal(double(36, 33, 33), double(0.05, 100, 100))
    spectrum = mix([[0.3, 0.3, 0.4]])
    mean, std = regressor.predict(spectrum, weight_prior=prior, return_std=True)
    two = torch.cartesian_prod(torch.linspace(35.7, 36.3, 100), torch.linspace(10, 45, 200)).double()
    grid = torch.column_stack([two, 100 - two.sum(1)])
    log_density = regressor.likelihood(spectrum).log_prob(grid[:, None]) + prior.log_prob(grid).sum(1)
    expected_mean, expected_std = moments(log_density, grid)
    assert_allclose((mean[0] - expected_mean) / expected_std, 0, atol=0.02)
    assert_allclose(std[0], expected_std, rtol=0.02)


@pytest.mark.slow
def test_precise_spectra_give_a_skewed_hierarchy_the_posterior_that_known_weights_would():
    rng = np.random.default_rng(0)
    amounts = np.r_[rng.uniform(0.05, 20, 30), rng.lognormal(0, 1.2, 40)][:, None]
    is_new = torch.arange(70)[:, None] >= 30

    def prior():
        centre = pyro.sample("centre", dist.Normal(0.0, 3.0))
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        return dist.LogNormal(torch.where(is_new, centre, 2.0), torch.where(is_new, spread, 1.0)).to_event(1)

    sites = calibrated(mix(amounts, noise=0.002), hide(amounts, 30), weight_prior=prior).state.cut_rows.sites
    grid = torch.cartesian_prod(torch.linspace(-2, 2, 150), torch.linspace(0.3, 3, 150)).double()
    centre, spread = grid.T
    log_density = dist.Normal(0.0, 3.0).log_prob(centre) + dist.LogNormal(0.0, 1.0).log_prob(spread)
    log_density += dist.LogNormal(centre, spread).log_prob(torch.tensor(amounts[30:])).sum(0)
    mean, std = moments(log_density, grid)
    assert_allclose(([sites["centre"].mean(), sites["spread"].mean()] - mean) / std, 0, atol=0.2)
    assert_allclose([sites["centre"].std(), sites["spread"].std()], std, rtol=0.12)


@pytest.mark.slow
def test_a_normal_hierarchy_with_partly_known_rows_matches_the_dense_formula():
    batch = (np.arange(50) >= 30).astype(int)
    truth = np.array([[2, 2, 2], [3, 2.5, 1.5]])[batch] + np.random.default_rng(0).normal(0, 0.3, (50, 3))
    known = hide(truth, 30)
    known[30:40, 0] = truth[30:40, 0]
    spectra = mix(truth, noise=0.2)

    def prior():
        with pyro.plate("batch", 2):
            centre = pyro.sample("centre", dist.Normal(torch.zeros(3), 10.0).to_event(1))
        return dist.Normal(centre[batch], 0.3).to_event(1)

    posterior = calibrated(spectra, known, weight_prior=prior)
    likelihood = posterior.likelihood(spectra[30:])
    hessian = torch.func.hessian(lambda flat: likelihood.log_prob(flat.reshape(20, 3)))
    curvature = -hessian(torch.zeros(60, dtype=torch.float64)).numpy()
    # Over the second batch's centre and its 20 x 3 weights.
    offsets = np.hstack([-np.tile(np.eye(3), (20, 1)), np.eye(60)])
    precision = offsets.T @ offsets / 0.3**2
    precision[:3, :3] += np.eye(3) / 100
    precision[3:, 3:] += curvature
    pull = np.r_[0, 0, 0, curvature @ likelihood.estimates.ravel()]
    given = np.r_[[np.nan] * 3, known[30:].ravel()]
    free = np.isnan(given)
    covariance = np.linalg.inv(precision[free][:, free])
    mean = covariance @ (pull[free] - precision[free][:, ~free] @ given[~free])
    found = np.r_[posterior.parameters["centre"][1], posterior.weights[30:].ravel()][free]
    assert_allclose((found - mean) / covariance.diagonal() ** 0.5, 0, atol=0.05)


def test_an_empty_scan_adds_nothing_to_its_samples_class():
    classes = np.eye(3)[np.arange(42) % 3]
    spectra = mix(classes, noise=0.6)
    posterior = calibrated(spectra[:40], classes[:40], weight_prior=dist.OneHotCategorical(torch.ones(3)))
    spectra[41] = np.nan
    likelihood = posterior.likelihood(spectra[40:], ["a", "a"])
    assert_allclose(likelihood.log_prob(torch.eye(3)[:, None]).softmax(0), likelihood.estimates[0])
    assert np.isnan(likelihood.estimates[1]).all()
