"""The same model under Pyro's own inference and handlers."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.gp.kernels import Matern32
from pyro.infer import (
    MCMC,
    NUTS,
    SVI,
    Predictive,
    Trace_ELBO,
    TraceEnum_ELBO,
    TraceMeanField_ELBO,
    config_enumerate,
)
from pyro.infer.autoguide import AutoDiagonalNormal, AutoNormal, AutoNormalMessenger
from pyro.infer.inspect import get_model_relations
from pyro.optim import Adam
from small_models import (
    SMOOTH,
    VARIANTS,
    assert_averages_to,
    bound,
    known_weights,
    make_model,
    make_pair,
    mean_and_error,
    shake,
    site,
    spectra,
    stock_bound,
    with_factor,
)
from torch.distributions import biject_to
from torch.testing import assert_close

import pyro_wsgplvm as ws
from pyro_wsgplvm.gp.bound import data_term
from pyro_wsgplvm.gp.signals import signal_moments

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CLASSES = dist.OneHotCategorical(torch.tensor([0.5, 0.3, 0.2]))
PRIORS = {
    "Dirichlet": ("simplex", dist.Dirichlet(torch.tensor([2.0, 0.7, 4.0]))),
    "classes": ("classes", CLASSES),
    "logistic-normal": ("simplex", dist.LogisticNormal(torch.zeros(2), torch.ones(2))),
    "gamma": ("amounts", dist.Gamma(2.0, 3.0)),
    "presence": ("presence", dist.Bernoulli(0.4)),
}
MIXTURE = dist.MixtureSameFamily(
    dist.Categorical(torch.ones(2)), dist.Normal(torch.tensor([[-1.0, 0.0], [1.0, 0.0]]), 1.0).to_event(1)
)


def uncollapsed_bound(model, guide):
    """The exact value of the stock ELBO at a learned q(u)."""
    inducing = guide.inducing
    guide.inducing = None
    collapsed = bound(model, guide)
    process = guide.process()
    guide.inducing = inducing
    totals = guide.statistics(process)
    return collapsed + (data_term(process, totals, inducing()) - data_term(process, totals)).item()


@pytest.mark.parametrize("options", VARIANTS)
def test_svi_steps_every_parameter_up_the_bound(options):
    model, guide = make_pair(**options)
    learned = [p for p in (*model.parameters(), *guide.parameters()) if p.requires_grad]
    before = [p.detach().clone() for p in learned]
    start = bound(model, guide)
    svi = SVI(model, guide, Adam({"lr": 0.05}), ws.CollapsedELBO())
    assert svi.evaluate_loss() == -start
    assert svi.step() == pytest.approx(-start, rel=1e-14)  # with gradients, torch may sum in another order
    assert all((p != old).any() for p, old in zip(learned, before, strict=True))
    losses = [svi.step() for _ in range(10)]
    assert (np.diff([-start, *losses]) < 0).all()


def test_lbfgs_finds_a_stationary_point_through_the_loss_module():
    model, guide = make_pair(latent_dim=0, **SMOOTH)
    loss = ws.CollapsedELBO()(model, guide)
    start = bound(model, guide)
    assert set(loss.parameters()) == {*model.parameters(), *guide.parameters()}
    optimiser = torch.optim.LBFGS(loss.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        value = loss()
        value.backward()
        return value

    optimiser.step(closure)
    assert -closure().item() == pytest.approx(bound(model, guide)) and bound(model, guide) > start + 1
    assert max(p.grad.abs().max() for p in loss.parameters() if p.grad is not None) < 1e-2


def test_particles_average():
    model, guide = make_pair()
    assert -ws.CollapsedELBO(num_particles=3).loss(model, guide) == pytest.approx(bound(model, guide))


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize("name", PRIORS)
def test_trace_elbo_averages_to_the_collapsed_bound(name, options):
    kind, prior = PRIORS[name]
    weights = known_weights(kind)
    weights[4, 1] = 0.25 if kind in ("simplex", "amounts") else 0
    model, guide = make_pair(weights, weight_prior=prior, **options)
    assert_averages_to(stock_bound(model, guide), bound(model, guide, num_draws=20000))


@pytest.mark.parametrize(
    "options",
    [
        SMOOTH | {"latent_dim": 0},
        {"static": True, "conditions": [1.0, 2, np.nan, 4, 2, np.nan, 3]},
        SMOOTH | {"wavelength_kernel": [Matern32(1, lengthscale=torch.tensor(s)) for s in (1.0, 2.0, 3.0)]},
    ],
    ids=["CLS-GP", "conditions", "kernel per component"],
)
def test_trace_elbo_agrees_on_the_general_model(options):
    model, guide = make_pair(**options)
    assert_averages_to(stock_bound(model, guide), bound(model, guide))


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize("kind", [Trace_ELBO, TraceMeanField_ELBO])
def test_a_learned_inducing_posterior_starts_at_the_optimum_and_is_lower_elsewhere(kind, options):
    model, guide = make_pair(**options)
    collapsed = bound(model, guide)
    guide.learn_inducing()
    assert uncollapsed_bound(model, guide) == pytest.approx(collapsed)
    shake(guide.inducing)
    mean, error = stock_bound(model, guide, kind)
    assert_averages_to((mean, error), uncollapsed_bound(model, guide))
    assert mean + 5 * error < collapsed


def test_mean_field_kl_terms_are_analytic():
    model = make_model()
    guide = ws.WSGPLVMGuide(model, collapsed=False)
    for name in ("u", "h", "r"):
        q = site(guide, name)["fn"]
        prior = site(model, name)["fn"]
        draws = q.sample((4000,))
        ratio = (q.log_prob(draws) - prior.log_prob(draws)).detach().reshape(4000, -1).sum(1)
        assert_averages_to(mean_and_error(ratio), torch.distributions.kl_divergence(q, prior).sum().item())


def test_enumerated_classes_average_to_the_collapsed_bound():
    model, guide = make_pair(known_weights("classes"), weight_prior=CLASSES, **SMOOTH)
    collapsed = bound(model, guide)
    guide.learn_inducing()
    assert_averages_to(stock_bound(model, config_enumerate(guide), TraceEnum_ELBO, particles=500), collapsed)


@pytest.mark.parametrize(
    "prior", [None, dist.Dirichlet(torch.linspace(1, 5, 21).reshape(7, 3))], ids=["shared", "by row"]
)
def test_minibatches_are_unbiased(prior):
    y = spectra()
    y[1, 2] = np.nan
    model, guide = make_pair(y=y, weight_prior=prior, **SMOOTH)
    guide.learn_inducing()
    drawn = poutine.trace(guide).get_trace()
    values = {name: drawn.nodes[name]["value"] for name in ("u", "h", "r")}

    def log_ratio(rows):
        fixed = {"rows": torch.tensor(rows), "u": values["u"], "h": values["h"][rows], "r": values["r"][rows]}
        traces = [
            poutine.trace(poutine.condition(f, fixed)).get_trace(subsample_size=len(rows))
            for f in (model, guide)
        ]
        return (traces[0].log_prob_sum() - traces[1].log_prob_sum()).item()

    batches = [log_ratio(list(rows)) for rows in itertools.combinations(range(7), 2)]
    assert np.std(batches) > 1
    assert np.mean(batches) == pytest.approx(log_ratio(list(range(7))), rel=1e-10)


@pytest.mark.parametrize("subsample_size", [None, 4])
@pytest.mark.parametrize("kind", [Trace_ELBO, TraceMeanField_ELBO, TraceEnum_ELBO])
def test_stock_elbos_train_the_uncollapsed_guide(kind, subsample_size):
    classes = kind is TraceEnum_ELBO
    model = make_model(known_weights("classes"), weight_prior=CLASSES) if classes else make_model()
    guide = shake(ws.WSGPLVMGuide(model, collapsed=False), 0.5)
    before = [p.detach().clone() for p in guide.parameters()]
    start = uncollapsed_bound(model, guide)
    svi = SVI(
        model, config_enumerate(guide) if classes else guide, Adam({"lr": 0.03}), kind(max_plate_nesting=1)
    )
    for _ in range(25):
        svi.step(subsample_size=subsample_size)
    assert uncollapsed_bound(model, guide) > start + 10
    assert all((p != old).any() for p, old in zip(guide.parameters(), before, strict=True))


def test_missing_channels_are_left_out_of_the_sampled_likelihood():
    y = spectra()
    y[2, 1] = y[5] = np.nan
    trace = poutine.trace(make_model(y=y)).get_trace()
    trace.compute_log_prob()
    mean = trace.nodes["y"]["fn"].mean
    spread = trace.nodes["y"]["fn"].variance - 0.36
    expected = (dist.Normal(mean, 0.6, validate_args=False).log_prob(torch.tensor(y)) - spread / 0.72).nansum(
        1
    )
    assert_close(trace.nodes["y"]["log_prob"] + trace.nodes["trace_correction"]["log_prob"], expected)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("simplex", {"latent_prior": MIXTURE}),
        ("amounts", {"weight_prior": dist.Gamma(2.0, 3.0), "noise_prior": dist.HalfNormal(1.0)}),
    ],
    ids=["fractions", "amounts"],
)
def test_auto_normal_trains_and_keeps_known_entries(kind, options):
    weights = known_weights(kind)
    weights[0] = [0.8, 0.2, 0.0]
    weights[4, 0] = 0.3
    model = make_model(weights, **options)
    guide = AutoNormal(model)
    svi = SVI(model, guide, Adam({"lr": 0.1}), Trace_ELBO())
    losses = [svi.step() for _ in range(30)]
    assert np.mean(losses[-5:]) < np.mean(losses[:5]) - 20
    r = guide()["r"].detach().numpy()
    known = ~np.isnan(weights)
    np.testing.assert_array_equal(r[known], weights[known])
    assert (r[~known] > 0).all() and np.allclose(r.sum(1), 1) == (kind == "simplex")


@pytest.mark.parametrize(
    "prior",
    [dist.Dirichlet(torch.tensor([2.0, 3.0, 4.0])), dist.Gamma(2.0, 3.0)],
    ids=["fractions", "amounts"],
)
def test_in_unconstrained_space_a_row_integrates_to_the_density_of_its_known_entry(prior):
    weights = known_weights()
    weights[4, 0] = 0.3
    row = site(make_model(weights, weight_prior=prior), "r", rows=[4])["fn"]
    axis = torch.arange(-8, 8, 0.4).double()
    transform = biject_to(row.support)
    x = torch.cartesian_prod(axis, axis, axis)[:, None]
    density = (row.log_prob(transform(x)) + transform.log_abs_det_jacobian(x, transform(x))).exp()
    marginal = dist.Beta(2.0, 7.0) if isinstance(prior, dist.Dirichlet) else prior
    assert density.sum().item() * 0.4**3 == pytest.approx(
        marginal.log_prob(torch.tensor(0.3)).exp().item(), rel=1e-4
    )
    assert_close(transform(transform.inv(transform(x))), transform(x))


@pytest.mark.parametrize("family", [AutoDiagonalNormal, AutoNormalMessenger])
def test_other_autoguides_keep_known_rows(family):
    model = make_model()
    guide = family(model)
    assert np.isfinite(SVI(model, guide, Adam({"lr": 0.1}), Trace_ELBO()).step())
    r = guide()["r"]
    assert_close(r[:4], model.weights[:4])
    assert_close(r.sum(1), torch.ones(7).double())


@pytest.mark.slow
def test_nuts_finds_the_posterior_of_a_small_problem():
    y = np.array([[2.0, 0.0], [0.0, 2.0], [1.6, 0.4]])
    weights = np.array([[1, 0], [0, 1], [np.nan, np.nan]])
    model = make_model(weights, y, latent_dim=0)
    model.signals.hyperparameters.set("static_variance", 2.0)
    shares = torch.linspace(0.005, 0.995, 100).double()
    r = torch.tensor(weights).repeat(100, 1, 1)
    r[:, 2, 0] = shares
    r[:, 2, 1] = 1 - shares
    marginal = dist.MultivariateNormal(torch.zeros(3).double(), 2 * r @ r.mT + 0.36 * torch.eye(3))
    exact = marginal.log_prob(torch.tensor(y).T[:, None]).sum(0).softmax(0) @ shares
    mcmc = MCMC(NUTS(model, max_tree_depth=3), num_samples=120, warmup_steps=30, disable_progbar=True)
    mcmc.run()
    draws = mcmc.get_samples()["r"]
    assert (draws[:, :2] == model.weights[:2]).all()
    assert draws[:, 2, 0].mean().item() == pytest.approx(exact.item(), abs=0.08) and exact > 0.65


@pytest.mark.parametrize("options", VARIANTS)
def test_the_prior_predictive_has_the_variance_of_the_full_process(options):
    model = make_model(**options)
    y = Predictive(model, num_samples=6000, parallel=True)(observe=False)["y"]
    kernel_variance = model.signals.hyperparameters.point("latent_variance").detach()
    expected = kernel_variance * model.weights[:4].square().sum(1, True) + 0.36
    assert y.shape == (6000, 7, 5)
    assert_close(y[:, :4].square().mean(0), expected.expand(4, 5), rtol=0.1, atol=0)


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize("collapsed", [True, False])
def test_the_posterior_predictive_has_the_conditional_variance(collapsed, options):
    logged = [1.0, 2, 9, 4, 2, 5, 3]
    model = make_model(latent_dim=0, conditions=logged, num_latent_inducing=2, **options)
    model.signals.hyperparameters.set("latent_lengthscale", 0.7)
    guide = ws.WSGPLVMGuide(model, collapsed=collapsed)
    y = Predictive(model, guide=guide, num_samples=6000, parallel=True)(observe=False)["y"][:, :4]
    process = guide.process()
    mean, variance = signal_moments(
        process, guide.optimal_inducing(process), model.weights[:4], model.conditions[:4]
    )
    assert_close(y.mean(0), mean, rtol=0, atol=0.06)
    assert_close(y.var(0), variance + 0.36, rtol=0.08, atol=0)


def test_predictive_draws_further_sites_one_at_a_time():
    def prior():
        return dist.Dirichlet(pyro.sample("alpha", dist.Gamma(5.0, 1.0).expand([3]).to_event(1)))

    model, guide = make_pair(weight_prior=prior, noise_prior=dist.HalfNormal(1.0))
    draws = Predictive(model, guide=guide, num_samples=3, return_sites=["y", "alpha", "noise"])(observe=False)
    assert draws["y"].shape == (3, 7, 5) and draws["alpha"].numel() == 9
    assert_close(
        draws["noise"].flatten(), guide.extras.medians()["noise"].detach().expand(3), rtol=0.15, atol=0
    )
    for options in ({}, {"guide": guide}):
        with pytest.raises(ValueError, match="parallel=False"):
            Predictive(model, num_samples=3, parallel=True, **options)()


def test_conditioning_on_weights_is_knowing_them():
    weights = known_weights()
    weights[4:] = [[0.2, 0.5, 0.3], [0.6, 0.2, 0.2], [0.1, 0.1, 0.8]]
    model, guide = make_pair()
    known, its_guide = make_pair(weights)
    known.signals = model.signals
    its_guide.families["h"] = guide.families["h"]
    conditioned = poutine.condition(model, {"r": torch.tensor(weights)})
    assert bound(conditioned, guide) == pytest.approx(bound(known, its_guide), rel=1e-12)


@pytest.mark.parametrize("name", ["h", "y"])
def test_conditioning_means_the_same_to_both_objectives(name):
    model, guide = make_pair()
    value = torch.randn_like(site(model, name)["value"])
    conditioned = poutine.condition(model, {name: value})
    found = bound(conditioned, guide)
    if name == "y":
        model.spectra = value
    else:
        guide.families["h"].loc.data = value
        guide.families["h"].log_scale.data = torch.full_like(value, -20)
    assert_averages_to(stock_bound(conditioned, poutine.block(guide, hide=[name])), found)


def test_a_factor_counts():
    model, guide = make_pair()
    plain = bound(model, guide)
    assert bound(with_factor(model, lambda _: torch.tensor(-2.5)), guide) == pytest.approx(plain - 2.5)
    penalised = with_factor(model, lambda values: -values["h"].square().sum())
    q = site(guide, "h")["fn"].base
    draws = [bound(penalised, guide) for _ in range(40)]
    assert_averages_to(
        mean_and_error(draws), plain - (q.mean.square() + q.variance).sum().item(), resolution=0.6
    )
    assert ws.CollapsedELBO().methods(penalised, guide)["penalty"] == "monte carlo"


def test_a_factor_on_the_weights_reaches_the_guide():
    model, guide = make_pair()
    penalised = with_factor(model, lambda values: 1e4 * values["r"][:, 0].sum())
    ws.CollapsedELBO().loss_and_grads(penalised, guide)
    assert (guide.families["r"].loc.grad[4:, 0] < -10).all()


def test_render_model_shows_the_generative_story():
    def prior():
        return dist.Dirichlet(pyro.sample("alpha", dist.Gamma(2.0, 1.0)).expand(3))

    model = make_model(weight_prior=prior, **SMOOTH)
    relations = get_model_relations(model)
    assert relations["sample_sample"]["r"] == ["alpha"]
    assert set(relations["sample_sample"]["y"]) == {"u", "h", "r"}
    assert {"h", "r", "y"} <= set(relations["plate_sample"]["rows"])
    assert "r -> y" in pyro.render_model(model, render_distributions=True, render_params=True).source


@pytest.mark.parametrize("handler", [poutine.do, poutine.condition])
@pytest.mark.parametrize("name", ["r", "conditions"])
def test_a_fixed_value_overrules_the_known_entries(handler, name):
    model = make_model(conditions=np.arange(7.0))
    value = model.weights.new_tensor([0.5, 0.25, 0.25] if name == "r" else [2.0]).expand(7, -1)
    spectra = site(handler(model, data={name: value}), "y", observe=False)["fn"]
    assert_close(spectra.r if name == "r" else spectra.h[:, 2:], value)


def test_conditioning_labelled_rows_relabels_them_under_both_objectives():
    prior = dist.Dirichlet(torch.tensor([2.0, 3.0, 4.0]))
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 7)
    model, guide = make_pair(weight_prior=prior)
    relabelled, its_guide = make_pair(weights, weight_prior=prior)
    relabelled.signals = model.signals
    its_guide.families["h"] = guide.families["h"]
    conditioned = poutine.condition(model, {"r": torch.tensor(weights)})
    expected = bound(relabelled, its_guide)
    assert bound(conditioned, guide) == pytest.approx(expected, rel=1e-12)
    assert_averages_to(stock_bound(conditioned, poutine.block(its_guide, hide=["r"])), expected)


def test_a_guide_of_the_users_own_cannot_move_the_known_entries():
    model = make_model()
    drawn = poutine.trace(lambda: pyro.sample("r", dist.Dirichlet(torch.ones(7, 3).double()))).get_trace()
    assert_close(site(poutine.replay(model, trace=drawn), "y")["fn"].r[:4], model.weights[:4])
