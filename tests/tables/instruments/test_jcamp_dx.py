import numpy as np
import pytest
from instrument_files import SPECTRA, jcamp

from pyro_wsgplvm.tables import TableError, read_table

pytest.importorskip("jcamp")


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
        (jcamp().replace("XYDATA", "PEAK TABLE"), "Tables of peaks"),
    ],
)
def test_damage_is_refused(save, text, message):
    with pytest.raises(TableError, match=message):
        read_table(save(text, "oil.jdx"))
