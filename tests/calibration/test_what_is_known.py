"""Library spectra, unlabelled replicates, and the choice of members."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from small_fits import fractions, mix, rmse, shifts

import pyro_wsgplvm as ws

pytestmark = pytest.mark.filterwarnings("ignore:.*too few to calibrate", "ignore:The fit did not converge")
RNG = np.random.default_rng(0)
AXIS = np.linspace(0, 1, 60)
PURE = np.exp(-0.5 * ((AXIS - np.array([[0.3], [0.45], [0.7]])) / 0.08) ** 2)
NOISE = 0.01 * RNG.standard_normal((110, 60))
ALIKE = np.vstack([RNG.dirichlet(np.full(3, 100), 10), RNG.dirichlet(np.ones(3), 100)])
LIBRARY = (PURE + 0.03 * RNG.standard_normal(PURE.shape)) * [[2], [50], [0.1]]


def regressor(**options):
    return ws.WSGPLVMRegressor(random_state=0, max_steps=20, **options)


@pytest.mark.parametrize("closed", [True, False])
def test_a_library_halves_the_error_of_four_like_mixtures_and_is_stored(closed, tmp_path):
    values = ALIKE if closed else ALIKE * RNG.uniform(9.5, 10.5, (110, 1))
    spectra = values / values.sum(1).mean() @ PURE + NOISE
    prior = ws.SignalPrior(mean=LIBRARY, std=0.03)
    plain, informed = (regressor(signal_prior=own).fit(spectra[:4], values[:4]) for own in (None, prior))
    found = informed.assess(spectra[10:])
    assert rmse(found.mean, values[10:]) < 0.25 * rmse(plain.predict(spectra[10:]), values[10:])
    assert np.mean((found.low <= values[10:]) & (values[10:] <= found.high)) > 0.9

    informed.save(tmp_path / "model")
    loaded = ws.load(tmp_path / "model")
    assert_array_equal(loaded.predict(spectra), informed.predict(spectra))
    assert_array_equal(loaded.signal_prior.mean, LIBRARY)


def test_a_library_is_matched_by_name_and_cut_to_the_range():
    spectra = pd.DataFrame(ALIKE @ PURE + NOISE, columns=1000 + 590 * AXIS)
    values = pd.DataFrame(ALIKE, columns=list("abc"))
    table = pd.DataFrame(LIBRARY, values.columns, spectra.columns)
    options = {"wavelengths": spectra.columns, "wavelength_range": (1100, 1500)}
    first, second = (
        regressor(signal_prior=ws.SignalPrior(mean=own), **options)
        .fit(spectra[:4], values[:4])
        .predict(spectra)
        for own in (LIBRARY, table.iloc[::-1, ::-1])
    )
    assert_allclose(first, second)
    with pytest.raises(ValueError, match="another axis"):
        elsewhere = ws.SignalPrior(mean=table.set_axis(table.columns + 50, axis=1))
        regressor(signal_prior=elsewhere, **options).fit(spectra[:4], values[:4])


def test_a_library_holds_through_the_folds_of_a_pyro_fit():
    spectra = ALIKE @ PURE + NOISE

    def error(prior):
        model = ws.WSGPLVM(spectra[:7], ALIKE[:7], latent_dim=0, signal_prior=prior)
        posterior = ws.fit(model, restarts=1, max_steps=20, progress=False)
        assert posterior.cross_validation is not None
        return rmse(posterior.predict(spectra[10:]).weights, ALIKE[10:])

    assert error(ws.SignalPrior(mean=LIBRARY, std=0.03)) < 0.4 * error(None)


def test_the_signals_that_predict_are_not_negative_if_the_prior_says_so():
    def signals(prior):
        fitted = regressor(latent_dims=[0], signal_prior=prior).fit((ALIKE @ PURE + NOISE)[:10], ALIKE[:10])
        solver = fitted.state_.predictor.members[0].submodels[0].solver
        subspace = solver.covariance.subspace
        coordinates = solver.offset + solver.space.design(np.eye(3)) @ solver.loadings
        return subspace.whitening.invert(coordinates @ subspace.axes.T)

    assert signals(None).min() < -0.05
    assert signals(ws.SignalPrior(nonnegative=True)).min() > -1e-6


class TestUnlabelledReplicates:
    """Six interferents vary from scan to scan, which eight labelled spectra cannot show."""

    GROUPS = np.r_[np.arange(8), np.repeat([8, 9], 6), 10, 11 + np.arange(89)]
    TRUTH = fractions(100)[GROUPS]
    BANDS = np.exp(-0.5 * ((AXIS - np.linspace(0.2, 0.8, 6)[:, None]) / 0.03) ** 2)
    SPECTRA = TRUTH @ PURE + 0.2 * RNG.standard_normal((110, 6)) @ BANDS + 0.2 * NOISE
    VALUES = np.where(np.arange(21)[:, None] < 8, TRUTH[:21], np.nan)

    def error(self, predicted):
        return rmse(predicted, self.TRUTH[21:])

    def test_they_teach_the_regressor_what_to_ignore(self, tmp_path):
        plain, taught = (
            regressor().fit(self.SPECTRA[:21], self.VALUES, own) for own in (None, self.GROUPS[:21])
        )
        new = self.SPECTRA[21:]
        assert self.error(taught.predict(new)) < 0.5 * self.error(plain.predict(new))
        assert plain.unlabelled_replicates_.tolist() == []
        taught.save(tmp_path / "model")
        loaded = ws.load(tmp_path / "model")
        assert loaded.unlabelled_replicates_.tolist() == list(range(8, 20))
        assert_array_equal(loaded.predict(new), taught.predict(new))

    def test_they_teach_a_pyro_fit_too(self):
        model = ws.WSGPLVM(self.SPECTRA[:21], self.VALUES, latent_dim=0)
        plain, taught = (
            ws.fit(model, restarts=1, max_steps=5, progress=False, groups=own)
            for own in (None, self.GROUPS[:21])
        )
        new = self.SPECTRA[21:]
        assert self.error(taught.predict(new).weights) < 0.5 * self.error(plain.predict(new).weights)
        assert taught.unlabelled_replicates.tolist() == list(range(8, 20))

    def test_batches_are_not_taken_for_samples(self):
        batches = self.GROUPS[:21].copy()
        batches[:8] //= 2
        with pytest.warns(UserWarning, match="a group is no single sample"):
            fitted = regressor().fit(self.SPECTRA[:21], self.VALUES, batches)
        assert fitted.unlabelled_replicates_.tolist() == []


def test_latents_are_fitted_where_signals_vary_and_nothing_more_where_noise_limits():
    weights = fractions(60)
    varying = regressor().fit(mix(weights, shifts(60)), weights)
    assert set(varying.members_["kind"]) == {"WS-GPLVM", "GP regression", "linear"}
    assert regressor().fit(weights @ PURE + NOISE[:60], weights).members_["kind"].tolist() == ["linear"]


@pytest.mark.parametrize("interferents", [0, 1])
def test_under_white_noise_it_is_as_good_as_least_squares_on_the_true_signals(interferents):
    rng = np.random.default_rng(1)
    amounts = rng.random((540, 2 + interferents))
    spectra = amounts @ PURE[: 2 + interferents] + 0.01 * rng.standard_normal((540, 60))
    fitted = regressor().fit(spectra[:40], amounts[:40, :2])
    best = (spectra[40:] @ np.linalg.pinv(PURE[: 2 + interferents]))[:, :2]
    assert rmse(fitted.predict(spectra[40:]), amounts[40:, :2]) < 1.1 * rmse(best, amounts[40:, :2])
    covariance = fitted.state_.predictor.members[0].submodels[0].solver.covariance
    assert np.count_nonzero(covariance.variances) == interferents
