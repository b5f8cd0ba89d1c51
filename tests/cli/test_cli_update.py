"""``update``: new reference values for a saved model."""

import copy
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lab_tables import CHANNELS, NAMES, QUICK, mixtures, refusal, saved, succeed, words
from small_fits import mix, rmse

import pyro_wsgplvm as ws
from pyro_wsgplvm.cli.revising import _earlier_rows

pytestmark = pytest.mark.usefixtures("no_plots")
FIRST = mixtures(24)
LATER = mixtures(14, seed=3).assign(sample=[f"n{row}" for row in range(14)])
LATER[CHANNELS] += 0.1 * mix([[-1, 1, 0]], noise=0) + 0.05 * np.cos(np.arange(12))


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The folder of a model that was saved from Python."""
    folder = tmp_path_factory.mktemp("first")
    model = ws.WSGPLVMRegressor(latent_dims=[0], max_steps=3, smooth=False, n_jobs=1, random_state=7)
    model.fit(FIRST[CHANNELS].set_axis(range(850, 970, 10), axis=1), FIRST[NAMES])
    model.save(folder / "model.wsgplvm")
    return folder


def identifier(folder):
    return re.search(r"Identifier: +(ws-\w+)", succeed("inspect", folder).stdout)[1]


def test_the_update_is_compared_with_the_old_model_which_stays(first, tmp_path, predict):
    original = (first / "model.wsgplvm").read_bytes()
    table = pd.concat([FIRST[:2], LATER[:10]])
    result = succeed("update", first, saved(table, tmp_path / "t.csv"), "--out", tmp_path / "second")
    assert (first / "model.wsgplvm").read_bytes() == original
    assert "The model has 2 of these spectra with reference values already" in result.stderr
    after, before = map(float, re.search(r"^fat +10 +(\S+) +(\S+)", result.stdout, re.M).groups())
    old, new = (ws.load(folder / "model.wsgplvm") for folder in (first, tmp_path / "second"))
    assert before == pytest.approx(
        rmse(old.predict(LATER[CHANNELS][:10].values)[:, 1], LATER["fat"][:10]), 0.01
    )
    assert after < before / 2
    assert new.get_params() == old.get_params() and len(new.cross_validation_) == 34

    succeed(
        "update",
        tmp_path / "second",
        saved(LATER[10:], tmp_path / "u.csv"),
        "--out",
        tmp_path / "third",
        "--folds",
        2,
    )
    third, second = (identifier(tmp_path / name) for name in ("third", "second"))
    lineage = f"{third} (made by update), from {second} (made by update), from {identifier(first)}"
    assert lineage in words(predict(FIRST, model=tmp_path / "third")[1])
    assert identifier(first) in (tmp_path / "third/report.html").read_text("utf-8")


def test_a_typo_among_the_new_values_is_screened_and_named(first, tmp_path):
    table = mixtures(10, seed=4)
    table.loc[3, NAMES] = [95, 2, 3]
    table.loc[3, CHANNELS] = mix([[0.2, 0.4, 0.4]])[0]
    result = succeed("update", first, saved(table, tmp_path / "t.csv"), "--out", tmp_path / "out")
    assert "known value of 's03' (row 4)" in words(result)
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert re.findall(r"<td>(s\d+)</td>.*weighed down for a suspect reference value", page) == ["s03"]


def test_an_update_needs_new_values_and_another_folder(first, tmp_path):
    for table in (LATER.drop(columns=NAMES), FIRST):
        path = saved(table, tmp_path / "t.csv")
        assert "No new spectrum has a value" in refusal("update", first, path, "--out", tmp_path / "out")
    assert "is an input" in refusal("update", first, path, "--out", first, "--force")
    assert not (tmp_path / "out").exists()


def test_a_model_that_was_changed_in_python_repeats_no_stale_verdict(calibrated, tmp_path, predict):
    model = ws.load(calibrated.out / "model.wsgplvm")
    model.adapt(LATER[CHANNELS].to_numpy(), LATER[NAMES]).save(tmp_path / "model.wsgplvm")
    printed = words(predict(LATER, model=tmp_path)[1])
    assert "holds no verdict" in printed and "made by fit, then changed in Python" in printed


def test_a_classifier_gains_a_class(tmp_path, predict):
    codes = np.arange(36) % 3
    table = pd.DataFrame(mix(np.eye(3)[codes]), columns=CHANNELS)
    table = table.assign(sample=range(36), kind=np.array(list("cba"))[codes])
    old = saved(table[:18].query("kind != 'a'"), tmp_path / "old.csv")
    succeed("fit", old, "--classes", "kind", "--independent", "--out", tmp_path / "first", *QUICK)
    result = succeed("update", tmp_path / "first", saved(table[18:30], tmp_path / "t.csv"), "--out", tmp_path)
    assert re.search(r"^All classes +12 +100.0% +66.7%", result.stdout, re.M)
    assert predict(table[30:], model=tmp_path)[0]["kind"].tolist() == list("cbacba")


def test_the_earlier_rows_are_compared_without_one_that_only_one_model_trusts(first):
    trusting = ws.load(first / "model.wsgplvm")
    state = trusting.state_
    held_out = state.targets.cross_validation
    worst = np.abs(held_out.predicted - held_out.labels).max(1).argmax()
    without = replace(held_out, influence=np.arange(24) != worst)
    doubting = copy.copy(trusting)
    doubting.adopt_state(replace(state, targets=replace(state.targets, cross_validation=without)), {})
    for old, new in ((trusting, doubting), (doubting, trusting)):
        table = _earlier_rows(old, new)
        assert table.iloc[:, 1].tolist() == table.iloc[:, 2].tolist()
