import numpy as np


def test_decimal_commas_are_not_taken_for_the_delimiter(read):
    table = read("wl;leaf\n850,5 nm;0,5\n851,5 nm;\n852,5 nm;0,7\n")
    np.testing.assert_array_equal(table.spectra, [[0.5, np.nan, 0.7]])
    assert table.wavelengths.tolist() == [850.5, 851.5, 852.5]


def test_a_comma_before_a_blank_is_no_decimal_mark(read):
    table = read("Sample, 850, 852, 854\noil 1, 700, 710, 720\noil 2, 730, 740, 750\n")
    assert table.spectra.index.tolist() == ["oil 1", "oil 2"]
    assert table.spectra.to_numpy().tolist() == [[700, 710, 720], [730, 740, 750]]
    assert table.metadata.empty
