import numpy as np
import pytest

from pyro_wsgplvm.tables import TableError, read_table

NAMELESS = "850,852\n.5,.7\n.4,.9\n.6,.8\n"
NAMED = "ID,850,852\na,.5,.7\nb,.4,.9\nc,.6,.8\n"


@pytest.mark.parametrize("scans", [NAMELESS, NAMED])
@pytest.mark.parametrize(
    "reference",
    [
        "fat\n1.5\n\n3.5\n",
        "fat\n1,5\nNA\n3,5\n\n",
        'fat\n"1,5"\n""\n"3,5"\n',
        "water,fat\n60,1.5\n,\n70,3.5\n",
        "Results\n\nwater;fat\n60;1,5\n65;\n70;3,5\n",
        ",fat\n0,1.5\n1,\n2,3.5\n",
        "ID,fat\nA,1.5\nB,\nC,3.5\n",
    ],
)
def test_rows_are_paired_in_order_and_an_empty_one_keeps_its_place(read, scans, reference):
    table = read(scans, reference, join_by_order=True)
    np.testing.assert_array_equal(table.numbers("fat")["fat"], [1.5, np.nan, 3.5])
    assert "The 3 records of lab.csv were joined by row order." in table.notes


def test_blanks_in_a_single_column_do_not_split_it(read):
    table = read(NAMELESS, "Fat content\n1.5\n2.5\n3.5\n", join_by_order=True)
    assert table.metadata.to_dict("list") == {"Fat content": [1.5, 2.5, 3.5]}
    table = read(NAMELESS, "Breed\nLarge White\nDuroc\nLarge White\n", join_by_order=True)
    assert table.labels("breed").tolist() == ["Large White", "Duroc", "Large White"]


def test_the_sheet_with_a_row_for_each_spectrum_is_taken(save, workbook):
    book = workbook(About=[["Assays"], ["May"]], Lab=[["fat"], [1.5], [None], [3.5]])
    table = read_table(save(NAMELESS), reference=book, join_by_order=True)
    np.testing.assert_array_equal(table.metadata["fat"], [1.5, np.nan, 3.5])


@pytest.mark.parametrize(
    ("scans", "reference", "message"),
    [
        (NAMELESS, "fat\n1\n2\n", "has 2 rows under its header, but the spectra of table.csv number 3"),
        (NAMELESS, "fat\n1\n\n2\n3\n", "has 4 rows"),
        (NAMELESS, "fat\n", "has 0 rows"),
        (NAMELESS, "1.5\n2.5\n3.5\n4.5\n", "needs a header"),
        ("850,852\n.5,.7\n,\n.4,.9\n", "fat\n1\n2\n\n", "Rows between the spectra"),
        (NAMED, "Tube,fat\na,1\nc,3\nb,2\n", "row 3, column 1 .* names 'c', but spectrum 2 is 'b'"),
        (NAMELESS, None, "needs a table"),
    ],
)
def test_any_sign_of_a_shifted_row_is_refused(read, scans, reference, message):
    with pytest.raises(TableError, match=message):
        read(scans, reference, join_by_order=True)


def test_a_join_is_by_name_or_by_order_and_not_both(read):
    with pytest.raises(TableError, match="Give either"):
        read(NAMED, "ID,fat\na,1\nb,2\nc,3\n", join_by_order=True, reference_column="ID")


def test_no_column_of_names_is_advised_where_there_is_none(read):
    with pytest.raises(TableError, match="--join-by-order") as refusal:
        read(NAMELESS, "fat\n1\n2\n3\n")
    assert "--sample-column" not in str(refusal.value)
