import numpy as np
import pytest

from pyro_wsgplvm.tables import TableError

MEATS = "ID,Fat,Kind,Lot,850,852\na,12.5 %,None,007,.5,.7\nb,,NA,<0.1,.4,.9\n"


def test_numbers_match_names_loosely_and_keep_blanks(read):
    table = read(MEATS)
    np.testing.assert_array_equal(table.numbers([" fat "])["fat"], [12.5, np.nan])
    assert "per cent" in " ".join(table.notes)


def test_numbers_report_bad_cells_and_unknown_names(read):
    with pytest.raises(TableError, match=r"row 3, column 4 \(cell D3\): '<0.1'"):
        read(MEATS).numbers(["lot"])
    with pytest.raises(TableError, match="no column 'water'. It has 'ID', 'Fat', 'Kind', 'Lot'"):
        read(MEATS).numbers(["water"])


def test_a_value_below_a_limit_is_read_as_that_limit(read):
    table = read("ID;Lead;Zinc;850;852\na;1,5;1;1;2\nb;<0,01;<LOD;2;3\nc;≤ 2;3;1;3\nd;;4;2;2\n")
    expected = [[1.5, np.nan], [np.nan, 0.01], [np.nan, 2], [np.nan, np.nan]]
    np.testing.assert_array_equal(table.numbers_and_limits("lead")[["value", "below"]], expected)
    with pytest.raises(TableError, match=r"row 3, column 3 \(cell C3\): '<LOD'"):
        table.numbers_and_limits("zinc")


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


def test_sample_column_can_be_chosen(read):
    table = read("ID,tube,850,852\n1,010,.5,.7\n2,011,.4,.9\n", sample_column=" TUBE")
    assert table.spectra.index.tolist() == ["010", "011"]
    assert table.metadata.columns.tolist() == ["ID"]


def test_a_label_is_one_however_its_accent_is_encoded_and_other_near_twins_are_noted(read):
    table = read("ID,kind,850,852\na,ros\u00e9,.5,.7\nb,rose\u0301,.4,.9\nc,Red,.1,.2\nd,red.,.3,.1\n")
    assert table.labels("kind").tolist() == ["rosé", "rosé", "Red", "red."]
    assert table.notes == ("In 'kind', 'Red', 'red.' are nearly the same, and were kept apart.",)
