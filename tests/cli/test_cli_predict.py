"""A saved model on a second table."""

import numpy as np
import pandas as pd
import pytest
from lab_tables import CHANNELS, NAMES, mixtures, read_csv, refusal, saved, succeed
from small_fits import rmse

import pyro_wsgplvm as ws

NEW = mixtures(8, seed=5)


@pytest.fixture
def predict(calibrated, tmp_path):
    def predict(table, model=calibrated.out / "model.wsgplvm", how=succeed):
        path, out = saved(table, tmp_path / "new.csv", na_rep="NA"), tmp_path / "predicted.csv"
        result = how("predict", model, path, "--out", out, "--force")
        assert out.exists() == (how is succeed)
        return (read_csv(out), result) if how is succeed else result

    return predict


def test_predictions_are_right_and_need_no_conditions(predict):
    found, result = predict(NEW.drop(columns=NAMES))
    assert rmse(found[NAMES].to_numpy(), NEW[NAMES]) < 2
    assert ((found["fat_low"] < found["fat"]) & (found["fat"] < found["fat_high"])).all()
    assert found["outlier"].dtype == bool
    assert "no column 'temperature'" in result.stderr


def test_conditions_are_used_if_present(predict):
    right, wrong = (predict(NEW.assign(TEMPERATURE=value))[0] for value in (25, 45))
    assert right["outlier"].sum() < 4 < wrong["outlier"].sum()


def test_channels_are_matched_by_wavelength(predict):
    turned = NEW[["sample", *CHANNELS[-2::-1]]].rename(columns={"900 nm": "900.1 nm"})
    pd.testing.assert_frame_equal(predict(turned.assign(**{"840 nm": 9.0}))[0], predict(NEW)[0])


@pytest.mark.parametrize(
    ("table", "theirs"),
    [
        (NEW.drop(columns=CHANNELS[:2]), "10 channels from 870 to 960 nm"),
        (NEW.rename(columns=lambda name: name.replace("0 nm", "4 nm")), "12 channels from 854 to 964 nm"),
        (NEW.rename(columns=lambda name: name.replace("nm", "cm-1")), "12 channels from 850 to 960 cm-1"),
    ],
)
def test_other_channels_are_refused_with_both_ranges(predict, table, theirs):
    message = predict(table, how=refusal)
    assert "11 channels from 850 to 950 nm" in message
    assert theirs in message


def test_an_empty_spectrum_gets_a_blank_flagged_row(predict):
    table = NEW.copy()
    table.loc[2, CHANNELS] = np.nan
    found, result = predict(table)
    assert found[NAMES].isna().any(axis=1).tolist() == [row == 2 for row in range(8)]
    assert found.loc["s02", "outlier"]
    assert "Warning: There is no usable spectrum for 's02'" in result.stderr


def test_a_model_saved_from_python_works_too(predict, tmp_path):
    table, path = mixtures(), tmp_path / "own.wsgplvm"
    model = ws.WSGPLVMRegressor(latent_dims=[0], max_steps=3, random_state=0)
    model.fit(table[CHANNELS].to_numpy(), table["fat"].to_numpy()).save(path)
    assert "needs 12 channels" in predict(NEW.drop(columns=CHANNELS[0]), path, refusal)
    found, result = predict(NEW, path)
    np.testing.assert_allclose(found["0"], model.predict(NEW[CHANNELS].to_numpy()), rtol=1e-6)
    assert "matched by position" in result.stderr


def test_other_files_are_no_models(predict, calibrated, tmp_path):
    assert "not a saved pyro-wsgplvm model" in predict(NEW, calibrated.out / "weights.csv", refusal)
    assert "No such file" in predict(NEW, tmp_path, refusal)
    calibrated.study.model.posteriors_[0].save(tmp_path / "posterior.wsgplvm")
    assert "holds a Posterior" in predict(NEW, tmp_path / "posterior.wsgplvm", refusal)
