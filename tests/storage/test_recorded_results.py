"""Files of format versions 2 and 3 give the results that tests/stored_cases.py recorded with them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from stored_cases import CASES_2, CASES_3, HANDWRITTEN, answers_of, recorded

import pyro_wsgplvm as ws
from pyro_wsgplvm.storage.upgrades.estimators import _was_adapted

FILES = [(f"version_{number}", name) for number, cases in ((2, CASES_2), (3, CASES_3)) for name in cases]


@pytest.mark.parametrize(("version", "name"), FILES)
def test_the_results_are_those_that_were_recorded(version, name):
    folder = Path(__file__).parent / version
    asked, expected = recorded(folder, name)
    found = answers_of(name, ws.load(folder / f"{name}.wsgplvm", **HANDWRITTEN.get(name, {})), asked)
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-3, atol=1e-5, err_msg=key)


def test_an_adaptation_is_recognised_even_if_it_found_no_bias():
    state = ws.load(Path(__file__).parent / "version_2" / "regressor_adapted.wsgplvm").state_
    adapted = state.predictor
    unbiased = replace(adapted, errors=replace(adapted.errors, bias=0 * adapted.errors.bias))
    assert _was_adapted(unbiased, state.targets)
    without_its_five_spectra = replace(adapted.filler, factor=adapted.filler.factor[:-5])
    assert not _was_adapted(replace(unbiased, filler=without_its_five_spectra), state.targets)
