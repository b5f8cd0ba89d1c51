import pytest
from instrument_files import jcamp
from text_exports import AXIS, FIRST, WHITE, lines

from pyro_wsgplvm.tables import TableError, read_table

PER_CENT = "Wvl\tRad. (Ref.)\tRad. (Target)\tReflect. %\n" + lines(AXIS, WHITE, WHITE, FIRST)


def scan(header, values):
    return f"{header}\n{lines(AXIS, values)}"


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (PER_CENT, scan("nm\tReflect. [1.0]", FIRST / 100), r"scales.*'Reflect. %'.*'Reflect. \[1.0\]'"),
        (PER_CENT, scan("nm\tReflectance", FIRST / 100), "scales: per cent .*; fractions"),
        (scan("nm\tT\n[nm]\t[%]", FIRST), scan("nm\tT", FIRST / 100), "scales"),
        (scan("YUNITS\t%T\nXYDATA", FIRST), scan("nm\tTransmittance", FIRST / 100), "scales"),
        (scan("nm\tAbs (mAU)", FIRST), scan("nm\tAbs", FIRST), "scales: thousandths"),
        (PER_CENT, scan("nm\tCounts", WHITE), "quantities: reflectance .*; raw counts"),
        (PER_CENT, scan("nm\tRad. (Target)", WHITE), "quantities: reflectance .*; radiance"),
        (PER_CENT, "Wvl\tNorm. DN (Ref.)\tNorm. DN (Target)\n" + lines(AXIS, WHITE, WHITE), "raw counts"),
        (PER_CENT, "nm\tAbs #1\tAbs #2\n" + lines(AXIS, FIRST, FIRST), "quantities"),
        (jcamp(), jcamp(quantity="COUNTS"), "quantities: absorbance .*; raw counts"),
    ],
)
def test_scans_whose_words_contradict_each_other_are_refused(save, first, second, message):
    with pytest.raises(TableError, match=message) as refusal:
        read_table([save(first, "a.txt"), save(second, "b.txt")])
    assert "'a.txt'" in str(refusal.value)
    assert "'b.txt'" in str(refusal.value)


@pytest.mark.parametrize(
    ("first", "second", "is_noted"),
    [
        (PER_CENT, scan("nm\tReflectance", FIRST), False),
        (PER_CENT, scan("nm\t%R", FIRST / 20), False),
        (PER_CENT, scan("nm\t%R", FIRST / 100), True),
        (scan("", FIRST), scan("", FIRST / 100), True),
    ],
)
def test_values_of_quite_another_size_are_only_noted(save, first, second, is_noted):
    notes = " ".join(read_table([save(first, "a.txt"), save(second, "b.txt")]).notes)
    assert ("the values of 'a.txt' are at least 100 times those of 'b.txt'" in notes) == is_noted


def test_a_note_names_the_column_that_each_file_has(save):
    table = read_table([save(PER_CENT, "a.txt"), save(PER_CENT.replace("Reflect.", "Tgt./Ref."), "b.txt")])
    assert "Read 'Tgt./Ref. %' as the spectrum in b.txt" in " ".join(table.notes)
