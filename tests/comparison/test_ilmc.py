import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from pyro_wsgplvm.baselines import ILMCClassifier, ILMCRegressor

SPECTRA = np.random.default_rng(0).normal(size=(40, 3)) * [9, 3, 1]


def test_the_elbo_picks_a_size_that_holds_the_signal():
    weights = SPECTRA[:, 2] + 0.05 * np.random.default_rng(1).normal(size=40)
    model = ILMCRegressor(pca_sizes=[1, 8], max_steps=15).fit(SPECTRA, weights)
    assert model.pca_size_ == 3
    assert model.elbos_[3] > model.elbos_[1] + 20


def test_each_weight_gets_its_own_noise():
    noise = np.array([0.05, 0.5])
    weights = SPECTRA[:, :2] / [9, 3] + noise * np.random.default_rng(1).normal(size=(40, 2))
    model = ILMCRegressor(pca_sizes=[3], max_steps=30).fit(SPECTRA, weights)
    assert_allclose(model.predict(SPECTRA, return_std=True)[1].mean(axis=0), noise, rtol=0.3)


@pytest.mark.parametrize(("kind", "method"), [(ILMCRegressor, "predict"), (ILMCClassifier, "predict_proba")])
def test_the_seed_decides_the_fit_and_global_state_is_untouched(kind, method):
    def predictions(seed):
        model = kind(pca_sizes=[2], max_steps=3, num_inducing=8, random_state=seed)
        return getattr(model.fit(SPECTRA, (SPECTRA[:, 0] > 0).astype(int)), method)(SPECTRA)

    state, dtype = torch.get_rng_state(), torch.get_default_dtype()
    assert_array_equal(predictions(1), predictions(1))
    assert not np.allclose(predictions(1), predictions(2))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.get_default_dtype() == dtype


def test_without_gpytorch_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "gpytorch", None)
    with pytest.raises(ImportError, match=r"pyro-wsgplvm\[ilmc\]"):
        ILMCRegressor().fit(SPECTRA, SPECTRA[:, 0])


def test_no_sizes_to_try_is_refused():
    with pytest.raises(ValueError, match="pca_sizes"):
        ILMCRegressor(pca_sizes=[]).fit(SPECTRA, SPECTRA[:, 0])
