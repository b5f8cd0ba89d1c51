import numpy as np
import pytest
from instrument_files import example

from pyro_wsgplvm.tables import TableError, read_table
from pyro_wsgplvm.tables.building import axes
from pyro_wsgplvm.tables.folders import listing, reading

NM = np.array([850.5, 852.5, 854.5, 856.5])


def scan(level, axis=NM, header="Wavelength (nm),Abs"):
    """A straight line, so that interpolation is exact."""
    return "\n".join([header, *(f"{nm},{level + (nm - 850) / 4}" for nm in axis)]) + "\n"


def spectra(*levels):
    return np.add.outer(levels, (NM - 850) / 4)


@pytest.fixture
def folder(save, tmp_path):
    for level in (10, 2, 1):
        save(scan(level), f"oil_{level}.csv")
    return tmp_path


def test_scans_are_named_after_their_files_in_natural_order(folder, capfd):
    table = read_table(folder, progress=True)
    np.testing.assert_array_equal(table.spectra, spectra(1, 2, 10))
    assert table.metadata["file"].to_dict() == {f"oil_{n}": f"oil_{n}.csv" for n in (1, 2, 10)}
    assert table.unit == "nm"
    assert table.notes == ()
    assert capfd.readouterr().err == ""


def test_a_list_keeps_its_order_and_reads_each_file_once(folder):
    table = read_table([folder / "oil_10.csv", str(folder)])
    assert table.spectra.index.tolist() == ["oil_10", "oil_1", "oil_2"]
    assert "more than once" in table.notes[0]
    with pytest.raises(TableError, match="Cannot open.*absent.csv"):
        read_table([folder / "oil_1.csv", folder / "absent.csv"])
    with pytest.raises(TableError, match="empty"):
        read_table([])


@pytest.mark.parametrize(
    "text",
    [
        scan(2).replace(",", ";").replace(".", ","),
        "Olive oil\n\n" + scan(2).upper().replace(",", "\t"),
        scan(2, NM[::-1]),
        scan(2, header=""),
        scan(2, header="nm,another name"),
        "ID,850.5,852.5,854.5,856.5\nanother name,2.125,2.625,3.125,3.625\n",
    ],
)
def test_each_file_may_have_a_form_of_its_own(folder, save, text):
    (folder / "oil_2.csv").unlink()
    save(text.encode("utf-16"), "oil_2.CSV")
    table = read_table(folder)
    np.testing.assert_array_equal(table.spectra, spectra(1, 2, 10))
    assert table.spectra.index.tolist() == ["oil_1", "oil_2", "oil_10"]


@pytest.mark.parametrize(
    "sheet",
    [
        "Sample,Fat\noil_10,10.5\noil_1,1.5\n",
        "Results\n\nFAT;PROBE\n10,5;OIL_10\n1,5;Oil_1\n",
        "file,fat\noil_10.csv,10.5\nOIL_1.CSV,1.5\n",
    ],
)
def test_a_reference_sheet_in_the_folder_is_joined_by_name(folder, save, sheet):
    table = read_table(folder, reference=save(sheet, "lab.csv"))
    np.testing.assert_array_equal(table.numbers("fat")["fat"], [1.5, np.nan, 10.5])
    assert table.notes[0] == "lab.csv was read as the reference table, and not as spectra."


def test_a_listed_workbook_may_hold_the_reference_values_too(save, workbook):
    book = workbook(NIR=[["ID", 850, 852], ["a", 0.5, 0.7]], Lab=[["ID", "fat"], ["b", 2], ["a", 1]])
    table = read_table([book, save("ID,850,852\nb,.4,.9\nc,.1,.2\n")], reference=book, reference_sheet="Lab")
    np.testing.assert_array_equal(table.metadata["fat"], [1, 2, np.nan])


def test_stray_files_are_skipped_and_named(folder, save):
    strays = {
        ".DS_Store": b"\0\1",
        "photo.JPG": b"",
        "notes.txt": "",
        "lab.csv": "ID,fat\noil_1,2\n",
        "a.bin": b"\1",
    }
    for name, content in strays.items():
        save(content, name)
    (folder / "old").mkdir()
    table = read_table(folder)
    assert len(table.spectra) == 3
    assert all(repr(name) in " ".join(table.notes) for name in [*strays, "old"])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("oil_3.csv", scan(3).replace("3.625", "oops"), "cell B3"),
        ("oil_3.csv", "", "is empty"),
        ("oil_3.csv", "Wavelength (nm),Abs\n", "no wavelengths"),
        ("oil_3.csv", scan(3, NM[:3]), "3 channels from 850.5 to 854.5, against 4.*--resample"),
        ("oil_0.csv", scan(3, NM + 1), "different axis"),
        ("oil_3.csv", scan(3, header="cm-1,Abs"), "different units"),
        ("oil_3.csv", scan(3, header="nm,%T"), "different quantities"),
        ("oil_3.spa", b"Spectral Data File\r\n\0", "OMNIC"),
        ("oil_3.sp", b"PEPE2D\0", "PerkinElmer"),
    ],
)
def test_a_scan_that_is_broken_or_unlike_the_rest_is_named(folder, save, name, content, message):
    save(content, name)
    with pytest.raises(TableError, match=message) as refusal:
        read_table(folder)
    assert repr(name) in str(refusal.value)


def test_resampling_interpolates_and_never_extrapolates(folder, save):
    save(scan(3, NM[::-1] + 1), "oil_3.csv")
    table = read_table(folder, resample=True)
    np.testing.assert_array_equal(table.spectra.loc["oil_3"], [np.nan, *spectra(3)[0, 1:]])
    assert "'oil_3.csv'" in table.notes[0]
    save(scan(3, NM + 100), "oil_3.csv")
    with pytest.raises(TableError, match="'oil_3.csv'.*does not overlap"):
        read_table(folder, resample=True)


def test_axes_that_differ_by_rounding_are_one(folder, save):
    save(scan(3, NM + 0.01), "oil_3.csv")
    table = read_table(folder)
    np.testing.assert_array_equal(table.wavelengths, NM)
    assert "up to 0.01" in table.notes[0]


def test_tables_keep_their_names_and_their_own_decimal_marks(save):
    monday = save("ID;Fat;850;852\na;1,250;0,5;0,7\nb;2,500;0,4;0,9\n", "monday.csv")
    tuesday = save("ID,FAT,kind,850,852\nc,3.125,x,.1,.2\n", "tuesday.csv")
    table = read_table([monday, tuesday])
    assert table.metadata["Fat"].to_dict() == {"a": 1.25, "b": 2.5, "c": 3.125}
    assert table.labels("kind").tolist() == [None, None, "x"]


def test_the_names_inside_the_files_can_be_chosen(save, tmp_path):
    for level in (1, 2):
        save(scan(level, header=f"nm,tube {level}"), f"{level:03}.csv")
    assert read_table(tmp_path).spectra.index.tolist() == ["001", "002"]
    assert read_table(tmp_path, sample_column="name in file").spectra.index.tolist() == ["tube 1", "tube 2"]


def test_instruments_files_of_several_formats_share_a_folder(save, tmp_path):
    for name in ("oil.0", "oil.jdx", "oil.spa"):
        save(example(name), name.replace("oil", name[4:]))
    table = read_table(tmp_path)
    assert table.spectra.index.tolist() == ["0", "jdx", "spa"]
    assert len(table.spectra.drop_duplicates()) == 1


def test_a_note_on_many_files_is_given_once(save, tmp_path):
    for level in range(6):
        save(f"Run {level}\n{scan(level)}", f"oil_{level}.csv")
    [note] = read_table(tmp_path).notes
    assert note.endswith("'row 1: Run 0'. Likewise in 'oil_1.csv', 'oil_2.csv', 'oil_3.csv' and 2 more.")


def test_a_slow_folder_shows_progress_only_if_asked(folder, monkeypatch, capfd):
    monkeypatch.setattr(reading, "PROGRESS_DELAY", 0)
    read_table(folder)
    assert capfd.readouterr().err == ""
    read_table(folder, progress=True)
    assert "0/3" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("module", "limit", "value", "files_read"),
    [(listing, "MAX_FILES", 2, 0), (listing, "MAX_TOTAL_BYTES", 100, 0), (reading, "MAX_VALUES", 11, 1)],
)
def test_a_folder_over_a_limit_is_refused_before_it_is_read(
    folder, monkeypatch, module, limit, value, files_read
):
    calls = []
    read_scans = reading.read_scans
    monkeypatch.setattr(reading, "read_scans", lambda *arguments: calls.append(1) or read_scans(*arguments))
    monkeypatch.setattr(reading, "FILES_TO_FORESEE", 1)
    monkeypatch.setattr(module, limit, value)
    with pytest.raises(TableError, match="the limit"):
        read_table(folder)
    assert len(calls) == files_read


def test_the_limit_holds_for_short_scans_that_are_resampled_to_a_long_axis(folder, save, monkeypatch):
    save(scan(3, NM[:2]), "oil_3.csv")
    monkeypatch.setattr(axes, "MAX_VALUES", 15)
    with pytest.raises(TableError, match="the limit"):
        read_table(folder, resample=True)
