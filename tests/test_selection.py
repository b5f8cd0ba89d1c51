"""Which samples go to the laboratory."""

import numpy as np
import pandas as pd
import pytest
from small_fits import fractions, mix

import pyro_wsgplvm as ws
from pyro_wsgplvm import selection

WEIGHTS = fractions(60)
SPECTRA = mix(WEIGHTS)


def test_the_score_of_a_candidate_is_a_gaussian_process_variance():
    candidates, targets, known = np.random.default_rng(0).normal(size=(3, 4, 6))
    expected = []
    for candidate in candidates:
        rows = np.vstack([known, candidate])
        explained = (
            targets @ rows.T @ np.linalg.solve(rows @ rows.T + selection.NOISE * np.eye(5), rows @ targets.T)
        )
        expected.append(np.log(np.diag(targets @ targets.T - explained) + selection.NOISE).mean())
    found = selection._log_variances(candidates, targets, selection._given(np.eye(6), known))
    np.testing.assert_allclose(found, expected)


def test_the_choice_determines_a_calibration_better_than_chance():
    def variance(rows):
        return np.trace(WEIGHTS @ np.linalg.inv(WEIGHTS[rows].T @ WEIGHTS[rows]) @ WEIGHTS.T)

    rng = np.random.default_rng(0)
    by_chance = [variance(rng.permutation(60)[:5]) for _ in range(200)]
    assert variance(ws.select_samples(SPECTRA, 5)) < np.quantile(by_chance, 0.1)


def test_the_choice_complements_what_is_labelled_in_any_form():
    poor = np.flatnonzero(WEIGHTS[:, 0] < 0.15)
    model = ws.WSGPLVMRegressor(latent_dims=[0], smooth=False, random_state=0).fit(
        SPECTRA[poor], WEIGHTS[poor]
    )
    chosen = ws.select_samples(SPECTRA, 3, labelled=poor)
    assert not set(chosen) & set(poor)
    alone, beside = (ws.select_samples(SPECTRA, 1, labelled).item() for labelled in (None, poor))
    assert WEIGHTS[alone, 0] < 0.5 < WEIGHTS[beside, 0]
    for labelled in (WEIGHTS[:, 0] < 0.15, SPECTRA[poor], model):
        np.testing.assert_array_equal(ws.select_samples(SPECTRA, 3, labelled), chosen)


def test_scans_of_a_sample_stay_together_and_copies_are_chosen_once():
    samples = np.arange(60) % 20
    rows = ws.select_samples(mix(WEIGHTS[samples]), 4, labelled=[0], groups=samples)
    assert len(set(rows)) == 12 and (samples[rows[::3]] == samples[rows].reshape(4, 3).T).all()
    assert sorted(ws.select_samples(SPECTRA[samples], 20)) == list(range(20))


def test_junk_is_named_and_never_chosen():
    spectra = pd.DataFrame(SPECTRA.copy(), [f"s{row}" for row in range(60)])
    spectra.iloc[0] = np.nan
    spectra.iloc[1] = 0.3
    spectra.iloc[2, 5] += 10
    spectra.iloc[3] *= 100
    spectra.iloc[4, 2:] = np.nan
    spectra.iloc[5, 2] = np.nan
    with pytest.warns(UserWarning, match="passed over: s0, s1, s2, s3, s4.$"):
        assert sorted(ws.select_samples(spectra, 55)) == list(range(5, 60))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((61,), "only 60 distinct"),
        ((58, [0, 1, 2]), "only 57 distinct"),
        ((0,), "at least 1"),
        ((3, [60]), "from 0 to 59"),
        ((3, SPECTRA[:, :5]), "5 channels"),
        ((3, None, [1, 2]), "one label for each"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        ws.select_samples(SPECTRA, *arguments)
