"""The whole bound, through the public model, guide and loss, against the dense oracle."""

import json
import os
from pathlib import Path

import numpy as np
import oracle
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from scipy import stats
from small_models import (
    SMOOTH,
    VARIANTS,
    WAVELENGTHS,
    bound,
    gradients,
    known_weights,
    make_model,
    make_pair,
    shake,
    site,
    spectra,
)

import pyro_wsgplvm as ws

rng = np.random.default_rng(2)
LOC = rng.normal(size=(7, 2))
SCALE = rng.uniform(0.2, 0.4, (7, 2))
ALPHA = rng.uniform(1.0, 6.0, (7, 3))
LATENT_INDUCING = np.array([[-1.0, -0.8], [1.2, -0.6], [0.1, 1.1]])
WAVELENGTH_INDUCING = np.array([[0.0], [1.9], [4.0]])
LATENT = [(1.25, [1.5, 2.0]), (0.75, [1.75, 1.25]), (1.5, [2.0, 1.5])]
ALONG = [(1.0, [1.25]), (0.5, [1.5]), (2.0, [1.0])]
PLANE = np.column_stack([WAVELENGTHS, [1.0, -1.0, 0.5, 0.0, 2.0]])


def pyro_kernel(family, variance, lengthscale, **options):
    return family(
        len(lengthscale), torch.tensor(np.array(variance)), torch.tensor(np.array(lengthscale)), **options
    )


def cauchy(x, z=None, diag=False):
    if diag:
        return x.new_full((len(x),), 1.5)
    return 1.5 / (1 + (x[:, None] - (x if z is None else z)).square().sum(-1) / 4)


class LearnedCauchy(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.stretch = torch.nn.Linear(1, 1, bias=False)
        torch.nn.init.constant_(self.stretch.weight, 0.5)

    def forward(self, x, z=None, diag=False):
        return cauchy(self.stretch(x), None if z is None else self.stretch(z), diag)


def rbf_with_fixed_variance():
    kernel = pyro_kernel(kernels.RBF, *LATENT[0])
    del kernel.variance
    kernel.variance = torch.tensor(LATENT[0][0])
    return kernel


def doubled(kernel):
    return kernels.Sum(kernel, kernel)


def set_normal(family, loc, scale):
    with torch.no_grad():
        family.loc.copy_(torch.tensor(np.array(loc)))
        family.log_scale.copy_(torch.tensor(np.log(scale)))


def dirichlet_rows(weights, alpha, prior):
    """E r, E r r^T, and the sum over rows of E[log p - log q], for any pattern of known entries."""
    means = []
    seconds = []
    total = 0.0
    for given, own in zip(weights, alpha, strict=True):
        free = np.isnan(given)
        mean = np.nan_to_num(given)
        covariance = np.zeros((len(given),) * 2)
        if free.any():
            rest = 1 - mean.sum()
            q = stats.dirichlet(own[free])
            mean[free] = rest * q.mean()
            covariance[np.ix_(free, free)] = rest**2 * q.cov()
            total += q.entropy() + (free.sum() - 1) * np.log(rest)
        means.append(mean)
        seconds.append(covariance + np.outer(mean, mean))
        total += prior  # the log density of a flat prior
    return np.array(means), np.array(seconds), total


def make_case(weights=None, y=None, latent_dim=2, **options):
    """A model whose every value is set here."""
    inputs = latent_dim + ("conditions" in options)
    if inputs:
        options |= {"latent_inducing": LATENT_INDUCING, "jitter": 0.0}
    if "wavelengths" in options:
        options.setdefault("wavelength_inducing", WAVELENGTH_INDUCING)
    model = make_model(weights, y, latent_dim=latent_dim, **options)
    own = model.signals.hyperparameters
    defaults = {"static_variance": 0.8}
    if "latent_kernel" not in options:
        defaults |= {"latent_variance": LATENT[0][0], "latent_lengthscale": LATENT[0][1]}
    if "wavelength_kernel" not in options:
        defaults["wavelength_lengthscale"] = ALONG[0][1]
    for name in defaults.keys() & own.supports.keys():
        own.set(name, defaults[name])
    guide = ws.WSGPLVMGuide(model, weight_guide=lambda: dist.Dirichlet(torch.tensor(ALPHA)))
    if latent_dim:
        set_normal(guide.families["h"], LOC[:, :latent_dim], SCALE[:, :latent_dim])
    return model, guide


def dense_gp(options, latent=None, along=None):
    smooth = "wavelengths" in options
    locations = options.get("wavelengths", WAVELENGTHS).reshape(5, -1)
    latent_dim = options.get("latent_dim", 2)
    return oracle.DenseGP(
        (latent or [oracle.rbf(*LATENT[0])] * 3) if latent_dim else [],
        along or [oracle.rbf(*ALONG[0]) if smooth else oracle.white] * 3,
        LATENT_INDUCING,
        options.get("wavelength_inducing", WAVELENGTH_INDUCING) if smooth else locations,
        locations,
        noise_variance=0.36,
        static_variance=0.8 if options.get("static") or not latent_dim else None,
    )


def dense_bound(dense, weights=None, y=None, loc=LOC, scale=SCALE):
    mean, second, weight_term = dirichlet_rows(
        known_weights() if weights is None else weights, ALPHA, np.log(2)
    )
    data_term = dense.data_term(spectra() if y is None else y, mean, second, loc, scale)
    drawn = scale > 0
    return data_term + weight_term - oracle.standard_normal_kl(loc[drawn], scale[drawn])


ON_AXIS = {"wavelengths": WAVELENGTHS}
CASES = {  # the model's options, then the oracle's latent and wavelength kernels
    "independent": ({}, None, None),
    "smooth": (ON_AXIS, None, None),
    "CLS": ({"latent_dim": 0}, None, None),
    "CLS-GP": (ON_AXIS | {"latent_dim": 0}, None, None),
    "static": (ON_AXIS | {"static": True}, None, None),
    "latent kernel per component": (
        {"latent_kernel": [pyro_kernel(kernels.RBF, *own) for own in LATENT], "static": True},
        [oracle.rbf(*own) for own in LATENT],
        None,
    ),
    "both kernels per component": (
        ON_AXIS
        | {"latent_kernel": [pyro_kernel(kernels.RBF, *own) for own in LATENT]}
        | {"wavelength_kernel": [pyro_kernel(kernels.Matern52, *own) for own in ALONG]},
        [oracle.rbf(*own) for own in LATENT],
        [oracle.matern52(*own) for own in ALONG],
    ),
    "Matern": (
        ON_AXIS | {"wavelength_kernel": pyro_kernel(kernels.Matern52, *ALONG[1])},
        None,
        [oracle.matern52(*ALONG[1])] * 3,
    ),
    "a function as kernel": (ON_AXIS | {"wavelength_kernel": cauchy}, None, [oracle.cauchy(1.5, 2.0)] * 3),
    "a module as kernel": (
        ON_AXIS | {"wavelength_kernel": LearnedCauchy()},
        None,
        [oracle.cauchy(1.5, 4.0)] * 3,
    ),
    "a kernel added to itself": (
        ON_AXIS | {"wavelength_kernel": doubled(pyro_kernel(kernels.Matern52, *ALONG[1]))},
        None,
        [oracle.matern52(1.0, [1.5])] * 3,
    ),
    "a fixed kernel variance": ({"latent_kernel": rbf_with_fixed_variance()}, None, None),
    "locations in a plane": (
        {"wavelengths": PLANE, "wavelength_inducing": PLANE[::2] + 0.1},
        None,
        None,
    ),
    "latent kernel by quadrature": ({"latent_kernel": cauchy}, [oracle.cauchy(1.5, 2.0)] * 3, None),
    "mixed latent kernels": (
        ON_AXIS | {"latent_kernel": [cauchy, pyro_kernel(kernels.RBF, *LATENT[1]), cauchy]},
        [oracle.cauchy(1.5, 2.0), oracle.rbf(*LATENT[1]), oracle.cauchy(1.5, 2.0)],
        None,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_bound_matches_the_oracle(name):
    options, latent, along = CASES[name]
    inputs = options.get("latent_dim", 2)
    expected = dense_bound(dense_gp(options, latent, along), loc=LOC[:, :inputs], scale=SCALE[:, :inputs])
    assert bound(*make_case(**options)) == pytest.approx(expected, rel=1e-8)


def test_a_matern_latent_kernel_is_within_the_error_of_quadrature():
    options = {"latent_kernel": pyro_kernel(kernels.Matern52, *LATENT[0])}
    expected = dense_bound(dense_gp(options, [oracle.matern52(*LATENT[0])] * 3))
    assert bound(*make_case(**options)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kernel", [None, cauchy], ids=["closed form", "quadrature"])
def test_logged_conditions_are_exact_latent_inputs(kernel):
    logged = np.array([30.0, np.nan, 50.0, 70.0, np.nan, 40.0, 45.0])
    options = {"latent_dim": 1, "conditions": logged} | ({"latent_kernel": kernel} if kernel else {})
    model, guide = make_case(**options)
    set_normal(guide.families["conditions"], LOC[:, 1:], SCALE[:, 1:])
    standard = (logged - np.nanmean(logged)) / np.nanstd(logged)
    seen = ~np.isnan(logged)
    loc = LOC.copy()
    scale = SCALE.copy()
    loc[seen, 1] = standard[seen]
    scale[seen, 1] = 0
    dense = dense_gp(options, kernel and [oracle.cauchy(1.5, 2.0)] * 3)
    expected = dense_bound(dense, loc=loc, scale=scale) + stats.norm.logpdf(standard[seen]).sum()
    assert bound(model, guide) == pytest.approx(expected, rel=1e-8)


def test_partly_known_rows_share_out_the_remainder():
    weights = known_weights()
    weights[4, 0] = 0.25
    weights[5, 2] = 0.6
    assert bound(*make_case(weights)) == pytest.approx(dense_bound(dense_gp({}), weights), rel=1e-8)


def test_missing_channels_are_left_out():
    y = spectra()
    y[[0, 0, 5], [1, 3, 2]] = np.nan
    assert bound(*make_case(y=y)) == pytest.approx(dense_bound(dense_gp({}), y=y), rel=1e-8)
    assert bound(*make_case(y=y, **ON_AXIS)) < dense_bound(dense_gp(ON_AXIS), y=y)


@pytest.mark.parametrize("options", VARIANTS)
def test_some_rows_alone_are_a_model_of_those_rows(options):
    y = spectra()
    rows = [5, 0, 2, 1]
    y[[1, 3, 5], [0, 1, 2]] = np.nan
    prior = torch.tensor(ALPHA)
    model, guide = make_pair(y=y, weight_prior=dist.Dirichlet(prior), **options)
    shake(model)
    part, its_guide = make_pair(
        known_weights()[rows], y[rows], weight_prior=dist.Dirichlet(prior[rows]), **options
    )
    part.signals = model.signals
    its_guide.load_state_dict({name: value[rows] for name, value in guide.state_dict().items()})
    for same in (rows, [-2, 0, 2, 1], np.isin(range(7), rows)):
        assert bound(model, guide, rows=same) == pytest.approx(bound(part, its_guide), rel=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"static": True},
        SMOOTH | {"conditions": [1.0, 2, np.nan, 4, 2, np.nan, 3], "latent_dim": 1},
        SMOOTH | {"latent_kernel": kernels.Matern52(2), "wavelength_kernel": [kernels.Matern32(1)] * 3},
    ],
    ids=["static", "conditions", "general kernels"],
)
def test_every_gradient_matches_finite_differences(options):
    y = spectra()
    weights = known_weights()
    y[2, 1] = np.nan
    weights[4, 0] = 0.3
    assert_gradients_match_differences(*make_pair(weights, y, **options))


def test_a_known_zero_amount_is_scored_alike_whatever_the_other_rows_hold():
    weights = known_weights("amounts") / 10
    weights[0, 1] = 0
    model, guide = make_pair(weights, weight_prior=dist.LogNormal(0.0, 1.0))
    assert_gradients_match_differences(model, guide)
    prior = site(model, "r")["fn"]
    scores = [prior.log_prob(torch.full((7, 3), amount).double())[0] for amount in (0.01, 100.0)]
    assert scores[0] == scores[1] == site(model, "r", rows=[0])["fn"].log_prob(torch.ones(1, 3))


def assert_gradients_match_differences(model, guide):
    parameters = dict([*model.named_parameters("model"), *guide.named_parameters("guide")])
    for name, slope in gradients(model, guide).items():
        start = parameters[name].data
        direction = torch.randn_like(slope)
        ends = []
        for step in (1e-5, -1e-5):
            parameters[name].data = start + step * direction
            ends.append(bound(model, guide))
        parameters[name].data = start
        difference = (ends[1] - ends[0]) / 2e-5
        assert (slope * direction).sum().item() == pytest.approx(difference, rel=1e-5, abs=1e-5), name


def reference_cases():
    path = os.environ.get("WSGPLVM_BOUND_CASES")
    if not path:
        return [pytest.param(None, marks=pytest.mark.skip("WSGPLVM_BOUND_CASES names no file of cases"))]
    return [pytest.param(case, id=case["name"]) for case in json.loads(Path(path).read_text())]


def unpack(case):
    """The case as arrays, with the latent and wavelength kernels' settings for each component."""
    arrays = {name: np.array(value) for name, value in case.items() if isinstance(value, list)}
    arrays["q_weights"] = arrays["q_weights"].reshape(-1, arrays["known_weights"].shape[1])
    latent = list(zip(case["kernel_variance"], case["latent_lengthscale"], strict=True))
    return arrays, latent, [(1.0, [lengthscale]) for lengthscale in case["wavelength_lengthscale"]]


@pytest.mark.parametrize("case", reference_cases())
def test_the_oracle_gives_the_reference_values(case):
    arrays, latent, along = unpack(case)
    channels = np.arange(arrays["spectra"].shape[1])
    smooth = "wavelengths" in arrays
    dense = oracle.DenseGP(
        [oracle.rbf(*own) for own in latent],
        [oracle.rbf(*own) if smooth else oracle.white for own in along],
        arrays["latent_inducing"],
        arrays.get("wavelength_inducing", channels)[:, None],
        arrays.get("wavelengths", channels)[:, None],
        case["noise_variance"],
    )
    unknown = oracle.dirichlet_moments if case["family"] == "dirichlet" else oracle.class_moments
    pairs = zip(oracle.exact_moments(arrays["known_weights"]), unknown(arrays["q_weights"]), strict=True)
    latents = arrays["q_h_loc"], arrays["q_h_scale"]
    found = dense.data_term(arrays["spectra"], *map(np.concatenate, pairs), *latents)
    assert found == pytest.approx(case["expected"]["data_term"], rel=1e-6)
    assert oracle.standard_normal_kl(*latents) == pytest.approx(case["expected"]["kl_h"])


@pytest.mark.parametrize("case", reference_cases())
def test_the_package_gives_the_reference_values(case):
    arrays, latent, along = unpack(case)
    known = arrays["known_weights"]
    family = {"dirichlet": dist.Dirichlet}.get(case["family"], dist.OneHotCategorical)

    def own_kernels(settings):
        made = [pyro_kernel(kernels.RBF, *own) for own in settings]
        return made[0] if all(own == settings[0] for own in settings) else made

    options = {name: arrays[name] for name in ("wavelengths", "wavelength_inducing") if name in arrays}
    prior = family(torch.ones(known.shape[1]).double())
    model = ws.WSGPLVM(
        arrays["spectra"],
        np.vstack([known, np.nan * arrays["q_weights"]]),
        latent_inducing=arrays["latent_inducing"],
        latent_kernel=own_kernels(latent),
        wavelength_kernel=own_kernels(along) if options else None,
        weight_prior=prior,
        **options,
    )
    model.signals.hyperparameters.set("noise", case["noise_variance"] ** 0.5)
    q = family(torch.tensor(np.vstack([np.ones_like(known), arrays["q_weights"]])))
    guide = ws.WSGPLVMGuide(model, weight_guide=lambda: q)
    set_normal(guide.families["h"], arrays["q_h_loc"], arrays["q_h_scale"])
    constant = prior.log_prob(torch.tensor(known, dtype=torch.float64)).sum().item()
    assert bound(model, guide) - constant == pytest.approx(case["expected"]["bound"], rel=1e-5)
