import zipfile
from datetime import datetime

import pytest

from pyro_wsgplvm.tables import TableError, read_table
from pyro_wsgplvm.tables.splitting import grid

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


def edited(path, old, new):
    """Change the XML of a workbook's sheet."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"].decode()
    assert old in sheet
    parts["xl/worksheets/sheet1.xml"] = sheet.replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


def test_rows_that_are_stored_out_of_order_are_all_read(workbook):
    path = edited(workbook(NIR=SHEET), '<row r="2"', '<row r="1000000"')
    assert read_table(path).spectra[850].to_dict() == {"b": 0.4, "a": 0.5}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('<row r="3"', '<row r="2000000000"'),
        ("</sheetData>", '<row><c r="XFD9"><v>1</v></c></row>' * 4000 + "</sheetData>"),
        ("</sheetData>", "<row/>" * 500_000 + "</sheetData>"),
    ],
    ids=["a far row", "far columns", "one thing repeated"],
)
def test_a_small_workbook_that_stands_for_a_huge_one_is_refused(workbook, old, new):
    with pytest.raises(TableError, match="the limit"):
        read_table(edited(workbook(NIR=SHEET), old, new))


def test_the_limit_on_cells_is_for_all_sheets_together(workbook, monkeypatch):
    monkeypatch.setattr(grid, "MAX_CELLS", 17)
    path = workbook(Train=SHEET, Test=SHEET)
    assert len(read_table(path, sheet="Test").spectra) == 2
    with pytest.raises(TableError, match="the limit"):
        read_table(path)
