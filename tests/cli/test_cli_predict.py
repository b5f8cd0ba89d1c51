"""A saved model on a second table."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from lab_tables import CHANNELS, NAMES, mixtures, refusal, saved, succeed
from scipy.stats import linregress
from small_fits import rmse

import pyro_wsgplvm as ws
from pyro_wsgplvm.cli.alignment import Alignment
from pyro_wsgplvm.cli.console import Console
from pyro_wsgplvm.cli.saved import SavedModel
from pyro_wsgplvm.report.verdicts import verdicts

NEW = mixtures(8, seed=5)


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
    turned = NEW[["sample", *NAMES, *CHANNELS[-2::-1]]].rename(columns={"900 nm": "900.1 nm"})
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
    assert "needs 12 channels" in predict(NEW.drop(columns=CHANNELS[0]), model=path, how=refusal)
    found, result = predict(NEW, model=path)
    np.testing.assert_allclose(found["0"], model.predict(NEW[CHANNELS].to_numpy()), rtol=1e-6)
    assert "matched by position" in result.stderr
    assert "3 of these 3 spectra are calibration spectra" in predict(table[:3], model=path)[1].stderr


def test_a_folder_from_the_first_release_gives_its_predictions(predict, tmp_path):
    stored = Path(__file__).parents[1] / "storage/version_1/regressor_fractions"
    shutil.copy(stored.with_suffix(".wsgplvm"), tmp_path / "model.wsgplvm")
    with np.load(stored.with_suffix(".npz")) as recorded:
        spectra, expected = recorded["asked: spectra"], recorded["new"][0]
    table = pd.DataFrame(spectra, columns=[f"{position:.6f} nm" for position in np.linspace(0, 1, 12)])
    found, result = predict(table.assign(sample=list("abcdef")), model=tmp_path)
    np.testing.assert_allclose(found[NAMES], expected, rtol=1e-3, atol=1e-5)
    assert "holds no verdict" in result.stdout
    assert "water, fat, protein" in succeed("inspect", tmp_path).stdout


def test_other_files_are_no_models(predict, calibrated, tmp_path):
    assert "not a saved pyro-wsgplvm model" in predict(NEW, model=calibrated.out / "weights.csv", how=refusal)
    assert "No such file" in predict(NEW, model=tmp_path, how=refusal)
    calibrated.study.model.posteriors_[0].save(tmp_path / "posterior.wsgplvm")
    assert "holds a Posterior" in predict(NEW, model=tmp_path / "posterior.wsgplvm", how=refusal)


def test_the_verdict_of_the_fit_is_repeated(predict, calibrated):
    printed = " ".join(predict(NEW.drop(columns=NAMES))[1].stdout.split())
    headline = verdicts(calibrated.study)[0].headline
    assert f"The model's verdict: {headline}" in printed
    expected = re.search(r"xpect an RMSEP of \S+ for water, (\S+) for fat and", printed)
    assert expected[0] in " ".join(calibrated.result.stdout.split())
    of_saved_model = ws.load(calibrated.out / "model.wsgplvm").figures_of_merit()["expected_RMSEP"]
    assert float(expected[1]) == pytest.approx(of_saved_model["fat"], 0.01)
    assert "Component" not in printed


def test_calibration_spectra_are_recognised_under_other_names(predict, calibrated):
    old = calibrated.table.reset_index()[:3].drop(columns="Temperature").assign(sample=list("abc"))
    result = predict(pd.concat([NEW, old]))[1]
    assert "3 of these 11 spectra are calibration spectra, such as 'a', 'b', 'c'" in result.stderr
    assert "This is not an independent test." in result.stdout
    assert "calibration spectra" not in predict(NEW)[1].output


def test_reference_values_are_scored_and_reported(predict, tmp_path, no_plots):
    new = mixtures(20, seed=6)
    lab = new[["sample", "fat"]].assign(fat=1.1 * new["fat"] - 9)
    lab.loc[4, "fat"] = np.nan
    found, result = predict(new.drop(columns=NAMES), "--reference", saved(lab[::-1], tmp_path / "lab.csv"))
    known = lab.set_index("sample")["fat"].dropna()
    found = found.loc[known.index]
    errors = found["fat"] - known
    expected = {
        "Spectra": 19,
        "RMSEP": np.sqrt(np.mean(errors**2)),
        "Bias": np.mean(errors),
        "SEP": np.std(errors, ddof=1),
        "Slope": linregress(known, found["fat"]).slope,
        "RPD": np.std(known) / np.std(errors),
        "R2": 1 - np.mean(errors**2) / np.var(known),
        "Coverage": round(100 * known.between(found["fat_low"], found["fat_high"]).mean()),
    }
    header, row = re.search(r"^Component(.*)\nfat(.*)", result.stdout.replace("%", ""), re.M).groups()
    printed = dict(zip(header.split()[:8], map(float, row.split()[:8]), strict=True))
    assert printed == pytest.approx(expected, rel=0.006)
    assert "The errors are larger than expected for fat. The predictions of fat are biased." in " ".join(
        result.stdout.split()
    )
    page = (tmp_path / "predicted-report.html").read_text("utf-8")
    assert all(f"<td>{cell}</td>" in page for cell in row.split()[:7])
    assert "Residuals of fat" in page


def test_reference_values_that_are_not_numbers_stop_only_a_scoring_that_was_asked_for(predict, tmp_path):
    table = NEW.assign(fat=["pending", *NEW["fat"][1:]])
    result = predict(table)[1]
    assert "The predictions of fat were not scored." in result.stderr
    assert re.findall(r"^(water|fat|protein) +8 ", result.stdout, re.M) == ["water", "protein"]
    lab = saved(table[["sample", "fat"]], tmp_path / "lab.csv")
    assert "pending" in predict(NEW.drop(columns=NAMES), "--reference", lab, how=refusal)


def test_scans_of_one_sample_are_pooled_and_scored_once(predict):
    scans = pd.concat([NEW, NEW], ignore_index=True)
    scans[CHANNELS] += np.random.default_rng(0).normal(0, 0.003, (16, 12))
    alone = predict(scans)[0]["fat"].to_numpy().reshape(2, 8)
    scans.loc[15, CHANNELS[4]] += 3
    found, result = predict(scans, "--groups", "sample")
    first, second = found["fat"].to_numpy().reshape(2, 8)
    np.testing.assert_array_equal(first, second)
    assert (np.abs(first - alone.mean(0)) < np.ptp(alone, axis=0) / 2 + 0.1)[:7].all()
    assert found["remark"].iloc[7].endswith("pooled with an outlier")
    assert re.search(r"^fat +8 ", result.stdout, re.M)


def test_names_stay_text_in_a_workbook(calibrated, tmp_path):
    names = ["=1+1", "007", "1-2", "1E5", "@x", "#N/A?", "Müller", "TRUE"]
    path = saved(NEW.assign(sample=names), tmp_path / "new.csv")
    for name in ("p.xlsx", "p.csv"):
        succeed("predict", calibrated.out, path, "--out", tmp_path / name)
    header, *rows = openpyxl.load_workbook(tmp_path / "p.xlsx").active
    assert [(row[0].value, row[0].data_type) for row in rows] == [(name, "s") for name in names]
    written = pd.read_csv(tmp_path / "p.csv")
    assert [cell.value for cell in header] == list(written.columns)
    assert [row[2].value for row in rows] == pytest.approx(written["fat"].tolist())
    assert [row[10].value for row in rows] == written["outlier"].tolist()


def on_axis(wavelengths, unit="nm"):
    """The mixtures of NEW without noise, as an instrument with these channels would see them."""
    nanometres = np.asarray(wavelengths) if unit == "nm" else 1e7 / np.asarray(wavelengths)
    signals = np.exp(-0.5 * (((nanometres - 850) / 110 - np.array([[0.2], [0.5], [0.8]])) / 0.15) ** 2)
    spectra = NEW[NAMES].to_numpy() @ signals / 100
    table = pd.DataFrame(spectra, columns=[f"{position} {unit}" for position in wavelengths])
    return pd.concat([NEW["sample"], table], axis=1)


@pytest.mark.parametrize(
    ("axis", "unit"), [(np.arange(843, 965, 7), "nm"), (np.arange(10400, 11900, 64), "cm-1")]
)
def test_resampling_gives_what_the_models_own_axis_would(predict, axis, unit):
    assert "--resample" in predict(on_axis(axis, unit), how=refusal)
    found, result = predict(on_axis(axis, unit), "--resample")
    np.testing.assert_allclose(found[NAMES], predict(on_axis(range(850, 960, 10)))[0][NAMES], atol=0.05)
    assert "resampled" in result.stderr


@pytest.mark.parametrize(
    "axis", [range(853, 970, 4), range(843, 948, 4), [*range(843, 880, 2), *range(921, 960, 2)]]
)
def test_resampling_neither_extrapolates_nor_bridges_a_gap(predict, axis):
    assert "never extrapolates" in predict(on_axis(axis), "--resample", how=refusal)


def test_resampling_leaves_missing_values_missing(calibrated):
    axis = np.arange(843.0, 965, 4)
    align = Alignment(SavedModel(calibrated.study.model), axis, "nm", True, Console())
    spectra = np.array([np.where(axis == 899, np.nan, axis), np.nan * axis])
    expected = np.where(np.isin(np.arange(12), [5, 11]), np.nan, np.arange(850, 970, 10))
    np.testing.assert_allclose(align(spectra), [expected, np.nan * expected])


def test_predicting_and_scoring_load_no_slow_library(calibrated, tmp_path):
    arguments = ["predict", calibrated.out, saved(NEW, tmp_path / "t.csv"), "--out", tmp_path / "p.csv"]
    command = [sys.executable, "-X", "importtime", "-m", "pyro_wsgplvm", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = set(re.findall(r"\| +([\w.]+)$", result.stderr, re.M))
    assert "RMSEP" in result.stdout and "pandas" in loaded
    assert not loaded & {"torch", "pyro", "sklearn", "matplotlib", "jinja2", "joblib"}
    assert not any(name.startswith(("scipy.stats", "scipy.optimize")) for name in loaded)


def test_a_missing_module_is_named(calibrated, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    message = refusal("predict", calibrated.out, saved(NEW, tmp_path / "t.csv"), "--out", tmp_path / "p.xlsx")
    assert "needs the module openpyxl, which is not installed" in message
