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
from pyro_wsgplvm.cli.options import ranges
from pyro_wsgplvm.cli.reading import split_names
from pyro_wsgplvm.tables import option, read_table


def test_help_loads_no_large_library():
    command = [sys.executable, "-X", "importtime", "-m", "pyro_wsgplvm", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = set(re.findall(r"\| +(\w+)$", result.stderr, re.M))
    assert "--components" in result.stdout
    assert "click" in loaded
    assert not loaded & {"torch", "pandas", "sklearn", "numpy", "matplotlib"}


def test_inspect_loads_only_what_reads_a_table(tmp_path):
    path = saved(mixtures(4), tmp_path / "t.csv")
    command = [sys.executable, "-X", "importtime", "-m", "pyro_wsgplvm", "inspect", path]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = set(re.findall(r"\| +(\w+)$", result.stderr, re.M))
    assert "pandas" in loaded
    assert not loaded & {"torch", "pyro", "sklearn", "scipy", "matplotlib"}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["850,5:900,5"], [(850.5, 900.5)]),
        (["900:1300, 1500:1700"], [(900, 1300), (1500, 1700)]),
        ([":900,1000:1100,1500:", "1400:1200"], [(None, 900), (1000, 1100), (1500, None), (1200, 1400)]),
        (["1,5:2,5;3,5:4"], [(1.5, 2.5), (3.5, 4)]),
    ],
)
def test_ranges_may_be_listed_or_repeated(given, expected):
    assert ranges(None, None, given) == expected


@pytest.mark.parametrize(
    ("lists", "names"),
    [
        (["fat, %"], ["Fat, %"]),
        (["water,Fat,%, ash", "x"], ["water", "Fat, %", "ash", "x"]),
        (['"Fat, %",water'], ["Fat, %", "water"]),
        (["Fat,water"], ["Fat", "water"]),
    ],
)
def test_a_name_may_hold_a_comma(lists, names):
    assert split_names(lists, ["Fat", "Fat, %", "water"]) == names


def test_a_repeated_flag_is_not_dropped_silently(tmp_path):
    path = saved(mixtures(4), tmp_path / "t.csv")
    result = succeed("inspect", path, "--delimiter", ";", "--delimiter=,")
    assert "Warning: --delimiter was given 2 times" in result.stderr


@pytest.mark.parametrize("command", ["inspect", "fit", "predict", "adapt", "update", "select", "unmix"])
def test_every_reader_option_is_a_flag(command):
    flags = set(re.findall(r"--[\w-]+", succeed(command, "--help").stdout))
    keywords = set(inspect.signature(read_table).parameters) - {"path", "progress"}
    assert {f"--{name.replace('_', '-')}" for name in keywords} <= flags


@pytest.mark.parametrize(("value", "typed"), [("NAME", "NAME"), (3, "3"), (";", '";"'), ("a (1)", '"a (1)"')])
def test_the_readers_advice_is_spelled_as_flags(value, typed):
    assert with_flags(f"Use {option('header_row', value)} (or not).") == f"Use --header-row {typed} (or not)."


def test_files_may_be_listed_or_in_a_folder_and_on_other_axes(tmp_path):
    for name, start in (("a", 900), ("b", 900), ("c", 895)):
        lines = [f"{wavelength},{wavelength / 1000}" for wavelength in range(start, 1000, 10)]
        (tmp_path / f"{name}.csv").write_text("\n".join(["nm,A", *lines]))
    assert "Samples:  'b', 'a'" in succeed("inspect", tmp_path / "b.csv", tmp_path / "a.csv").stdout
    message = refusal("inspect", tmp_path)
    assert "c.csv" in message and "--resample" in message and "resample=True" not in message
    assert "Samples:  'a', 'b', 'c'" in succeed("inspect", tmp_path, "--resample").stdout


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


def test_tables_without_names_are_joined_by_row_order_on_request(tmp_path):
    table = mixtures(6)
    scans = saved(table[CHANNELS], tmp_path / "scans.csv")
    lab = saved(table[["fat"]], tmp_path / "lab.csv")
    assert "--join-by-order" in refusal("inspect", scans, "--reference", lab)
    result = succeed("inspect", scans, "--reference", lab, "--join-by-order")
    assert re.search("^fat +6 +0 ", result.stdout, re.M)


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
        ("--components fat --wavelength-range 850:900,1:2", "within --wavelength-range 1:2"),
        ("--components fat --wavelength-range 850:900,5,910:950", "LOW:HIGH"),
        ("--components fat --exclude s7", "nearest names are 's07'"),
        ("--components fat --exclude row:13", "none of the 12 spectra"),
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
