"""Blind unmixing as its user meets it."""

import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from mixtures import AXIS, error, mixtures, order_of
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.estimator_checks import parametrize_with_checks

import pyro_wsgplvm as ws
from pyro_wsgplvm.estimators.ambiguity import feasible_corners
from pyro_wsgplvm.model.start.blind_subspace import suggested_count

X, R, SIGNALS = mixtures(96, alpha=0.3)


def unmixer(count=3, **options):
    return ws.WSGPLVMUnmixer(count, **{"random_state": 0, "max_steps": 10} | options)


def fit_without_warning(estimator, spectra):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return estimator.fit(spectra)


def share_inside(low, high, truth):
    return np.mean((low <= truth) & (truth <= high + 1e-12))


@pytest.fixture(scope="module")
def fitted():
    """On an image with a dead band, scattered gaps and two blank pixels."""
    image = X.copy()
    image[np.random.default_rng(0).random(image.shape) < 0.05] = np.nan
    image[:, 5] = np.nan
    image[0] = np.nan
    image[1] = 0
    return fit_without_warning(unmixer(), image.reshape(8, 12, -1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([ws.WSGPLVMUnmixer(2, latent_dim=0, max_steps=1)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_finds_the_fractions_and_the_signals_within_narrow_bands(fitted):
    spectra, truth, _ = mixtures(seed=1)
    order = order_of(fitted.transform(spectra), truth)
    assert error(fitted.transform(spectra), truth) < 0.01
    low, high = (end[:, order] for end in fitted.transform_interval(spectra))
    assert share_inside(low, high, truth) > 0.9
    assert (high - low).mean() < 0.06
    mean, variance = (np.delete(part[order], 5, 1) for part in fitted.pure_signals())
    assert share_inside(mean - 2 * variance**0.5, mean + 2 * variance**0.5, np.delete(SIGNALS, 5, 1)) > 0.9
    assert variance.max() < 0.03**2
    assert np.isnan(fitted.components_[:, 5]).all()
    assert np.nanstd(fitted.inverse_transform(fitted.transform(spectra)) - spectra) < 0.01
    assert (fitted.suggested_components_, fitted.free_brightness_) == (3, False)


def test_an_image_gives_maps_and_gaps_widen_the_intervals(fitted):
    image = X[:6].copy()
    image[0] = 0
    image[1, 10:32] = np.nan
    maps = fitted.transform(image.reshape(2, 3, -1))
    assert maps.shape == (2, 3, 3)
    assert np.isnan(maps[0, 0]).all()
    assert_allclose(maps[1], fitted.transform(X[3:6]))
    assert_allclose(maps[0, 1], fitted.transform(X[1:2])[0], atol=0.05)
    widths = [np.ptp(fitted.transform_interval(spectra[1:2]), axis=0).sum() for spectra in (image, X)]
    assert widths[0] > 1.1 * widths[1]


def test_diagnose_flags_a_foreign_peak_and_a_spectrum_beyond_the_corners(fitted):
    foreign = X[2] + 0.1 * np.exp(-0.5 * ((AXIS - 0.9) / 0.03) ** 2)
    table = fitted.diagnose(np.vstack([foreign, [1.4, -0.4, 0] @ SIGNALS, X]))
    assert table["q"][0] > table["q_limit"][0]
    assert table["extrapolation"][1] == pytest.approx(0.4, abs=0.03)
    assert table["outlier"][:2].all()
    assert table["outlier"][2:].mean() < 0.05


def test_the_pyro_model_holds_the_rows_that_it_names(fitted):
    posterior = fitted.posterior_
    rows = list(posterior.model.names.samples)
    assert rows == list(range(2, 96))
    assert_allclose(posterior.weights, fitted.transform(X[rows]), atol=0.03)


def test_well_mixed_rows_get_a_warning_and_bands_that_hold():
    spectra, truth, signals = mixtures(80, alpha=15, baseline=0.3)
    with pytest.warns(UserWarning, match="do not pin every component down"):
        found = unmixer().fit(spectra)
    order = order_of(found.transform(spectra), truth)
    assert error(found.transform(spectra), truth) > 0.05
    assert share_inside(*(end[:, order] for end in found.transform_interval(spectra)), truth) > 0.9
    mean, variance = (part[order] for part in found.pure_signals())
    assert share_inside(mean - 2 * variance**0.5, mean + 2 * variance**0.5, signals) > 0.8


def test_normalised_spectra_hide_the_sizes_and_get_intervals_that_allow_for_it():
    with pytest.warns(UserWarning, match="normalised, which hides how strong each signal is"):
        found = unmixer(snv=True).fit(X)
    order = order_of(found.transform(X), R)
    assert_allclose(found.components_[order], ws.snv(SIGNALS), atol=0.05)
    assert np.std(found.inverse_transform(found.transform(X)) - ws.snv(X)) < 0.03
    assert error(found.transform(X), R) > 0.04
    assert share_inside(*(end[:, order] for end in found.transform_interval(X)), R) > 0.9


def test_the_variance_from_sizes_is_that_of_draws(fitted):
    size_std = np.array([0.02, 0.05, 0.01])
    exact = replace(fitted.state_.predictor, fraction_std=np.zeros(3), size_std=size_std)
    found = exact.predict(np.array([[0.2, 0.3, 0.5]]) @ SIGNALS)
    draws = found.fractions * np.random.default_rng(0).lognormal(0, size_std, (20_000, 3))
    assert_allclose(found.std[0], (draws / draws.sum(1, keepdims=True)).std(0), rtol=0.03)


def test_the_walk_spans_the_known_band_of_two_components():
    """Lawton and Sylvestre: each corner lies between the purest row and where a signal reaches zero."""
    signals = np.array([[1.0, 0.2], [0.5, 1.0]])
    fractions = np.array([[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]])
    movable = ~np.eye(2, dtype=bool)
    corners = feasible_corners(fractions, signals, signals, movable, np.random.default_rng(0))
    for own, (inner, outer) in enumerate([(0.9, 1.25), (0.8, 2.0)]):
        places = (corners[:, own, own] - inner) / (outer - inner)
        assert 0 <= places.min() < 0.15
        assert 0.85 < places.max() <= 1


def test_a_library_names_and_fixes_them_and_is_stored(tmp_path):
    spectra, truth, signals = mixtures(60, alpha=15, baseline=0.3)
    library = pd.DataFrame(7 * signals, ["a", "b", "c"], AXIS).iloc[::-1, ::-1]
    prior = ws.SignalPrior(mean=library, std=0.01, nonnegative=True)
    found = unmixer(None, signal_prior=prior, wavelengths=AXIS, wavelength_range=(0.1, 1))
    fit_without_warning(found, spectra)
    assert list(found.get_feature_names_out()) == ["c", "b", "a"]
    assert_allclose(found.transform(spectra), truth[:, ::-1], atol=0.04)

    found.save(tmp_path / "unmixer.wsgplvm")
    loaded = ws.load(tmp_path / "unmixer.wsgplvm")
    assert_array_equal(loaded.transform_interval(spectra), found.transform_interval(spectra))
    assert_array_equal(loaded.pure_signals(), found.pure_signals())
    assert_allclose(loaded.posterior_.weights, found.posterior_.weights)
    pd.testing.assert_frame_equal(loaded.get_params()["signal_prior"].mean, library)
    assert list(loaded.set_output(transform="pandas").transform(spectra)) == ["c", "b", "a"]


def test_the_intervals_allow_for_the_error_of_a_library():
    spectra, truth, signals = mixtures(60, alpha=15, baseline=0.3)
    library = signals + 0.08 * np.roll(signals - signals.mean(0), 1, axis=0)
    found = unmixer(signal_prior=ws.SignalPrior(mean=library, std=0.05)).fit(spectra)
    assert share_inside(*found.transform_interval(spectra), truth) > 0.9
    careful = unmixer(signal_prior=ws.SignalPrior(mean=signals, std=0.005)).fit(spectra)
    assert (found.summary_["std"] > 1.5 * careful.summary_["std"]).all()


def test_a_stored_unmixer_needs_neither_torch_nor_scikit_learn(fitted, tmp_path):
    fitted.save(tmp_path / "unmixer.wsgplvm")
    np.save(tmp_path / "spectra.npy", X)
    code = (
        "import sys, numpy as np, pyro_wsgplvm as ws\n"
        "unmixer = ws.load(sys.argv[1])\n"
        "np.save(sys.argv[3], unmixer.transform_interval(np.load(sys.argv[2])))\n"
        "assert not {'torch', 'sklearn'} & set(sys.modules)"
    )
    files = [tmp_path / name for name in ("unmixer.wsgplvm", "spectra.npy", "ends.npy")]
    subprocess.run([sys.executable, "-c", code, *files], check=True)
    assert_allclose(np.load(tmp_path / "ends.npy"), fitted.transform_interval(X))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_suggestion_sees_through_brightness(count):
    rng = np.random.default_rng(0)
    amounts = R[:, :count] / R[:, :count].sum(1, keepdims=True) * rng.lognormal(0, 0.3, (96, 1))
    assert suggested_count(amounts @ SIGNALS[:count] + rng.normal(0, 0.01, X.shape)) == count


@pytest.mark.parametrize(("bright", "reason"), [(0, "hold 3 above their noise"), (0.3, "steeply after 3")])
def test_a_component_too_many_is_warned_of(bright, reason):
    with pytest.warns(UserWarning) as caught:
        unmixer(4, latent_dim=0).fit(mixtures(39, alpha=0.3, bright=bright)[0])
    assert str(caught[0].message).startswith("4 components are more than the spectra show")
    assert reason in str(caught[0].message)


@pytest.mark.parametrize(
    ("spectra", "options", "message"),
    [
        (R @ SIGNALS, {"count": 4}, "more than the data have.*at most 3"),
        (X[:3], {"count": 4}, "more than the data have"),
        (np.ones((9, 5)), {}, "at most 1"),
        (np.zeros((3, 3, 5)), {}, "only NaN and 0"),
        (X, {"count": 0}, "n_components must be"),
        (X, {"free_brightness": "yes"}, "True, False or None"),
        (X, {"signal_prior": SIGNALS}, "must be a SignalPrior"),
        (X, {"count": 2, "signal_prior": ws.SignalPrior(mean=SIGNALS)}, "more than the 2 components"),
        (X, {"signal_prior": ws.SignalPrior(mean=SIGNALS[:, 1:])}, "has 39 channels"),
        (X, {"signal_prior": ws.SignalPrior(mean=-SIGNALS)}, "unlike anything in the spectra"),
        (X, {"snv": True, "signal_prior": ws.SignalPrior(nonnegative=True)}, "spectra are negative"),
        (
            pd.DataFrame(X, columns=AXIS),
            {"signal_prior": ws.SignalPrior(mean=pd.DataFrame(SIGNALS, columns=AXIS + 0.5))},
            "on another axis",
        ),
    ],
)
def test_bad_input_gets_a_clear_message(spectra, options, message):
    with pytest.raises(ValueError, match=message):
        unmixer(**options).fit(spectra)
