"""A stored estimator of any format version loads and predicts where torch and scikit-learn are missing."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from small_fits import fractions, mix

import pyro_wsgplvm as ws

HERE = Path(__file__).parent
FILES = [
    path for kind in ("regressor", "classifier") for path in sorted(HERE.glob(f"version_*/{kind}*.wsgplvm"))
]
SPECTRA = mix(fractions(3))
SPECTRA[1, 4] = np.nan
ON_A_PLANT_COMPUTER = """
import json, sys

class NotInstalled:
    def find_spec(self, name, *_):
        if name in ("torch", "pyro", "arviz"):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)

sys.meta_path.insert(0, NotInstalled())
import pyro_wsgplvm as ws

spectra, posterior, files = json.load(sys.stdin)
found = {"results": [], "errors": []}
for path in files:
    model = ws.load(path)
    model.diagnose(spectra), model.members_
    is_classifier = hasattr(model, "classes_")
    results = model.predict_proba(spectra) if is_classifier else model.predict_interval(spectra, 0.8)[0]
    found["results"].append(results.tolist())
for attempt in (lambda: ws.load(posterior), lambda: model.posteriors_):
    try:
        attempt()
    except ModuleNotFoundError as error:
        found["errors"].append(str(error))
found["imported scikit-learn"] = "sklearn" in sys.modules

from sklearn.base import BaseEstimator, clone
found["is an estimator"] = isinstance(model, BaseEstimator) and isinstance(model, ws.WSGPLVMClassifier)
found["clone"] = repr(clone(model)) == repr(model) and type(model) is ws.WSGPLVMClassifier
json.dump(found, sys.stdout)
"""


@pytest.fixture(scope="module")
def found():
    posterior = HERE / "version_2" / "posterior_calibrated.wsgplvm"
    given = json.dumps([SPECTRA.tolist(), str(posterior), list(map(str, FILES))])
    command = [sys.executable, "-c", ON_A_PLANT_COMPUTER]
    return json.loads(
        subprocess.run(command, input=given, stdout=subprocess.PIPE, text=True, check=True).stdout
    )


def test_the_results_are_the_same(found):
    assert not found["imported scikit-learn"]
    for path, results in zip(FILES, found["results"], strict=True):
        model = ws.load(path)
        is_classifier = isinstance(model, ws.WSGPLVMClassifier)
        expected = model.predict_proba(SPECTRA) if is_classifier else model.predict_interval(SPECTRA, 0.8)[0]
        np.testing.assert_allclose(results, expected, rtol=1e-9, err_msg=path.name)


def test_a_missing_module_is_named_and_the_file_is_not_blamed(found):
    assert len(found["errors"]) == 2
    for message in found["errors"]:
        assert "needs the module torch" in message and "damaged" not in message


def test_it_becomes_the_full_estimator_when_that_is_needed(found):
    assert found["is an estimator"] and found["clone"]
