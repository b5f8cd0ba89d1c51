"""Each plot puts the numbers that it was given where they belong."""

import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from small_fits import fractions, mix

from pyro_wsgplvm import plots

WEIGHTS = pd.DataFrame(fractions(10), columns=["water", "_fat", r"$\oops$"])
DIAGNOSIS = pd.DataFrame(
    {
        "q": [1, 8, np.nan],
        "q_limit": 2.0,
        "t2": [1, 2, np.nan],
        "t2_limit": 4.0,
        "outlier": [False, True, True],
    },
    index=["a", r"$\b$", "empty"],
)


def keys(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_spectra_take_wavelengths_from_the_headers(ax):
    table = pd.DataFrame(mix(WEIGHTS), columns=np.linspace(4000, 2900, 12))
    assert plots.spectra(table, unit="cm-1", color_by=["b", None] + ["a"] * 8, ax=ax) is ax
    curves = np.array(ax.collections[0].get_segments())
    np.testing.assert_allclose(curves[0, :, 0], table.columns[::-1])
    shades = dict(zip(curves[:, 0, 1], map(tuple, ax.collections[0].get_colors()), strict=True))
    first, second, *rest = (shades[value] for value in table.iloc[:, -1])
    assert len({first, second, *rest}) == 3 and len(set(rest)) == 1
    assert (ax.get_xlabel(), ax.xaxis_inverted(), keys(ax)) == (
        "Wavenumber (cm⁻¹)",
        True,
        ["a", "b", "unknown"],
    )


def test_predicted_matches_columns_by_name_and_skips_unknowns(ax):
    known, estimate = WEIGHTS.copy(), (WEIGHTS + 0.1).iloc[:, ::-1]
    known.iloc[0] = np.nan
    plots.predicted(known, estimate, (WEIGHTS - 1, WEIGHTS + 2), unit="%", ax=ax)
    bars, points = ax.collections[:2]
    water = WEIGHTS["water"].to_numpy()[1:, None]
    np.testing.assert_allclose(points.get_offsets(), water + [0, 0.1])
    np.testing.assert_allclose(np.array(bars.get_segments())[..., 1], water + [-1, 2])
    assert (ax.get_xlabel(), keys(ax)[:2]) == ("Known (%)", ["water", "_fat"])


def test_residuals_are_predicted_minus_known(ax):
    plots.residuals(pd.Series([1, 2, np.nan], name="fat"), [1.5, 1, 7], ax=ax)
    assert ax.collections[0].get_offsets().tolist() == [[1, 0.5], [2, -1]]
    assert ax.get_xlabel() == "Known fat"


def test_importance_lies_on_its_wavelengths_and_skips_a_range_left_out(ax):
    plots.wavelength_importance([[1, 2, 3, 4, 5]], [902, 901, 802, 801, 800], names=["fat"], ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), [800, 801, 802, np.nan, 901, 902])
    np.testing.assert_array_equal(ax.lines[0].get_ydata()[[0, 1, 2, 4, 5]], [5, 4, 3, 2, 1])
    assert keys(ax) == ["fat"]


def test_ternary_puts_pure_samples_in_the_corners(ax):
    plots.ternary(100 * np.eye(3), ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), [[0, 0], [1, 0], [0.5, 0.75**0.5]])


def test_ternary_clouds_have_the_given_spread(ax):
    std = np.array([0.02, 0.03, 0.04])
    plots.ternary(np.full((90, 3), 1 / 3), np.tile(std, (90, 1)), known=np.tile(np.eye(3), (30, 1)), ax=ax)
    x, y = np.array(ax.collections[0].get_offsets()).T
    third = y / 0.75**0.5
    np.testing.assert_allclose(np.std([1 - x - third / 2, x - third / 2, third], axis=1), std, rtol=0.05)


def test_signal_bands_have_the_level(ax):
    plots.pure_signals((np.ones((1, 4)), np.full((1, 4), 4.0)), [1, 2, 3, 4], level=0.9, unit="nm", ax=ax)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(1 + 2 * 1.644854)
    assert ax.get_xlabel() == "Wavelength (nm)"


def test_outliers_are_scaled_by_their_limits_and_named(ax):
    plots.outliers(DIAGNOSIS, ax=ax)
    assert [points.get_offsets().tolist() for points in ax.collections] == [[[0.25, 0.5]], [[0.5, 4]]]
    assert len(ax.texts) == 1


def test_coverage_counts_only_known_values(ax):
    known, ones = np.array([0.5, 1, 1.5, 3, np.nan]), np.ones(5)
    plots.coverage(known, {0.9: (-2 * ones, 2 * ones), 0.5: (-ones, ones)}, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0.5, 0.5], [0.9, 0.75]]


def test_abundance_has_a_map_for_each_component():
    maps, panels = np.arange(24.0).reshape(3, 4, 2), Figure().subplots(1, 2)
    assert plots.abundance(maps, names=["oil", "gas"], ax=panels) == list(panels)
    np.testing.assert_array_equal(panels[1].images[0].get_array(), maps[..., 1])
    assert panels[1].get_title() == "gas"


@pytest.mark.parametrize(
    "draw",
    [
        lambda: plots.spectra(mix(WEIGHTS), color_by=WEIGHTS.iloc[:, 2]),
        lambda: plots.predicted(WEIGHTS, WEIGHTS),
        lambda: plots.ternary(WEIGHTS),
        lambda: plots.relevance([1, 0.5, 0], names=WEIGHTS.columns),
        lambda: plots.outliers(DIAGNOSIS),
        lambda: plots.abundance(np.ones((2, 2)), names=WEIGHTS.columns[2:])[0],
    ],
)
def test_new_figures_show_dollars_as_text_and_change_no_setting(draw):
    plt.close(plt.figure())  # pyplot settles on a backend at its first figure
    before = dict(matplotlib.rcParams)
    figure, buffer = draw().figure, io.StringIO()
    assert dict(matplotlib.rcParams) == before
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer, format="svg")
    plt.close(figure)
    assert r">$\oops$" in buffer.getvalue() or r">$\b$" in buffer.getvalue()


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda ax: plots.spectra(mix(WEIGHTS), [1, 2], ax=ax), "each of the 12 channels"),
        (lambda ax: plots.latents(WEIGHTS, [1, 2], ax=ax), "each of the 10 rows"),
        (lambda ax: plots.latents(WEIGHTS, dims=[0, 3], ax=ax), "latents 0 to 2"),
        (lambda ax: plots.predicted(WEIGHTS, WEIGHTS[:3], ax=ax), "estimate has shape"),
        (lambda ax: plots.predicted(WEIGHTS, WEIGHTS[::-1], ax=ax), "in another order"),
        (lambda ax: plots.ternary(fractions(5, 4), ax=ax), "three components"),
        (lambda ax: plots.coverage(WEIGHTS, {95: (WEIGHTS, WEIGHTS)}, ax=ax), "between 0 and 1"),
        (lambda ax: plots.outliers(WEIGHTS, ax=ax), "diagnose"),
        (lambda ax: plots.abundance(np.ones((2, 2, 3)), ax=ax), "each of the 3 components"),
    ],
)
def test_wrong_arguments_are_named(ax, draw, words):
    with pytest.raises(ValueError, match=words):
        draw(ax)
