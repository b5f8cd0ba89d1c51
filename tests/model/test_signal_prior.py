"""Library spectra and non-negativity, against the dense oracle and the exact Gaussian process."""

from typing import NamedTuple

import numpy as np
import oracle
import pandas as pd
import pytest
import torch
from pyro.contrib.gp import kernels
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam
from scipy import optimize, stats
from small_models import (
    WAVELENGTHS,
    assert_averages_to,
    bound,
    gradients,
    make_model,
    make_pair,
    spectra,
    stock_bound,
)

import pyro_wsgplvm as ws
from pyro_wsgplvm.gp.bound import data_term
from pyro_wsgplvm.gp.nonnegative import constrained
from pyro_wsgplvm.gp.signals import signal_moments

LIBRARY = np.array([[0.2, 1.0, 2.0, 0.9, 0.1], [np.nan] * 5, [0.7, 0.0, 0.3, 0.5, 0.6]])
STD = np.array([0.05, np.nan, 0.2])
BRIGHTNESS = np.array([0.8, np.nan, 1.7])
NOISE_SCALE = np.array([0.5, 2.0, 1.0, 1.25, 0.8])  # with a geometric mean of 1
POINTS = np.array([[0.0], [1.9], [4.0]])
CHANNELS = WAVELENGTHS[:, None]
GAPPY = spectra()
GAPPY[[0, 0, 5], [1, 3, 2]] = np.nan
SMOOTH = {"wavelengths": WAVELENGTHS, "wavelength_inducing": POINTS}
CASES = {
    "independent": {},
    "gaps": {"y": GAPPY},
    "noise scale": {"noise_scale": NOISE_SCALE},
    "smooth": SMOOTH | {"noise_scale": NOISE_SCALE},
    "smooth with a white term": {"wavelengths": WAVELENGTHS},
    "a kernel for each component": SMOOTH | {"wavelength_kernel": [kernels.RBF(1)] * 3},
}


class Case(NamedTuple):
    model: ws.WSGPLVM
    guide: ws.WSGPLVMGuide
    dense: oracle.DenseGP
    rows: tuple  # the spectra and the rows' moments, as the oracle takes them


def make_case(options, nonnegative=False):
    prior = ws.SignalPrior(mean=LIBRARY, std=STD, nonnegative=nonnegative)
    inducing = np.array([[-1.0], [0.1], [1.2]])
    model, guide = make_pair(
        signal_prior=prior, latent_dim=1, latent_inducing=inducing, jitter=0.0, **options
    )
    own = model.signals.hyperparameters
    values = {"static_variance": 0.8, "latent_variance": 0.5, "latent_lengthscale": [1.5]}
    values |= {name: 1.25 for name in own.supports if name.startswith("wavelength") and "length" in name[10:]}
    for name, value in (values | {"brightness": BRIGHTNESS[[0, 2]]}).items():
        own.set(name, value)

    scale = options.get("noise_scale", np.ones(5))
    along = oracle.rbf(1.0, 1.25)
    if "wavelengths" not in options:
        along = oracle.white_with(scale**2)
    elif "wavelength_inducing" not in options:
        along = lambda x, z: oracle.rbf(1.0, 1.25)(x, z) + 0.1 * oracle.white(x, z)  # noqa: E731
    errors = BRIGHTNESS * STD * LIBRARY.max(1)
    dense = oracle.DenseGP(
        [oracle.rbf(0.5, 1.5)] * 3,
        [along] * 3,
        inducing,
        options.get("wavelength_inducing", CHANNELS),
        CHANNELS,
        noise_variance=0.36,
        static_variance=np.nan_to_num(errors**2 / np.diag(along(CHANNELS, CHANNELS)).mean(), nan=0.8),
        noise_scale=scale,
        library=np.nan_to_num(BRIGHTNESS[:, None] * LIBRARY),
    )
    mean, second, loc, variance = (part.detach().numpy() for part in guide.row_moments())
    return Case(model, guide, dense, (model.spectra.numpy(), mean, second, loc, np.sqrt(variance)))


@pytest.mark.parametrize("name", CASES)
def test_the_bound_and_the_signals_match_the_oracle(name):
    _, guide, dense, rows = make_case(CASES[name])
    process = guide.process()
    assert data_term(process, guide.statistics(process)).item() == pytest.approx(dense.data_term(*rows))

    r = np.array([[1.0, 0.0, 0.0], [0.2, 0.3, 0.5]])
    h = np.array([[0.3], [-0.7]])
    mean, variance = signal_moments(
        process, guide.optimal_inducing(process), torch.tensor(r), torch.tensor(h)
    )
    expected_mean, expected_variance = dense.predict(dense.sums(*rows, 20), r, h)
    np.testing.assert_allclose(mean.detach(), expected_mean, atol=1e-7)
    if name != "gaps":  # there q(u) keeps the axes of complete spectra
        np.testing.assert_allclose(variance.detach(), expected_variance, atol=1e-7)


def test_with_known_weights_the_bound_is_the_exact_likelihood_even_for_wide_spectra():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(2), 3)
    library = rng.random((2, 8))
    y = rng.random((3, 8))
    model, guide = make_pair(weights, y, latent_dim=0, signal_prior=ws.SignalPrior(mean=library, std=0.1))
    model.signals.hyperparameters.set("brightness", [2.0, 0.5])
    signals = np.array([[2.0], [0.5]]) * library
    covariance = weights @ np.diag((0.1 * signals.max(1)) ** 2) @ weights.T + 0.36 * np.eye(3)
    exact = stats.multivariate_normal(cov=covariance).logpdf((y - weights @ signals).T).sum()
    assert bound(model, guide) == pytest.approx(exact)


def test_pyros_own_elbo_estimates_the_same_bound():
    model, guide, _, _ = make_case(CASES["smooth"])
    collapsed = bound(model, guide)
    guide.learn_inducing()
    assert_averages_to(stock_bound(model, guide, particles=500), collapsed)


def dipping_case(name):
    """The second component's unconstrained signal is negative in some channels."""
    y = CASES[name].get("y", spectra()).copy()
    y[:, :3] *= np.array([3, 0.0, 1, 1, 0.5, 1, 1])[:, None]
    return make_case(CASES[name] | {"y": y}, nonnegative=True)


@pytest.mark.parametrize("name", CASES)
def test_non_negativity_costs_what_a_dense_quadratic_programme_says(name):
    _, guide, dense, rows = dipping_case(name)
    _, _, second, loc, scale = rows
    k_uu, _, xi1, xi2 = dense.sums(*rows, 20)
    precision = k_uu + xi2 / 0.36  # of K_uu^-1 u
    best = np.linalg.solve(precision, xi1 / 0.36)
    grids = [oracle.hermite_grid(*row, 20) for row in zip(loc, scale, strict=True)]
    expected = np.array([np.tensordot(mass, dense.covariances(points)[1], 1) for points, mass in grids])
    shares = second.diagonal(axis1=1, axis2=2) / second.diagonal(axis1=1, axis2=2).sum(0)
    averaging = np.einsum("nc,njcu->cju", shares, expected).reshape(15, -1)
    free = dense.library.ravel() + averaging @ best
    slopes = averaging @ np.linalg.inv(np.linalg.cholesky(precision)).T
    found = optimize.minimize(
        lambda step: (0.5 * step @ step, step),
        np.zeros(len(best)),
        jac=True,
        constraints=optimize.LinearConstraint(slopes, -free),
        tol=1e-12,
    )
    assert found.fun > 0.05

    process = guide.process()
    ours = data_term(process, constrained(process, guide.statistics(process))).item()
    assert dense.data_term(*rows) - ours == pytest.approx(found.fun, rel=1e-5)


@pytest.mark.parametrize("name", ["gaps", "smooth with a white term"])
def test_gradients_under_a_library_and_non_negativity_match_differences(name):
    model, guide, _, _ = dipping_case(name)
    named = dict([*model.named_parameters("model"), *guide.named_parameters("guide")])
    for key, slope in gradients(model, guide).items():
        direction = torch.randn(slope.shape, generator=torch.Generator().manual_seed(0), dtype=slope.dtype)
        ends = []
        for step in (1e-6, -2e-6):
            named[key].data += step * direction
            ends.append(-bound(model, guide))
        named[key].data += 1e-6 * direction
        assert float((slope * direction).sum()) == pytest.approx((ends[0] - ends[1]) / 2e-6, abs=1e-5), key


def test_stochastic_inference_keeps_the_signals_from_going_negative():
    weights = np.array([[0.9, 0.1], [0.7, 0.3], [0.5, 0.5]] * 4)
    y = weights @ np.array([[1.0, 1.0], [-0.6, 1.0]])
    lowest = {}
    for prior in (None, ws.SignalPrior(nonnegative=True)):
        model = make_model(weights, y, latent_dim=0, signal_prior=prior)
        model.signals.hyperparameters.set("noise", 0.1)
        model.requires_grad_(False)
        guide = ws.WSGPLVMGuide(model, collapsed=False)
        torch.manual_seed(0)
        elbo = Trace_ELBO(8, vectorize_particles=True, max_plate_nesting=1)
        svi = SVI(model, guide, Adam({"lr": 0.03}), elbo)
        for _ in range(40):
            svi.step()
        lowest[prior is None] = model.signals().loadings(guide.inducing().loc).min().item()
    assert lowest[True] < -0.4
    assert lowest[False] > -0.1


def test_the_librarys_units_do_not_matter():
    bounds = [bound(*make_pair(signal_prior=ws.SignalPrior(mean=unit * LIBRARY))) for unit in (1, 1000)]
    assert bounds[0] == pytest.approx(bounds[1])


def test_a_table_is_matched_by_its_names_and_wavelengths():
    table = pd.DataFrame(LIBRARY[[2, 0]], ["c", "a"], WAVELENGTHS).iloc[:, ::-1]
    prior = ws.SignalPrior(mean=table, std=[0.2, 0.05]).matched(["a", "b", "c"], WAVELENGTHS.tolist())
    np.testing.assert_array_equal(prior.mean, LIBRARY)
    np.testing.assert_allclose(prior.absolute_std, [0.1, np.nan, 0.14])


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        ({"mean": LIBRARY[:, :4]}, {}, "4 channels, but the spectra have 5"),
        ({"mean": LIBRARY[:2]}, {}, "2 rows, but there are 3 components"),
        ({"mean": LIBRARY[0]}, {}, r"shape \(5,\)"),
        ({"mean": pd.DataFrame(LIBRARY, columns=1 + WAVELENGTHS)}, SMOOTH, "on another axis"),
        ({"mean": np.where(LIBRARY == 2, np.nan, LIBRARY)}, {}, "only some channels of row 0"),
        ({"mean": 0 * LIBRARY}, {}, "0 throughout row 0"),
        ({"mean": LIBRARY, "std": 0.0}, {}, "positive fraction"),
        ({"mean": LIBRARY, "std": np.ones((3, 5))}, {}, r"std has shape \(3, 5\)"),
        ({"std": 0.1}, {}, "needs a mean"),
        ({"nonnegative": "yes"}, {}, "True or False"),
        ({"mean": LIBRARY - 1, "nonnegative": True}, {}, "row 0 of its mean is negative"),
        ({"nonnegative": True}, {"y": ws.snv(spectra())}, "spectra are negative beyond their noise"),
        ({"nonnegative": True}, SMOOTH | {"y": GAPPY}, "needs independent channels"),
    ],
)
def test_a_prior_that_does_not_fit_the_data_is_refused(prior, options, message):
    with pytest.raises(ValueError, match=message):
        make_model(signal_prior=ws.SignalPrior(**prior), **options)
