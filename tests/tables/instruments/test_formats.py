import sys

import numpy as np
import pytest
from instrument_files import AXIS, EXAMPLES, SPECTRA, asp, example, opus, spc, wdf

from pyro_wsgplvm.tables import TableError, read_table

NAMES = {
    "oil.spc": ["oil_1", "oil_2"],
    "oil.0": ["oil"],
    "oil.spa": ["oil"],
    "oil.spg": ["first", "second"],
    "oil.wdf": ["oil_1", "oil_2"],
    "oil.jdx": ["oil"],
    "oil.mat": ["oil_1", "oil_2"],
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_format_gives_its_spectra_in_silence(save, capfd, name):
    table = read_table(save(example(name), name.replace(name[3:], name[3:].upper())))
    np.testing.assert_array_equal(table.spectra, SPECTRA[: len(NAMES[name])])
    np.testing.assert_array_equal(table.wavelengths, AXIS)
    assert table.spectra.index.tolist() == NAMES[name]
    assert table.unit == (None if name == "oil.mat" else "cm-1")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", [name for name in EXAMPLES if EXAMPLES[name][0]])
def test_a_missing_library_gives_the_install_command(save, monkeypatch, name):
    library, make = EXAMPLES[name]
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(TableError, match=r'pip install "pyro-wsgplvm\[instruments\]"'):
        read_table(save(make(), name))


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_file_cut_short_gives_whole_spectra_or_an_error_that_names_it(save, name):
    data = example(name)
    refusals = 0
    lengths = {*np.linspace(0, len(data) - 1, 40, dtype=int), *range(len(data) - 12, len(data))}
    for length in lengths:
        try:
            table = read_table(save(data[:length], name))
        except TableError as error:
            assert name in str(error)
            refusals += 1
        else:
            np.testing.assert_array_equal(table.spectra, SPECTRA[: len(NAMES[name])])
    assert refusals > len(lengths) / 2


def test_an_opus_file_gives_its_finished_spectrum_and_says_which(save):
    pytest.importorskip("brukeropus")
    path = save(opus(("t", SPECTRA[0]), ("sm", SPECTRA[1])), "oil.12")
    assert "'t' (Transmittance)" in read_table(path).notes[0]
    assert read_table(path, signal="sample spectrum").spectra.loc["oil"].tolist() == SPECTRA[1].tolist()
    with pytest.raises(TableError, match="no absorbance.*--signal sm"):
        read_table(save(opus(("sm", SPECTRA[1])), "oil.0"))


def test_opus_scans_of_one_sample_are_replicates_unless_the_sheet_lists_their_files(save, tmp_path):
    pytest.importorskip("brukeropus")
    for number, spectrum in enumerate(SPECTRA):
        save(opus(("a", spectrum)), f"oil.{number}")
    for sheet, expected in (("ID,fat\noil,1\n", [1, 1]), ("File,fat\noil.1,2\noil.0,1\n", [1, 2])):
        table = read_table(tmp_path, reference=save(sheet, "lab.csv"))
        assert table.spectra.index.tolist() == ["oil", "oil"]
        assert table.metadata["fat"].tolist() == expected


def test_spc_subfiles_with_axes_of_their_own_are_refused_or_resampled(save):
    pytest.importorskip("spcfile")
    path = save(spc([[1, 2, 3, 4], [10, 30]], axes=[[1, 2, 3, 4], [1.5, 3.5]]), "oil.spc")
    with pytest.raises(TableError, match="'spectrum 2' has a second, different axis.*--resample"):
        read_table(path)
    table = read_table(path, resample=True)
    np.testing.assert_array_equal(table.spectra, [[1, 2, 3, 4], [np.nan, 15, 25, np.nan]])


def test_an_interrupted_wdf_run_gives_what_was_collected(save):
    pytest.importorskip("wdf")
    table = read_table(save(wdf(planned=5), "map.wdf"))
    np.testing.assert_array_equal(table.spectra, SPECTRA)
    assert table.metadata["X"].tolist() == [0, 1]
    assert "after 2 of 5" in table.notes[0]


def test_a_wdf_file_that_ends_in_zeros_is_refused(save):
    data = example("oil.wdf")
    with pytest.raises(TableError, match="damaged"):
        read_table(save(data[:512].ljust(len(data), b"\0"), "map.wdf"))


def test_a_title_can_name_the_sample_and_a_tables_options_are_noted(save):
    table = read_table(save(example("oil.spa"), "oil.spa"), sample_column="Title", delimiter=";")
    assert table.spectra.index.tolist() == ["first"]
    assert "do not apply to oil.spa (OMNIC): 'delimiter'" in table.notes[0]


def test_an_asp_file_gives_its_values_on_an_even_axis_unless_some_are_lost(save):
    table = read_table(save(asp().replace(b".", b",").replace(b"\n", b"\r\n"), "oil.asp"))
    assert table.spectra.loc["oil"].to_dict() == dict(zip(AXIS, SPECTRA[0], strict=True))
    with pytest.raises(TableError, match="5 of the 6 points"):
        read_table(save(asp().removesuffix(b"1.5\n"), "oil.asp"))
