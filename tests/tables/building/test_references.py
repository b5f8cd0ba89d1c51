import numpy as np
import pytest

from pyro_wsgplvm.tables import TableError

SCANS = "ID,850,852\na,.5,.7\nb,.4,.9\na,.6,.8\nc,.1,.3\n"
NUMBERED = "ID,850,852\n1,.5,.7\n2,.4,.9\n3,.6,.8\n"


@pytest.mark.parametrize(
    "reference",
    [
        "ID,fat\nb,2.5\nz,9\na,1.5\n",
        "Lab results\n\nfat;Tube\n2,5;B\n1,5;A\n",
        ",id,fat\n1,b,2.5\n2,a,1.5\n3,a,1.5\n",
        ",fat\nb,2.5\na,1.5\n",
        "fat\nb 2.5\na 1.5\n",
        "ID,fat\n,%\nb,2.5\na,1.5\n",
        "component,b,a\nfat,2.5,1.5\nwater,60,70\n",
    ],
)
def test_replicates_share_a_record_and_the_unrecorded_are_blank(read, reference):
    table = read(SCANS, reference)
    np.testing.assert_array_equal(table.numbers("fat")["fat"], [1.5, 2.5, 1.5, np.nan])
    assert "lab.csv has no values for 1 sample: 'c'." in table.notes


def test_numeric_names_are_not_matched_to_values_or_row_numbers(read):
    table = read(NUMBERED, ",grade,Sample,fat\n1,1,3,30\n2,2,1,10\n3,3,2,20\n")
    assert table.numbers("fat")["fat"].tolist() == [10, 20, 30]


def test_lost_leading_zeros_are_bridged_only_when_unambiguous(read):
    table = read("ID,850,852\n007,.5,.7\n08,.4,.9\n8,.1,.2\n", "ID,fat\n7,1\n8,2\n")
    np.testing.assert_array_equal(table.numbers("fat")["fat"], [1, np.nan, 2])
    assert "'007 = 7'" in " ".join(table.notes)


def test_an_unclear_key_is_settled_by_an_option(read):
    reference = "fat,tube,rack\n30,3,1\n10,1,2\n20,2,3\n"
    with pytest.raises(TableError, match="--reference-column"):
        read(NUMBERED, reference)
    assert read(NUMBERED, reference, reference_column="Tube").metadata["fat"].tolist() == [10, 20, 30]


@pytest.mark.parametrize(
    ("scans", "reference", "message"),
    [
        ("850,852\n.5,.7\n.4,.9\n", "ID,fat\n1,1.5\n2,2.5\n", "never joined by position"),
        (",850,852\n1,.5,.7\n2,.4,.9\n", ",fat\n1,1.5\n2,2.5\n", "never joined by position"),
        (SCANS, "ID,fat\nx,1\ny,2\n", "None of the sample names"),
        (SCANS, "ID,fat\na,1\nb,2\na,3\n", "different values for 'a' in row 2 and row 4"),
        (SCANS, "a,1\nb,2\n", "needs a header"),
        (SCANS, "ID,fat\na,1\nb,2,5\n", "row 3 has more cells"),
        (SCANS, "ID,fat\nb,high\na,1\n", r"lab.csv, row 2, column 2"),
    ],
)
def test_doubtful_joins_are_refused(read, scans, reference, message):
    with pytest.raises(TableError, match=message):
        read(scans, reference).numbers("fat")


def test_a_column_in_both_tables_is_merged_unless_they_disagree(read):
    table = read("ID,fat,water,850,852\na,,60,.5,.7\nb,2.0,70,.4,.9\n", "ID,Fat,Water\na,1,61\nb,2,70\n")
    assert table.metadata.to_dict("list") == {"Fat": [1, 2], "water (1)": [60, 70], "water (2)": [61, 70]}
