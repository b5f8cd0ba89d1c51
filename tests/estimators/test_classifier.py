import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_fits import GRID, mix, shifts

import pyro_wsgplvm as ws

CODES = np.random.default_rng(0).choice(3, 700, p=[0.5, 0.3, 0.2])
LABELS = np.array(["basalt", "marble", "schist"])[CODES]
ALIKE = 0.3 + 0.1 * np.eye(3)


def quick(**options):
    return ws.WSGPLVMClassifier(**{"latent_dims": [0], "max_steps": 15, "random_state": 0} | options)


def test_probabilities_are_close_to_the_true_posterior():
    spectra = mix(ALIKE[CODES], noise=0.08)
    log_joint = np.log([0.5, 0.3, 0.2]) - ((spectra[300:, None] - mix(ALIKE, noise=0)) ** 2).sum(2) / (
        2 * 0.08**2
    )
    exact = np.exp(log_joint) / np.exp(log_joint).sum(1, keepdims=True)
    found = quick().fit(spectra[:300], LABELS[:300]).predict_proba(spectra[300:])
    assert np.abs(found - exact).mean() < 0.06
    assert found.max(1).mean() == pytest.approx(np.mean(found.argmax(1) == CODES[300:]), abs=0.05)


@pytest.fixture(scope="module")
def case():
    spectra, labels = mix(ALIKE[CODES], shifts(700)), LABELS[:80].astype(object)
    labels[60:] = None
    return quick(wavelengths=GRID, latent_dims=None).fit(spectra[:80], labels), spectra[80:]


def test_the_default_models_take_partly_labelled_rows(case):
    estimator, new = case
    assert estimator.classes_.tolist() == ["basalt", "marble", "schist"]
    assert estimator.score(new, LABELS[80:]) > 0.98
    assert estimator.predict_proba(new).min() > 0


def test_foreign_and_empty_spectra_are_flagged(case):
    estimator, new = case
    assert estimator.diagnose(new)["outlier"].mean() < 0.1
    assert estimator.diagnose(new + 0.3 * np.eye(12)[5])["outlier"].all()
    rows = new[:3].copy()
    rows[1], rows[2, 4] = np.nan, np.nan
    assert estimator.predict(rows).tolist() == [LABELS[80], None, LABELS[82]]
    assert estimator.diagnose(rows)["outlier"][1]
    assert_allclose(estimator.predict_proba(rows)[0], estimator.predict_proba(new[:1])[0], atol=1e-9)


def test_an_image_gives_a_map(case):
    estimator, new = case
    assert estimator.predict(new[:6].reshape(2, 3, 12)).tolist() == LABELS[80:86].reshape(2, 3).tolist()


def test_a_rare_class_is_warned_of_and_one_class_is_refused():
    codes = np.array([0] * 6 + [1] * 6 + [2])
    with pytest.warns(UserWarning, match="Class 2 has too few rows"):
        quick().fit(mix(np.eye(3)[codes]), codes)
    with pytest.raises(ValueError, match="1 class"):
        quick().fit(mix(np.eye(3)[codes]), 0 * codes)
