import pytest

from pyro_wsgplvm.tables import TableError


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
