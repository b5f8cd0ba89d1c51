"""The sites, parameters and modules inside a user's prior."""

import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from small_fits import fractions, mix, quick_fit

import pyro_wsgplvm as ws
from pyro_wsgplvm.model.handlers.borrowed import load_modules

TRUTH = fractions(components=2)
SPECTRA = mix(TRUTH)
CLUE = torch.tensor(TRUTH[:, :1] - 0.5).float()


@pytest.fixture(autouse=True)
def empty_store():
    with pyro.get_param_store().scope():
        yield


def fit_with(prior, **options):
    return quick_fit(ws.WSGPLVM(SPECTRA, TRUTH, latent_dim=0, weight_prior=prior), **options)


def test_sites_get_their_exact_spreads_in_any_units():
    # With known weights under a normal prior, each site's posterior is normal.
    scales = torch.tensor([1e3, 1e-3], dtype=torch.float64)

    def prior():
        mean = pyro.sample("mean", dist.Normal(0 * scales, scales).to_event(1))
        return dist.Normal(mean / scales, 2.0)

    q = fit_with(prior, max_steps=300).guide.extras.distributions()["mean"].base_dist
    precision = 1 + len(TRUTH) / 4
    np.testing.assert_allclose((q.stddev / scales).detach(), precision**-0.5, rtol=0.25)
    np.testing.assert_allclose((q.mean / scales).detach(), TRUTH.sum(0) / 4 / precision, atol=0.1)


def network_prior():
    net = torch.nn.Linear(1, 2)
    torch.nn.init.zeros_(net.weight)
    torch.nn.init.zeros_(net.bias)

    def prior():
        pyro.module("net", net)
        return dist.Dirichlet(net(CLUE).exp())

    return net, prior


@pytest.mark.parametrize("in_store", [False, True])
def test_a_module_is_trained_as_a_plain_parameter_is_and_left_unchanged(in_store, tmp_path):
    weight = torch.zeros(2, 1)
    plain = fit_with(
        lambda: dist.Dirichlet((CLUE @ pyro.param("w", weight).T + pyro.param("b", torch.zeros(2))).exp())
    )
    net, prior = network_prior()
    if in_store:
        prior()
    posterior = fit_with(prior)
    assert posterior.elbo == pytest.approx(plain.elbo, abs=0.1)
    assert posterior.elbo > fit_with(None).elbo + 10
    assert not net.weight.any() and not weight.any() and net.weight.grad is None
    pickle.dumps(net)
    posterior.save(tmp_path / "model")
    loaded = ws.load(tmp_path / "model", weight_prior=network_prior()[1])
    np.testing.assert_array_equal(loaded.parameters["net$$$weight"], posterior.parameters["net$$$weight"])


def test_a_module_can_go_on_from_the_stores_values():
    net, prior = network_prior()
    pyro.param("net$$$weight", torch.ones(2, 1))
    load_modules(prior)
    assert net.weight.all() and pyro.param("net$$$weight").unconstrained() is net.weight
