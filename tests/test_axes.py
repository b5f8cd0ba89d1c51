"""One rule for channels: headers that hold wavelengths are believed, in every method."""

import numpy as np
import pandas as pd
import pytest

import pyro_wsgplvm as ws
from pyro_wsgplvm.axes import aligned_channels, header_wavelengths, refuse_contradiction

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")
NM = np.arange(850.0, 882, 2)
STYLES = {
    "numbers": lambda value: value,
    "text": "{:g}".format,
    "unit": "{:g} nm".format,
    "R": "X{:g}".format,
    "comma": lambda value: f"{value:.1f}".replace(".", ","),
    "brackets": "A({:.2f} cm-1)".format,
}


@pytest.fixture(scope="module")
def mixtures():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(2), 14)
    return weights @ rng.random((2, len(NM))) + 0.01 * rng.standard_normal((14, len(NM))), weights


@pytest.fixture(scope="module")
def predictors(mixtures):
    spectra, weights = mixtures
    regressor = ws.WSGPLVMRegressor(wavelengths=NM, latent_dims=[0]).fit(spectra, weights)
    model = ws.WSGPLVM(spectra, weights, wavelengths=NM, latent_dim=0)
    posterior = ws.fit(model, restarts=1, max_steps=2, progress=False)
    pls = ws.baselines.PLS().fit(pd.DataFrame(spectra, columns=NM), weights)
    return regressor.predict, lambda new: posterior.predict(new).weights, pls.predict


@pytest.mark.parametrize("style", STYLES.values(), ids=STYLES)
def test_headers_are_read_whatever_surrounds_the_number(style):
    np.testing.assert_array_equal(header_wavelengths(map(style, NM)), NM)


@pytest.mark.parametrize("headers", [[0, 1, 2], ["V1", "V2", "V3"], ["850", "fat"], ["a 850", "b 852"]])
def test_counts_and_names_are_no_wavelengths(headers):
    assert header_wavelengths(headers) is None


@pytest.mark.parametrize("style", STYLES.values(), ids=STYLES)
def test_new_spectra_are_matched_by_their_headers_and_refused_if_shifted(mixtures, predictors, style):
    spectra = mixtures[0][:3]
    table = pd.DataFrame(spectra, columns=[style(value) for value in NM])
    shifted = table.set_axis([style(value + 2) for value in NM], axis=1)
    for predict in predictors:
        np.testing.assert_allclose(predict(table.iloc[:, ::-1]), predict(spectra), atol=1e-12)
        with pytest.raises(ValueError, match="fitted on"):
            predict(shifted)


def test_rounded_headers_match_their_wavelengths():
    exact = np.linspace(850, 1050, 7)
    table = pd.DataFrame([np.arange(7)], columns=[f"{value:.0f} nm" for value in exact])
    aligned = aligned_channels("X", table.iloc[:, ::-1], list(range(7)), exact)
    assert aligned.to_numpy().tolist() == [list(range(7))]


@pytest.mark.parametrize("headers", [NM[::-1], NM + 2, NM[::-1] / 1000, 1e7 / NM[::-1]])
def test_headers_that_contradict_the_wavelengths_are_refused(mixtures, headers):
    spectra, weights = mixtures
    table = pd.DataFrame(spectra, columns=headers)
    calls = [
        lambda: ws.WSGPLVMRegressor(wavelengths=NM).fit(table, weights),
        lambda: ws.WSGPLVMClassifier(wavelengths=NM).fit(table, weights.argmax(1)),
        lambda: ws.WSGPLVM(table, weights, wavelengths=NM),
        lambda: ws.baselines.CLS(wavelengths=NM).fit(table, weights),
        lambda: ws.trim(table, NM, high=860),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="contradict wavelengths"):
            call()


@pytest.mark.parametrize("headers", [NM + 0.3, NM / 1000, 1e7 / NM, np.arange(16) + 100, np.arange(16) + 1])
def test_headers_may_be_close_or_in_another_unit_or_count_pixels(headers):
    assert refuse_contradiction(headers.tolist(), NM) is None


def test_pixel_numbers_may_overlap_the_wavelengths_unless_their_steps_agree():
    pixels = list(range(860, 876))
    assert refuse_contradiction(pixels, NM) is None
    with pytest.raises(ValueError, match="contradict wavelengths"):
        refuse_contradiction(pixels, np.arange(862.0, 878))


def test_an_axis_through_zero_may_be_in_another_unit():
    assert refuse_contradiction(((NM - 850) / 1000).tolist(), NM - 850) is None


def test_new_spectra_numbered_after_other_columns_are_matched_by_position(mixtures, predictors):
    spectra = mixtures[0][:3]
    table = pd.DataFrame(spectra, columns=[f"V{number + 3}" for number in range(len(NM))])
    np.testing.assert_allclose(predictors[0](table), predictors[0](spectra))
