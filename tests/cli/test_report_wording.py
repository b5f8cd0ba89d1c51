"""The verdicts follow the numbers, and text cannot become a formula."""

import io
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pyro_wsgplvm.report.doubts import stray_sums
from pyro_wsgplvm.report.figures import latent_panels, used_latents
from pyro_wsgplvm.report.spreadsheet import as_text, prediction_columns, to_csv
from pyro_wsgplvm.report.verdicts import verdicts
from pyro_wsgplvm.report.wording import naturally_sorted


def with_errors(study, ours, pls, reach=2.0):
    held_out, truth = study.held_out.copy(), study.truth.fillna(0)
    sizes = np.linspace(0.5, 1.5, len(truth))[:, None]
    held_out["mean"], held_out["pls"] = truth + sizes * ours, truth + sizes * pls
    held_out["low 0.95"], held_out["high 0.95"] = held_out["mean"] - reach, held_out["mean"] + reach
    return replace(study, held_out=held_out)


@pytest.mark.parametrize(
    ("ours", "pls", "headline", "good"),
    [
        (1, 2, "More accurate than PLS.", True),
        (1, 1, "About as accurate as PLS.", True),
        (1.02, 1, "About as accurate as PLS.", True),
        (2, 1, "PLS was more accurate.", False),
        ([1, 3, 1], 2, "PLS was more accurate for fat, and this model for water and protein.", False),
        ([1, 2, 2], 2, "More accurate than PLS for water.", True),
        (1, np.tile([[0.3], [1.3]], (20, 1)), "About as accurate as PLS.", True),
        ([1, 1, 19], 60, "The predictions of protein are poor. More accurate than PLS.", False),
        (
            [1, 1, 50],
            60,
            "The predictions of protein are worse than always guessing the mean. More accurate than PLS.",
            False,
        ),
    ],
)
def test_accuracy_against_pls(calibrated, ours, pls, headline, good):
    verdict = verdicts(with_errors(calibrated.study, ours, pls))[0]
    assert (verdict.headline, verdict.good) == (headline, good)


@pytest.mark.parametrize(
    ("reach", "headline"),
    [
        (2, "The intervals held."),
        (1.4, "The intervals fell short."),
        ([2, 1, 2], "The intervals did not hold for fat."),
    ],
)
def test_whether_the_intervals_held(calibrated, reach, headline):
    assert verdicts(with_errors(calibrated.study, 1, 2, reach))[1].headline == headline


def test_a_wrong_reference_value_is_pointed_out(calibrated):
    study = calibrated.study
    known, row = study.data.known.copy(), (study.truth - 33).abs().sum(axis=1, skipna=False).idxmin()
    known.loc[row, "fat"] += 20
    assert "known fat is far" not in study.remarks[row]
    assert "known fat is far" in replace(study, data=replace(study.data, known=known)).remarks[row]


def test_a_stray_sum_is_found_only_among_parts_of_a_whole():
    parts = pd.DataFrame(np.random.default_rng(0).dirichlet(np.ones(3), 20) * 100).round()
    assert not stray_sums(parts).any(axis=None)
    parts.iloc[7, 1] += 10
    parts.iloc[8, 1] = np.nan
    assert np.flatnonzero(stray_sums(parts).any(axis=1)).tolist() == [7]
    assert not stray_sums(parts * [1, 10, 100]).any(axis=None)


def test_unused_latents_are_not_plotted(calibrated):
    """Latent 0 keeps its prior, and the spectra do not change along latent 2."""
    posterior = SimpleNamespace(
        model=SimpleNamespace(latent_dim=4, names=SimpleNamespace(samples=range(40))),
        latents=np.random.default_rng(0).normal(size=(40, 4)) * [0.01, 1, 1, 1],
        latents_std=np.tile([1, 0.1, 0.1, 0.1], (40, 1)),
        relevance=np.array([0.3, 0.5, 0.001, 1, 0.2]),
    )
    assert used_latents(posterior) == [3, 1]
    study = replace(calibrated.study, model=SimpleNamespace(posteriors_=[posterior]))
    scatter, bars = latent_panels(study)
    assert "2 of its 4 latents unused" in scatter.caption
    assert bars.draw.keywords["names"] == ["Latent 3", "Latent 1", "temperature"]
    posterior.latents *= 0
    assert not list(latent_panels(study))


def test_natural_order():
    expected = ["-1", "1.25", "1.5", "2", "10", "2b", "a", "B2", "b10"]
    assert naturally_sorted(expected[::-1]) == expected


def test_sure_but_wrong_classes_are_called_so(calibrated):
    study = calibrated.study
    classes = np.eye(3)[np.arange(len(study.data.known)) % 3]
    known = pd.DataFrame(classes, columns=list("abc"))
    right = known.loc[study.held_out.index]
    wrong = pd.DataFrame(np.roll(right, 1, axis=1), right.index, right.columns)
    held_out = pd.concat({"mean": wrong, "pls": right, "diagnosis": study.held_out["diagnosis"]}, axis=1)
    data = replace(study.data, known=known, class_column="kind")
    study = replace(study, data=data, held_out=held_out, final=held_out[:0])
    accuracy, probabilities, _ = verdicts(study)
    assert accuracy.headline == "No better than always naming the commonest class. PLS-DA was more accurate."
    assert probabilities.headline == "The probabilities did not hold."
    assert "looks like b" in study.remarks[0]


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1"])
def test_a_formula_becomes_text(text):
    assert as_text(text).startswith("'")


def test_other_text_and_negative_numbers_are_left_alone():
    texts = ["-1", "-2.5e-3", "007", "2-propanol", "a=b"]
    assert list(map(as_text, texts)) == texts
    assert as_text("a;=1+1") == "a;'=1+1"


def test_headers_are_safe_and_distinct(calibrated):
    estimates = calibrated.study.final[:1].rename(columns={"water": "=w", "fat": "sample"}, level=1)
    estimates["mean"] = -estimates["mean"]
    content = to_csv(prediction_columns(np.array(["Müller"], dtype=object), estimates, [""], ""))
    table = pd.read_csv(io.BytesIO(content))
    assert content.startswith(b"\xef\xbb\xbf")
    assert table.columns[:4].tolist() == ["sample", "'=w", "sample_", "protein"]
    assert table.loc[0, "sample"] == "Müller"
    assert table.loc[0, "protein"] < 0
