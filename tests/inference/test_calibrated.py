"""The cut posterior, on spectra whose noise is not the white noise that the model assumes."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from small_fits import GRID, fractions, hide, mix, peaks, quick_fit, rmse, shifts

import pyro_wsgplvm as ws

R = fractions(260)
DRIFTS = np.vstack([np.ones(12), GRID, np.sin(3 * GRID), peaks(3)[0] - peaks(3)[1]])


def measured(weights, seed=0):
    """With a shift, and drifts of which the last looks just like a change of composition."""
    rng = np.random.default_rng(seed)
    drift = rng.standard_normal((len(weights), 4)) * [0.05, 0.05, 0.03, 0.02] @ DRIFTS
    return mix(weights, rng.standard_normal(len(weights)), 0.003, seed) + drift


X = measured(R)


def calibrated(spectra, weights, groups=None, **options):
    model = ws.WSGPLVM(spectra, weights, **{"latent_dim": 1} | options)
    return quick_fit(model, procedure="calibrated", groups=groups, max_steps=20)


def coverage(posterior, truth, rows, level=0.95):
    low, high = posterior.weights_interval(level)
    return np.mean(((low <= truth) & (truth <= high))[rows])


@pytest.fixture(scope="module")
def posterior():
    return calibrated(X, hide(R, 60))


def test_the_default_holds_where_the_joint_fit_does_not(posterior):
    joint = quick_fit(ws.WSGPLVM(X, hide(R, 60), latent_dim=1), max_steps=20)
    assert posterior.calibrated and not joint.calibrated
    assert coverage(joint, R, slice(60, None)) < 0.8
    for level in (0.5, 0.95):
        assert coverage(posterior, R, slice(60, None), level) == pytest.approx(level, abs=0.08)
    assert rmse(posterior.weights, R) < 0.8 * rmse(joint.weights, R)

    afterwards = joint.calibrate()
    assert not joint.calibrated and coverage(afterwards, R, slice(60, None)) > 0.88
    assert rmse(afterwards.weights, posterior.weights) < 0.3 * rmse(posterior.weights, R)


def test_unknown_rows_do_not_act_on_the_signals_or_on_each_other(posterior):
    spoiled = X.copy()
    spoiled[200:] += 0.5 * GRID**3
    other = calibrated(spoiled, hide(R, 60))
    assert rmse(other.weights[:200], posterior.weights[:200]) < 0.1 * rmse(posterior.weights[:200], R[:200])
    assert other.noise == pytest.approx(posterior.noise, rel=0.02)


def test_wavelengths_cost_no_accuracy(posterior):
    smooth = calibrated(X, hide(R, 60), wavelengths=GRID)
    assert rmse(smooth.weights, R) < 1.05 * rmse(posterior.weights, R)
    assert smooth.pure_signals([0.0], wavelengths=[0.33])[0].shape == (3, 1)


def test_every_view_gives_the_same_answer(posterior, tmp_path):
    new = posterior.predict(X[60:])
    assert_allclose(new.weights, posterior.weights[60:], atol=1e-9)
    assert_allclose(new.weights_std, posterior.weights_std[60:], atol=1e-7)
    assert_allclose(new.latents, posterior.latents[60:], atol=1e-9)
    assert_array_equal(posterior.weights[:60], R[:60])

    data = posterior.to_arviz(400, posterior_predictive=False, log_likelihood=False)
    draws = data["posterior"]["r"].values[0, :, 60:]
    assert rmse((draws.mean(0) - new.weights) / new.weights_std, 0) < 0.08
    assert np.mean(draws.std(0) / new.weights_std) == pytest.approx(1, abs=0.03)
    assert draws.min() >= 0 and np.allclose(draws.sum(2), 1)
    # One calibration serves all the rows, so their mean is less certain than that of independent ones.
    assert draws[:, :, 0].mean(1).std() > 2 * new.weights_std[:, 0].mean() / 200**0.5

    posterior.save(tmp_path / "fit")
    loaded = ws.load(tmp_path / "fit")
    assert_array_equal(loaded.weights_interval(), posterior.weights_interval())
    assert_array_equal(loaded.predict(X[60:70]).weights_std, posterior.predict(X[60:70]).weights_std)
    pd.testing.assert_frame_equal(loaded.cross_validation, posterior.cross_validation)
    checks = loaded.diagnose(100)
    assert checks[["residual", "predictive_p", "pareto_k"]].notna().all(axis=None)
    assert checks["pareto_k"][60:].max() < 0.7


def test_a_prior_as_good_as_the_spectrum_halves_the_error(posterior):
    alone = posterior.predict(X[60:])
    rng = np.random.default_rng(0)
    counts = np.array([rng.multinomial(450, row) for row in R[60:]])
    prior = dist.Dirichlet(torch.tensor(counts + 1.0))
    errors = [rmse(own, R[60:]) ** 2 for own in (alone.weights, prior.mean.numpy())]
    both = posterior.predict(X[60:], weight_prior=prior)
    assert 0.5 < errors[0] / errors[1] < 2
    assert rmse(both.weights, R[60:]) ** 2 < 0.65 * min(errors)
    assert np.mean(np.abs(both.weights - R[60:]) < 1.96 * both.weights_std) > 0.9


def test_the_posterior_is_the_likelihood_times_the_prior_by_quadrature(posterior):
    spectrum = measured(np.array([[0.01, 0.6, 0.39]]), seed=4)
    first, second = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2)
    grid = np.c_[first.ravel(), second.ravel(), 1 - first.ravel() - second.ravel()]
    grid = torch.tensor(grid[grid[:, 2] > 1e-9])
    prior = dist.Dirichlet(torch.tensor([2.0, 40.0, 20.0], dtype=torch.float64))
    shares = (posterior.likelihood(spectrum).log_prob(grid[:, None]) + prior.log_prob(grid)).softmax(0)
    mean = shares @ grid
    spread = (shares @ (grid - mean) ** 2).sqrt()
    found = posterior.predict(spectrum, weight_prior=prior)
    assert_allclose((found.weights[0] - mean.numpy()) / spread.numpy(), 0, atol=0.06)
    assert_allclose(found.weights_std[0], spread, rtol=0.05)


def test_the_likelihood_refuses_per_cent_where_fractions_were_fitted(posterior):
    with pytest.raises(ValueError, match="sum to 100, but those that were fitted sum to 1"):
        posterior.likelihood(X[60:62]).log_prob(torch.tensor(100 * R[60:62]))


def test_intervals_hold_for_absent_and_pure_components():
    truth = np.vstack([R[:50], np.repeat([[1, 0, 0], [0, 0.5, 0.5], [0, 0, 1]], 20, 0)])
    assert coverage(calibrated(measured(truth), hide(truth, 50)), truth, slice(50, None)) > 0.88


def test_gaps_known_entries_and_empty_rows():
    spectra, weights = X[:100].copy(), hide(R[:100], 50)
    spectra[60:90, 5:] = spectra[99] = np.nan
    weights[50:60, 0] = R[50:60, 0]
    fit = calibrated(spectra, weights)
    assert coverage(fit, R[:100], slice(60, 90)) > 0.85
    assert fit.weights_std[60:90, 2].mean() > 2 * fit.weights_std[90:99, 2].mean()
    assert_allclose(fit.weights_std[99], stats.beta(1, 2).std(), rtol=0.1)
    assert_array_equal(fit.weights[50:60, 0], R[50:60, 0])
    assert_allclose(fit.weights.sum(1), 1)
    assert not fit.weights_std[50:60, 0].any()

    mean, variance = fit.predict(spectra[60:]).reconstruct()
    assert np.isnan(mean[-1]).all()
    assert np.mean(np.abs(mean - X[60:100])[:30, 5:] < 1.96 * variance[:30, 5:] ** 0.5) > 0.85
    assert variance[:30, 5:].mean() > variance[:30, :5].mean()


@pytest.mark.slow
def test_a_hierarchy_pools_the_rows_without_forgetting_their_shared_errors():
    """Six batches of ten like samples. Each batch has an error of its own, as the labelled ones show."""
    rng = np.random.default_rng(0)
    centres = rng.dirichlet([4, 4, 4], 26)
    batch = np.r_[np.arange(20).repeat(3), 20 + np.arange(6).repeat(10)]
    truth = np.array([rng.dirichlet(5000 * centres[own]) for own in batch])
    spectra = measured(truth) + 0.025 * rng.standard_normal((26, 1))[batch] * DRIFTS[3]

    def prior():
        with pyro.plate("batch", 26):
            centre = pyro.sample("centre", dist.Dirichlet(torch.ones(3)))
        return dist.Dirichlet(5000 * centre[batch])

    pooled = calibrated(spectra, hide(truth, 60), batch, weight_prior=prior, latent_dim=0)
    alone = calibrated(spectra, hide(truth, 60), batch, latent_dim=0)
    assert rmse(pooled.weights, truth) < 0.9 * rmse(alone.weights, truth)
    assert coverage(pooled, truth, slice(60, None)) > 0.85

    data = pooled.to_arviz(60, prior=False, posterior_predictive=False, log_likelihood=False)["posterior"]
    centre, rows = data["centre"].values[0], data["r"].values[0]
    # The rows of a batch hardly differ, so its centre is known as well as one sample from as many scans.
    as_scans = alone.predict(spectra[60:], groups=batch[60:]).weights_std[::10, 0]
    assert_allclose(pooled.state.cut_rows.sites["centre"].std(0)[20:, 0], as_scans, rtol=0.25)
    assert as_scans.mean() > 0.55 * alone.weights_std[60:, 0].mean()  # ten independent rows would give 0.32
    assert np.corrcoef(centre[:, 20, 0], rows[:, 60:70, 0].mean(1))[0, 1] > 0.9
    assert_allclose(pooled.parameters["centre"][20:], centre[:, 20:].mean(0), atol=0.01)


def test_classes_get_calibrated_probabilities_under_a_learned_prior():
    classes = np.eye(2)[(np.random.default_rng(0).random(200) < 0.8).astype(int)]
    classes[:60] = np.eye(2)[np.arange(60) % 2]
    spectra = measured(0.33 + 0.04 * np.c_[classes, np.zeros(200)])

    def prior():
        return dist.OneHotCategorical(pyro.sample("share", dist.Dirichlet(torch.ones(2))))

    fit = calibrated(spectra, hide(classes, 60), weight_prior=prior, latent_dim=0)
    right = fit.weights[60:].argmax(1) == classes[60:].argmax(1)
    assert fit.weights[60:].max(1).mean() == pytest.approx(right.mean(), abs=0.07) and right.mean() > 0.8
    assert fit.parameters["share"][1] == pytest.approx(classes[:, 1].mean(), abs=0.07)
    assert set(np.unique(fit.to_arviz(5)["posterior"]["r"])) == {0, 1}


def test_amounts_conditions_and_interactions_are_calibrated_too():
    amounts = np.random.default_rng(0).lognormal(0, 0.4, (90, 2))
    options = {"weight_prior": dist.LogNormal(0.0, 0.4), "conditions": hide(shifts(90), 70), "latent_dim": 0}
    fit = calibrated(mix(amounts, shifts(90)), hide(amounts, 40), interactions=True, **options)
    assert coverage(fit, amounts, slice(40, None)) > 0.88 and rmse(fit.weights, amounts) < 0.015
    assert rmse(fit.conditions[70:, 0], shifts(90)[70:]) < 0.2


def test_a_site_that_the_fit_never_saw_is_averaged_over(posterior):
    def new_batch():
        return dist.Normal(pyro.sample("centre", dist.Normal(0.33, 0.2).expand([3]).to_event(1)), 0.2)

    found = posterior.predict(X[60:64], weight_prior=new_batch)
    expected = posterior.predict(X[60:64], weight_prior=dist.Normal(0.33, 0.2 * 2**0.5))
    assert_allclose(found.weights, expected.weights, atol=0.002)
    assert_allclose(found.weights_std, expected.weights_std, rtol=0.05)


def test_too_few_labelled_rows_fall_back_to_the_joint_fit():
    with pytest.warns(UserWarning, match="4 labelled rows are too few.*intervals are too narrow"):
        fit = calibrated(X[:12], hide(R[:12], 4), latent_dim=0)
    assert_array_equal(
        fit.weights, quick_fit(ws.WSGPLVM(X[:12], hide(R[:12], 4), latent_dim=0), max_steps=20).weights
    )
    with pytest.raises(ValueError, match="cannot be calibrated: 4 labelled rows"):
        fit.calibrate()
    with pytest.raises(ValueError, match="likelihood needs calibrated errors"):
        fit.likelihood(X[:2])
    with pytest.raises(ValueError, match="groups would have no effect"):
        quick_fit(fit.model, groups=np.arange(12))
    with pytest.raises(ValueError, match="groups has shape"):
        calibrated(X[:12], R[:12], groups=[1, 2])


def test_swapped_labels_are_named_and_do_no_harm(posterior):
    weights = pd.DataFrame(hide(R, 60), index=[f"s{n}" for n in range(260)])
    first, second = R[:60, 2].argmax(), R[:60, 2].argmin()
    weights.iloc[[first, second]] = R[[second, first]]
    with pytest.warns(ws.SuspectRowsWarning, match=rf"s{first} \(reference\)"):
        fit = calibrated(X, weights)
    assert set(fit.cross_validation.query("suspect").index) == {f"s{first}", f"s{second}"}
    assert rmse(fit.weights[60:], R[60:]) < 1.1 * rmse(posterior.weights[60:], R[60:])
