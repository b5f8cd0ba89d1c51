"""A saved model moved to an instrument whose spectra carry a further band."""

import re

import numpy as np
import pytest
from lab_tables import CHANNELS, NAMES, mixtures, refusal, saved, succeed
from small_fits import peaks, rmse

import pyro_wsgplvm as ws


def elsewhere(rows, seed):
    table = mixtures(rows, seed=seed)
    table[CHANNELS] += 0.1 * (peaks(3)[1] - peaks(3)[0]) + 0.05 * np.cos(np.arange(12))
    return table


@pytest.fixture
def adapt(calibrated, tmp_path, no_plots):
    def adapt(table, *flags):
        path = saved(table, tmp_path / "few.csv")
        return succeed("adapt", calibrated.out, path, "--out", tmp_path / "moved", *flags)

    return adapt


def test_the_adapted_model_is_better_and_was_checked_without_the_rows_it_was_scored_on(
    calibrated, adapt, predict, tmp_path, monkeypatch
):
    original = (calibrated.out / "model.wsgplvm").read_bytes()
    rows_seen, method = [], ws.WSGPLVMRegressor.adapt
    monkeypatch.setattr(
        ws.WSGPLVMRegressor,
        "adapt",
        lambda *given, **named: rows_seen.append(set(given[1].index)) or method(*given, **named),
    )
    result = adapt(elsewhere(6, seed=3), "--exclude", "s05")
    whole, *folds = rows_seen
    assert whole == {f"'s0{row}' (row {row + 1})" for row in range(5)}
    assert sorted(row for fold in folds for row in whole - fold) == sorted(whole)
    after, before = map(float, re.search(r"^fat +5 +(\S+) +(\S+)", result.stdout, re.M).groups())
    assert after < before / 2
    assert (calibrated.out / "model.wsgplvm").read_bytes() == original

    new = elsewhere(12, seed=4)
    found, result = predict(new.drop(columns=NAMES), model=tmp_path / "moved")
    assert rmse(found[NAMES], new[NAMES]) < rmse(predict(new)[0][NAMES], new[NAMES]) / 2
    assert "than the model before adapting" in " ".join(result.stdout.split())


def test_without_values_it_is_called_unchecked_and_it_remembers_to_resample(adapt, predict, tmp_path):
    table = elsewhere(8, seed=3).drop(columns=NAMES).rename(columns={"900 nm": "902 nm"})
    assert "has not been checked" in adapt(table, "--resample").stdout
    result = predict(table, model=tmp_path / "moved")[1]
    assert "has not been checked" in result.stdout and "RMSE" not in result.stdout
    assert "resampled" in result.stderr


def test_the_original_is_never_replaced(calibrated, tmp_path):
    path = saved(elsewhere(5, seed=3), tmp_path / "few.csv")
    assert "is an input" in refusal("adapt", calibrated.out, path, "--out", calibrated.out, "--force")
