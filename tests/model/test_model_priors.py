"""Every family of priors: the KL terms, their gradients, and how they were found."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.gp import kernels
from pyro.infer import SVI
from pyro.nn import PyroSample
from pyro.optim import Adam
from small_models import (
    SMOOTH,
    assert_averages_to,
    bound,
    gradients,
    known_weights,
    make_model,
    make_pair,
    mean_and_error,
    shake,
    site,
    stock_bound,
)
from torch.testing import assert_close

import pyro_wsgplvm as ws
from pyro_wsgplvm.model.elbo import row_divergence
from pyro_wsgplvm.model.moments import analytic_moments, sample_moments

ANALYTIC = "analytic"
MONTE_CARLO = "monte carlo"
ONES = torch.ones(3)
UNEVEN = torch.tensor([0.5, 0.3, 0.2])
BY_ROW = torch.linspace(0.2, 0.9, 21).reshape(7, 3)
COVARIANCE = 0.5 * torch.eye(3) + 0.2


def mixture(components):
    return dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), components)


class TiltedDirichlet(dist.Dirichlet):
    def log_prob(self, value):
        return super().log_prob(value) + 3 * value[..., 0]


class TiltedNormal(dist.MultivariateNormal):
    def log_prob(self, value):
        return super().log_prob(value) - value.abs().sum(-1)


PRIORS = {  # all in float32, as users write them: the kind of weights, the prior, and how its KL is found
    "Dirichlet": ("simplex", dist.Dirichlet(20 * UNEVEN), ANALYTIC),
    "sparse Dirichlet": ("simplex", torch.distributions.Dirichlet(0.1 * ONES), ANALYTIC),
    "Dirichlet by row": ("simplex", dist.Dirichlet(5 * BY_ROW), ANALYTIC),
    "logistic-normal": ("simplex", dist.LogisticNormal(torch.zeros(2), torch.ones(2)), MONTE_CARLO),
    "mixed Dirichlets": ("simplex", mixture(dist.Dirichlet(5 * BY_ROW[::6])), MONTE_CARLO),
    "subclass of Dirichlet": ("simplex", TiltedDirichlet(2 * ONES), MONTE_CARLO),
    "classes": ("classes", dist.OneHotCategorical(UNEVEN), ANALYTIC),
    "classes by row": ("classes", dist.OneHotCategorical(BY_ROW), ANALYTIC),
    "normal": ("amounts", dist.Normal(0.5, 2.0), ANALYTIC),
    "normal by row": ("amounts", dist.Normal(BY_ROW, 1.0), ANALYTIC),
    "multivariate normal": ("amounts", dist.MultivariateNormal(UNEVEN, COVARIANCE), ANALYTIC),
    "subclass of normal": ("amounts", TiltedNormal(UNEVEN, COVARIANCE), MONTE_CARLO),
    "Student": ("amounts", dist.StudentT(4.0, UNEVEN, 1.0), MONTE_CARLO),
    "mixed normals": ("amounts", mixture(dist.Normal(BY_ROW[::6], 0.5).to_event(1)), MONTE_CARLO),
    "inverse transform": (
        "amounts",
        dist.TransformedDistribution(dist.Gamma(2 * ONES, 1.0), dist.transforms.ExpTransform().inv),
        MONTE_CARLO,
    ),
    "log-normal": ("amounts", dist.LogNormal(UNEVEN, 1.0).to_event(1), ANALYTIC),
    "gamma": ("amounts", dist.Gamma(2.0, 3.0), ANALYTIC),
    "gamma by row": ("amounts", dist.Gamma(3 * BY_ROW, 3.0), ANALYTIC),
    "exponential": ("amounts", dist.Exponential(ONES), ANALYTIC),
    "half-normal": ("amounts", dist.HalfNormal(2.0), MONTE_CARLO),
    "uniform": ("amounts", dist.Uniform(0.0, 2.0), MONTE_CARLO),
    "uniform by row": ("amounts", dist.Uniform(0.0, 2 + BY_ROW), MONTE_CARLO),
    "beta": ("simplex", dist.Beta(2.0, 3.0), MONTE_CARLO),
    "presence": ("presence", dist.Bernoulli(UNEVEN), ANALYTIC),
    "presence by row": ("presence", dist.Bernoulli(BY_ROW), ANALYTIC),
    "mixed presence": ("presence", mixture(dist.Bernoulli(BY_ROW[::6]).to_event(1)), ANALYTIC),
}


def awkward_weights(kind):
    """With an exact zero, a row rounded off the simplex, and rows that are partly known."""
    weights = known_weights(kind)
    weights[4, 0] = 0
    if kind in ("simplex", "amounts"):
        weights[0] = [0.8, 0.2, 0.0]
        weights[3] = 0.333
        weights[5, 1] = 0.4
    return weights


def divergence_and_draws(model, guide, name, **arguments):
    """The package's E[log q - log p] for each row, and the mean and error of a plain estimate of it."""
    q = site(guide, name, **arguments)["fn"]
    prior = site(model, name, **arguments)["fn"]
    with torch.no_grad():
        draws = q.sample((4000,))
        found, _ = row_divergence(q, prior, num_draws=4000)
        return found.numpy(), *mean_and_error(q.log_prob(draws) - prior.log_prob(draws))


@pytest.mark.parametrize("awkward", [False, True], ids=["plain", "awkward"])
@pytest.mark.parametrize("name", PRIORS)
def test_kl_terms_match_draws_and_have_finite_gradients(name, awkward):
    kind, prior, method = PRIORS[name]
    model, guide = make_pair((awkward_weights if awkward else known_weights)(kind), weight_prior=prior)
    for rows in (None, [5, 0, 4]):
        found, mean, error = divergence_and_draws(model, guide, "r", rows=rows)
        np.testing.assert_array_less(np.abs(found - mean), 6 * error + 1e-8)
    slopes = gradients(model, guide)
    assert all(slope.isfinite().all() for slope in slopes.values())
    assert slopes["guide.families.r.loc"][6].any() and not slopes["guide.families.r.loc"][:4].any()
    assert ws.CollapsedELBO().methods(model, guide)["r kl"] == method


@pytest.mark.parametrize("name", PRIORS)
def test_the_site_has_the_users_density_and_keeps_known_entries(name):
    kind, prior, _ = PRIORS[name]
    model = make_model(known_weights(kind), weight_prior=prior)
    r = site(model, "r")
    assert_close(r["value"][:4], model.weights[:4], rtol=0, atol=0)
    expected = prior.log_prob(r["value"].float()).reshape(7, -1).sum(1)
    assert_close(r["fn"].log_prob(r["value"]).float()[:4], expected[:4], atol=1e-4, rtol=1e-4)
    for rows in ([5, 0, 4], [2]):
        assert_close(
            site(model, "r", rows=rows)["fn"].log_prob(r["value"][rows]), r["fn"].log_prob(r["value"])[rows]
        )


@pytest.mark.parametrize("name", ["Dirichlet", "classes", "normal", "log-normal", "gamma", "presence"])
@pytest.mark.parametrize("weights", [known_weights, awkward_weights])
def test_analytic_moments_match_draws(name, weights):
    kind, prior, _ = PRIORS[name]
    q = site(make_pair(weights(kind), weight_prior=prior)[1], "r")["fn"]
    mean, covariance = q.moments()
    drawn_mean, drawn_covariance = sample_moments(q.sample((20000,)))
    assert_close(mean, drawn_mean, rtol=0, atol=0.04 * covariance.max().item() ** 0.5)
    assert_close(covariance, drawn_covariance, rtol=0, atol=0.06 * covariance.max().item())


def test_a_float32_prior_is_evaluated_in_float64():
    concentration = 1e6 * UNEVEN
    single, double = (
        make_pair(weight_prior=dist.Dirichlet(c)) for c in (concentration, concentration.double())
    )
    assert bound(*single) == pytest.approx(bound(*double), abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "family", "ruled_out"),
    [
        ("classes", lambda last: dist.OneHotCategorical(logits=last), -math.inf),
        ("presence", lambda last: dist.Bernoulli(probs=0.5 + last), -0.5),
    ],
    ids=["classes", "presence"],
)
def test_a_prior_may_rule_a_component_out_of_a_row(kind, family, ruled_out):
    last = torch.zeros(7, 3)
    last[6, 0] = ruled_out
    model, guide = make_pair(known_weights(kind), weight_prior=family(last))
    assert math.isfinite(bound(model, guide))
    slopes = gradients(model, guide)
    assert all(slope.isfinite().all() for slope in slopes.values())
    assert slopes["guide.families.r.loc"][6, 0] > 0


@pytest.mark.parametrize("favoured", [0, 2])
def test_an_informative_prior_decides_a_row_that_has_no_spectrum_to_speak_of(favoured):
    concentration = torch.ones(7, 3)
    concentration[6, favoured] = 200
    model = make_model(weight_prior=dist.Dirichlet(concentration), latent_dim=0)
    guide = ws.WSGPLVMGuide(model)
    svi = SVI(model, guide, Adam({"lr": 0.3}), ws.CollapsedELBO())
    for _ in range(30):
        svi.step()
    assert site(guide, "r")["fn"].moments()[0][6, favoured] > 0.9


@pytest.mark.parametrize(
    ("prior", "method"),
    [
        (dist.Normal(0.3, 2.0), ANALYTIC),
        (dist.Normal(BY_ROW[:, :2], 0.5), ANALYTIC),
        (dist.MultivariateNormal(UNEVEN[:2], COVARIANCE[:2, :2]), ANALYTIC),
        (dist.Laplace(0.0, 1.0), ANALYTIC),
        (dist.StudentT(3.0), MONTE_CARLO),
        (mixture(dist.Normal(BY_ROW[::6, :2], 0.5).to_event(1)), MONTE_CARLO),
    ],
    ids=["normal", "by row", "correlated", "Laplace", "Student", "mixture"],
)
def test_latent_priors(prior, method):
    model, guide = make_pair(latent_prior=prior)
    found, mean, error = divergence_and_draws(model, guide, "h")
    np.testing.assert_array_less(np.abs(found - mean), 6 * error)
    h = site(model, "h")
    assert_close(
        h["fn"].log_prob(h["value"]).float(), prior.log_prob(h["value"].float()).reshape(7, -1).sum(1)
    )
    assert ws.CollapsedELBO().methods(model, guide) == {
        "r moments": ANALYTIC,
        "h kl": method,
        "r kl": ANALYTIC,
    }


def test_known_rows_inform_a_hierarchical_prior():
    means = torch.tensor([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
    batch = torch.arange(40) % 2

    def prior():
        with pyro.plate("batches", 2):
            mean = pyro.sample("batch_mean", dist.Dirichlet(ONES))
        strength = pyro.param("strength", torch.tensor(10.0), constraint=dist.constraints.positive)
        return dist.Dirichlet(strength * mean[batch])

    weights = dist.Dirichlet(100 * means[batch]).sample()
    model = make_model(weights, weights @ torch.rand(3, 5), weight_prior=prior, latent_dim=0)
    guide = ws.WSGPLVMGuide(model)
    assert not list(pyro.get_param_store().keys())
    svi = SVI(model, guide, Adam({"lr": 0.1}), ws.CollapsedELBO())
    for _ in range(80):
        svi.step()
    assert_close(guide.extras.medians()["batch_mean"], means, atol=0.05, rtol=0)
    assert pyro.param("strength") > 30
    assert ws.CollapsedELBO().methods(model, guide)["batch_mean"] == MONTE_CARLO


def matern_with_prior():
    kernel = kernels.Matern32(1)
    kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 1.0))
    return kernel


def latent_hierarchy():
    return dist.Normal(pyro.sample("centre", dist.Normal(0.0, 1.0).expand([2]).to_event(1)), 1.0)


def noise_hierarchy():
    return dist.LogNormal(pyro.sample("level", dist.Normal(0.0, 1.0)), 1.0)


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"noise_prior": dist.HalfNormal(1.0)}, {"noise"}),
        ({"noise_prior": noise_hierarchy}, {"noise", "level"}),
        (
            {"kernel_priors": {"latent_lengthscale": torch.distributions.Gamma(2.0, 1.0)}},
            {"latent_lengthscale"},
        ),
        (SMOOTH | {"wavelength_kernel": matern_with_prior()}, {"wavelength_lengthscale"}),
        ({"latent_prior": latent_hierarchy}, {"centre"}),
    ],
    ids=["noise", "noise callable", "lengthscale", "inside a kernel", "latent callable"],
)
def test_further_sites_add_their_log_density_ratio_to_the_bound_at_their_draws(options, names):
    model, guide = make_pair(**options)
    torch.manual_seed(1)
    drawn = poutine.trace(guide.extras).get_trace()
    values = {name: node["value"].detach() for name, node in drawn.nodes.items() if node["type"] == "sample"}
    assert set(values) == names
    scored = poutine.trace(poutine.condition(model, values)).get_trace()
    log_prior = sum(scored.nodes[name]["fn"].log_prob(value).sum().item() for name, value in values.items())

    plain_options = {"latent_prior": dist.Normal(values["centre"], 1.0)} if "centre" in names else {}
    if "wavelength_kernel" in options:
        plain_options = SMOOTH | {"wavelength_kernel": kernels.Matern32(1)}
    plain, its_guide = make_pair(**plain_options)
    its_guide.families = guide.families
    if "centre" in names:
        plain.signals = model.signals  # their start follows the latent prior
    for name in names - {"centre", "level"}:
        plain.signals.hyperparameters.set(name, values[name])
    expected = bound(plain, its_guide) + log_prior

    assert bound(poutine.condition(model, values), guide) == pytest.approx(expected, abs=1e-5)
    torch.manual_seed(1)
    assert bound(model, guide) == pytest.approx(expected - drawn.log_prob_sum().item(), abs=1e-5)
    assert all(slope.any() for name, slope in gradients(model, guide).items() if "extras" in name)
    assert not list(pyro.get_param_store().keys())


class LogisticGuide(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.loc = torch.nn.Parameter(torch.zeros(7, 2))

    def forward(self):
        return dist.LogisticNormal(self.loc, 0.5)


def test_a_users_weight_guide_is_trained_and_gets_monte_carlo_moments():
    model, guide = make_pair(weight_guide=LogisticGuide())
    methods = ws.CollapsedELBO().methods(model, guide)
    assert methods == {"r moments": MONTE_CARLO, "h kl": ANALYTIC, "r kl": MONTE_CARLO}
    assert_averages_to(stock_bound(model, guide), bound(model, guide, num_draws=50000))
    before = guide.weight_guide.loc.detach().clone()
    SVI(model, guide, Adam({"lr": 0.1}), ws.CollapsedELBO()).step()
    assert (guide.weight_guide.loc != before).all(1).tolist() == [False] * 4 + [True] * 3


def test_a_weight_guide_may_keep_its_parameters_in_the_store():
    def weight_guide():
        return dist.Dirichlet(pyro.param("alpha", torch.ones(7, 3), constraint=dist.constraints.positive))

    model, guide = make_pair(weight_guide=weight_guide)
    assert "alpha" not in pyro.get_param_store()
    SVI(model, guide, Adam({"lr": 0.1}), ws.CollapsedELBO()).step()
    assert (pyro.param("alpha")[4:] != 1).all()


def test_registered_moments_replace_draws():
    class Wrapped(dist.TransformedDistribution):
        """A Dirichlet that the package cannot recognise."""

    q = dist.Dirichlet(5 * BY_ROW)
    model = make_model()
    plain, wrapped = (
        shake(ws.WSGPLVMGuide(model, weight_guide=g)) for g in (lambda: q, lambda: Wrapped(q, []))
    )
    assert ws.CollapsedELBO().methods(model, wrapped)["r moments"] == MONTE_CARLO
    ws.register_moments(Wrapped)(lambda own: analytic_moments(own.base_dist))
    assert ws.CollapsedELBO().methods(model, wrapped)["r moments"] == ANALYTIC
    assert_close(vars(wrapped.statistics(wrapped.process())), vars(plain.statistics(plain.process())))
