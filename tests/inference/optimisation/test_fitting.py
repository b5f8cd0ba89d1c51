import copy
import random
import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from small_fits import GRID, fractions, hide, mix, quick_fit, rmse, shifts

import pyro_wsgplvm as ws
from pyro_wsgplvm.datasets import simulate_toy, toy_signals
from pyro_wsgplvm.inference.optimisation import procedures
from pyro_wsgplvm.inference.optimisation.objective import FitError

TOY = simulate_toy()
TRUTH = fractions()
SPECTRA = mix(TRUTH, shifts())
KNOWN = hide(TRUTH, 20)


def small_model(spectra=SPECTRA, weights=KNOWN, **options):
    return ws.WSGPLVM(
        spectra, weights, **{"wavelengths": GRID, "latent_dim": 1, "num_latent_inducing": 4} | options
    )


def fit_toy(spectra, latent_dim):
    sizes = {"latent_dim": latent_dim, "num_latent_inducing": 8, "num_wavelength_inducing": 16}
    model = ws.WSGPLVM(spectra, TOY.hidden_weights(), wavelengths=TOY.wavelengths, **sizes)
    return quick_fit(model, max_steps=300)


@pytest.fixture(scope="module")
def toy():
    return fit_toy(TOY.spectra, 5)


@pytest.fixture(scope="module")
def small():
    return quick_fit(small_model())


def test_toy_keeps_one_latent_of_five(toy):
    assert np.sort(toy.relevance)[-2] < 0.05
    assert abs(np.corrcoef(toy.latents[:, toy.relevance.argmax()], TOY.metadata["latent"])[0, 1]) > 0.98
    assert toy.latent_dependence < 0.1


def test_toy_noise_and_intervals_are_right(toy):
    low, high = toy.weights_interval(0.95)
    assert toy.noise == pytest.approx(0.02, rel=0.1)
    assert 0.89 <= ((low <= TOY.weights) & (TOY.weights <= high))[TOY.test].mean() <= 0.99
    assert rmse(toy.reconstruct(), TOY.spectra) == pytest.approx(0.02, rel=0.1)
    np.testing.assert_array_equal(toy.weights[~TOY.test], TOY.weights[~TOY.test])
    assert not toy.weights_std[~TOY.test].any() and toy.weights_std[TOY.test].all()


def test_toy_pure_signals_are_found_between_the_channels(toy):
    between, latent = np.linspace(0.01, 0.99, 37), TOY.metadata["latent"]
    mean, variance = toy.pure_signals(toy.latents, between)
    assert rmse(mean, toy_signals(latent, between)) < 0.02
    assert rmse(toy.pure_signals()[0], toy_signals(latent, TOY.wavelengths).mean(0)) < 0.01
    assert toy.pure_signals(np.zeros(5), [3.0])[1].min() > 100 * np.median(variance)


def test_hiding_a_tenth_of_the_channels_costs_little(toy):
    gaps = np.where(np.random.default_rng(0).random(TOY.spectra.shape) < 0.1, np.nan, TOY.spectra)
    errors = [rmse(fit.weights, TOY.weights) ** 2 for fit in (toy, fit_toy(gaps, 5))]
    assert errors[1] < 1.5 * errors[0]


def test_the_seed_decides_the_result_and_the_bound_decides_the_restart():
    first, again, other = (quick_fit(small_model(), restarts=2, max_steps=4, seed=seed) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first.weights, again.weights)
    assert first.restarts.equals(again.restarts) and not first.restarts.equals(other.restarts)
    assert first.elbo == first.restarts["elbo"].max() > first.restarts["elbo"].min()
    last = first.history.groupby("restart")["elbo"].last()
    np.testing.assert_allclose(last, first.restarts["elbo"], rtol=1e-9)


@pytest.mark.usefixtures("two_threads")
def test_fitting_leaves_everything_else_as_it_was(capsys):
    def state():
        numpy_state = np.random.get_state()[1].tolist()  # noqa: NPY002
        settings = torch.get_default_dtype(), torch.get_num_threads()
        return settings, torch.get_rng_state().tolist(), numpy_state, random.getstate()

    def prior():
        return dist.Dirichlet(pyro.param("alpha", torch.ones(3), constraint=dist.constraints.positive))

    with pyro.get_param_store().scope():
        pyro.param("alpha", torch.full((3,), 5.0), constraint=dist.constraints.positive)
        before, model = state(), small_model(weight_prior=prior)
        parameters = copy.deepcopy(model.state_dict())
        posterior = quick_fit(model, restarts=2, max_steps=10)
        posterior.predict(SPECTRA[:1]), posterior.weights_interval(), posterior.diagnose(100)
        assert state() == before
        assert list(pyro.get_param_store().keys()) == ["alpha"]
        assert pyro.param("alpha").tolist() == pytest.approx([5] * 3)
    assert posterior.parameters["alpha"].max() < 4
    torch.testing.assert_close(model.state_dict(), parameters, rtol=0, atol=0)
    assert capsys.readouterr() == ("", "")


def test_a_short_fit_warns_and_shows_its_progress(capsys):
    with pytest.warns(UserWarning, match="did not converge"):
        posterior = ws.fit(small_model(), procedure="staged", restarts=1, max_steps=2)
    assert not posterior.restarts["converged"].any() and "Fitting" in capsys.readouterr().err


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


UNEVEN = [0, 1, 2, 3, 5, 6, 8, 9, 11]
INPUTS = {
    "float32": lambda: small_model(SPECTRA.astype("float32"), torch.tensor(KNOWN).float()),
    "integers": lambda: small_model((1000 * SPECTRA).astype(int), wavelengths=np.arange(12)),
    "read-only": lambda: small_model(read_only(SPECTRA), read_only(KNOWN), wavelengths=read_only(GRID)),
    "DataFrames": lambda: small_model(
        pd.DataFrame(SPECTRA, columns=GRID), pd.DataFrame(KNOWN, columns=[*"abc"])
    ),
    "descending": lambda: small_model(SPECTRA[:, ::-1], wavelengths=GRID[::-1]),
    "uneven": lambda: small_model(SPECTRA[:, UNEVEN], wavelengths=GRID[UNEVEN]),
    "duplicates": lambda: small_model(np.tile(SPECTRA, (2, 1)), np.tile(KNOWN, (2, 1))),
    "zero channels": lambda: small_model(np.pad(SPECTRA, ((0, 0), (0, 2))), wavelengths=None),
    "exact zeros": lambda: small_model(np.r_[SPECTRA, mix(np.eye(3))], np.r_[KNOWN, np.eye(3)]),
    "an empty row": lambda: small_model(np.r_[SPECTRA, np.nan * SPECTRA[:1]], np.r_[KNOWN, KNOWN[-1:]]),
}


@pytest.mark.parametrize("case", INPUTS)
def test_awkward_inputs_just_work(case):
    posterior = quick_fit(INPUTS[case](), max_steps=30)
    assert rmse(posterior.weights[20:30], TRUTH[20:]) < 0.025
    assert np.isfinite(posterior.weights_std).all()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(small, scale):
    scaled = quick_fit(small_model(SPECTRA * scale, wavelengths=GRID / scale))
    np.testing.assert_allclose(scaled.weights, small.weights, atol=2e-3)
    assert scaled.noise == pytest.approx(scale * small.noise, rel=0.02)
    assert scaled.elbo + SPECTRA.size * np.log(scale) == pytest.approx(small.elbo, abs=1)


def test_no_row_need_be_unknown():
    posterior = quick_fit(small_model(weights=TRUTH), max_steps=60)
    np.testing.assert_array_equal(posterior.weights, TRUTH)
    assert posterior.noise == pytest.approx(0.01, rel=0.25)


def sabotage(monkeypatch, restarts, harm):
    def procedure(run, restart):
        if restart in restarts:
            harm(run.guide)
        procedures.staged(run, restart)

    monkeypatch.setitem(procedures.PROCEDURES, "staged", procedure)


@pytest.mark.parametrize(
    "harm",
    [
        lambda guide: guide.families["h"].loc.data.fill_(np.nan),
        lambda guide: setattr(guide.model.signals, "jitter", -10.0),
    ],
    ids=["NaN", "factorisation"],
)
def test_a_failed_restart_costs_only_itself(monkeypatch, harm):
    unharmed = quick_fit(small_model(), restarts=2, max_steps=2)
    sabotage(monkeypatch, [0], harm)
    with pytest.warns(UserWarning, match="skipped.*restart 0"):
        posterior = quick_fit(small_model(), restarts=2, max_steps=2)
    assert posterior.restarts["elbo"].tolist() == [-np.inf, unharmed.restarts["elbo"][1]]
    with pytest.raises(FitError, match="Every restart failed"):
        quick_fit(small_model())


def test_ctrl_c_keeps_the_best_finished_restart(monkeypatch):
    def interrupt(guide):
        raise KeyboardInterrupt

    expected = quick_fit(small_model(), restarts=2, max_steps=2)
    sabotage(monkeypatch, [2], interrupt)
    with pytest.warns(UserWarning, match="best of 2 finished"):
        assert quick_fit(small_model(), restarts=5, max_steps=2).elbo == expected.elbo
    sabotage(monkeypatch, [0], interrupt)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(small_model())


@pytest.mark.slow
def test_the_papers_procedure():
    posterior = quick_fit(small_model(), procedure="paper", max_steps=80)
    assert posterior.history["stage"].unique().tolist() == ["hyperparameters", "annealing", "joint"]
    assert rmse(posterior.weights[20:], TRUTH[20:]) < 0.025
    assert posterior.noise == pytest.approx(0.01, rel=0.1)  # it is 0.026 if the annealing loses the latent


def test_the_papers_procedure_for_classes_has_no_pretraining():
    classes = np.eye(3)[np.arange(30) % 3]
    prior = dist.OneHotCategorical(torch.ones(3))
    model = small_model(mix(classes, shifts()), hide(classes, 15), weight_prior=prior)
    posterior = quick_fit(model, procedure="paper", max_steps=8)
    assert posterior.history["stage"].unique().tolist() == ["annealing", "joint"]
    np.testing.assert_allclose(posterior.weights, classes, atol=0.01)


def test_stochastic_svi_resumes_where_the_fit_ended(small):
    weights = small.weights
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        model, guide = small.resume(collapsed=False)
        assert ws.Posterior(model, guide).elbo == pytest.approx(small.elbo, abs=1e-6)
        elbo = Trace_ELBO(num_particles=2000, vectorize_particles=True, max_plate_nesting=1)
        assert -elbo.loss(model, guide) == pytest.approx(small.elbo, abs=3)
        svi = SVI(model, guide, pyro.optim.Adam({"lr": 1e-3}), Trace_ELBO())
        for _ in range(5):
            svi.step()
    moved = ws.Posterior(model, guide)
    assert 0 < rmse(moved.weights, weights) < 0.005
    assert moved.elbo < ws.Posterior(*moved.resume(collapsed=True)).elbo
    np.testing.assert_array_equal(small.weights, weights)


def test_a_fit_goes_on_from_a_resumed_guide(small):
    model, guide = small.resume()
    assert quick_fit(model, guide=guide, max_steps=4).elbo >= small.elbo


def test_latents_that_absorb_the_weights_are_warned_of():
    posterior = quick_fit(small_model(mix(TRUTH, 8 * (TRUTH[:, 0] - 0.3)), TRUTH), max_steps=100)
    with pytest.warns(UserWarning, match="predictable from the weights"):
        posterior.pure_signals()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        posterior.pure_signals([0.0])


@pytest.mark.parametrize(
    "options",
    [{"restarts": 0}, {"max_steps": 1.5}, {"procedure": "best"}, {"tolerance": -1}, {"guide": print}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ws.fit(small_model(), **options)


def test_only_a_model_is_fitted():
    with pytest.raises(TypeError, match="must be a WSGPLVM"):
        ws.fit(SPECTRA)
