from datetime import datetime

import numpy as np
import pytest

from pyro_wsgplvm.tables import TableError, read_table

MEATS = "ID,Fat,Kind,Lot,850,852\na,12.5 %,None,007,.5,.7\nb,,NA,<0.1,.4,.9\n"
SHEET = [["ID", 850, 852], ["a", 0.5, 0.7], ["b", 0.4, 0.9]]


def test_numbers_match_names_loosely_and_keep_blanks(read):
    table = read(MEATS)
    np.testing.assert_array_equal(table.numbers([" fat "])["fat"], [12.5, np.nan])
    assert "per cent" in " ".join(table.notes)


def test_numbers_report_bad_cells_and_unknown_names(read):
    with pytest.raises(TableError, match=r"row 3, column 4 \(cell D3\): '<0.1'"):
        read(MEATS).numbers(["lot"])
    with pytest.raises(TableError, match="no column 'water'. It has 'ID', 'Fat', 'Kind', 'Lot'"):
        read(MEATS).numbers(["water"])


def test_text_stays_text(read):
    table = read(MEATS)
    assert table.labels("kind").tolist() == ["None", None]
    assert table.labels("id").tolist() == ["a", "b"]
    assert table.metadata["Lot"].tolist() == ["007", "<0.1"]
    assert table.metadata["Fat"].dtype == float


def test_columns_of_one_name_must_be_told_apart(read):
    table = read("ID,fat,fat,850,852\na,1,2,.5,.7\n")
    assert table.numbers("fat (2)").iloc[0, 0] == 2
    with pytest.raises(TableError, match=r"'fat \(1\)', 'fat \(2\)'"):
        table.numbers("fat")


@pytest.mark.parametrize(
    "cells", ["1.234,5;−2", "1 234,5;-2", "1'234.5;-2", "1,234.5;-2.0", "1,2345E3;-2", "１２３４．５;－２"]
)
def test_spellings_of_numbers(read, cells):
    assert read(f"ID;850;852\na;{cells}\n").spectra.iloc[0].tolist() == [1234.5, -2]


@pytest.mark.parametrize(("decimal", "expected"), [(",", [1.234, 2.5]), (".", [1234, 2500])])
def test_fraction_or_thousands_is_left_to_the_user(read, decimal, expected):
    text = "ID\t850\t852\na\t1,234\t2,500\n"
    with pytest.raises(TableError, match=r"decimal=',' \(--decimal ,\)"):
        read(text)
    assert read(text, decimal=decimal).spectra.iloc[0].tolist() == expected


@pytest.mark.parametrize(
    ("name", "encoding"), [("Café 25°", "cp1252"), ("Пшеница озимая мягкая", "cp1251"), ("Größe", "utf-32")]
)
def test_encodings_are_detected(read, name, encoding):
    table = read(f"ID,850,852\n{name},.5,.7\n".encode(encoding))
    assert table.spectra.index.tolist() == [name]
    assert any("--encoding" in note for note in table.notes) == encoding.startswith("cp")


def test_a_stated_encoding_is_followed(read):
    data = "ID,850,852\nječmen,.5,.7\n".encode("cp1250")
    assert read(data, encoding="cp1250").spectra.index.tolist() == ["ječmen"]
    with pytest.raises(TableError, match="not valid utf-8"):
        read(data, encoding="utf-8")


def test_workbook_cells_are_read_as_shown(workbook):
    header = ["ID", "fat", "water", "day", 850.125, 852.125]
    row = [(7, "000"), (0.07, "0.0%"), (60, '0"%"'), (datetime(2021, 3, 4), "d/m/yy"), 1.234, "0,5"]
    table = read_table(workbook(NIR=[header, row]))
    assert table.spectra.loc["007"].to_dict() == {850.125: 1.234, 852.125: 0.5}
    assert table.metadata.loc["007"].tolist() == [7, 60, "2021-03-04"]


def test_a_formula_without_a_result_is_not_taken_for_a_blank(workbook):
    with pytest.raises(TableError, match="cell C4.*formula"):
        read_table(workbook(NIR=[*SHEET, ["c", 0.1, "=B4*2"]]))


def test_the_only_sheet_with_spectra_is_chosen(workbook):
    path = workbook(About=[["Harvest 2021"]], NIR=SHEET, Lab=[["ID", "fat"], ["b", 2], ["a", 1]], Spare=[])
    table = read_table(path, reference=path, reference_sheet="lab")
    assert table.numbers("fat")["fat"].tolist() == [1, 2]
    assert "sheet 'NIR'" in table.notes[0]


def test_several_sheets_with_spectra_need_a_choice(workbook):
    path = workbook(Train=SHEET, Test=SHEET[:2])
    with pytest.raises(TableError, match="'Train'.*'Test'.*--sheet"):
        read_table(path)
    with pytest.raises(TableError, match="no sheet 'Other'. It has 'Train', 'Test'"):
        read_table(path, sheet="Other")
    assert [len(read_table(path, sheet=sheet).spectra) for sheet in ("train", 2, "2")] == [2, 1, 1]


def test_a_damaged_sheet_of_spectra_is_not_passed_over(workbook):
    with pytest.raises(TableError, match="--sheet"):
        read_table(workbook(Train=[SHEET[0] + [852], ["a", 1, 2, 3]], Test=SHEET))


def test_decimal_commas_are_not_taken_for_the_delimiter(read):
    table = read("wl;leaf\n850,5 nm;0,5\n851,5 nm;\n852,5 nm;0,7\n")
    np.testing.assert_array_equal(table.spectra, [[0.5, np.nan, 0.7]])
    assert table.wavelengths.tolist() == [850.5, 851.5, 852.5]
