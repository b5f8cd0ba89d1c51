"""``predict`` in routine use: specifications, validation's remarks, control charts and the signed record."""

import hashlib
import html
import re
from datetime import date

import numpy as np
import pandas as pd
import pytest
from lab_tables import CHANNELS, NAMES, mixtures, read_csv, refusal, run, saved, succeed, words
from matplotlib.figure import Figure
from small_fits import mix

import pyro_wsgplvm as ws
from pyro_wsgplvm.report import control, figures

NEW = mixtures(30, seed=6)
pytestmark = pytest.mark.usefixtures("no_plots")


def with_fat(*amounts):
    table = mixtures(len(amounts))
    table[CHANNELS] = mix([[(1 - fat / 100) / 2, fat / 100, (1 - fat / 100) / 2] for fat in amounts])
    return table.drop(columns=NAMES)


@pytest.fixture
def model(calibrated):
    return ws.load(calibrated.out / "model.wsgplvm")


def test_the_table_has_q_t2_and_the_residuals_after_its_old_columns(predict, model):
    found = predict(NEW)[0]
    ends = [f"{name}_{end}" for name in NAMES for end in ("low", "high")]
    assert found.columns[:11].tolist() == [*NAMES, *ends, "outlier", "remark"]
    checks = ["q", "q_limit", "t2", "t2_limit"]
    np.testing.assert_allclose(found[checks], model.diagnose(NEW[CHANNELS].to_numpy())[checks], rtol=1e-5)
    np.testing.assert_allclose(found["fat_reference"], NEW["fat"])
    np.testing.assert_allclose(found["fat_residual"], found["fat"] - found["fat_reference"], atol=1e-4)


def test_a_specification_passes_fails_or_stays_undecided(predict, model):
    table = with_fat(30, 10, 40, 30)
    table.loc[3, CHANNELS[4]] += 3
    edge = model.predict(table[CHANNELS].to_numpy())[2, 1]
    found, result = predict(table, "--spec", f"FAT=20:{edge}", "--spec", "water=:60")
    assert found["spec"].tolist() == found["fat_spec"].tolist() == ["pass", "fail", "undecided", "undecided"]
    np.testing.assert_allclose(found["fat_probability"][:3], [1, 0, 0.5], atol=0.01)
    assert "1 pass, 1 fail, 2 undecided" in words(result) and "Failed: 's01' (row 2)" in words(result)
    high = model.predict_interval(table[CHANNELS].to_numpy(), 0.6)[1][2, 1]  # 80% lies below it
    for level, decision in ((0.75, "pass"), (0.85, "undecided")):
        assert (
            predict(table[2:3], "--spec", f"fat=:{high}", "--spec-level", level)[0]["spec"].item() == decision
        )


@pytest.mark.parametrize(("fat", "spike", "status"), [(30, 0, 0), (10, 0, 3), (30, 3, 4)])
def test_a_script_learns_of_a_failure_or_an_outlier_by_the_exit_status(
    calibrated, tmp_path, fat, spike, status
):
    table = with_fat(fat)
    table[CHANNELS[4]] += spike
    flags = ["--spec", "fat=20:", "--strict", "--out", tmp_path / "p.csv"]
    assert run("predict", calibrated.out, saved(table, tmp_path / "t.csv"), *flags).exit_code == status
    assert len(read_csv(tmp_path / "p.csv")) == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--spec fat=20:10", "lower limit is not below"),
        ("--spec 10:20", "NAME=LOW:HIGH"),
        ("--spec oil=1:2", "the model predicts 'water'"),
        ("--spec fat=1: --spec Fat=:9", "twice"),
        ("--spec-level 0.9", "needs a --spec"),
        ("--time clock", "'noon' in the column 'clock', for 's02' (row 3)"),
        ("--time day", "with the day or with the month first"),
        ("--time hour", "no column 'hour'"),
    ],
)
def test_bad_limits_and_times_are_refused(predict, flags, message):
    table = NEW[:3].assign(clock=["2025-01-01", "2025-01-02", "noon"], day=[f"0{n}/02/2025" for n in "134"])
    assert message in predict(table, *flags.split(), how=refusal)


def test_a_value_below_a_limit_cancels_no_scoring(predict):
    table = NEW.astype({"fat": object})
    least, most = NEW["fat"].idxmin(), NEW["fat"].idxmax()
    table.loc[[least, most], "fat"] = "<5"
    found, result = predict(table)
    assert re.findall(r"^(?:water|fat|protein) +(\d+) ", result.stdout, re.M) == ["30", "28", "30"]
    assert found["fat_reference_below"].dropna().tolist() == [5, 5]
    assert "For 1 of 2 reference values below a limit, the interval reaches below it" in words(result)
    assert "far above its reference limit" in found["remark"].iloc[most]


def test_rows_that_need_a_second_look_have_their_remarks(predict):
    table = with_fat(*range(20, 50, 3)).assign(fat=np.arange(20.0, 50, 3))
    table.loc[2, "fat"] += 20
    found, result = predict(table)
    assert found["remark"].dropna().to_dict() == {"s02": "known fat is far from its prediction"}
    assert "1 of 10 spectra needs a second look" in words(result) and "known value of 's02'" in words(result)
    assert "No outliers" not in result.stdout


def test_the_laboratory_is_not_blamed_for_values_beyond_the_calibrated_range(predict):
    found, result = predict(with_fat(30, 40, 60).assign(fat=[30, 40, 99.9]))
    assert found["remark"].iloc[2] == "known fat is beyond the calibrated range"
    assert "not calibrated for values like those of 's02'" in words(result)
    assert "known value of" not in words(result)


def test_the_intervals_of_outliers_are_not_said_to_have_held(predict):
    table = NEW[:10].copy()
    table[CHANNELS] += 0.3 * (-1) ** np.arange(12)
    found, result = predict(table)
    assert (
        found["outlier"].all() and found["fat_reference"].between(found["fat_low"], found["fat_high"]).all()
    )
    assert "The intervals cannot be judged, since most of the spectra are outliers" in words(result)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d.%m.%Y", "%m/%d/%Y"])
def test_the_first_sustained_drift_is_named_in_the_order_of_time(predict, tmp_path, form):
    table = NEW.drop(columns=NAMES).assign(when=pd.date_range("2025-03-01", periods=30).strftime(form))
    table.loc[5, CHANNELS[4]] += 3  # one wild scan is no drift
    assert "No sustained drift" in predict(table, "--time", "when")[1].stdout
    table.loc[20:, CHANNELS] += 0.05 * (-1) ** np.arange(12)
    result = predict(table[::-1], "--time", "when")[1]
    assert "A sustained drift in Q began at 2025-03-21, with 's20'" in words(result)
    assert "beyond doubt by 2025-03-23" in words(result)
    page = (tmp_path / "predicted-report.html").read_text("utf-8")
    assert "Control chart of Q" in page and "Control chart of T²" in page and "PLS" in page


def test_a_drift_that_the_spectra_do_not_show_is_found_in_the_residuals(predict):
    table = NEW.assign(run=range(30))
    table.loc[15:, "fat"] += 6
    printed = words(predict(table, "--time", "run")[1])
    assert re.search(r"drift in the residuals of fat began at 1[45], .* downward", printed)


def test_a_chart_marks_what_is_past_its_limits_and_shades_the_drift():
    residuals = pd.Series([0.0, -4, 1, 5, 6])
    chart = control.Chart("the residuals", residuals, 0 * residuals + 3, True, control.Drift(3, 4, True))
    ax = Figure().subplots()
    figures.control_panel(chart, pd.Series([10.0, 11, 12, 13, 14]), "day").draw(ax=ax)
    assert ax.lines[1].get_xydata().tolist() == [[11, -4], [13, 5], [14, 6]]
    assert (ax.patches[0].get_x(), ax.patches[0].get_width()) == (13, 1)


def test_the_cumulative_sum_seldom_alarms_by_chance_and_soon_after_a_shift():
    def alarm(scores):
        drift = control._first_drift(pd.Series(scores), np.arange(len(scores)), True)
        return np.inf if drift is None else drift.alarm + 1

    runs = np.random.default_rng(0).standard_normal((100, 100))
    assert np.isfinite([alarm(own) for own in runs]).mean() <= 0.01
    assert np.median([alarm(own + 1.5) for own in runs]) <= 10


def test_a_report_can_be_signed(calibrated, tmp_path):
    def checksum(path):
        return hashlib.sha256(path.read_bytes()).hexdigest()

    scans = saved(NEW.drop(columns=NAMES), tmp_path / "my scans.csv")
    lab = saved(NEW[["sample", "fat"]], tmp_path / "lab.csv")
    out = tmp_path / "p.csv"
    started = date.today()
    result = succeed("predict", calibrated.out, scans, "--reference", lab, "--out", out)
    page = html.unescape((tmp_path / "p-report.html").read_text("utf-8"))
    assert f"wsgplvm predict {calibrated.out} '{scans}' --reference {lab} --out {out}" in page
    assert ws.__version__ in page and (str(started) in page or str(date.today()) in page)
    assert all(checksum(path) in page for path in (scans, lab, calibrated.out / "model.wsgplvm"))

    identifier = "ws-" + checksum(calibrated.out / "model.wsgplvm")[:12]
    assert set(read_csv(out)["model"]) == {identifier}
    of_fit = (calibrated.out / "report.html").read_text("utf-8")
    assert checksum(calibrated.out.parent / "scans.csv") in of_fit
    for text in (
        page,
        result.stdout,
        of_fit,
        calibrated.result.stdout,
        succeed("inspect", calibrated.out).stdout,
    ):
        assert identifier in text


def test_a_folders_checksum_is_that_of_its_listing(calibrated, tmp_path):
    (folder := tmp_path / "scans").mkdir()
    listing = ""
    for row, name in enumerate(["a.csv", "b.csv"]):
        scan = pd.DataFrame({"nm": range(850, 970, 10), "A": NEW[CHANNELS].to_numpy()[row]})
        listing += f"{hashlib.sha256(saved(scan, folder / name).read_bytes()).hexdigest()}  {name}\n"
    lab = saved(pd.DataFrame({"sample": ["a", "b"], "fat": NEW["fat"][:2]}), tmp_path / "lab.csv")
    succeed("predict", calibrated.out, folder, "--reference", lab, "--out", tmp_path / "p.csv")
    assert hashlib.sha256(listing.encode()).hexdigest() in (tmp_path / "p-report.html").read_text("utf-8")
