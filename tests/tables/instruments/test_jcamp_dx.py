import numpy as np
import pytest
from instrument_files import SPECTRA, jcamp

from pyro_wsgplvm.tables import TableError, read_table
from pyro_wsgplvm.tables.instruments import jcamp_dx


def listing(table, form="(XY..XY)", **records):
    return jcamp(table, **records).replace("XYDATA=(X++(Y..Y))", f"XYPOINTS={form}")


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("4000 1 2 3\n3988 -3 5.5E+01 2", [1, 2, 3, -3, 55, 2]),
        ("4000+1+2-3-3+5+2", [1, 2, -3, -3, 5, 2]),
        ("4000ABC0c1@E", [1, 2, 30, -31, 0, 5]),
        ("4000E1E2e3", [51, 52, -53]),
        ("4000AJT%U", [1, 2, 3, 3, 3, 3]),
        ("4000AJS2", list(range(1, 14))),
        ("4000@VA", [0, 0, 0, 0, 1]),
        ("4000A0JB0j", [10, 11, 20, 19]),
        ("4000ABC\n3990DJ\n3985EK\n3980G", [1, 2, 3, 4, 5, 7]),
        ("4000E00K3 $$ a remark\n3980E23", [500, 523]),
    ],
)
def test_every_form_of_table(save, table, expected):
    read = read_table(save(jcamp(table, count=len(expected)), "oil.dx"))
    assert (8 * read.spectra.iloc[0]).tolist() == expected


@pytest.mark.parametrize(
    "text",
    [
        "\n" + jcamp().lower().replace("\n", "\r"),
        jcamp().replace("##XUNITS=", "## X UNITS = ").replace("(X++(Y..Y))", "(X++ (Y..Y))  $$ plain"),
        jcamp("4000 4,0 6 2\n3988 8 1,0 12").replace("0.125", "0,125"),
        jcamp("4000, 4; 3996, 6; 3992, 2\n3988, 8; 3984, 1; 3980, 12").replace(
            "XYDATA=(X++(Y..Y))", "XYPOINTS=(XY..XY)"
        ),
    ],
)
def test_spellings_of_a_file(save, text):
    table = read_table(save(text.encode("utf-16"), "oil.txt"))
    assert table.spectra.loc["oil"].tolist() == SPECTRA[0].tolist()
    assert table.wavelengths[[0, -1]].tolist() == [4000, 3980]
    assert table.unit == "cm-1"


def test_linked_blocks_are_samples_with_their_concentrations(save):
    blocks = [jcamp(title=f"oil {n}", records=f"##CONCENTRATIONS=(NCU)\n(Fat, {n}.5, %)\n") for n in (1, 2)]
    link = "##TITLE=all\n##JCAMP-DX=5\n##DATA TYPE=LINK\n##BLOCKS=2\n"
    table = read_table(save(link + "".join(blocks) + "##END=\n", "oils.jdx"))
    np.testing.assert_array_equal(table.spectra, [SPECTRA[0]] * 2)
    assert table.metadata["Fat"].to_dict() == {"oil 1": 1.5, "oil 2": 2.5}
    with pytest.raises(TableError, match="cut short"):
        read_table(save(link + blocks[0], "oils.jdx"))


def test_blocks_of_different_quantities_need_a_choice(save):
    path = save(jcamp() + jcamp("4000 8 8 8 8 8 8", quantity="TRANSMITTANCE"), "oil.jdx")
    with pytest.raises(TableError, match="different quantities.*--signal"):
        read_table(path)
    for signal in ("transmittance", "2"):
        assert read_table(path, signal=signal).spectra.to_numpy().tolist() == [[1] * 6]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (jcamp(count=7), "6 of the 7 points"),
        (jcamp("4000AJJ\n3992DJJJ"), "line 2 of its data fails the check"),
        (jcamp("4000As99999999999"), "more points than it states"),
        (jcamp(count=10**9), "the limit"),
        (jcamp("no table", count=10**6) * 51, "the limit"),
        (jcamp(count=10**9) + jcamp(count=-(10**9)), "##NPOINTS is -1e"),
        (jcamp("4000 4 6 2\n3970 8 1 12"), "X-check: line 2 of its data starts at 3970, .* put 3988"),
        (jcamp(records="##YFACTOR=2\n"), "##YFACTOR twice"),
        (jcamp().replace("0.125", "0"), "##YFACTOR is 0"),
        (jcamp().replace("0.125", "1/8"), "##YFACTOR is '1/8'"),
        (jcamp().replace("##FIRSTX=4000", ""), "lacks .*##FIRSTX"),
        (jcamp().replace("(X++(Y..Y))", "(XYZ..XYZ)"), r"form '\(XYZ..XYZ\)'"),
        (listing("4000,4 3980,x", count=2), "'x'"),
        (listing("4000,4 3980", count=2), "3 numbers"),
        (listing("400,4 398,6", count=2), "run from 400 to 398, but its ##FIRSTX is 4000"),
        (jcamp().replace("XYDATA", "PEAK TABLE"), "Tables of peaks"),
    ],
)
def test_damage_is_refused(save, text, message):
    with pytest.raises(TableError, match=message):
        read_table(save(text, "oil.jdx"))


@pytest.mark.parametrize(
    "text",
    [
        jcamp("4000 4 ? 2", count=3),
        jcamp("4000D?B", count=3),
        listing("4000,4; 3990,?; 3980,2", count=3),
        listing("4000,4,9 3990,?,9\n3980,2,9", "(XYW..XYW)", count=3),
        listing("(400,4,9) (399,?,9) (398,2,9)", "(XYW)", count=3, records="##XFACTOR=10\n"),
        jcamp("4000 4 ? 2", count=3).replace("LASTX=3980", "DELTAX=-10"),
    ],
)
def test_an_unknown_value_keeps_its_place_in_every_form(save, text):
    table = read_table(save(text, "oil.jdx"))
    np.testing.assert_array_equal(table.spectra, [[0.5, np.nan, 0.25]])
    assert table.wavelengths.tolist() == [4000, 3990, 3980]


def test_an_uneven_axis_is_taken_from_lines_of_one_value(save):
    text = jcamp("40000 1\n39990 2\n39940 3\n39800 4", count=4, records="##XFACTOR=0.1\n")
    np.testing.assert_allclose(read_table(save(text, "oil.jdx")).wavelengths, [4000, 3999, 3994, 3980])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (jcamp("8000 4 6 2\n7976 8 1 12", records="##XFACTOR=0.5\n##FIRSTY=0.501\n"), ""),
        (jcamp(records="##XFACTOR=0.5\n"), ""),
        (jcamp("4000AJJ\n3992CJJJ"), ""),
        (jcamp("4000AJJ\n3988CJJJ"), ""),
        (jcamp("4000 4 6 2\n3984 8 1 12"), "a step out"),
        (jcamp(records="##FIRSTY=4\n"), "check its ##YFACTOR"),
    ],
)
def test_the_checks_pass_the_usual_habits_and_note_small_misses(save, text, note):
    table = read_table(save(text, "oil.jdx"))
    assert table.wavelengths.tolist() == list(range(4000, 3979, -4))
    assert [note in found for found in table.notes] == [True] * bool(note)


@pytest.mark.parametrize(("unit", "expected"), [("PPM", 7.5), ("HZ", 3000)])
def test_a_shift_reference_moves_the_axis(save, unit, expected):
    records = "##.OBSERVE FREQUENCY=400\n##.SHIFT REFERENCE=(INTERNAL, CDCl3, 2, 7.5)\n"
    table = read_table(save(jcamp(records=records).replace("1/CM", unit), "oil.jdx"))
    assert table.wavelengths[:2].tolist() == [expected + 4, expected]


def test_too_many_blocks_are_refused(save, monkeypatch):
    monkeypatch.setattr(jcamp_dx, "MAX_BLOCKS", 2)
    with pytest.raises(TableError, match="more than 2 blocks"):
        read_table(save(jcamp() * 3, "oil.jdx"))
