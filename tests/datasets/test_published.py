import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from scipy.stats import zscore

from pyro_wsgplvm.datasets import load_oil_flow, load_rock, load_wulfert

READINGS = np.arange(48).reshape(4, 12) / 8
ROCKS = np.column_stack([[1, 4, 2], np.random.default_rng(0).integers(1, 99, (3, 2844))])


@pytest.fixture
def matrices():
    rng = np.random.default_rng(0)
    stored = {"wl": np.arange(798.0, 1003)[:, None], "conc": np.array([[1, 0, 0], [0.2, 0.3, 0.5]])}
    for degrees in (70, 30, 40, 50, 60):
        stored[f"spec{degrees}"] = rng.random((205, 2))
        stored[f"temper{degrees}"] = degrees + np.array([[0.0], [0.25]])
    return stored


@pytest.fixture
def oil_folder(tmp_path):
    fractions = np.array([[0.1, 0.2], [0.5, 0.5], [0.3, 0.1], [0.0, 0.4]])
    for suffix, table in {"": READINGS, "Frctns": fractions, "Lbls": np.eye(3)[[0, 2, 1, 0]]}.items():
        np.savetxt(tmp_path / f"DataTrn{suffix}.txt", table[:3], fmt="%15.7e")
        np.savetxt(tmp_path / f"DataVdn{suffix}.txt", table[3:], fmt="%15.7e")
    return tmp_path


def write_rocks(folder, table, suffix="tsv", delimiter="\t"):
    np.savetxt(folder / f"Rock_TRAIN.{suffix}", table[:2], fmt="%g", delimiter=delimiter)
    np.savetxt(folder / f"Rock_TEST.{suffix}", table[2:], fmt="%g", delimiter=delimiter)


def test_wulfert_runs_through_the_mixtures_at_each_temperature(tmp_path, matrices):
    savemat(tmp_path / "flodat.mat", matrices)
    raw, data = load_wulfert(tmp_path, prepared=False), load_wulfert(str(tmp_path))
    assert_array_equal(raw.spectra[3], matrices["spec40"][:, 1])
    assert_array_equal(data.weights, np.tile(matrices["conc"], (5, 1)))
    assert data.metadata.loc[3].to_dict() == {"mixture": 1, "temperature": 40.25}
    assert_array_equal(data.wavelengths, np.arange(801, 1000))
    assert_allclose(data.spectra, zscore(raw.spectra[:, 3:-3], axis=1))


@pytest.mark.parametrize("spec50", [None, np.ones((205, 3)), np.full((205, 2), np.nan)])
def test_wulfert_names_a_bad_matrix(tmp_path, matrices, spec50):
    del matrices["spec50"]
    savemat(tmp_path / "flodat.mat", matrices if spec50 is None else matrices | {"spec50": spec50})
    with pytest.raises(ValueError, match="spec50.*https://"):
        load_wulfert(tmp_path)


@pytest.mark.parametrize("length", [0, 100, 5000])
def test_wulfert_refuses_a_cut_download(tmp_path, matrices, length):
    path = tmp_path / "flodat.mat"
    savemat(path, matrices)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match="flodat.mat.*https://"):
        load_wulfert(tmp_path)


def test_oil_flow_joins_the_parts_and_completes_the_fractions(oil_folder):
    data = load_oil_flow(oil_folder)
    assert_array_equal(data.spectra, READINGS)
    assert_allclose(data.weights, [[0.1, 0.2, 0.7], [0.5, 0.5, 0], [0.3, 0.1, 0.6], [0, 0.4, 0.6]])
    assert data.metadata["regime"].tolist() == ["homogeneous", "stratified", "annular", "homogeneous"]
    assert data.test.tolist() == [False, False, False, True]
    assert data.wavelengths is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r", "\n \n"])
def test_text_saved_by_another_editor_reads_the_same(oil_folder, encoding, newline):
    path = oil_folder / "DataTrn.txt"
    path.write_bytes(path.read_text().replace("\n", newline).encode(encoding))
    assert_array_equal(load_oil_flow(oil_folder).spectra, READINGS)


@pytest.mark.parametrize(
    ("name", "text", "problem"),
    [
        ("DataVdn.txt", "", "it is empty"),
        ("DataVdn.txt", "1 2 3", "line 1 has 3 numbers, not 12"),
        ("DataVdn.txt", "<html>", "line 1 has '<html>'"),
        ("DataVdnFrctns.txt", "\n0,1 0,2", "line 2 has '0,1'"),
        ("DataVdnFrctns.txt", "0,1;0,2", "line 1 has '0,1'"),
        ("DataVdnFrctns.txt", "nan 0.2", "line 1 has 'nan'"),
        ("DataVdnFrctns.txt", "10 20", "row 1 should have two fractions"),
        ("DataVdnLbls.txt", "1 1 0", "row 1 should have one 1"),
        ("DataTrnLbls.txt", "1 0 0", "DataTrnLbls.txt has 1"),
    ],
)
def test_damaged_text_is_explained(oil_folder, name, text, problem):
    (oil_folder / name).write_text(text)
    with pytest.raises(ValueError, match=f"{problem}.*3PhData"):
        load_oil_flow(oil_folder)


@pytest.mark.parametrize(("suffix", "delimiter"), [("tsv", "\t"), ("txt", "  "), ("txt", ","), ("txt", ";")])
def test_rock_has_one_hot_classes_and_the_first_channels(tmp_path, suffix, delimiter):
    write_rocks(tmp_path, ROCKS, suffix, delimiter)
    data = load_rock(tmp_path)
    assert_array_equal(load_rock(tmp_path, prepared=False).spectra, ROCKS[:, 1:])
    assert_allclose(data.spectra, zscore(ROCKS[:, 1:2250], axis=1))
    assert_array_equal(data.wavelengths, np.arange(1, 2250))
    assert_array_equal(data.weights, np.eye(4)[[0, 3, 1]])
    assert data.metadata["class"].tolist() == ["mafic", "schist", "quartzite"]
    assert data.test.tolist() == [False, False, True]


def test_quoted_numbers_read_the_same(oil_folder):
    np.savetxt(oil_folder / "DataTrn.txt", READINGS[:3], fmt='"%g"', delimiter="\t")
    assert_array_equal(load_oil_flow(oil_folder).spectra, READINGS)


def test_rock_refuses_an_unknown_class(tmp_path):
    write_rocks(tmp_path, ROCKS - 1)
    with pytest.raises(ValueError, match="Rock_TRAIN.*row 1 should have a class.*Rock.zip"):
        load_rock(tmp_path)


@pytest.mark.parametrize("load", [load_wulfert, load_oil_flow, load_rock])
def test_a_missing_file_says_where_to_get_it(tmp_path, load):
    with pytest.raises(FileNotFoundError, match="Get the data from http"):
        load(tmp_path / "nowhere")
