"""The GP regression and its cross-validation, against dense formulas and refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from pyro_wsgplvm.calibration import regression
from pyro_wsgplvm.calibration.leave_out import LinearPath
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.calibration.weighting import ensemble_weights
from pyro_wsgplvm.predict.noise import Batch, Whitening
from pyro_wsgplvm.predict.regression import Preprocessing, Processes, Regression
from pyro_wsgplvm.predict.support import Support

RNG = np.random.default_rng(0)
AXIS = np.linspace(0, 1, 20)
AMOUNTS = RNG.random((240, 3))
SPECTRA = np.log1p(5 * AMOUNTS @ np.exp(-50 * (AXIS - [[0.2], [0.5], [0.8]]) ** 2))
SPECTRA += 0.01 * RNG.standard_normal(SPECTRA.shape)
VALUES = AMOUNTS[:, :1]
RIDGE = 1e-3


def training(rows, groups=None):
    anything = Support(np.array([-np.inf]), np.array([np.inf]), sums_to_one=False)
    groups = np.arange(rows) if groups is None else groups
    return Training.of(SPECTRA[:rows], VALUES[:rows], SPECTRA[:rows, :0], groups, anything, seed=0)


def kriging(kernel, cross, values, noise):
    """A Gaussian process with a flat prior on its mean."""
    ones = np.ones((len(values), 1))
    system = np.block([[kernel + noise * np.eye(len(values)), ones], [ones.T, np.zeros((1, 1))]])
    solution = np.linalg.solve(system, np.vstack([values, [[0]]]))
    return cross @ solution[:-1] + solution[-1]


@pytest.mark.parametrize("groups", [np.arange(24), np.arange(24) // 3])
def test_a_process_predicts_and_cross_validates_as_a_dense_one(monkeypatch, groups):
    monkeypatch.setattr(regression, "RIDGES", np.array([RIDGE]))
    rows = training(24, groups)
    plain = Preprocessing(Whitening())
    found = regression._Preprocessed.of(rows, Batch(rows.spectra), plain).process(3.0)

    distances = cdist(SPECTRA[:40], SPECTRA[:24], "sqeuclidean")
    kernel = np.exp(-0.5 * distances / (9 * distances[:24].mean()))
    noise = RIDGE * (24 - kernel[:24].sum() / 24)
    member = Regression(rows.spectra, [Processes(plain, np.zeros((20, 0)), [found.fitted])], np.ones(1))
    assert_allclose(
        member.predict(Batch(SPECTRA[24:40]))[0], kriging(kernel[:24], kernel[24:], VALUES[:24], noise)
    )
    for group in np.unique(groups):
        held = np.flatnonzero(groups == group)
        kept = np.flatnonzero(groups != group)
        refitted = kriging(kernel[np.ix_(kept, kept)], kernel[np.ix_(held, kept)], VALUES[kept], noise)
        assert_allclose(found.held_out[held], refitted, atol=1e-8)


def test_few_inducing_spectra_do_nearly_as_well_as_all(monkeypatch):
    def error():
        member = regression.fit_regression(training(120)).member
        return np.std(member.average(member.predict(Batch(SPECTRA[120:]))) - VALUES[120:]), len(
            member.inducing
        )

    exact, _ = error()
    monkeypatch.setattr(regression, "MOST_INDUCING", 50)
    monkeypatch.setattr(regression, "FINAL_ROWS", 40)
    sparse, inducing = error()
    assert inducing == 50
    assert sparse < 1.2 * exact < 0.05 * VALUES.std()


def test_the_responses_are_the_slopes_of_the_predictions():
    member = regression.fit_regression(training(30)).member
    plain = [number for number, group in enumerate(member.groups) if not group.preprocessing.normalised]
    member = Regression(member.inducing, [member.groups[number] for number in plain], member.ensemble_weights)
    steps = 1e-4 * np.eye(20)
    up, down = (member.predict(Batch(member.inducing.mean(0) + own)) for own in (steps, -steps))
    assert_allclose(member.responses(), ((up - down) / 2e-4).swapaxes(1, 2), atol=1e-4)


def test_the_evidence_is_the_density_of_the_contrasts():
    path = LinearPath(SPECTRA[:12], VALUES[:12])
    contrasts = np.linalg.svd(np.eye(12) - 1 / 12)[0][:, :11]
    features = contrasts.T @ SPECTRA[:12]
    values = contrasts.T @ VALUES[:12, 0]
    for ridge, loss in zip(path.ridges[:8], path.evidence_losses()[:, 0], strict=False):
        shape = features @ features.T / ridge + np.eye(11)
        scale = values @ np.linalg.solve(shape, values) / 11
        density = multivariate_normal(cov=scale * shape).logpdf(values)
        assert density == pytest.approx(-5.5 * (np.log(2 * np.pi * loss) + 1))


def test_ensemble_weights_fall_as_a_power_of_the_loss_in_any_units():
    losses = np.array([[1.0, 300.0], [2.0, 600.0]])
    assert_allclose(ensemble_weights(losses, 4), [[16 / 17] * 2, [1 / 17] * 2])
