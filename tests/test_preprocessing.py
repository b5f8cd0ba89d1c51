import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import zscore
from sklearn.preprocessing import FunctionTransformer

from pyro_wsgplvm.preprocessing import full_scale_of, in_ranges, is_flat, snv, to_absorbance, trim

SPECTRA = np.array([[1, 4, 2, 8, 5], [9, 3, 7, 2, 6], [0, 1, 0, 2, 7]])
WAVELENGTHS = np.array([800, 810, 820, 830, 840])
FORMS = {
    "integers": lambda values: values,
    "list": lambda values: values.tolist(),
    "float32": lambda values: values.astype(np.float32),
    "read-only": lambda values: np.broadcast_to(values.astype(float), values.shape),
    "tensor": lambda values: torch.tensor(values, dtype=torch.float32, requires_grad=True),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_input_gives_the_same_result(form):
    assert_allclose(snv(form(SPECTRA)), zscore(SPECTRA, axis=1))
    assert_array_equal(trim(form(SPECTRA), form(WAVELENGTHS), low=820)[0], SPECTRA[:, 2:])


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_snv_ignores_scale_and_offset(scale):
    assert_allclose(snv(scale * (SPECTRA + 1000)), snv(SPECTRA), atol=1e-10)


def test_snv_takes_a_single_spectrum():
    assert_allclose(snv(SPECTRA[1]), zscore(SPECTRA[1]))


@pytest.mark.filterwarnings("error")
def test_snv_skips_missing_channels_and_leaves_its_input_alone():
    spectra = np.array([[1, np.nan, 3], [np.nan] * 3])
    assert_array_equal(snv(spectra), [[-1, np.nan, 1], [np.nan] * 3])
    assert_array_equal(spectra[0], [1, np.nan, 3])


def test_snv_reads_a_nullable_frame():
    frame = pd.DataFrame([[1, None, 3], [4, 2, None]], dtype="Int64")
    assert_array_equal(snv(frame), [[-1, np.nan, 1], [1, -1, np.nan]])


def test_frames_keep_their_labels():
    frame = pd.DataFrame(SPECTRA, index=list("abc"), columns=WAVELENGTHS)
    expected = pd.DataFrame(zscore(SPECTRA, axis=1), index=frame.index, columns=frame.columns)
    pd.testing.assert_frame_equal(snv(frame), expected)
    pd.testing.assert_frame_equal(trim(frame, frame.columns, high=810)[0], frame[[800, 810]])


def test_snv_works_as_a_transformer():
    assert_allclose(FunctionTransformer(snv).fit_transform(SPECTRA), zscore(SPECTRA, axis=1))


@pytest.mark.parametrize("level", [0, 0.1, 1e-7, 1e6 / 3])
def test_snv_refuses_a_flat_spectrum(level):
    spectra = np.vstack([np.arange(777), np.full(777, level)])
    with pytest.raises(ValueError, match="spectra: row 1 is flat.*Drop"):
        snv(spectra)


@pytest.mark.parametrize(
    ("spectra", "message"),
    [
        ([[1, 2], [3, -np.inf]], "spectra: row 1 is infinite in column 1.*NaN"),
        (pd.DataFrame([[1, 2], [3, 3]], index=["a", "b"]), r"row 1 \(labelled b\) is flat"),
        (pd.DataFrame({"name": ["a"], "800": [1.0]}), "spectra must hold numbers"),
        (np.ones((2, 2, 2)), "spectra has shape"),
    ],
)
def test_snv_explains_bad_input(spectra, message):
    with pytest.raises(ValueError, match=message):
        snv(spectra)


@pytest.mark.parametrize("step", [1, -1])
def test_trim_includes_both_ends_and_keeps_the_order(step):
    spectra, wavelengths = trim(SPECTRA[:, ::step], WAVELENGTHS[::step], low=810, high=830)
    assert_array_equal(wavelengths, [810, 820, 830][::step])
    assert_array_equal(spectra, SPECTRA[:, 1:4][:, ::step])


@pytest.mark.parametrize(
    ("wavelengths", "limits", "message"),
    [
        (WAVELENGTHS[:4], {}, "spectra has 5 channels"),
        ([1, 2, np.nan, 4, 5], {}, "entry 2 is not finite"),
        (WAVELENGTHS, {"low": 830, "high": 810}, "Swap"),
        (WAVELENGTHS, {"high": 0.83}, "run from 800 to 840"),
    ],
)
def test_trim_explains_bad_input(wavelengths, limits, message):
    with pytest.raises(ValueError, match=message):
        trim(SPECTRA, wavelengths, **limits)


def test_flat_means_constant_but_for_rounding():
    spectra = np.array([[0.3, 0.1 + 0.2, np.nan], [0, 0, 0], [1, 1, 1 + 1e-9], [np.nan] * 3])
    assert is_flat(spectra).tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("ranges", "kept"),
    [
        ((810, 820), [810, 820]),
        ([(None, 800), (830, None)], [800, 830, 840]),
        (np.array([[810, 830], [820, 840]]), [810, 820, 830, 840]),
    ],
)
def test_one_range_or_several(ranges, kept):
    assert WAVELENGTHS[in_ranges(WAVELENGTHS, ranges)].tolist() == kept


@pytest.mark.parametrize("ranges", [800, [], (1, 2, 3), [(800, 810), (820,)], [(800, 810), (900, 950)]])
def test_malformed_or_empty_ranges_are_refused(ranges):
    with pytest.raises(ValueError, match="must be .low, high.|No channel lies between low=900"):
        in_ranges(WAVELENGTHS, ranges)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1, 100])
def test_absorbance_from_fractions_or_per_cent(scale):
    reflectance = scale * np.array([[1, 0.1, 0.01, 0.1, 0, -0.01, np.nan, 1, 1]])
    expected = [[0, 1, 2, 1, np.nan, np.nan, np.nan, 0, 0]]
    assert_allclose(to_absorbance(reflectance, full_scale_of(reflectance)), expected)
