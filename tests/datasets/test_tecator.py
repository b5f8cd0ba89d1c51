import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import zscore

import pyro_wsgplvm
from pyro_wsgplvm.datasets import _tecator, load_tecator

DATA = Path(__file__).parents[2] / "data"


def test_unprepared_is_the_whole_table_in_per_cent():
    data = load_tecator(prepared=False)
    assert data.spectra.shape == (215, 100)
    assert data.components == ("water", "fat", "protein")
    assert_array_equal(data.weights[0], [60.5, 22.5, 16.7])
    assert_allclose(data.spectra[0, [0, -1]], [2.61776, 2.8192])
    assert_allclose(data.wavelengths, np.linspace(850, 1050, 100), atol=0.005)
    assert_array_equal(np.flatnonzero(data.test), np.arange(172, 215))


def test_prepared_keeps_the_first_of_each_spectrum():
    raw, data = load_tecator(prepared=False), load_tecator()
    first = np.sort(np.unique(raw.spectra, axis=0, return_index=True)[1])
    assert_allclose(data.spectra, zscore(raw.spectra[first], axis=1), atol=1e-12)
    assert_allclose(data.weights * raw.weights[first].sum(axis=1, keepdims=True), raw.weights[first])
    assert_array_equal(data.metadata["sample"], raw.metadata["sample"][first])
    assert data.test.tolist() == [False] * 158 + [True] * 35


def test_loads_from_the_layout_of_a_wheel_and_nothing_imports_torch(tmp_path):
    package = shutil.copytree(Path(pyro_wsgplvm.__file__).parent, tmp_path / "pyro_wsgplvm")
    shutil.copytree(DATA, package / "datasets" / "data", dirs_exist_ok=True)
    script = (
        "import sys; from pyro_wsgplvm import baselines, datasets, metrics;"
        "print(len(datasets.load_tecator().spectra), 'torch' in sys.modules, datasets.__file__)"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout.startswith(f"193 False {package}"), run.stderr


def test_a_missing_or_cut_file_says_to_reinstall(tmp_path, monkeypatch):
    monkeypatch.setattr(_tecator, "_FOLDERS", [tmp_path])
    with pytest.raises(FileNotFoundError, match="reinstall"):
        load_tecator()
    (tmp_path / "tecator.csv").write_bytes((DATA / "tecator.csv").read_bytes()[:5000])
    with pytest.raises(ValueError, match="damaged.*reinstall"):
        load_tecator()


def test_the_permission_note_lies_beside_the_data():
    assert "can be redistributed as long as this permission" in (DATA / "tecator_permission.txt").read_text()
