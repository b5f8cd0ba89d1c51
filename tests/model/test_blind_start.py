"""The start without labels: its density against numerical integration, and what it recovers."""

import numpy as np
import pytest
from mixtures import error, mixtures
from scipy.optimize import approx_fprime, minimize

from pyro_wsgplvm import SignalPrior
from pyro_wsgplvm.model.start import blind_simplex
from pyro_wsgplvm.model.start.blind import blind_start
from pyro_wsgplvm.model.start.blind_simplex import Simplex, SimplexProblem, log_likelihood
from pyro_wsgplvm.predict.demixing import nearest_on_simplex


def fractions_of(spectra, count=3, prior=None):
    return blind_start(spectra, count, prior).demixing.fractions(spectra)


def test_the_density_integrates_to_one(monkeypatch):
    monkeypatch.setattr(blind_simplex, "OUTLIER_SHARE", 1e-300)
    coefficients = np.array([[0.5, 0.2, 0.3], [0.4, -0.1, -0.3], [0.1, 0.3, -0.4]])
    simplex = Simplex(coefficients, np.log([0.2, 0.3, 0.25]), np.array([0.5, -1.0, 1.0]))
    axis, step = np.linspace(-8, 8, 24, retstep=True)
    logs = [log_likelihood(simplex, np.array([[1, x, y]]))[0] for x in axis for y in axis]
    assert np.exp(logs).sum() * step**2 == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("scores", [2, 4])
def test_the_gradient_matches_finite_differences(scores):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(30), rng.normal(size=(30, scores))])
    problem = SimplexProblem(design, 0.5 ** np.arange(6), design[:3], np.full(3, 0.5), np.ones(3))
    start = Simplex(0.2 * rng.normal(size=(1 + scores, 3)), np.log([0.1, 0.2, 0.3]), rng.normal(size=3))
    numerical = approx_fprime(start.packed(), lambda vector: problem.loss(vector, start)[0], 1e-7)
    np.testing.assert_allclose(problem.loss(start.packed(), start)[1], numerical, atol=1e-4)


def test_the_projection_matches_a_general_optimiser():
    points = np.random.default_rng(0).normal(0.25, 0.6, (5, 4))
    variances = np.array([1.0, 0.2, 3.0, 0.5])
    for point, nearest in zip(points, nearest_on_simplex(points, variances), strict=True):
        best = minimize(
            lambda x, point=point: ((x - point) ** 2 / variances).sum(),
            np.full(4, 0.25),
            bounds=[(0, 1)] * 4,
            constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
            tol=1e-12,
        )
        np.testing.assert_allclose(nearest, best.x, atol=1e-5)


@pytest.mark.parametrize("bright", [0.0, 0.3])
def test_the_data_choose_whether_brightness_is_free(bright):
    spectra, truth, _ = mixtures(600, bright=bright)
    start = blind_start(spectra, 3)
    assert start.free_brightness == (bright > 0)
    assert error(start.demixing.fractions(spectra), truth) < 0.02


def test_the_faces_find_corners_that_no_row_is_near():
    spectra, truth, _ = mixtures(400)
    mixed = truth.max(1) < 0.75
    assert error(fractions_of(spectra[mixed]), truth[mixed]) < 0.02


def test_wandering_peaks_mislead_it_less_than_least_squares_on_the_true_signals():
    spectra, truth, signals = mixtures(500, wander=0.03)
    oracle = nearest_on_simplex(spectra @ np.linalg.pinv(signals), np.ones(3))
    assert error(fractions_of(spectra), truth) < 0.7 * error(oracle, truth)


def test_noisy_channels_and_spiked_rows_do_not_become_components():
    spectra, truth, _ = mixtures(300)
    spectra[:, :4] += np.random.default_rng(1).normal(0, 2, (300, 4))
    spectra[[0, 1], [20, 30]] += 100
    assert error(fractions_of(spectra)[2:], truth[2:]) < 0.02


def test_a_dark_component_is_counted_at_the_height_of_the_others():
    _, truth, signals = mixtures(400)
    rng = np.random.default_rng(0)
    amounts = truth * [0.1, 1, 1] * rng.lognormal(0, 0.3, (400, 1))
    spectra = amounts @ (signals / signals.max(1, keepdims=True)) + rng.normal(0, 0.001, (400, 40))
    start = blind_start(spectra, 3)
    assert start.equal_peaks
    assert error(start.demixing.fractions(spectra), amounts / amounts.sum(1, keepdims=True)) < 0.02


def test_a_library_in_any_units_places_and_orders_the_corners_of_well_mixed_rows():
    spectra, truth, signals = mixtures(alpha=10)
    prior = SignalPrior(mean=signals * [[100], [0.1], [1]], std=0.02)
    assert np.abs(fractions_of(spectra, prior=prior) - truth).mean() < 0.02
    assert error(fractions_of(spectra), truth) > 0.06
