"""Plots take their names, wavelengths and values from a fitted model."""

import numpy as np
import pandas as pd
import pytest
import torch
from small_fits import GRID, fractions, hide, mix, quick_fit, shifts

import pyro_wsgplvm as ws
from pyro_wsgplvm import plots


@pytest.fixture(scope="module")
def posterior():
    weights = pd.DataFrame(hide(fractions(), 24), columns=["water", "fat", "protein"])
    model = ws.WSGPLVM(mix(fractions(), shifts()), weights, wavelengths=GRID, latent_dim=2)
    return quick_fit(model, restarts=2, max_steps=10)


def test_ternary_draws_clouds_around_the_unknown_rows(posterior, ax):
    state = torch.get_rng_state()
    cloud, estimates = (
        np.array(points.get_offsets()) for points in plots.ternary(posterior, ax=ax).collections
    )
    assert estimates.shape == (6, 2)
    cloud = cloud.reshape(100, 6, 2)
    assert (np.abs(cloud.mean(0) - estimates) < 0.5 * cloud.std(0)).all()
    assert "fat (%)" in [text.get_text() for text in ax.texts]
    assert torch.equal(state, torch.get_rng_state())


def test_the_most_relevant_latent_comes_first(posterior, ax):
    plots.latents(posterior, pd.Series(shifts(), name="shift"), ax=ax)
    order = np.argsort(-posterior.relevance)
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), posterior.latents[:, order])
    assert ax.figure.axes[1].get_ylabel() == "shift"


def test_relevance_has_a_bar_for_each_latent(posterior, ax):
    assert [bar.get_width() for bar in plots.relevance(posterior, ax=ax).patches] == list(posterior.relevance)


def test_pure_signals_lie_on_the_models_wavelengths(posterior, ax):
    plots.pure_signals(posterior, ax=ax)
    np.testing.assert_allclose(ax.lines[1].get_xydata().T, [GRID, posterior.pure_signals()[0][1]])
    assert ax.get_legend().get_texts()[1].get_text() == "fat"


def test_a_sweep_moves_the_peak(posterior, ax):
    curves = np.array(plots.signal_change(posterior, "fat", ax=ax).collections[0].get_segments())[..., 1]
    centres = curves.clip(0) ** 2 @ GRID / (curves.clip(0) ** 2).sum(1)
    assert centres.min() < 0.48 and centres.max() > 0.52
    assert ax.get_ylabel() == "Pure signal of fat"


def test_signals_at_the_fitted_rows(posterior, ax):
    lines = plots.signal_change(posterior, 2, color_by=shifts(), ax=ax).collections[0]
    expected = posterior.pure_signals(posterior.latents)[0][:, 2]
    np.testing.assert_allclose(np.sort(np.array(lines.get_segments())[..., 1], 0), np.sort(expected, 0))


def test_history_has_a_line_for_each_restart(posterior, ax):
    ends = [line.get_ydata()[-1] for line in plots.history(posterior, ax=ax).lines]
    assert ends == posterior.history.groupby("restart")["elbo"].last().tolist()
    assert ax.get_ylim()[0] < min(ends) <= max(ends) < ax.get_ylim()[1]


def test_importance_takes_its_names_and_channels_from_a_regressor(ax):
    regressor = ws.WSGPLVMRegressor(
        wavelengths=GRID, wavelength_range=(0.3, None), latent_dims=[0], max_steps=3
    )
    regressor.fit(mix(fractions()), pd.DataFrame(fractions(), columns=["water", "fat", "protein"]))
    plots.wavelength_importance(regressor, ax=ax)
    np.testing.assert_allclose(ax.lines[1].get_xydata().T, [GRID[4:], regressor.wavelength_importance()[1]])
    assert ax.get_legend().get_texts()[1].get_text() == "fat"


def test_what_a_model_lacks_is_said(posterior, ax):
    static = ws.WSGPLVM(mix(fractions()), fractions(), latent_dim=0)
    unfitted = ws.Posterior(static, ws.WSGPLVMGuide(static))
    for plot, words in (
        (plots.latents, "no latents"),
        (plots.signal_change, "no latents"),
        (plots.history, "no history"),
    ):
        with pytest.raises(ValueError, match=words):
            plot(unfitted, ax=ax)
    with pytest.raises(ValueError, match="'water', 'fat', 'protein'"):
        plots.signal_change(posterior, "salt", ax=ax)
