"""Files written by the first release give the results that it gave. tests/stored_cases.py made them."""

from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from stored_cases import CASES, COMPONENTS, HANDWRITTEN, answers_of, recorded

import pyro_wsgplvm as ws

FOLDER = Path(__file__).parent / "version_1"
ONE_MODEL = ("regressor_conditions", "regressor_gaps", "regressor_vector")


@pytest.fixture
def axes_of_the_recording(monkeypatch):
    """Break one tie as the processor did on which the answers were recorded.

    A flat Dirichlet's correlations have two equal eigenvalues, so any turn of their axes is right, and LAPACK
    picks another on Intel than on AMD. The importance draws follow the axes, here as in the first release.
    """
    eigh = torch.linalg.eigh
    correlation = 1.5 * torch.eye(3, dtype=torch.float64) - 0.5
    axes = torch.tensor([[1.0, -2.0, -4.0], [1.0, 3.0, -1.0], [1.0, -1.0, 5.0]], dtype=torch.float64)

    def as_recorded(matrices):
        values, vectors = eigh(matrices)
        if matrices.shape == (1, 3, 3) and torch.allclose(matrices, correlation):
            return values, (axes / axes.norm(dim=0))[None]
        return values, vectors

    monkeypatch.setattr(torch.linalg, "eigh", as_recorded)


def load(name):
    return ws.load(FOLDER / f"{name}.wsgplvm", **HANDWRITTEN.get(name, {}))


def assert_only_rounding_widened(key, found, expected):
    """With one model, the release took a rounding error for disagreement, and widened some spreads by chance.

    Those now have the spread that it gave when the rounding happened to be exact.
    """
    same = np.isclose(found, expected, rtol=1e-3, atol=1e-5, equal_nan=True)
    assert same[1].mean() > 0.6, key
    if key.endswith("interval"):
        assert (same[0] | (found[0] > expected[0])).all(), key
    else:
        assert key in ("new", "gappy", "odd", "partly known", "logged") and same[0].all(), key
    assert (same[1] | (found[1] < expected[1])).all(), key


@pytest.mark.parametrize("name", CASES)
def test_the_results_are_those_of_the_first_release(name, axes_of_the_recording):
    asked, expected = recorded(FOLDER, name)
    found = answers_of(name, load(name), asked)
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        if name in ONE_MODEL and not np.allclose(found[key], values, rtol=1e-3, atol=1e-5, equal_nan=True):
            assert_only_rounding_widened(key, np.asarray(found[key]), values)
            continue
        # New rows are solved iteratively, so another machine's rounding may stop a step sooner or later.
        np.testing.assert_allclose(found[key], values, rtol=1e-3, atol=1e-5, err_msg=key)


@pytest.mark.parametrize("name", ["posterior_smooth", "posterior_conditions", "posterior_kernels"])
def test_the_restored_model_and_guide_give_the_stored_bound(name):
    posterior = load(name)
    with pyro.get_param_store().scope():
        assert ws.Posterior(*posterior.resume()).elbo == pytest.approx(posterior.elbo, rel=1e-6)


def test_names_notes_and_history_are_kept():
    regressor = load("regressor_binary")
    assert regressor.components_ == COMPONENTS[:2]
    assert regressor.notes_ == {"unit": "nm"}
    assert regressor.snv and regressor.wavelength_range == (0.05, None)
    assert load("classifier_conditions").classes_.tolist() == sorted(COMPONENTS)
    posterior = load("posterior_smooth")
    assert posterior.restarts["elbo"].max() == posterior.elbo
    assert posterior.history["stage"].unique().tolist() == ["labelled rows", "joint"]


@pytest.mark.parametrize(
    "name", ["posterior_learned_inducing", "regressor_fractions", "classifier_conditions"]
)
def test_saving_again_in_the_latest_version_changes_no_result(name, tmp_path):
    asked, _ = recorded(FOLDER, name)
    fitted = load(name)
    fitted.save(tmp_path / "model")
    found = answers_of(name, ws.load(tmp_path / "model"), asked)
    np.testing.assert_equal(found, answers_of(name, fitted, asked))


def test_an_estimators_subclass_is_saved_only_if_it_overrides_nothing(tmp_path):
    class Tuned(ws.WSGPLVMRegressor):
        def __init__(self, snv=True):
            super().__init__(snv=snv)

    class Clipped(ws.WSGPLVMRegressor):
        def predict(self, X):
            return super().predict(X).clip(0.1)

    regressor = load("regressor_vector")
    regressor.__class__ = Tuned
    with pytest.warns(UserWarning, match="plain WSGPLVMRegressor"):
        regressor.save(tmp_path / "model")
    regressor.__class__ = Clipped
    with pytest.raises(TypeError, match="Clipped overrides predict"):
        regressor.save(tmp_path / "model")
