import datetime
import decimal
import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_wsgplvm as ws
from pyro_wsgplvm.storage import archive, trees

LABELS = [
    *("µg", 3, 2**70, 0.1, -np.inf, True, None, ("a", (1, 2.0)), b"\x00", {"$": 1, 2: [3]}, range(4)),
    *(pd.Timestamp("2024-01-02 03:04:05.000000006"), pd.Timestamp("2024-07-01", tz="Asia/Tokyo")),
    *(pd.Timestamp("2024-07-01 12:00+02:00"), pd.Timedelta("1ns"), pd.Period("2024-03"), pd.Interval(0, 1.5)),
    *(datetime.date(2024, 1, 2), datetime.datetime(2024, 1, 2, 3), datetime.timedelta(1, 2, 3)),
    *(decimal.Decimal("1.10"), np.datetime64("2024-01-02"), pd.NA, pd.NaT),
]


def round_trip(tree, folder):
    archive.write(folder / "file", "posterior", tree)
    return trees.with_tensors(archive.read(folder / "file")[1])


@pytest.fixture
def path(tmp_path):
    archive.write(tmp_path / "file", "posterior", {"values": np.arange(100.0)})
    return tmp_path / "file"


def test_labels_keep_their_types_and_values(tmp_path):
    assert list(map(repr, round_trip(LABELS, tmp_path))) == list(map(repr, LABELS))
    assert np.isnan(round_trip(np.nan, tmp_path))


def test_arrays_keep_their_type_and_layout(tmp_path):
    matrix = np.arange(6.0).reshape(2, 3)
    arrays = [matrix, matrix.T, matrix.T.copy(), matrix[:0], np.array(2), np.array(["a", "bc"]), matrix > 2]
    arrays += [np.array([("a", 1), None], dtype=object), np.array(["2024"], dtype="datetime64[s]")]
    for found, expected in zip(round_trip(arrays, tmp_path), arrays, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
        assert np.isfortran(found) == np.isfortran(expected)
    tensors = [torch.ones(2, 3).T, torch.tensor(1.5), torch.ones(1).expand(4), torch.ones(2, 4)[:, ::2]]
    found = round_trip(tensors, tmp_path)
    torch.testing.assert_close(found, tensors, rtol=0, atol=0)
    assert found[0].stride() == (1, 3)


def test_tables_come_back_whole(tmp_path):
    index = pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["batch", "vial"])
    table = pd.DataFrame({"x": [0.1, np.nan], "stage": ["p", "q"], 3: [True, False]}, index)
    pd.testing.assert_frame_equal(round_trip(table, tmp_path), table)
    pd.testing.assert_series_equal(round_trip(table["x"], tmp_path), table["x"])


def test_equal_arrays_are_stored_once_but_loaded_apart(tmp_path):
    first, second, third = round_trip([np.ones(9), np.ones(9), torch.ones(9, dtype=torch.float64)], tmp_path)
    with zipfile.ZipFile(tmp_path / "file") as file:
        assert len(file.namelist()) == 2
    first += 1
    assert second.sum() == third.sum() == 9


def test_a_failed_write_leaves_the_old_file_and_no_other(path, monkeypatch):
    before = path.read_bytes()
    with pytest.raises(TypeError, match="cannot be saved"):
        archive.write(path, "posterior", [object()])

    def disk_full(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        archive.write(path, "posterior", np.ones(3))
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_file_cut_anywhere_is_called_truncated(path):
    whole = path.read_bytes()
    for length in (0, 10, *range(50, len(whole), 97), len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            ws.load(path)


def test_a_changed_number_is_noticed(path):
    path.write_bytes(path.read_bytes().replace(np.float64(57).tobytes(), np.float64(58).tobytes()))
    with pytest.raises(ValueError, match="truncated or damaged"):
        ws.load(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda file: file.write(b"sample,fat\n1,2\n"),
        lambda file: pickle.dump({}, file),
        lambda file: np.savez(file, x=np.ones(2)),
        lambda file: torch.save({}, file),
    ],
)
def test_foreign_files_are_called_foreign(tmp_path, write):
    with (tmp_path / "file").open("wb") as file:
        write(file)
    with pytest.raises(ValueError, match="not a saved pyro-wsgplvm model"):
        ws.load(tmp_path / "file")


@pytest.mark.parametrize(
    "change, message",
    [
        ({"version": 4, "written_by": "9.0"}, "version 4, from pyro-wsgplvm 9.0.*Upgrade"),
        ({"kind": "novelty"}, "'novelty'.*Upgrade"),
        ({"version": "two"}, "damaged.*'two'"),
        ({"format": "other"}, "not a saved"),
        ({}, "missing or unknown"),
    ],
)
def test_documents_that_this_release_cannot_read(tmp_path, change, message):
    document = {"format": "pyro-wsgplvm", "version": 1, "kind": "posterior", "tree": {}} | change
    with zipfile.ZipFile(tmp_path / "file", "w") as file:
        file.writestr("model.json", json.dumps(document))
    with pytest.raises(ValueError, match=message):
        ws.load(tmp_path / "file")


def test_the_header_and_notes_are_read_without_torch(tmp_path):
    archive.write(tmp_path / "file", "estimator", {"notes": {"range": (1, 2)}, "model": torch.ones(2)})
    script = (
        "import sys; from pyro_wsgplvm.storage import archive, trees;"
        "header, notes = archive.read_notes(sys.argv[1]);"
        "print(header.kind, header.version, notes, 'torch' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "file"], text=True)
    assert printed.strip() == "estimator 3 {'range': (1, 2)} False"


def test_wrong_paths_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        archive.write(tmp_path / "absent" / "file", "posterior", {})
    with pytest.raises(IsADirectoryError, match="file name"):
        archive.write(tmp_path, "posterior", {})
