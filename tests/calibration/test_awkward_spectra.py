"""Dead channels, and components that only a known value tells apart."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyro_wsgplvm as ws
from pyro_wsgplvm.calibration.svd import thin_svd

AXIS = np.linspace(0, 1, 40)
BANDS = np.exp(-0.5 * ((AXIS - [[0.1], [0.5], [0.9]]) / 0.12) ** 2) + 0.1
LABELLED = 30


def mixtures(signals):
    rng = np.random.default_rng(0)
    amounts = rng.random((130, 3))
    spectra = amounts @ signals + 0.05 * rng.standard_normal((130, 1)) * AXIS
    return spectra + 0.01 * rng.standard_normal(spectra.shape), amounts


def fitted(spectra, amounts):
    estimator = ws.WSGPLVMRegressor(random_state=0).fit(spectra[:LABELLED], amounts[:LABELLED])
    assert estimator.members_.set_index("kind")["share"]["GP regression"] > 0.2
    return estimator


@pytest.fixture(scope="module")
def twins():
    """The first two components have nearly the same spectrum."""
    spectra, amounts = mixtures(np.array([BANDS[0], BANDS[0] + 0.01 * BANDS[1], BANDS[2]]))
    return fitted(spectra, amounts), spectra[LABELLED:], amounts[LABELLED:]


def test_a_known_value_tells_a_component_from_its_twin(twins):
    estimator, spectra, amounts = twins
    known = amounts * [1, np.nan, np.nan]
    assert np.std(estimator.predict(spectra) - amounts, 0)[1] > 0.15
    assert np.std(estimator.predict(spectra, weights=known) - amounts, 0)[1] < 0.03


def test_a_known_value_leaves_the_other_rows_alone(twins):
    estimator, spectra, amounts = twins
    known = np.full_like(amounts, np.nan)
    known[0, 0] = amounts[0, 0]
    assert_allclose(estimator.predict(spectra, weights=known)[1:], estimator.predict(spectra)[1:], atol=1e-10)


def test_a_slight_change_in_dead_channels_is_not_magnified():
    spectra, amounts = mixtures(BANDS)
    spectra = np.log1p(spectra)  # a curved response, which brings in the GP regression
    spectra[:, :5] = 0
    estimator = fitted(spectra, amounts)
    new = spectra[LABELLED:]
    change = estimator.predict(new + 0.005 * (np.arange(len(AXIS)) < 5)) - estimator.predict(new)
    assert np.abs(change).max() < 0.01


def test_a_decomposition_that_does_not_converge_is_done_another_way(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    left, values, right = thin_svd(BANDS)
    assert_allclose(left * values @ right, BANDS)
