"""Specifications, figures of merit and updates."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_fits import fractions, mix, peaks, rmse

import pyro_wsgplvm as ws
from pyro_wsgplvm.estimators.merit import agreement, detection_limits

STORED = Path(__file__).parents[1] / "storage"
NAMES = ["water", "fat", "protein"]
VALUES = pd.DataFrame(100 * fractions(60), columns=NAMES)
SPECTRA = mix(VALUES / 100)
QUICK = {"latent_dims": [0], "max_steps": 3, "smooth": False, "random_state": 0}


@pytest.fixture(scope="module")
def model():
    return ws.WSGPLVMRegressor(**QUICK).fit(SPECTRA[:30], VALUES[:30])


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95])
def test_an_interval_has_the_probability_of_its_level(model, level):
    low, high = model.predict_interval(SPECTRA[30:], level)
    expected = level + (1 - level) / 2 * ((low == 0) * 1 + (high == 100))
    np.testing.assert_allclose(model.probability_within(SPECTRA[30:], low, high), expected, atol=2e-3)


def test_limits_may_be_open_or_named_and_impossible_values_have_no_probability(model):
    spectra = np.vstack([SPECTRA[30:33], np.full(12, np.nan)])
    fat = model.predict(spectra)[0, 1]
    below = model.probability_within(spectra, high={"fat": fat})
    above = model.probability_within(spectra, [None, fat, np.nan])
    np.testing.assert_allclose(below[0], [1, 0.5, 1])
    np.testing.assert_allclose((below + above)[:3, 1], 1)
    assert np.isnan(below[3]).all()
    assert not model.probability_within(mix([[0, 0.5, 0.5]]), high=-1e-3).any()
    known = model.probability_within(spectra[:2], 10, 20, weights=[[15, None, None], [25, None, None]])
    assert known[:, 0].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("low", "high", "words"), [(3, 2, "above high"), ([1, 2], 5, "each of the 3"), ({"oil": 1}, 5, "'oil'")]
)
def test_bad_limits_are_refused(model, low, high, words):
    with pytest.raises(ValueError, match=words):
        model.probability_within(SPECTRA[:4], low, high)


def test_the_tests_of_bias_and_slope_are_scipys_and_count_replicates_once():
    rng = np.random.default_rng(0)
    known = rng.random(15)
    predicted = 0.9 * known + rng.normal(0.08, 0.05, 15)
    for copies in (1, 3):
        found = agreement(*(np.tile(own, copies) for own in (predicted, known, np.arange(15))))
        assert found["bias_p"] == pytest.approx(stats.ttest_rel(predicted, known).pvalue)
        assert found["slope_p"] == pytest.approx(stats.linregress(known, predicted - known).pvalue)
        assert found["slope"] == pytest.approx(stats.linregress(known, predicted).slope)


def test_the_figures_are_those_of_the_cross_validation_or_of_new_samples(model):
    table = model.cross_validation_
    errors = table["fat_predicted"] - table["fat"]
    figures = model.figures_of_merit().loc["fat"]
    expected = [rmse(errors, 0), errors.std(), errors.mean(), table["fat"].std() / errors.std()]
    assert figures[["RMSECV", "SECV", "bias", "RPD"]].tolist() == pytest.approx(expected)
    assert 2.5 * figures["RMSECV"] < figures["LOD"] < figures["LOQ"] < 15 * figures["RMSECV"]
    on_new = model.figures_of_merit(SPECTRA[30:], VALUES[30:])
    assert on_new.loc["fat", "RMSEP"] == pytest.approx(
        rmse(model.predict(SPECTRA[30:])[:, 1], VALUES["fat"][30:])
    )


def test_the_sensitivity_is_the_length_of_the_net_analyte_signal():
    amounts = np.random.default_rng(0).uniform(0, 5, (150, 3))
    model = ws.WSGPLVMRegressor(**QUICK).fit(mix(amounts), amounts[:, 0])
    net_signal = 1 / np.linalg.norm(np.linalg.pinv(peaks(3))[:, 0])
    assert model.figures_of_merit()["sensitivity"].item() == pytest.approx(net_signal, rel=0.1)


@pytest.mark.parametrize("growth", [0, 8])
def test_the_detection_limit_errs_in_one_of_twenty_either_way(growth):
    def law(amount):
        return stats.norm(0.02 + 0.9 * amount, 0.03 * np.hypot(1, growth * amount))

    rng = np.random.default_rng(0)
    rates = []
    for _ in range(60):
        known = rng.random(60) ** 2
        limits = detection_limits(law(known).rvs(random_state=rng), known, np.arange(60), 1)
        rates.append([law(0).sf(limits.decision), law(limits.detection).cdf(limits.decision)])
    np.testing.assert_allclose(np.mean(rates, 0), 0.05, atol=0.02)


def test_a_few_samples_give_no_detection_limit_below_their_scatter():
    known = np.array([0.1, 20, 40, 65])
    assert detection_limits(known + [0, 1, -2, 2], known, np.arange(4), 1).detection > 5


def test_an_update_in_another_unit_is_doubted():
    model = ws.WSGPLVMRegressor(**QUICK).fit(SPECTRA[:30], VALUES["fat"][:30])
    with pytest.warns(UserWarning) as caught:
        model.update(SPECTRA[30:36], VALUES["fat"][30:36] / 100)
    assert "far better when multiplied by 100" in str(caught[0].message)


def test_a_stored_model_is_updated_to_what_a_whole_fit_gives(tmp_path):
    options = QUICK | {"snv": True, "absorbance": True, "wavelengths": range(12), "wavelength_range": (1, 11)}
    spectra = 10**-SPECTRA
    heat = np.arange(60.0) % 7
    first = ws.WSGPLVMRegressor(**options).fit(spectra[:20], VALUES[:20], conditions=heat[:20])
    first.notes_["unit"] = "nm"
    first.save(tmp_path / "first.wsgplvm")
    stored = ws.load(tmp_path / "first.wsgplvm")
    newer = stored.update(spectra[20:40], VALUES[20:40][NAMES[::-1]], conditions=heat[20:40])
    whole = ws.WSGPLVMRegressor(**options).fit(spectra[:40], VALUES[:40], conditions=heat[:40])
    np.testing.assert_allclose(newer.predict(spectra[40:]), whole.predict(spectra[40:]), atol=1e-6)
    np.testing.assert_allclose(stored.predict(spectra[40:]), first.predict(spectra[40:]))
    assert newer.notes_ == {"unit": "nm"}


def test_an_update_is_screened_and_learns_no_row_twice(model):
    values = VALUES[27:40].copy()
    values.loc[35] = [90, 5, 5] if VALUES.loc[35, "water"] < 50 else [5, 90, 5]
    with pytest.warns(UserWarning) as caught:
        newer = model.update(pd.DataFrame(SPECTRA[27:40], values.index), values, groups=np.arange(13) // 2)
    messages = " ".join(str(own.message) for own in caught)
    assert "learned 3 of these rows already" in messages and "35 (reference)" in messages
    assert len(newer.cross_validation_) == 40
    for spectra, values in ((SPECTRA[:5], VALUES[:5]), (SPECTRA[30:35], VALUES[:5] * np.nan)):
        with pytest.raises(ValueError, match="new to the model"):
            model.update(spectra, values)


@pytest.mark.parametrize("name", ["version_1/regressor_fractions", "version_2/regressor_adapted"])
def test_files_of_earlier_formats_are_updated_and_an_adaptation_is_not_lost_in_silence(name):
    stored = ws.load(STORED / f"{name}.wsgplvm").set_params(**QUICK)
    weights = fractions(30, seed=9)
    spectra = mix(weights, seed=9)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        newer = stored.update(spectra[:10], stored.total_ * weights[:10])
    assert any("had been adapted" in str(own.message) for own in caught) == name.endswith("adapted")
    assert len(newer.cross_validation_) == 10 + (~np.isnan(stored.state_.rows.values).all(1)).sum()
    assert rmse(newer.predict(spectra[10:]) / stored.total_, weights[10:]) < 0.03


def test_a_classifier_learns_a_new_class():
    codes = np.arange(36) % 3
    spectra = mix(np.eye(3)[codes])
    labels = np.array(["b", "c", "a"])[codes]
    old = (codes < 2) & (np.arange(36) < 18)
    first = ws.WSGPLVMClassifier(**QUICK).fit(spectra[old], labels[old])
    newer = first.update(spectra[18:30], [*labels[18:29], None])
    assert (first.classes_.tolist(), newer.predict(spectra[30:]).tolist()) == (
        ["b", "c"],
        labels[30:].tolist(),
    )
    with pytest.raises(ValueError, match="but the classes are"):
        first.update(spectra[18:30], codes[18:30])
