"""A saved model moved to an instrument whose spectra carry a further band."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from lab_tables import CHANNELS, NAMES, QUICK, mixtures, refusal, saved, succeed
from small_fits import mix, peaks, rmse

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


def test_a_typo_is_named_in_the_terminal_and_the_report_and_a_wrong_unit_is_refused(
    calibrated, adapt, tmp_path
):
    table = elsewhere(6, seed=3).drop(columns=["water", "protein"])
    fractions = saved(table.assign(fat=table["fat"] / 100), tmp_path / "fractions.csv")
    assert "Use the same units" in refusal("adapt", calibrated.out, fractions, "--out", tmp_path / "moved")
    table.loc[2, "fat"] += 40
    result = adapt(table, "--folds", 2)
    for text in (result.stderr, html.unescape((tmp_path / "moved/report.html").read_text("utf-8"))):
        assert "which were left out: 's02' (row 3) (fat =" in text


def test_a_classifier_is_adapted(tmp_path, predict, no_plots):
    codes = np.arange(48) % 3
    table = pd.DataFrame(mix(0.3 + 0.1 * np.eye(3)[codes], noise=0.005), columns=CHANNELS)
    table = table.assign(sample=range(48), kind=np.array(list("abc"))[codes])
    table.loc[24:, CHANNELS] += 0.2 * (peaks(3)[1] - peaks(3)[0]) + 0.05 * np.cos(np.arange(12))
    succeed(
        "fit", saved(table[:24], tmp_path / "t.csv"), "--classes", "kind", "--out", tmp_path / "a", *QUICK
    )
    result = succeed(
        "adapt", tmp_path / "a", saved(table[24:36], tmp_path / "t.csv"), "--out", tmp_path / "b"
    )
    assert re.search(r"^All classes +12 +100.0% +33.3%", result.stdout, re.M)
    assert predict(table[36:], model=tmp_path / "b")[0]["kind"].tolist() == list("abc") * 4
    path = saved(table[24:36].replace({"kind": {"c": "d"}}), tmp_path / "t.csv")
    assert "Use update to add a class" in refusal("adapt", tmp_path / "a", path, "--out", tmp_path / "c")


def test_the_original_is_never_replaced(calibrated, tmp_path):
    path = saved(elsewhere(5, seed=3), tmp_path / "few.csv")
    assert "is an input" in refusal("adapt", calibrated.out, path, "--out", calibrated.out, "--force")
