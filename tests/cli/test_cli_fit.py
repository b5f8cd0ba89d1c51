"""From a table to a model, a spreadsheet and a report."""

import base64
import html
import re
from functools import partialmethod
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from lab_tables import CHANNELS, NAMES, QUICK, mixtures, read_csv, refusal, saved, succeed, words
from small_fits import mix, rmse

import pyro_wsgplvm as ws
from pyro_wsgplvm.cli import demo

HELD_OUT = [f"{name}_held_out" for name in NAMES]


def plot_texts(page):
    plots = [base64.b64decode(plot) for plot in re.findall(r'src="data:image/svg\+xml;base64,(.*?)"', page)]
    return [text.strip() for plot in plots for text in ElementTree.fromstring(plot).itertext()]


def test_known_values_are_kept_and_the_others_estimated(calibrated):
    weights, given = read_csv(calibrated.out / "weights.csv"), calibrated.table[NAMES]
    assert sorted(path.name for path in calibrated.out.iterdir()) == [
        "model.wsgplvm",
        "report.html",
        "weights.csv",
    ]
    pd.testing.assert_frame_equal(weights[NAMES].where(given.notna()), given, check_exact=True)
    estimated = weights.loc["s39":"s43"]
    assert rmse(estimated[NAMES].to_numpy(), calibrated.truth.loc["s39":"s43", NAMES]) < 2
    assert ((estimated["fat_low"] < estimated["fat"]) & (estimated["fat"] < estimated["fat_high"])).all()
    assert weights.loc[:"s39", "water_low"].isna().all()
    assert weights["labelled"].tolist() == [True] * 40 + [False] * 6


def test_printed_error_is_that_of_the_held_out_predictions(calibrated):
    weights = read_csv(calibrated.out / "weights.csv")
    assert weights.loc["s40":, HELD_OUT].isna().all(axis=None)
    error = rmse(weights.loc[:"s39", "water_held_out"], weights.loc[:"s39", "water"])
    count, ours, pls = re.search(r"^water +(\S+) +(\S+) +(\S+)", calibrated.result.stdout, re.M).groups()
    assert (int(count), float(ours)) == (40, pytest.approx(error, rel=0.01))
    assert 0 < float(pls) < 3
    assert error < 3


def test_bad_spectra_are_flagged_and_named(calibrated):
    weights = read_csv(calibrated.out / "weights.csv")
    assert weights.loc[["s44", "s45"], "outlier"].all()
    assert weights["outlier"].sum() < 10
    assert weights.loc["s45", NAMES].isna().all()
    assert weights.loc["s45", "remark"] == "no usable spectrum"
    assert "Warning: There is no spectrum for 's45'" in calibrated.result.stderr
    assert "fits done" in calibrated.result.stderr
    assert "fits done" not in calibrated.result.stdout


def test_report_opens_with_the_verdicts_and_needs_no_other_file(calibrated):
    page = (calibrated.out / "report.html").read_text("utf-8")
    opening = page.partition("<body>")[2].partition("<h2>")[0]
    assert all(words in opening for words in ("PLS", "95% intervals", "Do not trust", "s44&#39; (row 45)"))
    assert not re.search(r"<script|<link|href=|src=\"(?!data:)", page)
    assert {"Known fat", "Wavelength (nm)", "s44", "draws", "Predicted minus known", "Importance"} <= set(
        plot_texts(page)
    )


def test_saved_model_has_the_flags(calibrated):
    model = ws.load(calibrated.out / "model.wsgplvm")
    assert (model.components_, model.max_steps, model.notes_["unit"]) == (NAMES, 10, "nm")
    assert model.pure_signals()[0].shape == (3, 11)


@pytest.mark.parametrize("by_column", [False, True])
def test_no_fit_sees_the_samples_that_it_is_scored_on(tmp_path, monkeypatch, no_plots, by_column):
    table = mixtures(24).assign(batch=np.arange(24) // 3)
    if not by_column:
        table[NAMES] = table.groupby("batch")[NAMES].transform("first")
    batch_of = dict(zip(table[CHANNELS[0]].round(9), table["batch"], strict=True))
    seen = {"ours": [], "pls": []}

    def spy(self, key, original, spectra, *arguments, **options):
        seen[key].append(np.asarray(spectra))
        return original(self, spectra, *arguments, **options)

    for key, kind in (("ours", ws.WSGPLVMRegressor), ("pls", ws.baselines.PLS)):
        monkeypatch.setattr(kind, "fit", partialmethod(spy, key, kind.fit))
    flags = ["--snv", "--folds", 2, "--out", tmp_path / "out", *QUICK, *["--groups", "batch"] * by_column]
    result = succeed("fit", saved(table, tmp_path / "t.csv"), "--components", ",".join(NAMES), *flags)
    assert ("taken as replicates, so 24 spectra count as 8 samples" in result.stderr) != by_column
    whole, first, second = ({batch_of[value] for value in rows[:, 0].round(9)} for rows in seen["ours"])
    assert first | second == whole == set(range(8))
    assert not first & second
    for ours, theirs in zip(seen["ours"], seen["pls"][::3], strict=True):  # a PLS for each component
        np.testing.assert_allclose(ws.snv(ours), theirs)


def test_without_folds_one_fit_gives_the_saved_models_own_cross_validation(tmp_path, monkeypatch, no_plots):
    fits, fit = [], ws.WSGPLVMRegressor.fit
    monkeypatch.setattr(
        ws.WSGPLVMRegressor, "fit", lambda *given, **named: fits.append(1) or fit(*given, **named)
    )
    table = mixtures(30).astype({"fat": object})
    table.loc[0, ["water", "fat"]] = np.nan
    table.loc[7, CHANNELS[3]] += 0.15
    least = table["fat"].astype(float).idxmin()
    table.loc[least, "fat"] = "<4"
    flags = ["--components", "fat", "--groups", "sample", "--independent", "--out", tmp_path, *QUICK]
    result = succeed("fit", saved(table, tmp_path / "t.csv"), *flags)
    assert len(fits) == 1
    model = ws.load(tmp_path / "model.wsgplvm")
    weights = read_csv(tmp_path / "weights.csv")
    np.testing.assert_allclose(weights["fat_held_out"][1:], model.cross_validation_["fat_predicted"], 1e-6)
    assert "(Q)" in weights["remark"]["s07"]
    assert weights["fat"].iloc[least] == 2 and "half of it was taken" in result.stderr

    pls = ws.baselines.PLS(max_components=4, num_folds=3, derivatives=(0, 1, 2))
    pls.fit(table[CHANNELS][1:].to_numpy(), weights["fat"][1:].to_numpy(), np.arange(29))
    printed = re.search(r"^fat +29 +\S+ +(\S+)", result.stdout, re.M)[1]
    assert float(printed) == pytest.approx(pls.predict(table[CHANNELS].to_numpy(), True)[1][0], 0.01)
    printed = re.search(r"LOD +LOQ\nfat(.*)", result.stdout)[1].split()
    figures = model.figures_of_merit().loc["fat", ["expected_RMSEP", "sensitivity", "LOD", "LOQ"]]
    assert list(map(float, printed)) == pytest.approx(figures.tolist(), 0.01)
    assert "fitted to these same errors" in words(result) and "intervals held" not in words(result)


def test_repeated_scans_that_nobody_declared_are_grouped_and_named(tmp_path, no_plots):
    table = pd.concat([mixtures(10)] * 3).assign(sample=range(30))
    rng = np.random.default_rng(0)
    table[CHANNELS] += rng.normal(0, 1e-4, (30, 12))
    table["fat"] += rng.normal(0, 0.3, 30)
    flags = ["--components", "fat", "--independent", "--out", tmp_path, *QUICK]
    result = succeed("fit", saved(table, tmp_path / "t.csv"), *flags)
    for text in (result.stderr, (tmp_path / "report.html").read_text("utf-8")):
        assert "30 spectra count as 10 samples" in text


def test_unlabelled_replicates_teach_what_to_ignore_and_a_note_says_which(tmp_path, no_plots, predict):
    def heated(table):
        table[CHANNELS] += np.outer(np.linspace(-0.2, 0.2, len(table)), np.eye(12)[5] + np.eye(12)[6])
        return table

    replicates = [
        heated(mixtures(2, seed=2).iloc[[row] * 4].assign(sample=name)) for row, name in enumerate("ab")
    ]
    unlabelled = pd.concat([*replicates, mixtures(1).assign(sample="lone")]).drop(columns=NAMES)
    path = saved(pd.concat([mixtures(10), unlabelled]), tmp_path / "t.csv")
    new = heated(mixtures(12, seed=3))
    errors = []
    for groups in ([], ["--groups", "sample"]):
        result = succeed("fit", path, "--components", "fat", "--out", tmp_path / "out", "--force", *groups)
        assert ("learned nothing from 9 scans" in result.stderr) == (not groups)
        errors.append(rmse(predict(new.drop(columns=NAMES), model=tmp_path / "out")[0]["fat"], new["fat"]))
    assert errors[1] < errors[0] / 2
    for text in (result.stderr, html.unescape((tmp_path / "out/report.html").read_text("utf-8"))):
        assert "8 spectra without reference values are replicates of 2 samples" in text
        assert "learned nothing from 1 scan without reference values: 'lone'" in text


def test_one_amount_with_few_rows_warns_in_a_plain_line(tmp_path, no_plots):
    table = mixtures(14).assign(excess=lambda table: table["fat"] - 40)
    table.loc[12:, "excess"] = np.nan
    flags = ["--components", "EXCESS", "--independent", "--folds", 2, "--out", tmp_path, *QUICK]
    result = succeed("fit", saved(table, tmp_path / "t.csv"), *flags)
    assert result.stderr.count("too few to calibrate") == 1
    assert "\nWarning: 12 labelled rows are too few" in result.stderr
    assert "12 labelled rows are too few" in (tmp_path / "report.html").read_text("utf-8")
    weights = read_csv(tmp_path / "weights.csv")
    np.testing.assert_allclose(weights["EXCESS"], table["fat"] - 40, atol=8)
    assert weights["EXCESS"].min() < 0


def test_classes_with_awkward_names_stay_text(tmp_path):
    classes = np.array(["<script>alert(1)</script>", r"$\frac$", "=1+1"], dtype=object)
    codes = np.arange(27) % 3
    table = pd.DataFrame(mix(np.eye(3)[codes]), columns=CHANNELS)
    table = table.assign(sample=[f"@<b>{row}" for row in range(27)], Kind=[*classes[codes[:24]], *[None] * 3])
    path, out = saved(table, tmp_path / "a&b.csv"), tmp_path / "out"
    result = succeed("fit", path, "--classes", "kind", "--folds", 2, "--out", out, *QUICK)
    assert re.search(r"All classes +24 +100.0% +100.0%", result.stdout)
    page = (out / "report.html").read_text("utf-8")
    assert "<script>" not in page and "<b>" not in page
    assert "&lt;script&gt;alert(1)" in page and "a&amp;b.csv" in page
    assert set(classes) <= set(plot_texts(page))

    succeed("predict", out, path, "--out", tmp_path / "new.csv")
    expected = [name.replace("=", "'=") for name in classes[codes]]
    for written in (read_csv(out / "weights.csv"), read_csv(tmp_path / "new.csv")):
        assert written["kind"].tolist() == expected
        assert written.index[0] == "'@<b>0"
        assert written["probability_=1+1"].iloc[-1] > 0.8


def test_pls_and_the_figures_of_merit_are_shown(calibrated):
    fat = calibrated.table["fat"]
    row = rf"^fat +{fat.min():.4g} to {fat.max():.4g} +(\S+) +\S+ +(\S+) +\S+ +\w+ derivative, .*factors?$"
    bias, slope = map(float, re.search(row, calibrated.result.stdout, re.M).groups())
    weights = read_csv(calibrated.out / "weights.csv")[:39]
    assert bias == pytest.approx((weights["fat_held_out"] - weights["fat"]).mean(), rel=0.01)
    assert slope == pytest.approx(np.polyfit(weights["fat"], weights["fat_held_out"], 1)[0], abs=0.001)


def test_the_preparation_is_applied_and_remembered(tmp_path, no_plots, predict):
    """Raw reflectances with the flags give what spectra that were prepared by hand give without."""
    clean = mixtures(24).rename(columns={"fat": "Fat, %"})
    raw = clean.copy()
    raw[CHANNELS] = 100 * 10 ** -clean[CHANNELS]
    raw[CHANNELS[5]] = np.random.default_rng(0).uniform(-5, 90, 24)
    raw.loc[[2, 5], "Fat, %"] = 999
    by_hand = clean.drop(index=[2, 5], columns=[CHANNELS[5], CHANNELS[-1]])
    flags = ["--components", "Fat, %,water", "--snv", "--independent", *QUICK]
    succeed("fit", saved(by_hand, tmp_path / "by_hand.csv"), "--out", tmp_path / "by_hand", *flags)
    flags += ["--absorbance", "--exclude", "S02,row:6", "--excel"]
    flags += ["--wavelength-range", ":870,880:890", "--wavelength-range", "950:910"]
    result = succeed("fit", saved(raw, tmp_path / "raw.csv"), "--out", tmp_path / "raw", *flags)
    assert "left out 2 of the 24 spectra: 's02', 's05'" in result.stderr

    ours, theirs = (read_csv(tmp_path / name / "weights.csv") for name in ("raw", "by_hand"))
    assert ours["row"].tolist()[:5] == [1, 2, 4, 5, 7]
    pd.testing.assert_series_equal(ours["Fat, %_held_out"], theirs["Fat, %_held_out"], rtol=1e-3)
    assert pd.read_excel(tmp_path / "raw/weights.xlsx")["sample"].tolist() == ours.index.tolist()
    ours, theirs = predict(raw, model=tmp_path / "raw")[0], predict(clean, model=tmp_path / "by_hand")[0]
    pd.testing.assert_series_equal(ours["Fat, %"], theirs["Fat, %"], rtol=1e-3)
    in_python = ws.load(tmp_path / "raw/model.wsgplvm").predict(raw[CHANNELS].to_numpy())
    np.testing.assert_allclose(in_python[:, 0], ours["Fat, %"], rtol=1e-6)
    raw[CHANNELS] /= 100
    assert "reflectance or transmittance in per cent" in predict(raw, model=tmp_path / "raw")[1].stderr
    assert re.search("Preparation: absorbance, then SNV", succeed("inspect", tmp_path / "raw").stdout)


def test_a_typo_at_the_edge_of_the_range_is_named(tmp_path, no_plots):
    table = mixtures(30)
    table[NAMES] = 0.3 * table[NAMES] + [50, 5, 15]
    table.loc[3, NAMES] = [82, 2.5, 15.5]
    table[CHANNELS] = mix(table[NAMES] / 100, noise=0.001)
    table.loc[3, "fat"] = 25
    flags = ["--components", ",".join(NAMES), "--independent", "--out", tmp_path, *QUICK]
    printed = " ".join(succeed("fit", saved(table, tmp_path / "t.csv"), *flags).stdout.split())
    assert "known value of 's03' (row 4)" in printed
    assert "If a row is wrong, correct it or --exclude it" in printed
    remark = read_csv(tmp_path / "weights.csv").loc["s03", "remark"]
    assert "known fat is far from its prediction, values do not add up to 100" in remark
    assert remark.replace("'", "&#39;") in (tmp_path / "report.html").read_text("utf-8")


def test_rows_that_the_fit_gave_no_weight_are_named_by_sample(tmp_path, no_plots):
    table = mixtures(30)
    table.loc[[4, 9], NAMES] = table.loc[[9, 4], NAMES].to_numpy()
    table.loc[2, NAMES] = np.nan
    flags = ["--components", ",".join(NAMES), "--exclude", "s00", "--out", tmp_path, *QUICK]
    result = succeed("fit", saved(table, tmp_path / "t.csv"), *flags)
    page = (tmp_path / "report.html").read_text("utf-8")
    named = re.findall(r"<td>(\d+)</td><td>(\w+)</td>.*weighed down for a suspect reference value", page)
    assert named == [("5", "s04"), ("10", "s09")]
    assert "suspect" not in result.stderr  # the estimator's own warning counts rows otherwise


def test_classes_sort_naturally_and_are_scored(tmp_path, no_plots, predict):
    codes = np.arange(30) % 3
    table = pd.DataFrame(mix(np.eye(3)[codes]), columns=CHANNELS)
    table = table.assign(sample=range(30), grade=np.array(["g10", "G9", "g1"])[codes])
    flags = ["--classes", "grade", "--independent", "--out", tmp_path, *QUICK]
    result = succeed("fit", saved(table[:21], tmp_path / "t.csv"), *flags)
    assert re.search(r"All classes +21 +100.0% +100.0%", result.stdout)
    assert re.findall(r"^(g\d+) ", result.stdout, re.M | re.I) == ["g1", "G9", "g10"]

    new = table[21:].assign(grade=["G10", "g9", "g1", "g10", "G9", "g1", "g1", "other", None])
    found, result = predict(new.assign(jar=codes[21:]), model=tmp_path)
    assert list(found.columns[1:4]) == ["probability_g1", "probability_G9", "probability_g10"]
    assert found["grade"].tolist() == table["grade"][21:].tolist()
    assert "6 of 8 spectra (75%) got the right class" in result.stdout
    assert "never seen the class 'other'" in result.stderr
    pooled = predict(
        new.drop(columns="grade").assign(jar=[0, 0, *range(1, 8)]), "--groups", "jar", model=tmp_path
    )[0]
    np.testing.assert_allclose(pooled["probability_G9"][:2], found["probability_G9"][:2].mean(), atol=1e-5)


def test_demo_hides_the_test_rows_and_keeps_its_first_results(tmp_path, monkeypatch, no_plots):
    hidden = []

    class Quick(ws.WSGPLVMRegressor):
        def fit(self, X, y, *arguments, **options):
            hidden.append(y.isna().all(axis=1).to_numpy())
            self.set_params(latent_dims=[0], max_steps=3, smooth=False)
            return super().fit(X, y, *arguments, **options)

    monkeypatch.setattr(demo, "WSGPLVMRegressor", Quick)
    monkeypatch.chdir(tmp_path)
    ours, pls = re.search(r"^fat +35 +(\S+) +(\S+)", succeed("demo").stdout, re.M).groups()
    assert max(float(ours), float(pls)) < 5  # the fat's own spread is 13
    np.testing.assert_array_equal(hidden, [ws.datasets.load_tecator().test])
    assert (tmp_path / "wsgplvm-demo/tecator.png").read_bytes().startswith(b"\x89PNG")
    assert "PLS" in (tmp_path / "wsgplvm-demo/report.html").read_text("utf-8")
    assert "--force" in refusal("demo")
