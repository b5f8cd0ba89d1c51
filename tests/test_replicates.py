"""Replicates that nobody declared stay in one fold."""

import numpy as np
import pytest

import pyro_wsgplvm as ws
from pyro_wsgplvm.replicates import sample_groups

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")
SAMPLES = np.tile(np.arange(20), 3)


@pytest.fixture(scope="module")
def meat():
    data = ws.datasets.load_tecator()
    return data.spectra[:20, ::4], data.weights[:20]


def assayed_thrice(meat, scan_noise=0.0):
    spectra, weights = meat
    rng = np.random.default_rng(0)
    scans = spectra[SAMPLES] + scan_noise * rng.standard_normal((60, spectra.shape[1]))
    assays = weights[SAMPLES] + 1e-4 * rng.standard_normal((60, 3))
    return scans, assays / assays.sum(1, keepdims=True)


@pytest.mark.parametrize("scan_noise", [0.0, 1e-4])
def test_repeated_scans_with_assays_of_their_own_are_found(meat, scan_noise):
    np.testing.assert_array_equal(sample_groups(*assayed_thrice(meat, scan_noise), None), SAMPLES)


def test_identical_spectra_are_one_sample_whatever_was_declared(meat):
    np.testing.assert_array_equal(sample_groups(*assayed_thrice(meat), np.arange(60)), SAMPLES)


def test_declared_groups_are_believed_for_spectra_that_differ(meat):
    np.testing.assert_array_equal(sample_groups(*assayed_thrice(meat, 1e-4), np.arange(60)), np.arange(60))


def test_like_spectra_with_unlike_values_are_different_samples(meat):
    scans, _ = assayed_thrice(meat, 1e-4)
    values = np.arange(60.0)[:, None] + 1
    np.testing.assert_array_equal(sample_groups(scans, values, None), np.arange(60))


def test_a_tight_class_is_not_one_sample():
    rng = np.random.default_rng(0)
    classes = np.eye(3).repeat(6, 0)
    spectra = classes @ rng.random((3, 30)) + 1e-3 * rng.standard_normal((18, 30))
    np.testing.assert_array_equal(sample_groups(spectra, classes, None, classes=True), np.arange(18))


def regressor_errors(spectra, weights, groups):
    regressor = ws.WSGPLVMRegressor(latent_dims=[0], random_state=0).fit(spectra, weights, groups)
    return regressor.cross_validation_["1_predicted"]


def posterior_errors(spectra, weights, groups):
    model = ws.WSGPLVM(spectra, weights, latent_dim=0)
    posterior = ws.fit(model, restarts=1, max_steps=2, progress=False, groups=groups)
    return posterior.cross_validation["1_predicted"]


def pls_errors(spectra, weights, groups):
    return ws.baselines.PLS(random_state=0).fit(spectra, weights, groups).predict(spectra, return_std=True)[1]


@pytest.mark.filterwarnings("ignore:The other rows")
@pytest.mark.parametrize("cross_validated", [regressor_errors, posterior_errors, pls_errors])
def test_every_entry_point_cross_validates_as_if_they_were_declared(meat, cross_validated):
    spectra, weights = assayed_thrice(meat)
    np.testing.assert_allclose(
        cross_validated(spectra, weights, None), cross_validated(spectra, weights, SAMPLES)
    )


@pytest.mark.parametrize("fit", [regressor_errors, posterior_errors, pls_errors])
def test_spectra_that_are_all_the_same_are_refused(meat, fit):
    spectra, weights = meat
    with pytest.raises(ValueError, match="spectra are the same"):
        fit(spectra[[0] * 20], weights, None)
