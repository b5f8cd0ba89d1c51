"""Damaged files end in a table or in a `TableError`, never in another exception, a warning or a huge array.

FUZZ_ROUNDS=500 pytest tests/tables/test_fuzzing.py runs for longer.
"""

import os
import random
import re
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
from instrument_files import EXAMPLES, asp, example, jcamp, mat, omnic_series, opus, opus_series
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
    "?",
    "S999999999",
    "99999999",
]
COUNTS = [0, 1, 14, 2**16, 40_000_000, 2**31 - 1, 2**32 - 1]
# Far more than any of these small files needs, and far less than a damaged count would ask for.
MOST_BYTES = 30_000_000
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


def damaged_bytes(data, rng):
    """Overwrite a few bytes or whole fields, at times with a huge count, or cut the file short."""
    changed = bytearray(data)
    used = [index for index, byte in enumerate(data) if byte]
    for _ in range(rng.randint(1, 3)):
        at = rng.choice(used) if rng.random() < 0.7 else rng.randrange(len(data))
        if rng.random() < 0.5:
            changed[at] = rng.randrange(256)
        else:
            at -= at % 4
            changed[at : at + 4] = rng.choice(COUNTS).to_bytes(4, "little")
    return bytes(changed[: rng.randrange(len(data))] if rng.random() < 0.1 else changed)


def assert_table_or_message(path, **options):
    try:
        table = read_table(path, **options)
    except TableError as error:
        assert not isinstance(error.__cause__, MemoryError)
        assert "scan" in str(error) or "lab" in str(error) or "--" in str(error)
    else:
        assert table.spectra.size
        assert not np.isinf(table.spectra.to_numpy()).any()
        assert np.isfinite(table.wavelengths).all() and table.spectra.columns.is_unique
        assert table.metadata.index.equals(table.spectra.index)


def assert_within_limits(path):
    tracemalloc.start()
    try:
        assert_table_or_message(path)
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()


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
    listed = jcamp("4000,4,1 3990,?,1\n3980,2,1", count=3).replace("(X++(Y..Y))", "(XYW..XYW)")
    records = (
        "##XFACTOR=1\n##FIRSTY=0.5\n##.SHIFT REFERENCE=(I, TMS, 1, 4000)\n##CONCENTRATIONS=(Fat, 1, %)\n"
    )
    texts = [example("oil.jdx").decode() + jcamp(), listed, jcamp(records=records)]
    for _ in range(10 * ROUNDS):
        assert_within_limits(save(damaged(rng.choice(texts), rng), "scan.jdx"))


def test_damaged_asp_files(save):
    rng = random.Random(0)
    for _ in range(2 * ROUNDS):
        assert_within_limits(save(damaged(asp().decode(), rng), "scan.asp"))


@pytest.mark.parametrize("name", [*EXAMPLES, "series.srs", "series.0"])
def test_damaged_binary_files(save, name):
    series = {
        "series.srs": ("oil.spa", omnic_series(8)),
        "series.0": ("oil.0", opus(("series", opus_series([1, 2])))),
    }
    single, data = series.get(name, (name, None))
    read_table(save(example(single), single))  # so that the library's import is not counted as memory
    rng = random.Random(name)
    for _ in range(2 * ROUNDS):
        assert_within_limits(save(damaged_bytes(data or example(name), rng), f"scan_{name}"))


def test_damaged_structures_in_mat_files(save):
    rng = random.Random(0)
    names = np.array(["a", "bc"], dtype=object)
    data = mat(study={"X": np.eye(2, 6), "nm": np.arange(900, 906), "names": names, "more": {"z": 1j}})
    for _ in range(5 * ROUNDS):
        variable = damaged_bytes(data[128:], rng)
        if rng.random() < 0.5:
            packed = zlib.compress(variable)
            variable = np.array([15, len(packed)], "<u4").tobytes() + packed
        assert_within_limits(save(data[:128] + variable, "scan.mat"))


def test_damaged_sheets(workbook, tmp_path):
    rng = random.Random(0)
    book = workbook(NIR=[["ID", 850, 852], ["a", (0.5, "0%"), 0.7], ["b", 0.4, "=B3"]])
    with zipfile.ZipFile(book) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for _ in range(2 * ROUNDS):
        pieces = re.split(r"(\d+)", parts["xl/worksheets/sheet1.xml"])
        numbers = range(1, len(pieces), 2)
        pieces[rng.choice(numbers)] = str(rng.choice([*COUNTS, "1e999", -1]))
        with zipfile.ZipFile(tmp_path / "scan.xlsx", "w") as archive:
            for name, text in (parts | {"xl/worksheets/sheet1.xml": "".join(pieces)}).items():
                archive.writestr(name, text)
        assert_within_limits(tmp_path / "scan.xlsx")


def test_damaged_tables_that_are_joined_by_order(save):
    rng = random.Random(0)
    scans = save("850,852\n.5,.7\n.4,.9\n", "scan.csv")
    for _ in range(3 * ROUNDS):
        sheet = damaged(rng.choice(["fat\n1,5\n2,5\n", "Results\nfat;kind\n1,5;x\n2,5;y\n"]), rng)
        assert_table_or_message(scans, reference=save(sheet, "lab.csv"), join_by_order=True)


def test_damaged_envi_headers(save):
    pytest.importorskip("spectral")
    rng = random.Random(0)
    save(bytes(range(48)), "scan.img")
    header = (
        "ENVI\nsamples = 3\nlines = 2\nbands = 4\nheader offset = 0\ndata type = 2\ninterleave = bil\n"
        "byte order = 0\nwavelength = {1, 2,\n3, 4}\nbbl = {1, 0, 1, 1}\nreflectance scale factor = 100\n"
        "data gain values = {1, 2, 3, 4}\ndata offset values = {0, 0, 1, 1}\n"
        "band names = {1 nm, 2 nm, 3 nm, 4 nm}\n"
    )
    for _ in range(5 * ROUNDS):
        assert_table_or_message(save(damaged(header, rng), "scan.hdr"))
