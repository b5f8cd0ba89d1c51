import numpy as np


def test_decimal_commas_are_not_taken_for_the_delimiter(read):
    table = read("wl;leaf\n850,5 nm;0,5\n851,5 nm;\n852,5 nm;0,7\n")
    np.testing.assert_array_equal(table.spectra, [[0.5, np.nan, 0.7]])
    assert table.wavelengths.tolist() == [850.5, 851.5, 852.5]
