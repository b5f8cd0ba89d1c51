from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import kstest

from pyro_wsgplvm.datasets import simulate_toy, toy_signals


def test_spectra_are_weighted_signals_plus_the_stated_noise():
    data = simulate_toy(noise=0.03)
    signals = toy_signals(data.metadata["latent"], data.wavelengths)
    residuals = data.spectra - (data.weights[..., None] * signals).sum(axis=1)
    assert residuals.shape == (200, 50)
    assert residuals.std() == pytest.approx(0.03, rel=0.03)
    assert (data.metadata["noise"] == 0.03).all()


def test_weights_and_latents_follow_the_priors():
    data = simulate_toy(num_known=2000)
    assert data.weights.sum(axis=1) == pytest.approx(1)
    assert kstest(data.weights[:, 0], "uniform").pvalue > 0.01
    assert kstest(data.metadata["latent"], "norm").pvalue > 0.01


def test_both_peaks_shift_and_scale():
    low, high = toy_signals([-1, 1], np.linspace(0, 1, 101))
    assert (abs(low.argmax(axis=1) - high.argmax(axis=1)) >= 3).all()
    assert (high.max(axis=1) > 1.2 * low.max(axis=1)).all()


def test_a_grid_of_8_by_16_points_represents_the_signals_well_below_the_noise():
    def interpolator(points, grid, lengthscale):
        def kernel(rows):
            return np.exp(-0.5 * ((rows[:, None] - grid) / lengthscale) ** 2)

        return np.linalg.solve(kernel(grid), kernel(points).T).T

    data = simulate_toy()
    latent, latent_grid, grid = (
        data.metadata["latent"].to_numpy(),
        np.linspace(-3, 3, 8),
        np.linspace(0, 1, 16),
    )
    rows, channels = interpolator(latent, latent_grid, 2.0), interpolator(data.wavelengths, grid, 0.1)
    rebuilt = np.einsum("na,acb,mb->ncm", rows, toy_signals(latent_grid, grid), channels)
    error = rebuilt - toy_signals(latent, data.wavelengths)
    assert np.sqrt(np.mean(error**2)) < 0.1 * data.metadata["noise"][0]


def test_the_seed_decides_the_data():
    assert_array_equal(simulate_toy(seed=3).spectra, simulate_toy(seed=3).spectra)
    assert not np.allclose(simulate_toy(seed=3).spectra, simulate_toy(seed=4).spectra)


@pytest.mark.parametrize("name", ["num_known", "num_unknown", "noise"])
def test_negative_options_are_refused(name):
    with pytest.raises(ValueError, match=name):
        simulate_toy(**{name: -1})


@pytest.mark.parametrize(
    ("rows", "expected"), [(None, [2, 3]), ([0, 3], [0, 3]), ([False, True, False, False], [1]), ([], [])]
)
def test_hidden_weights_blanks_whole_rows_of_a_copy(rows, expected):
    data = simulate_toy(num_known=2, num_unknown=2)
    hidden = data.hidden_weights(rows)
    assert np.isnan(hidden[expected]).all()
    assert_array_equal(np.delete(hidden, expected, axis=0), np.delete(data.weights, expected, axis=0))
    assert np.isfinite(data.weights).all()


def test_hidden_weights_asks_for_rows_when_there_is_no_test_set():
    with pytest.raises(ValueError, match="`rows`"):
        replace(simulate_toy(), test=None).hidden_weights()
