import pickle
import socket
import subprocess
import sys

import instrument_files
import numpy as np
import pytest

import pyro_wsgplvm as ws
from pyro_wsgplvm.tables import TableError, read_table
from pyro_wsgplvm.tables.decoding import files
from pyro_wsgplvm.tables.splitting import delimited, grid


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    """The modules of a new process after it has imported the reader, and after it has read a small table."""
    path = tmp_path_factory.mktemp("imports") / "table.csv"
    path.write_bytes("ID,850,852\nµ1,.5,.7\n".encode("cp1252"))
    code = (
        "import sys, pyro_wsgplvm.tables; print(*sys.modules);"
        "pyro_wsgplvm.read_table(sys.argv[1]); print(*sys.modules)"
    )
    imported, read = subprocess.check_output([sys.executable, "-c", code, path], text=True).splitlines()
    return {"imported": set(imported.split()), "read": set(read.split())}


def test_reading_tables_loads_no_slow_library(loaded):
    slow = {"torch", "pyro", "sklearn", "scipy", "matplotlib", "openpyxl", "spectral", "requests"}
    assert not loaded["imported"] & slow


def test_reading_a_small_table_loads_no_library_for_other_formats(loaded):
    unneeded = {"openpyxl", "scipy", "charset_normalizer", "spectral", "requests", "tqdm", "torch"}
    assert "pandas" in loaded["read"]
    assert not loaded["read"] & unneeded


def test_the_result_and_the_error_are_top_level_names(read):
    assert isinstance(read("ID,850,852\na,.5,.7\n"), ws.Table)
    with pytest.raises(ws.TableError):
        read("")


def test_a_table_from_many_places_survives_pickling(save):
    paths = [
        save(
            f"ID,fat,nm,abs\n{name},x,850,.5\n{name},x,852,.7\n{name},x,854,.2\n"
            f"z,1,850,.5\nz,1,852,.7\nz,1,854,.2\n",
            f"{name}.csv",
        )
        for name in "ab"
    ]
    table = pickle.loads(pickle.dumps(read_table(paths)))
    with pytest.raises(TableError, match="a.csv: 'x' for 'fat'"):
        table.numbers("fat")


@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize(
    ("module", "limit"), [(files, "MAX_BYTES"), (grid, "MAX_CELLS"), (delimited, "MAX_LINES")]
)
def test_a_file_over_a_limit_is_refused_before_it_is_split(read, monkeypatch, module, limit, delimiter):
    monkeypatch.setattr(module, limit, 1)
    monkeypatch.delattr(grid.Grid, "from_rows")
    with pytest.raises(TableError, match="the limit"):
        read("ID,850,852\na,.5,.7\n".replace(",", delimiter))


@pytest.fixture
def connections(monkeypatch):
    """Stand in for the network, and record every attempt to reach it."""
    attempts = []

    def refuse(*arguments, **options):
        attempts.append(arguments)
        raise OSError("no network in this test")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(pytest.importorskip("requests"), "get", refuse)
    return attempts


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.spa", "a.hdr"])
def test_a_url_is_refused_unopened(connections, save, name):
    url = f"https://example.invalid/{name}"
    table = save("ID,850,852\na,.5,.7\n")
    for path, reference in ((url, None), ([table, url], None), (table, url)):
        with pytest.raises(TableError, match="URLs are never read"):
            read_table(path, reference=reference)
    assert connections == []


@pytest.mark.skipif(sys.platform == "win32", reason="a colon cannot be part of a name")
@pytest.mark.parametrize("name", instrument_files.EXAMPLES)
def test_a_local_file_whose_path_looks_like_a_url_is_read_from_disk(connections, tmp_path, monkeypatch, name):
    folder = tmp_path / "https:" / "example.invalid"
    folder.mkdir(parents=True)
    (folder / name).write_bytes(instrument_files.example(name))
    monkeypatch.chdir(tmp_path)
    table = read_table(f"./https://example.invalid/{name}")
    np.testing.assert_array_equal(table.spectra.iloc[0], instrument_files.SPECTRA[0])
    assert connections == []
