import re

import numpy as np
import pytest
from text_exports import AXIS, DARK, EXPORTS, FIRST, SECOND, WHITE, blocks, lines, row

from pyro_wsgplvm.tables import TableError, read_table


def with_decimal_commas(text):
    if "\t" not in text and ";" not in text and " " not in text.splitlines()[-2]:
        text = text.replace(",", ";")
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text)


FORMS = {
    "as exported": str.encode,
    "from Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "in capitals": lambda text: text.upper().encode("utf-8-sig"),
    "decimal commas": lambda text: with_decimal_commas(text).encode(),
}


@pytest.mark.parametrize("export", EXPORTS.values(), ids=EXPORTS)
def test_exports_are_read_in_every_form(save, export):
    for form, written in FORMS.items():
        table = read_table(save(written(export.text), "scan.txt"))
        np.testing.assert_array_equal(table.spectra, export.spectra, form)
        np.testing.assert_array_equal(table.wavelengths, AXIS, form)
        assert table.unit == export.unit, form
        names = [name.lower().replace(",", ".") for name in table.spectra.index]
        assert names == [name.lower() for name in export.names], form


@pytest.mark.parametrize(
    ("kind", "signal", "expected"),
    [
        ("stages with units", "dark", [DARK]),
        ("stages with units", "all", [SECOND, DARK, WHITE, FIRST]),
        ("stages without headers", "2", [WHITE]),
        ("blocks", "white_raw", [DARK] * 3),
    ],
)
def test_the_choice_of_a_signal_is_noted_and_can_be_overruled(read, kind, signal, expected):
    assert "--signal" in " ".join(read(EXPORTS[kind].text).notes)
    np.testing.assert_array_equal(read(EXPORTS[kind].text, signal=signal).spectra, expected)


@pytest.mark.parametrize(
    "text",
    [
        "nm\tAbsorbance\tTransmittance\n" + lines(AXIS, FIRST, SECOND),
        "ID\tnm\tbefore\tabsorbance\tintensity\n"
        + lines("a", AXIS, DARK, FIRST, WHITE)
        + lines("b", AXIS, 1, 2, 3),
        blocks("absorbance_", "reflectance_"),
    ],
)
def test_two_finished_spectra_need_a_choice(read, text):
    with pytest.raises(TableError, match="--signal"):
        read(text)
    np.testing.assert_array_equal(read(text, signal="absorbance").spectra.iloc[0], FIRST)


def test_an_unknown_signal_is_refused_with_the_choices(read):
    with pytest.raises(TableError, match="no signal 'black'.*'Sample', 'Dark'"):
        read(EXPORTS["stages with units"].text, signal="black")


def test_the_unit_picks_an_axis_or_replaces_the_stated_one(read):
    np.testing.assert_array_equal(read(EXPORTS["axes side by side"].text, unit="nm").wavelengths, WHITE)
    table = read("ID,850 nm,852 nm\na,.5,.7\n", unit="1/cm")
    assert table.unit == "cm-1"
    assert "not converted" in table.notes[0]


def test_what_describes_the_spectra_is_kept_and_raw_blocks_are_not(read):
    assert read(EXPORTS["map"].text).metadata.to_numpy().tolist() == [[-1.5, 2], [-1.5, 4]]
    assert read(EXPORTS["long map"].text).metadata["position Y"].tolist() == [5, 6]
    assert read(EXPORTS["blocks"].text).metadata.columns.tolist() == ["id"]
    assert read(EXPORTS["pairs"].text).metadata.columns.empty


def test_labels_that_add_an_offset(read):
    table = read("ID,spectrum_0 + 740,spectrum_1 + 740,spectrum_2 + 740\na,.5,.7,.2\n")
    assert table.wavelengths.tolist() == [740, 741, 742]


def test_a_stitched_repeat_is_averaged_but_a_mistyped_wavelength_is_refused(read):
    table = read(lines(AXIS, FIRST).replace("404.0\t44.0\n", "404.0\t44.0\n404.0\t46.0\n"))
    assert table.spectra.iloc[0].to_dict() == dict(zip(AXIS, FIRST, strict=True)) | {404: 45}
    assert "averaged" in table.notes[0]
    with pytest.raises(TableError, match="404 twice, in row 4 and row 5"):
        read("nm\ta\n" + lines(AXIS, FIRST).replace("405.75", "404"))


def test_a_long_table_may_be_sorted_by_wavelength_and_have_gaps(read):
    records = [
        f"{name},{fat},{nm},{nm + fat}" for nm in (850, 852, 854, 856) for name, fat in (("a", 1), ("b", 2))
    ]
    table = read("\n".join(["ID,fat,nm,abs", *records[:-1], "Total,11,5972,5983"]))
    np.testing.assert_array_equal(table.spectra, [[851, 853, 855, 857], [852, 854, 856, np.nan]])
    assert table.metadata["fat"].to_dict() == {"a": 1, "b": 2}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("b\t402.25\t46.25", "b\t402.25\toops", r"row 11, column 3 \(cell C11\): 'oops'"),
        ("b\t402.25", "b\t4o2.25", "cell B11.*not a wavelength"),
        ("b\t402.25", "B \t402.25", "row 11.*fits none"),
    ],
)
def test_a_slip_in_a_long_table_is_found_by_its_line(read, old, new, message):
    text = "ID\tnm\tabs\n" + lines("a", AXIS, FIRST) + lines("b", AXIS, SECOND)
    with pytest.raises(TableError, match=message):
        read(text.replace(old, new))


def test_an_axis_without_a_title_is_not_taken_for_a_spectrum(read):
    with pytest.raises(TableError, match="column 3 looks like a second, different axis"):
        read(lines(AXIS, FIRST, AXIS + 0.03, SECOND))


def test_a_column_called_frequency_is_no_axis_beside_a_header_of_wavelengths(read):
    records = [row([f"s{number}", hertz], FIRST) for number, hertz in enumerate([5, 1, 7, 2])]
    table = read(row(["ID", "Frequency"], AXIS) + "".join(records))
    assert table.metadata["Frequency"].tolist() == [5, 1, 7, 2]
