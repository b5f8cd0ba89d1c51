"""``select``: the samples for the laboratory."""

import numpy as np
import pandas as pd
import pytest
from lab_tables import CHANNELS, NAMES, mixtures, refusal, saved, succeed

import pyro_wsgplvm as ws

POOL = mixtures(30, seed=2).drop(columns=NAMES)


@pytest.fixture
def select(tmp_path):
    def select(table, *flags, how=succeed):
        out = tmp_path / "chosen.csv"
        out.unlink(missing_ok=True)
        result = how("select", saved(table, tmp_path / "pool.csv"), "--out", out, *flags)
        assert out.exists() == (how is succeed)
        return (pd.read_csv(out), result) if how is succeed else result

    return select


def test_the_choice_is_the_functions_on_the_prepared_spectra(select):
    table = POOL.copy()
    table.loc[7, CHANNELS] = 0.5
    found, result = select(table, "--count", 5, "--snv", "--wavelength-range", ":950", "--exclude", "s00")
    rest = table.drop(index=[0, 7])
    expected = rest.iloc[ws.select_samples(ws.snv(rest[CHANNELS[:-1]]), 5)]
    assert found["sample"].tolist() == expected["sample"].tolist()
    assert (found["rank"].tolist(), found["row"].tolist()) == ([1, 2, 3, 4, 5], list(expected.index + 1))
    assert "passed over: 's07' (row 8)" in result.stderr


def test_scans_stay_together_and_labelled_samples_are_not_chosen(select):
    table = POOL.assign(jar=np.arange(30) % 10, fat=[1, 2, 3, *[np.nan] * 27])
    found = select(table, "--count", 7, "--groups", "jar", "--components", "fat")[0]
    assert found.groupby("group")["rank"].agg(["size", "nunique"]).to_numpy().tolist() == [[3, 1]] * 7
    assert set(found["group"]) == set(range(3, 10))


def test_a_models_own_samples_serve_only_as_transfer_standards(select, calibrated):
    own = calibrated.table.reset_index()[:10].drop(columns=NAMES)
    table = pd.concat([own, POOL[20:23]])
    found = select(table, "--count", 3, "--model", calibrated.out)[0]
    assert sorted(found["sample"]) == ["s20", "s21", "s22"]
    assert "only 3 distinct" in select(table, "--count", 4, "--model", calibrated.out, how=refusal)
    assert len(select(table, "--count", 6, "--model", calibrated.out, "--transfer")[0]) == 6


def test_mistakes_are_refused(select, calibrated):
    assert "only 30 spectra" in select(POOL, "--count", 31, how=refusal)
    assert "Leave them out" in select(POOL, "--count", 3, "--snv", "--model", calibrated.out, how=refusal)
