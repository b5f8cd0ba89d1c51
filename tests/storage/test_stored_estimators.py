import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from small_fits import GRID, fractions, mix, shifts

import pyro_wsgplvm as ws

HERE = Path(__file__).parent
R, SHIFT = fractions(24), shifts(24)
X = pd.DataFrame(mix(R, SHIFT), columns=[f"{850 + 10 * n}" for n in range(12)])
OPTIONS = {
    "wavelengths": GRID,
    "wavelength_range": (0.05, None),
    "snv": True,
    "max_steps": 5,
    "random_state": 0,
}
IN_A_NEW_PROCESS = """
import sys, numpy as np, pyro_wsgplvm as ws
regressor, classifier, spectra = ws.load(sys.argv[1]), ws.load(sys.argv[2]), np.load(sys.argv[3])
found = *regressor.predict(spectra, return_std=True), *regressor.predict_interval(spectra)
np.save(sys.argv[3], np.hstack([*found, classifier.predict_proba(spectra)]))
"""


def fit_both():
    y = pd.DataFrame(100 * R, columns=["water", "fat", "protein"])
    regressor = ws.WSGPLVMRegressor(latent_dims=[0, 1], **OPTIONS).fit(
        X, y, conditions=pd.Series(SHIFT, name="T")
    )
    return regressor, ws.WSGPLVMClassifier(latent_dims=range(2), **OPTIONS).fit(X, y.idxmax(axis=1))


def results(regressor, classifier):
    found = *regressor.predict(X, return_std=True), *regressor.predict_interval(X)
    return np.hstack([*found, classifier.predict_proba(X)])


@pytest.mark.slow
def test_everything_is_identical_after_loading(tmp_path):
    regressor, classifier = fit_both()
    regressor.notes_["unit"] = "nm"
    paths = [tmp_path / name for name in ("r.wsgplvm", "c.wsgplvm", "x.npy")]
    regressor.save(paths[0]), classifier.save(paths[1]), np.save(paths[2], X)
    subprocess.run([sys.executable, "-c", IN_A_NEW_PROCESS, *paths], check=True)
    assert_array_equal(np.load(paths[2]), results(regressor, classifier))
    loaded = ws.load(paths[0])
    pd.testing.assert_frame_equal(
        loaded.diagnose(X, conditions=SHIFT), regressor.diagnose(X, conditions=SHIFT)
    )
    assert (loaded.components_, loaded.notes_, loaded.snv) == (regressor.components_, {"unit": "nm"}, True)
    assert_array_equal(loaded.feature_names_in_, X.columns)
    assert_array_equal(ws.load(paths[1]).predict(X), classifier.predict(X))
    with pytest.raises(TypeError, match="no weight_prior"):
        ws.load(paths[0], weight_prior=None)


def test_the_files_from_the_first_release_still_open():
    regressor, classifier = (ws.load(HERE / f"{kind}_v1.wsgplvm") for kind in ("regressor", "classifier"))
    assert regressor.components_ == ["water", "fat", "protein"]
    assert classifier.classes_.tolist() == ["fat", "protein", "water"]
    expected = json.loads((HERE / "estimators_v1.json").read_text())
    assert_allclose(results(regressor, classifier), expected, rtol=1e-3, atol=1e-3)
