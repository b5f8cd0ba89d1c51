"""Noise of other shapes, bad rows, other instruments, and libraries of pure spectra."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from small_fits import fractions, rmse

import pyro_wsgplvm as ws

AXIS = np.linspace(0, 1, 120)
PURE = np.exp(-0.5 * ((AXIS - np.array([[0.25], [0.45], [0.7]])) / 0.025) ** 2)
R = fractions(330)
TRAIN, NEW = slice(30), slice(30, None)


def noise(seed, size=0.01):
    return size * np.random.default_rng(seed).standard_normal((len(R), len(AXIS)))


X = R @ PURE + noise(0)


def linear(spectra, values, **options):
    return ws.WSGPLVMRegressor(latent_dims=[0], random_state=0, **options).fit(spectra, values)


def best_possible(spectra, covariance):
    """The error of generalised least squares that is given the true signals and noise."""
    contrasts = PURE[:2] - PURE[2]
    weighted = np.linalg.solve(covariance, contrasts.T)
    two = (spectra[NEW] - PURE[2]) @ weighted @ np.linalg.inv(contrasts @ weighted)
    return rmse(np.c_[two, 1 - two.sum(1)], R[NEW])


def covers(estimator, spectra, truth):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too few to calibrate")
        low, high = estimator.predict_interval(spectra)
    return np.mean((low <= truth) & (truth <= high))


@pytest.fixture(scope="module")
def clean():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ws.SuspectRowsWarning)
        return linear(X[TRAIN], pd.DataFrame(R[TRAIN], columns=list("abc")))


def test_noisy_channels_are_learned():
    level = 0.01 * (1 + 60 * (np.abs(AXIS - 0.5) > 0.25))
    spectra = R @ PURE + noise(1, level)
    found = rmse(linear(spectra[TRAIN], R[TRAIN]).predict(spectra[NEW]), R[NEW])
    assert found < 1.6 * best_possible(spectra, np.diag(level**2)) < 0.2 * best_possible(spectra, np.eye(120))


def test_a_wandering_baseline_is_learned_unless_the_channels_are_unordered():
    errors = []
    for seed in range(2, 12, 2):
        spectra = R @ PURE + noise(seed, 0.02).cumsum(1) + noise(seed + 1, 0.002)
        coloured, white = (linear(spectra[:14], R[:14], smooth=smooth) for smooth in (True, False))
        errors.append([rmse(own.predict(spectra[NEW]), R[NEW]) for own in (coloured, white)])
    coloured_error, white_error = np.linalg.norm(errors, axis=0)
    assert coloured_error < 0.8 * white_error
    assert coloured.members_["smooth"].all() and not white.members_["smooth"].any()


def test_scattered_gaps_cost_about_what_their_channels_were_worth(clean):
    gappy = np.where(np.random.default_rng(0).random((300, 120)) < 0.3, np.nan, X[NEW])
    assert rmse(clean.predict(gappy), R[NEW]) < 1.4 * rmse(clean.predict(X[NEW]), R[NEW])
    assert covers(clean, gappy, R[NEW]) > 0.9
    gappy[:, :70] = np.nan  # only the last peak is left, so the errors are far from normal
    assert covers(clean, gappy, R[NEW]) > 0.85


@pytest.mark.parametrize("fault", ["swap", "junk", "typo"])
def test_a_bad_row_is_named_and_does_no_harm(clean, fault):
    spectra, values = X[TRAIN].copy(), R[TRAIN].copy()
    rows = sorted([values[:, 0].argmax(), values[:, 0].argmin()]) if fault == "swap" else [4]
    if fault == "swap":
        values[rows] = values[rows[::-1]]
    elif fault == "junk":
        spectra[4] = noise(5, 3.0)[0]
    else:
        values[4, values[4].argmax()] *= 10
    reason = "spectrum" if fault == "junk" else "reference"
    with pytest.warns(ws.SuspectRowsWarning, match=rf"{rows[0]} \({reason}\)"):
        estimator = linear(spectra, values)
    table = estimator.cross_validation_
    assert table.index[table["suspect"]].tolist() == rows
    assert table["influence"].tolist() == [float(row not in rows) for row in range(30)]
    assert_array_equal(table[["0", "1", "2"]], values)
    if fault != "junk":
        assert_allclose(table.filter(like="predicted").loc[rows], R[rows], atol=0.02)
    assert rmse(estimator.predict(X[NEW]), R[NEW]) < 1.15 * rmse(clean.predict(X[NEW]), R[NEW])


def test_the_cross_validation_has_errors_like_new_ones(clean):
    table = clean.cross_validation_
    assert list(table.columns[:3]) == ["a", "a_predicted", "a_std"] and not table["suspect"].any()
    held_out = rmse(table.filter(like="predicted").to_numpy(), R[TRAIN])
    assert held_out == pytest.approx(rmse(clean.predict(X[NEW]), R[NEW]), rel=0.3)
    assert held_out > rmse(clean.predict(X[TRAIN]), R[TRAIN])


def test_the_cross_validation_shows_what_a_close_fit_hides():
    spectra = (X + noise(1).cumsum(1))[TRAIN]
    fitted = linear(spectra, R[TRAIN])
    held_out = rmse(fitted.cross_validation_.filter(like="predicted").to_numpy(), R[TRAIN])
    assert held_out > 1.5 * rmse(fitted.predict(spectra), R[TRAIN])


def test_few_ordinary_spectra_are_flagged_after_few_labels():
    flagged = [
        linear(X[first : first + 12], R[first : first + 12]).diagnose(X[100:])["outlier"]
        for first in (0, 12, 24, 36)
    ]
    assert np.mean(flagged) < 0.08


def test_the_important_channels_are_those_of_the_peaks(clean):
    importance = clean.wavelength_importance()
    assert_allclose((importance**2).mean(1), 1)
    assert_allclose(AXIS[importance.argmax(1)], [0.25, 0.45, 0.7], atol=0.02)
    assert importance[:, PURE.sum(0) < 1e-3].max() < 0.25


class TestAdapt:
    SHIFTED = X + 0.3 * np.roll(PURE[0], 3) + 0.2 * AXIS

    def test_five_labelled_spectra_move_the_model_and_leave_the_original(self, clean, tmp_path):
        before = clean.predict(self.SHIFTED[NEW])
        clean.notes_["unit"] = "nm"
        moved = clean.adapt(self.SHIFTED[30:35], R[30:35])
        assert_array_equal(clean.predict(self.SHIFTED[NEW]), before)
        assert rmse(moved.predict(self.SHIFTED[35:]), R[35:]) < 2 * rmse(clean.predict(X[NEW]), R[NEW])
        assert rmse(before, R[NEW]) > 10 * rmse(moved.predict(self.SHIFTED[35:]), R[35:])
        assert covers(moved, self.SHIFTED[35:], R[35:]) > 0.9
        assert clean.diagnose(self.SHIFTED[NEW])["outlier"].all()
        assert moved.diagnose(self.SHIFTED[35:])["outlier"].mean() < 0.1

        moved.save(tmp_path / "moved")
        loaded = ws.load(tmp_path / "moved")
        assert_array_equal(loaded.predict(X[:5], return_std=True), moved.predict(X[:5], return_std=True))
        assert loaded.notes_ == {"unit": "nm"} and moved.notes_ is not clean.notes_

    def test_a_bias_in_the_reference_method_is_corrected(self):
        values = 10 + 5 * R[:, 0]
        moved = linear(X[TRAIN], values[TRAIN]).adapt(X[30:35], values[30:35] + 0.5)
        assert np.mean(moved.predict(X[35:]) - values[35:]) == pytest.approx(0.5, abs=0.03)

    def test_the_bias_of_one_part_of_a_whole_is_corrected_in_full(self, clean):
        shifted = X + 0.05 * (PURE[0] - PURE[1] / 2 - PURE[2] / 2)
        first_alone = np.where([True, False, False], R[30:50], np.nan)
        errors = clean.adapt(shifted[30:50], first_alone).predict(shifted[50:]) - R[50:]
        assert_allclose(errors.mean(0), 0, atol=0.005)

    def test_without_values_the_flags_are_reset_but_the_intervals_stay_wide(self, clean):
        gappy = self.SHIFTED[30:36].copy()
        gappy[0, 10:14] = np.nan
        moved = clean.adapt(gappy)
        assert moved.diagnose(self.SHIFTED[36:])["q"].median() < 1.5
        spreads = [own.predict(self.SHIFTED[36:], return_std=True)[1].mean() for own in (moved, clean)]
        assert spreads[0] == pytest.approx(spreads[1], rel=0.3)

    def test_too_little_is_refused(self, clean):
        with pytest.raises(ValueError, match="at least 2 different samples"):
            clean.adapt(X[[0, 0]], R[[0, 0]])
        with pytest.raises(ValueError, match="values has .* sum to 1"):
            clean.adapt(X[:5], 100 * R[:5])


@pytest.mark.parametrize("copies", [1, 8])
def test_a_library_of_pure_spectra_unmixes_a_scene_of_any_brightness(copies, tmp_path):
    rng = np.random.default_rng(0)

    def variants(count):
        slopes = 0.1 * rng.standard_normal((count, 3, 1)) * AXIS
        return (0.3 + PURE + slopes) * rng.lognormal(0, 0.1, (count, 3, 1))

    library, labels = variants(copies).reshape(-1, 120), np.tile(np.eye(3), (copies, 1))
    scene = (R[:, :, None] * variants(len(R))).sum(1) * rng.lognormal(0, 0.5, (len(R), 1)) + noise(1, 0.003)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There are too few distinct compositions")
        with pytest.warns(UserWarning, match="no mixture was ever seen"):
            estimator = ws.WSGPLVMRegressor(random_state=0).fit(library, labels)
    means = library.reshape(copies, 3, -1).mean(0)
    amounts = np.array([nnls(means.T, pixel)[0] for pixel in scene])
    assert rmse(estimator.predict(scene), R) <= 1.001 * rmse(amounts / amounts.sum(1, keepdims=True), R)
    assert_allclose(estimator.predict(3 * scene), estimator.predict(scene), atol=1e-9)
    assert covers(estimator, scene, R) > 0.9
    estimator.save(tmp_path / "library")
    assert_array_equal(
        ws.load(tmp_path / "library").predict_interval(scene), estimator.predict_interval(scene)
    )


@pytest.fixture(scope="module")
def amounts():
    return linear(X[TRAIN], TestStandards.VALUES[TRAIN])


class TestStandards:
    VALUES = 10 + 5 * R[:, :1]
    SHIFTED = 1.05 * X + 0.1 * np.sin(5 * AXIS)

    def test_a_typo_is_named_and_not_learned(self, amounts):
        typo = self.VALUES[30:38].copy()
        typo[2] *= 10
        with pytest.warns(ws.SuspectRowsWarning, match=r"left out: 2 \(0 = "):
            moved = amounts.adapt(self.SHIFTED[30:38], typo)
        typo[2] = np.nan
        assert_array_equal(moved.predict(X), amounts.adapt(self.SHIFTED[30:38], typo).predict(X))

    @pytest.mark.parametrize("factor", [0.01, 10, 1000])
    def test_other_units_are_refused(self, amounts, factor):
        with pytest.raises(ValueError, match=f"{1 / factor:g} times those match the spectra"):
            amounts.adapt(self.SHIFTED[30:36], factor * self.VALUES[30:36])

    def test_values_that_all_lie_outside_the_range_are_doubted(self, amounts):
        with pytest.warns(UserWarning, match="outside the calibrated range"):
            amounts.adapt(self.SHIFTED[30:36], self.VALUES[30:36] + 20)

    def test_empty_spectra_are_refused(self, amounts):
        with pytest.raises(ValueError, match="Every spectrum given to adapt is empty"):
            amounts.adapt(np.nan * X[:5], self.VALUES[:5])

    def test_standards_that_are_alike_leave_doubt_about_the_slope(self, amounts):
        weaker = 0.8 * X
        alike = 30 + np.argsort(np.abs(R[NEW, 0] - 0.7))[:5]
        moved = amounts.adapt(weaker[alike], self.VALUES[alike])
        assert covers(moved, weaker[NEW], self.VALUES[NEW]) > 0.85
        std = moved.predict(weaker, return_std=True)[1]
        assert std[R[:, 0] < 0.1].mean() > 1.5 * std[alike].mean()


def test_the_regression_fades_under_a_shift_and_stays_faded_after_adapting():
    rng = np.random.default_rng(0)
    spectra = X + rng.standard_normal((len(X), 1)) * PURE[0] ** 2 * 0.01 + noise(5, 0.002).cumsum(1)
    shifted = spectra + 0.3 * np.sin(5 * AXIS)
    fitted = ws.WSGPLVMRegressor(random_state=0).fit(spectra[TRAIN], R[TRAIN])
    moved = fitted.adapt(shifted[30:35], R[30:35])
    before, after = (own.members_.set_index("kind")["share"]["GP regression"] for own in (fitted, moved))
    assert after < 0.2 * before
    assert rmse(moved.predict(shifted[35:]), R[35:]) < 2 * rmse(fitted.predict(spectra[35:]), R[35:])


@pytest.mark.parametrize("labelled", [True, False])
def test_a_classifier_adapts_to_a_shift(labelled, tmp_path):
    classes = np.arange(len(X)) % 3
    spectra = 0.05 * PURE[classes] + PURE.sum(0) + noise(4)
    shifted = spectra + 0.3 * np.sin(5 * AXIS) + 0.2 * PURE[0]
    fitted = ws.WSGPLVMClassifier(latent_dims=[0], random_state=0).fit(spectra[TRAIN], classes[TRAIN])
    moved = fitted.adapt(shifted[30:36], classes[30:36] if labelled else None)
    assert fitted.diagnose(shifted[36:])["outlier"].all()
    assert moved.diagnose(shifted[36:])["outlier"].mean() < 0.1
    if labelled:
        assert fitted.score(shifted[36:], classes[36:]) < 0.5
        assert moved.score(shifted[36:], classes[36:]) > 0.95
    moved.save(tmp_path / "moved")
    assert_array_equal(ws.load(tmp_path / "moved").predict_proba(shifted), moved.predict_proba(shifted))
    with pytest.raises(ValueError, match="has the class 7"):
        fitted.adapt(shifted[:2], [0, 7])
