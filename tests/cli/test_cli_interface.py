"""Help, ``inspect``, and the messages for mistakes."""

import inspect
import re
import subprocess
import sys

import numpy as np
import pytest
from lab_tables import CHANNELS, mixtures, refusal, saved, succeed

import pyro_wsgplvm as ws
from pyro_wsgplvm.cli.console import with_flags
from pyro_wsgplvm.tables import read_table
from pyro_wsgplvm.tables.messages import option


def test_help_loads_no_large_library():
    command = [sys.executable, "-X", "importtime", "-m", "pyro_wsgplvm", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = set(re.findall(r"\| +(\w+)$", result.stderr, re.M))
    assert "--components" in result.stdout
    assert "click" in loaded
    assert not loaded & {"torch", "pandas", "sklearn", "numpy", "matplotlib"}


@pytest.mark.parametrize("command", ["inspect", "fit", "predict"])
def test_every_reader_option_is_a_flag(command):
    flags = set(re.findall(r"--[\w-]+", succeed(command, "--help").stdout))
    assert {
        f"--{name.replace('_', '-')}" for name in list(inspect.signature(read_table).parameters)[1:]
    } <= flags


@pytest.mark.parametrize(("value", "typed"), [("NAME", "NAME"), (3, "3"), (";", '";"'), ("a (1)", '"a (1)"')])
def test_the_readers_advice_is_spelled_as_flags(value, typed):
    assert with_flags(f"Use {option('header_row', value)} (or not).") == f"Use --header-row {typed} (or not)."


def test_inspect_says_what_was_read(tmp_path):
    table = mixtures(6)
    table.loc[1, CHANNELS[3]] = table.loc[2, "fat"] = np.nan
    scans = saved(table[["sample", *CHANNELS]], tmp_path / "scans.csv", sep=";", decimal=",")
    lab = saved(table[["sample", "fat"]].assign(breed="Duroc")[::-1], tmp_path / "lab.csv")
    result = succeed("inspect", scans, "--reference", lab)
    for line in (
        "Spectra: +6",
        "Channels: 12, from 850 to 960 nm",
        "Missing: +1 value, in 's01'",
        "fat +5 +1 ",
    ):
        assert re.search(f"^{line}", result.stdout, re.M)
    assert "text: 'Duroc'" in result.stdout
    assert "decimal commas" in result.stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "either --components or --classes"),
        ("--components fat --classes half", "either --components or --classes"),
        ("--components ,", "give column names"),
        ("--components fett", "no column 'fett'. It has"),
        ("--components fat,Fat", "named twice"),
        ("--components fat --conditions fat", "named twice"),
        ("--components half", "row 2"),
        ("--components blank", "'blank' is blank throughout"),
        ("--components fat --conditions same", "'same' has the same value"),
        ("--components rare", "--groups names a column"),
        ("--components rare --groups sample", "too few different values of 'rare'"),
        ("--components fat --groups blank", "marks no replicates"),
        ("--components fat --conditions sparse --groups block", "no value of 'sparse'"),
        ("--classes fat", "use --components"),
        ("--classes half --groups half", "Too few distinct samples"),
        ("--components fat --groups batch", "no column 'batch'"),
        ("--components fat --snv", "'s07' is flat"),
        ("--components fat --wavelength-range 1:2", "12 channels from 850 to 960 nm"),
        ("--components fat --wavelength-range 900", "LOW:HIGH"),
        ("--components fat --latent-dims 1,-2", "whole numbers"),
        ("--components fat --folds 1", "--folds"),
        ("--components fat --jobs 0", "-1 for every core"),
        ("--components fat --encoding nonsense", " --encoding nonsense is not understood"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(tmp_path, flags, words):
    table = mixtures(12).assign(half=["a", "b"] * 6, blank=np.nan, same=1, rare=[1] + [0] * 11)
    table = table.assign(sparse=[1, 2] + [np.nan] * 10, block=np.arange(12) // 2)
    table.loc[7, CHANNELS] = 0.5
    path = saved(table, tmp_path / "t.csv")
    assert words in refusal("fit", path, "--out", tmp_path / "out", *flags.split())
    assert list(tmp_path.iterdir()) == [path]


def test_a_missing_or_empty_table_is_refused(tmp_path):
    assert "does not exist" in refusal("inspect", tmp_path / "t.csv")
    (tmp_path / "t.csv").touch()
    assert "empty" in refusal("inspect", tmp_path / "t.csv")


def test_results_and_errors_can_be_imported_from_the_top():
    for name in ("Comparison", "FitError", "NewRows", "Table", "TableError"):
        assert getattr(ws, name).__name__ == name
