from datetime import datetime

import pytest

from pyro_wsgplvm.tables import TableError, read_table

SHEET = [["ID", 850, 852], ["a", 0.5, 0.7], ["b", 0.4, 0.9]]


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
