"""Files of format version 2 give the results that they gave when written. tests/stored_cases.py made them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from stored_cases import CASES_2, HANDWRITTEN, answers_of, recorded

import pyro_wsgplvm as ws
from pyro_wsgplvm.storage.upgrades.estimators import _was_adapted

FOLDER = Path(__file__).parent / "version_2"


@pytest.mark.parametrize("name", CASES_2)
def test_the_results_are_those_that_were_recorded(name):
    asked, expected = recorded(FOLDER, name)
    found = answers_of(name, ws.load(FOLDER / f"{name}.wsgplvm", **HANDWRITTEN.get(name, {})), asked)
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-3, atol=1e-5, err_msg=key)


def test_an_adaptation_is_recognised_even_if_it_found_no_bias():
    state = ws.load(FOLDER / "regressor_adapted.wsgplvm").state_
    adapted = state.predictor
    unbiased = replace(adapted, errors=replace(adapted.errors, bias=0 * adapted.errors.bias))
    assert _was_adapted(unbiased, state.targets)
    without_its_five_spectra = replace(adapted.filler, factor=adapted.filler.factor[:-5])
    assert not _was_adapted(replace(unbiased, filler=without_its_five_spectra), state.targets)
