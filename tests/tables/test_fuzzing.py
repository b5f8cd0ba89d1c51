"""Damaged files end in a table or in a `TableError`, never in another exception or a warning.

FUZZ_ROUNDS=500 pytest tests/tables/test_fuzzing.py runs for longer.
"""

import os
import random
import re

import numpy as np
import pytest
from instrument_files import example, jcamp
from text_exports import EXPORTS

from pyro_wsgplvm.tables import TableError, read_table

pytestmark = pytest.mark.filterwarnings("error")
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 12))
PIECES = [
    *'\n\t;, "#=:%-.0\0µ',
    "",
    "nm",
    "Wavelength",
    "ID",
    "data=",
    "XYDATA",
    "1e999",
    "-1e308",
    "NaN",
    "404.0",
]
OPTIONS = [
    *[{}] * 8,
    {"orientation": "rows"},
    {"orientation": "columns"},
    {"header_row": 0},
    {"header_row": 2},
    {"delimiter": "space"},
    {"decimal": ","},
    {"channels": "400.5:411.0"},
    {"signal": "2"},
    {"signal": "all"},
    {"resample": True},
    {"sample_column": "sample"},
]


def damaged(text, rng):
    """Cut, drop, repeat or replace a few of the text's lines, cells or separators."""
    for _ in range(rng.randint(1, 4)):
        parts = rng.choice([text.splitlines(keepends=True), re.split(r"([\t\n;, ])", text)]) or [""]
        at = rng.randrange(len(parts))
        edits = [
            [],
            [parts[at]] * 2,
            [rng.choice(parts)],
            [rng.choice(PIECES)],
            [parts[at], rng.choice(PIECES)],
        ]
        rest = parts[at + 1 :] if rng.random() < 0.9 else []
        text = "".join([*parts[:at], *rng.choice(edits), *rest])
    return text


def assert_table_or_message(path, **options):
    try:
        table = read_table(path, **options)
    except TableError as error:
        assert "scan" in str(error) or "lab" in str(error) or "--" in str(error)
    else:
        assert table.spectra.size
        assert not np.isinf(table.spectra.to_numpy()).any()
        assert np.isfinite(table.wavelengths).all() and table.spectra.columns.is_unique
        assert table.metadata.index.equals(table.spectra.index)


@pytest.mark.parametrize("kind", EXPORTS)
def test_damaged_exports(save, kind):
    rng = random.Random(kind)
    for _ in range(ROUNDS):
        assert_table_or_message(save(damaged(EXPORTS[kind].text, rng), "scan.txt"), **rng.choice(OPTIONS))


def test_damaged_folders_and_reference_sheets(save, tmp_path):
    rng = random.Random(0)
    texts = [export.text for export in EXPORTS.values()]
    sheet = "Results\nID;fat;kind\nscan1;1,5;x\nscan2;2,5;y\n"
    for _ in range(3 * ROUNDS):
        save(rng.choice(texts), "scan1.txt")
        save(damaged(rng.choice(texts), rng), "scan2.txt")
        reference = save(damaged(sheet, rng), "lab.csv")
        assert_table_or_message(tmp_path, reference=reference, resample=rng.random() < 0.5)


def test_damaged_jcamp_files(save):
    rng = random.Random(0)
    text = example("oil.jdx").decode() + jcamp()
    for _ in range(5 * ROUNDS):
        assert_table_or_message(save(damaged(text, rng), "scan.jdx"))


def test_damaged_envi_headers(save):
    pytest.importorskip("spectral")
    rng = random.Random(0)
    save(bytes(range(48)), "scan.img")
    header = (
        "ENVI\nsamples = 3\nlines = 2\nbands = 4\nheader offset = 0\ndata type = 2\ninterleave = bil\n"
        "byte order = 0\nwavelength = {1, 2,\n3, 4}\nbbl = {1, 0, 1, 1}\nreflectance scale factor = 100\n"
    )
    for _ in range(5 * ROUNDS):
        assert_table_or_message(save(damaged(header, rng), "scan.hdr"))
