import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from small_fits import GRID, fractions, hide, mix, quick_fit, rmse, shifts

import pyro_wsgplvm as ws

ONES = torch.ones(3)
FAMILIES = {
    "sparse Dirichlet": dist.Dirichlet(0.3 * ONES),
    "informative Dirichlet": dist.Dirichlet(torch.tensor([8.0, 3.0, 2.0])),
    "Dirichlet for each row": dist.Dirichlet(1 + 5 * torch.eye(3).repeat(10, 1)),
    "uneven classes": dist.OneHotCategorical(torch.tensor([0.5, 0.3, 0.2])),
    "logistic-normal": dist.LogisticNormal(torch.zeros(2), torch.ones(2)),
    "normal": dist.Normal(0 * ONES, 1.0),
    "multivariate normal": dist.MultivariateNormal(ONES, 0.5 * torch.eye(3) + 0.3),
    "log-normal": dist.LogNormal(0 * ONES, 0.5),
    "gamma": torch.distributions.Gamma(2 * ONES, 2.0),
    "beta": dist.Beta(2 * ONES, 2.0),
    "presence": dist.Bernoulli(0.5 * ONES),
    "mixture": dist.MixtureSameFamily(dist.Categorical(ONES), dist.Dirichlet(1 + 9 * torch.eye(3))),
}


def simulate(prior, rows=30):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return prior.sample(() if prior.batch_shape[:1] == (rows,) else (rows,)).double().numpy()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_each_family_recovers_weights_drawn_from_it(family):
    prior = FAMILIES[family]
    truth = simulate(prior)
    spectra = mix(truth)
    posterior = quick_fit(
        ws.WSGPLVM(spectra, hide(truth, 18), latent_dim=0, weight_prior=prior), max_steps=25
    )
    # Least squares with the true signals has an error of 0.007.
    assert rmse(posterior.weights[18:], truth[18:]) < 0.012
    assert rmse(posterior.predict(mix(truth, seed=5), weight_prior=prior).weights, truth) < 0.012
    low, high = posterior.weights_interval()
    assert ((low - 1e-3 <= truth) & (truth <= high + 1e-3))[18:].mean() > 0.75


@pytest.mark.slow
def test_a_hierarchical_prior_recovers_the_means_of_its_groups():
    means, batch = torch.tensor([[0.6, 0.3, 0.1], [0.15, 0.25, 0.6]]), torch.arange(60) % 2

    def prior(batch=batch):
        with pyro.plate("batch", 2):
            centre = pyro.sample("centre", dist.Dirichlet(ONES))
        strength = pyro.param("strength", torch.tensor(5.0), constraint=dist.constraints.positive)
        return dist.Dirichlet(strength * centre[batch])

    truth = simulate(dist.Dirichlet(40 * means[batch]), 60)
    posterior = quick_fit(
        ws.WSGPLVM(mix(truth), hide(truth, 30), latent_dim=0, weight_prior=prior), max_steps=80
    )
    np.testing.assert_allclose(posterior.parameters["centre"], means, atol=0.04)
    assert 25 < posterior.parameters["strength"] < 65
    # One channel at the edge says little, so the new rows fall back on their batches.
    faint = np.where(np.arange(12) == 11, mix(means), np.nan)
    new = posterior.predict(faint, weight_prior=lambda: prior(torch.arange(2)))
    np.testing.assert_allclose(new.weights, means, atol=0.06)
    with pytest.raises(ValueError, match="Pass weight_prior"):
        posterior.predict(faint)


def test_an_informative_prior_moves_an_ambiguous_row():
    truth = fractions()
    spectra = mix(truth)
    spectra[-1, :-1] = np.nan  # only the third component absorbs in the channel that is left
    truth[-1], spectra[-1, -1] = [0.4, 0.4, 0.2], mix([[0.4, 0.4, 0.2]], noise=0)[0, -1]
    found = []
    for belief in ([1.0, 1, 1], [9.0, 1, 1], [1.0, 9, 1]):
        prior = dist.Dirichlet(torch.cat([torch.ones(29, 3), torch.tensor([belief])]))
        found.append(
            quick_fit(ws.WSGPLVM(spectra, hide(truth, 20), latent_dim=0, weight_prior=prior)).weights[-1, 0]
        )
    assert found[2] + 0.15 < found[0] < found[1] - 0.15


TRUTH = fractions()
SPECTRA = mix(TRUTH, shifts())


def fit_with(weights=None, steps=30, **options):
    options = {"wavelengths": GRID, "latent_dim": 1, "num_latent_inducing": 4} | options
    return quick_fit(
        ws.WSGPLVM(SPECTRA, hide(TRUTH, 20) if weights is None else weights, **options), max_steps=steps
    )


def test_tight_priors_hold_the_noise_and_the_kernel():
    posterior = fit_with(
        noise_prior=dist.LogNormal(np.log(0.03), 0.005),
        kernel_priors={"wavelength_lengthscale": dist.LogNormal(np.log(0.12), 0.005)},
        steps=50,
    )
    assert posterior.noise == pytest.approx(0.03, rel=0.05)
    assert posterior.parameters["wavelength_lengthscale"] == pytest.approx(0.12, rel=0.05)


def test_a_latent_prior_sets_where_the_latents_lie():
    posterior = fit_with(latent_prior=dist.Normal(5.0, 0.2), steps=60)
    assert posterior.latents.mean() == pytest.approx(5, abs=0.2)
    assert rmse(posterior.weights[20:], TRUTH[20:]) < 0.025


def squared_exponential(x, z=None, diag=False):
    return x.new_ones(len(x)) if diag else (-0.5 * ((x - (x if z is None else z).T) / 0.17) ** 2).exp()


KERNELS = {
    "Matern": lambda: {"latent_kernel": kernels.Matern52(1), "wavelength_kernel": kernels.Matern52(1)},
    "one for each component": lambda: {
        "latent_kernel": [kernels.RBF(1) for _ in range(3)],
        "wavelength_kernel": [kernels.RBF(1), kernels.Matern52(1), squared_exponential],
    },
    "locations on a plane": lambda: {"wavelengths": np.c_[GRID, GRID**2]},
}


@pytest.mark.parametrize("case", KERNELS)
def test_users_kernels_fit_and_predict(case):
    posterior = fit_with(**KERNELS[case]())
    assert rmse(posterior.weights[20:], TRUTH[20:]) < 0.025
    assert rmse(posterior.predict(mix(TRUTH, shifts(), seed=5)).weights, TRUTH) < 0.025


def test_unlogged_conditions_are_estimated_in_their_own_units():
    kelvin = 300 + 10 * shifts()
    logged = np.where(np.arange(30) % 5, kelvin, np.nan)
    posterior = fit_with(latent_dim=0, conditions=logged, steps=60)
    np.testing.assert_allclose(posterior.conditions[~np.isnan(logged), 0], kelvin[~np.isnan(logged)])
    assert rmse(posterior.conditions[::5, 0], kelvin[::5]) < 2.5
    signals = posterior.pure_signals(conditions=[290.0, 310.0])[0]
    assert rmse(signals, [mix(np.eye(3), shift, noise=0) for shift in (-1.0, 1.0)]) < 0.02


def test_partly_known_rows_keep_what_is_known_and_find_the_rest():
    weights = hide(TRUTH, 15)
    weights[15:25, 0] = TRUTH[15:25, 0]
    posterior = fit_with(weights)
    np.testing.assert_array_equal(posterior.weights[:25, 0], TRUTH[:25, 0])
    np.testing.assert_allclose(posterior.weights.sum(1), 1)
    assert rmse(posterior.weights[15:], TRUTH[15:]) < 0.025


def test_no_row_need_be_wholly_known():
    weights = np.where(np.eye(3)[np.arange(30) % 3], TRUTH, np.nan)
    assert (
        rmse(quick_fit(ws.WSGPLVM(mix(TRUTH), weights, latent_dim=0), max_steps=150).weights, TRUTH) < 0.015
    )


def test_a_guide_of_ones_own_that_starts_far_off_keeps_the_latent():
    def logistic_normal():
        scale = pyro.param("scale", torch.full((30, 2), 0.1), constraint=dist.constraints.positive)
        return dist.LogisticNormal(pyro.param("loc", torch.zeros(30, 2)), scale)

    model = ws.WSGPLVM(SPECTRA, hide(TRUTH, 20), latent_dim=1, num_latent_inducing=4)
    posterior = quick_fit(model, guide=ws.WSGPLVMGuide(model, weight_guide=logistic_normal), max_steps=50)
    assert rmse(posterior.weights[20:], TRUTH[20:]) < 0.025
    assert posterior.noise == pytest.approx(0.01, rel=0.15)
