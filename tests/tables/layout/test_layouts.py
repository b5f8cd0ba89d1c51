import numpy as np
import pytest

from pyro_wsgplvm.tables import TableError

VALUES = [[0.5, 0.7, 0.2], [0.4, 0.9, 0.1]]

NM = [850, 852, 854]

SAME_SPECTRA = {
    "R write.csv": ('"","X850","X852","X854"\n"a",.5,.7,.2\n"b",.4,.9,.1', "ab", NM),
    "R write.table": ('"X850" "X852" "X854"\n"a" .5 .7 .2\n"b" .4 .9 .1', "ab", NM),
    "R matrix column": ("ID,NIR.850.nm,NIR.852.nm,NIR.854.nm\na,.5,.7,.2\nb,.4,.9,.1", "ab", NM),
    "pandas index": (",name,850,852,854\n0,a,.5,.7,.2\n1,b,.4,.9,.1", "ab", NM),
    "pandas defaults": (",0,1,2\n0,.5,.7,.2\n1,.4,.9,.1", "01", [0, 1, 2]),
    "no names": ("850,852,854\n.5,.7,.2\n.4,.9,.1", "12", NM),
    "names last": ("850,852,854,Probe\n.5,.7,.2,a\n.4,.9,.1,b", "ab", NM),
    "numbered channels": ("x_001,x_002,x_003,fat\n.5,.7,.2,1\n.4,.9,.1,2", "12", [1, 2, 3]),
    "Excel hint": ("sep=;\nID;850;852;854\na;0,5;0,7;0,2\nb;0,4;0,9;0,1", "ab", NM),
    "spaces and commas": ("ID  850  852  854\n a  0,5  0,7  0,2\n b  0,4  0,9  0,1", "ab", NM),
    "grouped headers": ("ID;998;1.000;1.002\na;0,5;0,7;0,2\nb;0,4;0,9;0,1", "ab", [998, 1000, 1002]),
    "units row": ("ID,850,852,854\n,AU,AU,AU\na,.5,.7,.2\nb,.4,.9,.1", "ab", NM),
    "dashes for units": ("ID,fat,850,852,854\n-,%,-,-,-\na,1,.5,.7,.2\nb,2,.4,.9,.1", "ab", NM),
    "underlined header": ("ID 850 852 854\n== === === ===\na .5 .7 .2\nb .4 .9 .1", "ab", NM),
    "full-width digits": ("ID,８５０．０,852,854\na,.5,.7,.2\nb,.4,.9,.1", "ab", NM),
    "columns, full-width digits": ("wl,a,b\n８５０．０,.5,.4\n852,.7,.9\n854,.2,.1", "ab", NM),
    "two files in one": ("ID,850,852,854\na,.5,.7,.2\nID,850,852,854\nb,.4,.9,.1", "ab", NM),
    "summary": ("ID,850,852,854\na,.5,.7,.2\nb,.4,.9,.1\nMean,.45,.8,.15\n\nRows,2", "ab", NM),
    "axis word in the corner": ("Wavelength,850,852,854\na,.5,.7,.2\nb,.4,.9,.1", "ab", NM),
    "NumPy header": ("# run 3\n# 850 852 854\n.5 .7 .2\n.4 .9 .1", "12", NM),
    "header on two rows": ("ID,fat,,,\n,,850,852,854\na,1,.5,.7,.2\nb,2,.4,.9,.1", "ab", NM),
    "title with a range": ("Range,850,854\nID,850,852,854\na,.5,.7,.2\nb,.4,.9,.1", "ab", NM),
    "columns, remarks": ("a,wl,b,remark\n.5,850,.4,ok\n.7,852,.9,\n.2,854,.1,noisy", "ab", NM),
    "columns": ("wl,a,b\n850,.5,.4\n852,.7,.9\n854,.2,.1", "ab", NM),
    "columns, numeric names": ("nm,101,102\n850,.5,.4\n852,.7,.9\n854,.2,.1", ["101", "102"], NM),
    "columns, counted names": (",1,2\n850,.5,.4\n852,.7,.9\n854,.2,.1", "12", NM),
    "columns, S1 and S2": ("Sample,S1,S2\n850,.5,.4\n852,.7,.9\n854,.2,.1", ["S1", "S2"], NM),
    "columns from R": (",wl,a,b\n1,850,.5,.4\n2,852,.7,.9\n3,854,.2,.1", "ab", NM),
    "columns, R write.table": ("a b\n850 .5 .4\n852 .7 .9\n854 .2 .1", "ab", NM),
    "columns, no header": ("850 .5 .4\n852 .7 .9\n854 .2 .1", "12", NM),
    "columns, axis repeated": ("nm,a,nm,b\n850,.5,850,.4\n852,.7,852,.9\n854,.2,854,.1", "ab", NM),
    "columns, names over pairs": (
        "a,,b,\nWavelength (nm),Abs,Wavelength (nm),Abs\n850,.5,850,.4\n852,.7,852,.9\n854,.2,854,.1",
        "ab",
        NM,
    ),
    "columns, names over units": (",a,b\nnm,Abs,Abs\n850,.5,.4\n852,.7,.9\n854,.2,.1", "ab", NM),
}


@pytest.mark.parametrize(("text", "names", "wavelengths"), SAME_SPECTRA.values(), ids=SAME_SPECTRA)
def test_layouts_give_the_same_spectra(read, text, names, wavelengths):
    table = read(text)
    assert table.spectra.to_numpy().tolist() == VALUES
    assert table.spectra.index.tolist() == list(names)
    assert table.wavelengths.tolist() == wavelengths


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        ("Sample,1,2,3\n300,.5,.7,.2\n302,.4,.9,.1\n304,.3,.8,.6", "--orientation", {"orientation": "rows"}),
        ("ID,red,green,blue\n1,.5,.7,.2\n2,.4,.9,.1\n3,.3,.8,.6", "--channels", {"channels": "Red:blue"}),
        ("ID,2021,kind,850,852,854\na,1,x,.5,.7,.2\nb,0,x,.4,.9,.1", "'2021'", {"channels": "850:854"}),
        (
            "ID,A850,A852,A854,R850,R852,R854\na,.5,.7,.2,1,2,3\nb,.4,.9,.1,1,2,3",
            "sets",
            {"channels": "A850:A854"},
        ),
        (".5,.7,.2\n.4,.9,.1", "--header-row 0", {"header_row": 0}),
        ("ID,V1,V2,V3\nnm,850,852,854\na,.5,.7,.2\nb,.4,.9,.1", "--header-row 2", {"header_row": 2}),
        ("ID:850:852:854\na:.5:.7:.2\nb:.4:.9:.1", "--delimiter", {"delimiter": ":"}),
    ],
)
def test_what_is_ambiguous_is_refused_until_an_option_settles_it(read, text, message, options):
    with pytest.raises(TableError, match=message):
        read(text)
    assert read(text, **options).spectra.to_numpy()[:2].tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("ID,850 nm,852 nm\na,.5,.7", "nm"),
        ("ID,4000 cm-1,3996 cm-1\na,.5,.7", "cm-1"),
        ("Wavenumber [cm⁻¹],a\n4000,.5\n3996,.7", "cm-1"),
        ("Wavelength (µm),a\n2.5,.5\n2.6,.7", "µm"),
        ("ID,850,852\na,.5,.7", None),
    ],
)
def test_unit_is_given_only_when_stated(read, text, unit):
    assert read(text).unit == unit


def test_other_columns_are_no_channels(read):
    table = read("ID,Year,PC1,PC2,PC3,C18,850,852\n007,2021,1,2,3,4,.5,.7\n")
    assert table.wavelengths.tolist() == [850, 852]
    assert table.metadata.columns.tolist() == ["Year", "PC1", "PC2", "PC3", "C18"]
    assert table.spectra.index.tolist() == ["007"]
    assert table.notes == ()


def test_reference_rows_of_a_column_layout_become_metadata(read):
    table = read("Sample,a,b\nfat,1.5,\nkind,x,y\n850,.5,.4\n852,.7,.9\n854,.2,.1\nwater,60%,70%\n")
    np.testing.assert_array_equal(table.numbers(["fat", "water"]), [[1.5, 60], [np.nan, 70]])
    assert table.labels("kind").tolist() == ["x", "y"]


def test_a_line_of_dashes_is_no_reference_row(read):
    table = read("wl,a,b\n-,-,-\n850,.5,.4\n852,.7,.9\n854,.2,.1\n")
    assert table.metadata.columns.empty
    assert "row 2: - - -" in " ".join(table.notes)


def test_a_named_sample_of_dashes_is_a_missing_spectrum(read):
    table = read("ID,850,852,854\nc,-,-,-\na,.5,.7,.2\n")
    assert table.spectra.loc["c"].isna().all()


def test_a_preamble_as_wide_as_a_single_spectrum_is_not_its_header(read):
    table = read("Instrument,NIR 5\nScans,32\nx,leaf\n850,.5\n852,.7\n854,.2\n")
    assert table.spectra.loc["leaf"].tolist() == VALUES[0]


def test_everything_skipped_is_noted(read):
    notes = " ".join(read("My title\n,ID,850,852\n1,a,.5,\n2,b,.4,.9\n,c,,\n3,a,.1,.2\nThe end\n").notes)
    for expected in ("row 1: My title", "row 5: c", "row 7: The end", "cell D3", "repeated name: 'a'"):
        assert expected in notes


@pytest.mark.parametrize("header", ["NaN", "#REF!", "about 850"])
def test_a_damaged_first_wavelength_is_noted(read, header):
    assert repr(header) in " ".join(read(f"ID,{header},852,854\na,.5,.7,.2\n").notes)


def test_uneven_wavelengths_over_counts_of_like_size(read):
    table = read("Tube,fat,850,905,1320\na,1,900,1200,1100\nb,2,950,1250,1150\n")
    assert table.wavelengths.tolist() == [850, 905, 1320]


@pytest.mark.parametrize("places", [["0.5,0.5", "1.5,0.5", "0.5,1.5"], ["0,7", "1,7", "2,7"]])
def test_the_x_and_y_of_a_map_are_both_kept_and_name_nothing(read, places):
    table = read("X,Y,600,602,604\n" + "".join(f"{place},700,709,702\n" for place in places))
    assert table.spectra.index.tolist() == ["1", "2", "3"]
    assert [f"{x:g},{y:g}" for x, y in table.numbers(["X", "Y"]).to_numpy()] == places


def test_row_names_under_x_still_name_the_samples_beside_a_value_called_y(read):
    table = read("X,Y,600,602,604\n17,0.5,700,709,702\n12,0.9,700,708,701\n")
    assert table.metadata["Y"].to_dict() == {"17": 0.5, "12": 0.9}
