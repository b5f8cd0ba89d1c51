"""A field of a binary header that changes the values or the axis is applied, or refused by its name."""

import struct
from importlib.util import find_spec

import numpy as np
import pytest
from instrument_files import AXIS, SPECTRA, omnic, omnic_series, opus, opus_series, patched, spc, wdf

from pyro_wsgplvm.tables import TableError, read_table

LIBRARIES = ("brukeropus", "spcfile", "spectrochempy_omnic", "wdf")
pytestmark = pytest.mark.skipif(not all(map(find_spec, LIBRARIES)), reason="needs the instruments extra")
# Where the second subfile of `spc()` starts.
SECOND_SUBFILE = 512 + 32 + 4 * len(AXIS)


@pytest.mark.parametrize("background_scans", [0, 8])
def test_an_omnic_series_has_each_value_at_its_wavenumber_and_time(save, background_scans):
    table = read_table(save(omnic_series(background_scans), "run.srs"))
    np.testing.assert_array_equal(table.spectra[AXIS], SPECTRA)
    assert table.metadata["time (min)"].tolist() == [10, 10.5]


def test_opus_integers_are_scaled_and_a_logarithmic_axis_is_undone(save):
    integers = (8 * SPECTRA[0]).astype("<i4").tobytes()
    data = opus(("a", integers), factor=0.125, number_format=2, unit=b"LGW", ends=np.log([3200, 100]))
    table = read_table(save(data, "oil.0"))
    np.testing.assert_array_equal(table.spectra, SPECTRA[:1])
    np.testing.assert_allclose(table.wavelengths, [3200, 1600, 800, 400, 200, 100])
    assert table.unit == "cm-1"


def test_each_spectrum_of_an_opus_series_has_its_own_scale_factor(save):
    table = read_table(save(opus(("series", opus_series([2, 3]))), "run.0"))
    np.testing.assert_array_equal(table.spectra, SPECTRA * [[2], [3]])


def test_an_spc_files_own_labels_replace_its_codes(save):
    data = patched(spc(), 218, "30s", b"Wavelength (nm)\0\0Depth")
    assert read_table(save(data, "oil.spc")).unit == "cm-1"
    table = read_table(save(patched(data, 0, "B", 0x24), "oil.spc"))
    assert table.unit == "nm"
    assert table.metadata["Depth"].tolist() == [0, 10]


def test_spc_coordinates_that_are_given_by_a_step_are_counted_out(save):
    data = spc(np.vstack([SPECTRA, SPECTRA]))
    for index in range(4):
        data = patched(data, 516 + index * (SECOND_SUBFILE - 512), "<f", 0 if index else 5)
    table = read_table(save(patched(data, 312, "<fIf", 0.5, 2, 3), "map.spc"))
    assert table.metadata.to_dict("list") == {"z": [5, 5.5, 5, 5.5], "w": [0, 0, 3, 3]}


def test_an_spc_directory_points_to_the_edited_subfile(save):
    size = 32 + 8 * len(AXIS)
    data = spc([SPECTRA[0], SPECTRA[0], SPECTRA[1]], axes=[AXIS] * 3)
    directory = struct.pack("<IIf", 512 + 2 * size, size, 0) + struct.pack("<IIf", 512 + size, size, 0)
    data = patched(patched(data, 4, "<I", len(data)), 24, "<I", 2) + directory
    np.testing.assert_array_equal(read_table(save(data, "oil.spc")).spectra, SPECTRA[::-1])


def test_spectra_that_the_instrument_flagged_are_named(save):
    [note] = read_table(save(wdf(spectrum_flags=[0, 1]), "map.wdf")).notes
    assert note.endswith("saturated, by number: '2'.")


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.0", opus(("a", SPECTRA[0]), number_format=3), "DPF, is 3"),
        ("a.0", opus(("series", opus_series([1, 1], first_points=[4000, 4100]))), "differ in FXV"),
        ("a.0", opus(("series", opus_series([1, 0]))), "CSF, is 0"),
        ("a.spc", patched(patched(spc(), 513, "b", 0), SECOND_SUBFILE + 1, "b", 0), "fexp says floats"),
        ("a.spg", omnic(SPECTRA, "ab", quantities=[12, 15]), r"'log\(1/R\)', 'single beam'"),
        ("a.srs", patched(omnic_series(8), 304 + 1026, "<I", 10**9), "more points than it has bytes"),
        ("a.wdf", patched(wdf(), 16, "<Q", 1), "flag XYXY"),
        ("a.wdf", patched(wdf(), 16, "<Q", 8), "flag Multitrack"),
        ("a.wdf", patched(wdf(), 64, "<QQ", 3, 3), "DATA section is shorter"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_field_that_cannot_be_followed_is_refused_by_name(save, name, data, message):
    with pytest.raises(TableError, match=message):
        read_table(save(data, name))
