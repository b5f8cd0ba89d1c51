import numpy as np
import pytest
from instrument_files import mat, patched
from scipy.io.matlab import MatlabObject
from scipy.sparse import eye

from pyro_wsgplvm.tables import TableError, read_table
from pyro_wsgplvm.tables.instruments import matlab_limits
from pyro_wsgplvm.tables.splitting import grid

NM = np.arange(900.0, 924, 2)
X = np.random.default_rng(0).random((4, len(NM)))
FAT = np.array([3.0, 1, 4, 2])


def data_set(values, row_labels=(), column_labels=(), axis=()):
    """An Eigenvector DataSet object."""

    def cells(for_rows, for_columns, name=""):
        table = np.empty((2, 2), dtype=object)
        table[:, 1] = ["", name]
        table[0, 0] = np.array(for_rows)
        table[1, 0] = np.array(for_columns)
        return table

    record = np.empty((1, 1), dtype=[("data", "O"), ("label", "O"), ("axisscale", "O")])
    record[0, 0] = (values, cells(row_labels, column_labels), cells([], axis, "Wavelength (nm)"))
    return MatlabObject(record, "dataset")


@pytest.mark.parametrize(
    "variables",
    [
        {"X": X, "wavelengths": NM},
        {"X": X.T, "wavelengths": NM[:, None], "time": np.arange(4)},
        {"X": X.T, "v": NM},
        {"study": {"nir": X, "axis": NM, "operator": "Jo"}},
        {"table": np.vstack([NM, X]).T},
        {"X": data_set(X, axis=NM)},
    ],
)
def test_the_spectra_are_found_whichever_way_they_lie(save, variables):
    table = read_table(save(mat(**variables), "oil.mat"))
    np.testing.assert_array_equal(table.spectra, X)
    np.testing.assert_array_equal(table.wavelengths, NM)


def test_other_variables_describe_the_samples(save):
    names = np.array(list("abcd"), dtype=object)
    table = read_table(save(mat(NIR=X.T, fat=FAT, Y=np.c_[FAT, -FAT], names=names), "oil.mat"))
    assert table.metadata.loc["c"].to_dict() == {"fat": 4, "Y 1": 4, "Y 2": -4}
    assert table.wavelengths.tolist() == list(range(1, 13))


def test_several_data_sets_need_a_choice_and_share_their_reference_values(save):
    properties = data_set(np.c_[FAT, -FAT], column_labels=["fat", "oil"])
    second = data_set(2 * X, list("abcd"), axis=NM)
    path = save(mat(one=data_set(X, axis=NM), two=second, properties=properties), "oil.mat")
    with pytest.raises(TableError, match=r"'one \(4 x 12\)', 'two \(4 x 12\)'. Choose.*--signal"):
        read_table(path)
    table = read_table(path, signal="TWO")
    np.testing.assert_array_equal(table.spectra, 2 * X)
    assert table.numbers("oil").loc["a", "oil"] == -3
    assert table.unit == "nm"


def test_a_bare_matrix_needs_its_orientation(save):
    path = save(mat(X=X), "oil.mat")
    with pytest.raises(TableError, match="--orientation"):
        read_table(path)
    np.testing.assert_array_equal(read_table(path, orientation="columns").spectra, X.T)


def test_version_7_3_is_refused_with_the_way_round(save):
    with pytest.raises(TableError, match="-v7"):
        read_table(save(b"MATLAB 7.3 MAT-file" + bytes(200), "oil.mat"))


def test_a_structure_with_a_table_of_scales_is_read_as_a_data_set(save):
    scales = np.array([[np.empty(0), ""], [NM[:6], "rel. 1/cm"]], dtype=object)
    include = np.array([[np.arange(1, 5)], [np.arange(1, 6)]], dtype=object)
    path = save(mat(scan={"data": X[:, :6], "axisscale": scales, "include": include}), "map.mat")
    table = read_table(path)
    assert table.spectra.equals(read_table(path, signal="scan.data").spectra)
    np.testing.assert_array_equal(table.spectra, X[:, :6])
    assert (table.wavelengths.tolist(), table.unit) == (NM[:6].tolist(), "cm-1")
    assert "leaves out 1 channel" in " ".join(table.notes)
    with pytest.raises(TableError, match="axisscale of scan has 6 values for 12 columns"):
        read_table(save(mat(scan={"data": X, "axisscale": scales}), "map.mat"))


def test_variables_that_cannot_be_spectra_are_named(save):
    others = {"cube": np.ones((2, 2, 2)), "fid": data_set(1j * X), "few": eye(3, format="csc")}
    table = read_table(save(mat(compressed=True, X=X, nm=NM, **others), "oil.mat"))
    np.testing.assert_array_equal(table.spectra, X)
    assert table.notes[0].endswith("'cube', 'fid', 'few'.")


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    ("module", "limit", "value"),
    [(grid, "MAX_CELLS", 90), (matlab_limits, "MAX_ARRAYS", 3), (matlab_limits, "MAX_UNPACKED_BYTES", 700)],
)
def test_the_limits_hold_at_any_depth_before_anything_is_unpacked(
    save, monkeypatch, compressed, module, limit, value
):
    cells = np.empty(2, dtype=object)
    cells[:] = [X, {"inner": X}]
    monkeypatch.setattr(module, limit, value)
    monkeypatch.setattr("scipy.io.loadmat", lambda *_: pytest.fail("unpacked"))
    with pytest.raises(TableError, match="the limit"):
        read_table(save(mat(compressed, study={"runs": cells}), "oil.mat"))


def test_an_element_of_an_unknown_type_never_reaches_scipy(save):
    with pytest.raises(TableError, match="unknown type 200"):
        read_table(save(patched(mat(X=X), 176, "<I", 200), "oil.mat"))
