import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from small_fits import GRID, fractions, mix, peaks, rmse, shifts

import pyro_wsgplvm as ws

NAMES = ["water", "fat", "protein"]
NM = 850 + 110 * GRID
R, SHIFT = fractions(460), shifts(460)
X = mix(R, SHIFT)
TRAIN, NEW = slice(60), slice(60, None)


def quick(**options):
    return ws.WSGPLVMRegressor(**{"latent_dims": [1], "max_steps": 15, "random_state": 0} | options)


@pytest.fixture(scope="module")
def fitted():
    estimator = ws.WSGPLVMRegressor(wavelengths=NM, max_steps=25, random_state=0)
    return estimator.fit(pd.DataFrame(X[TRAIN], columns=NM), pd.DataFrame(100 * R[TRAIN], columns=NAMES))


def test_the_default_beats_pls_where_signals_shift(fitted):
    pls = ws.baselines.PLS().fit(X[TRAIN], R[TRAIN])
    assert rmse(fitted.predict(X[NEW]) / 100, R[NEW]) < rmse(pls.predict(X[NEW]), R[NEW])
    assert fitted.members_["share"].sum() == pytest.approx(1)
    assert fitted.members_["latent_dim"].tolist() == [p.model.latent_dim for p in fitted.posteriors_]


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95])
def test_intervals_hold(fitted, level):
    low, high = fitted.predict_interval(X[NEW], level)
    assert np.mean((low <= 100 * R[NEW]) & (high >= 100 * R[NEW])) == pytest.approx(level, abs=0.08)


def test_answers_are_in_the_users_units_and_can_be_exactly_pure(fitted):
    assert fitted.components_ == NAMES
    assert_allclose(fitted.predict(X[NEW]).sum(1), 100)
    pure = np.repeat(np.eye(3), 10, 0)
    low, high = fitted.predict_interval(mix(pure, seed=3))
    assert np.mean((low <= 100 * pure) & (high >= 100 * pure)) > 0.85
    assert (low.min(), high.max()) == (0, 100)


def test_unusual_spectra_are_flagged_and_get_wide_intervals(fitted):
    spoiled = X[NEW] + 0.3 * np.eye(12)[5]
    assert fitted.diagnose(X[NEW])["outlier"].mean() < 0.1
    assert fitted.diagnose(spoiled)["outlier"].mean() > 0.95
    spreads = [fitted.predict(spectra, return_std=True)[1].mean() for spectra in (X[NEW], spoiled)]
    assert spreads[1] > 2 * spreads[0]
    far = fitted.diagnose(mix(R[:20], 5.0))
    assert far["outlier"].all()
    assert (far["t2"] > far["t2_limit"]).mean() > 0.8  # a search that misses so distant a latent shows in Q


def test_extrapolation_is_measured():
    inner = R[:, 0] < 0.4
    estimator = quick().fit(X[inner][:50], R[inner][:50])
    table = estimator.diagnose(mix([[0.2, 0.4, 0.4], [0.8, 0.1, 0.1]]))
    assert table["extrapolation"].tolist() == [0, pytest.approx(1, abs=0.2)]
    assert table["outlier"].tolist() == [False, True]
    low, high = estimator.predict_interval(X[R[:, 0] > 0.6])
    assert np.mean((low <= R[R[:, 0] > 0.6]) & (high >= R[R[:, 0] > 0.6])) > 0.9


def test_rows_that_share_a_start_get_the_results_that_they_get_alone(fitted):
    many = fitted.predict(np.tile(X[60:70], (30, 1)))
    assert_allclose(many[-10:], fitted.predict(X[60:70]), atol=1e-6)


def test_a_row_does_not_depend_on_its_batch(fitted):
    batch = X[60:70].copy()
    batch[3, :4] = batch[5, 7] = np.nan
    together = np.hstack(fitted.predict(batch, return_std=True))
    for row in (0, 3, 5):
        assert_allclose(np.hstack(fitted.predict(batch[[row]], return_std=True))[0], together[row], atol=1e-6)


def test_missing_channels_are_skipped_and_an_empty_row_is_flagged(fitted):
    gappy = np.where(np.random.default_rng(0).random((40, 12)) < 0.1, np.nan, X[60:100])
    gappy[0] = np.nan
    predicted, flags = fitted.predict(gappy), fitted.diagnose(gappy)["outlier"]
    assert np.isnan(predicted[0]).all() and np.isnan(fitted.predict_interval(gappy[:1])).all() and flags[0]
    assert rmse(predicted[1:], 100 * R[61:100]) < 1.5 * rmse(fitted.predict(X[61:100]), 100 * R[61:100])


def test_known_weights_come_back_unchanged_and_help(fitted):
    known = 100 * R[NEW] * [1, np.nan, np.nan]
    mean, std = fitted.predict(X[NEW], weights=known, return_std=True)
    assert_array_equal(mean[:, 0], known[:, 0])
    assert_allclose(mean.sum(1), 100)
    assert not std[:, 0].any()
    assert rmse(mean[:, 1], 100 * R[NEW, 1]) < rmse(fitted.predict(X[NEW])[:, 1], 100 * R[NEW, 1])
    with pytest.raises(ValueError, match="row 0.*sum to 100"):
        fitted.predict(X[:1], weights=[[0.2, 0.3, 0.5]])


def test_a_memory_mapped_cube_gives_maps(fitted, tmp_path):
    np.save(tmp_path / "cube.npy", X[:20].T.reshape(12, 4, 5))
    cube = np.load(tmp_path / "cube.npy", mmap_mode="r").transpose(1, 2, 0)
    assert_allclose(fitted.predict(cube), fitted.predict(X[:20]).reshape(4, 5, 3))


def test_columns_are_aligned_or_refused(fitted):
    frame = pd.DataFrame(X[:3], columns=NM, index=list("abc"))
    assert_allclose(fitted.predict(frame.iloc[:, ::-1]), fitted.predict(X[:3]))
    assert fitted.diagnose(frame).index.tolist() == list("abc")
    with pytest.raises(ValueError, match=r"855\.0.*850\.0"):
        fitted.predict(frame.set_axis(NM + 5, axis=1))
    with pytest.raises(ValueError, match="11 features.*12 features"):
        fitted.predict(X[:3, 1:])
    with pytest.raises(ValueError, match="infinite at row 1, column 2"):
        fitted.predict(np.where(np.arange(24).reshape(2, 12) == 14, np.inf, X[:2]))


def test_headers_are_checked_against_the_wavelengths_of_an_array_fit():
    estimator = quick(wavelengths=NM, smooth=False, latent_dims=[0]).fit(X[TRAIN], R[TRAIN])
    frame = pd.DataFrame(X[:3], columns=NM.astype(str))
    assert_allclose(estimator.predict(frame.iloc[:, ::-1]), estimator.predict(X[:3]))
    with pytest.raises(ValueError, match="fitted on"):
        estimator.predict(frame.set_axis(NM + 5, axis=1))


def test_pure_signals_are_the_true_ones(fitted):
    mean, variance = fitted.pure_signals()
    assert rmse(mean, peaks(3, SHIFT[TRAIN]).mean(0)) < 0.02
    assert (variance > 0).all()


def test_amounts_in_their_own_units():
    amounts = np.random.default_rng(0).uniform(0, 1, (140, 2))
    spectra, y = 2 + mix(amounts, SHIFT[:140]), amounts * [5e3, 1e-3]
    estimator = quick().fit(spectra[:40], y[:40])
    assert rmse(estimator.predict(spectra[40:]) / [5e3, 1e-3], amounts[40:]) < 0.015
    assert rmse(estimator.pure_signals()[0] * [[5e3], [1e-3]], peaks(2, SHIFT[:40]).mean(0)) < 0.03


def test_a_single_analyte_gives_a_vector():
    estimator = quick(latent_dims=[2]).fit(X[TRAIN], pd.Series(R[TRAIN, 0] - 3))
    low, high = estimator.predict_interval(X[NEW])
    assert low.shape == (400,) and high.max() < 0
    assert estimator.score(X[NEW], R[NEW, 0] - 3) > 0.99


def test_each_amount_may_be_known_on_other_rows():
    y = R[:80, :2].copy()
    y[:40, 0] = y[40:, 1] = np.nan
    with pytest.warns(UserWarning, match="Too few samples have all their values known"):
        estimator = quick().fit(X[:80], y)
    assert estimator.score(X[80:], R[80:, :2]) > 0.95


@pytest.mark.slow
def test_partly_known_rows_help_and_the_intervals_of_their_gaps_hold():
    meat = ws.datasets.load_tecator()
    rows = np.random.default_rng(0).permutation(np.flatnonzero(~meat.test))
    spectra, truth = meat.spectra[rows, ::4], meat.weights[rows]
    y = truth[:110].copy()
    y[30:, 1:] = np.nan
    partly, alone = (quick(latent_dims=[2, 4], max_steps=30).fit(spectra[:n], y[:n]) for n in (110, 30))
    low, high = partly.predict_interval(spectra[30:110], weights=y[30:])
    assert ((low <= truth[30:110]) & (truth[30:110] <= high))[:, 1:].mean() >= 0.9
    assert rmse(partly.predict(spectra[110:]), truth[110:]) < rmse(alone.predict(spectra[110:]), truth[110:])


def test_a_part_that_the_total_implies_counts_as_known():
    y = R[:30].copy()
    y[4:, 2] = np.nan
    implied, given = (quick().fit(X[:30], labels).predict(X[NEW]) for labels in (y, R[:30]))
    assert_allclose(implied, given, atol=2e-3)


def test_a_condition_may_be_logged_only_for_partly_known_rows():
    y, logged = R[TRAIN].copy(), SHIFT[TRAIN].copy()
    y[20:, 1:] = logged[:20] = np.nan
    with pytest.warns(UserWarning, match="Too few samples"):
        assert quick().fit(X[TRAIN], y, conditions=logged).score(X[NEW], R[NEW]) > 0.95
    y[20:] = np.nan
    with pytest.raises(ValueError, match="no value in column 0 where y is known"):
        quick().fit(X[TRAIN], y, conditions=logged)


@pytest.mark.parametrize("snv", [False, True])
def test_a_channel_that_was_dead_at_fitting_is_ignored(snv):
    dead = X[:70].copy()
    dead[:, 3] = np.nan
    estimator = quick(snv=snv).fit(dead[TRAIN], R[TRAIN])
    assert_array_equal(estimator.predict(X[60:70]), estimator.predict(dead[60:]))
    posterior = estimator.posteriors_[0]
    assert_array_equal(posterior.predict(X[60:70]).weights, posterior.predict(dead[60:]).weights)


def test_unlabelled_rows_get_the_answers_and_intervals_of_new_spectra():
    known = np.arange(70) % 2 == 0
    spectra, y = mix(R[:70]), np.where(known[:, None], R[:70], np.nan)
    given, without = (quick(latent_dims=[0]).fit(spectra[rows], y[rows]) for rows in (slice(None), known))
    assert rmse(given.predict(spectra[~known]), R[:70][~known]) < 0.01
    assert_allclose(given.predict_interval(spectra), without.predict_interval(spectra), atol=1e-10)
    assert given.posteriors_[0].model.names.samples == np.flatnonzero(known).tolist()
    assert given.score(spectra, y) > 0.99


def test_a_logged_condition_stands_in_for_a_latent():
    estimator = quick(latent_dims=[0]).fit(X[TRAIN], R[TRAIN], conditions=20 + 5 * SHIFT[TRAIN])
    right, wrong = (estimator.predict(X[NEW], conditions=20 + sign * 5 * SHIFT[NEW]) for sign in (1, -1))
    assert rmse(right, R[NEW]) < 0.012 < 0.03 < rmse(wrong, R[NEW])
    assert rmse(estimator.predict(X[NEW]), R[NEW]) < 0.015


def test_preprocessing_is_applied_at_prediction_too():
    options = {"wavelengths": NM, "wavelength_range": (855, None), "snv": True, "smooth": False}
    estimator = quick(**options).fit(X[TRAIN], R[TRAIN])
    changed = 3 * X[:5] + 1
    changed[:, 0], changed[4] = 99, 0
    assert_allclose(estimator.predict(changed)[:4], estimator.predict(X[:4]), atol=1e-6)
    assert np.isnan(estimator.predict(changed)[4]).all()
    with pytest.raises(ValueError, match="row 4"):
        quick(**options).fit(changed, R[:5])


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_units_of_the_spectra_do_not_matter(scale):
    assert rmse(quick().fit(scale * X[TRAIN], R[TRAIN]).predict(scale * X[NEW]), R[NEW]) < 0.015


def test_replicates_do_not_narrow_the_intervals():
    """Each mixture has a quirk of its own, which its replicates would give away."""
    rng = np.random.default_rng(0)
    quirks = 0.03 * rng.standard_normal((212, 12))
    groups = np.repeat(np.arange(12), 5)
    spectra = mix(R[groups], noise=1e-3) + quirks[groups]
    new, truth = mix(R[12:212], noise=1e-3) + quirks[12:], R[12:212]
    jittered = R[groups] + 1e-6 * fractions(60)

    def coverage(y, **options):
        low, high = quick(latent_dims=[0]).fit(spectra, y, **options).predict_interval(new)
        return np.mean((low <= truth) & (truth <= high))

    assert min(coverage(R[groups]), coverage(jittered, groups=groups), coverage(jittered)) > 0.85
    assert coverage(jittered, groups=np.arange(60)) < 0.85


def test_as_many_rows_as_channels_do_not_flatter_the_intervals():
    """The held-out errors then rest on one direction of the spectra, and may be small by chance."""
    signals = np.exp(-0.5 * ((np.linspace(0, 1, 20) - [[0.35], [0.65]]) / 0.12) ** 2)
    for seed in range(6):
        truth = fractions(220, 2, seed)
        spectra = truth @ signals + 0.05 * np.random.default_rng(seed).standard_normal((220, 20))
        low, high = quick(latent_dims=[0]).fit(spectra[:20], truth[:20]).predict_interval(spectra[20:])
        assert np.mean((low <= truth[20:]) & (truth[20:] <= high)) > 0.85


def test_many_rows_keep_their_own_errors_where_structure_passes_for_noise():
    """Eight strong interferents among twelve unordered channels look white, yet can be cancelled."""
    rng = np.random.default_rng(0)
    spectra = R @ rng.standard_normal((3, 12)) + 0.01 * rng.standard_normal((460, 12))
    spectra += rng.standard_normal((460, 8)) @ rng.standard_normal((8, 12))
    mean, std = quick(latent_dims=[0]).fit(spectra[:300], R[:300]).predict(spectra[300:], return_std=True)
    assert rmse(std, 0) == pytest.approx(rmse(mean, R[300:]), rel=0.25)


def test_known_parts_reach_the_other_scans_and_bound_the_remaining_errors(fitted):
    known = np.array([[30, 30, np.nan], [25, np.nan, np.nan], [np.nan] * 3])
    spectra = pd.DataFrame(mix([[0.3, 0.3, 0.4]] * 3), columns=NM)
    mean, std = fitted.predict(spectra, weights=known, groups=["a", "b", "b"], return_std=True)
    assert_allclose([mean[0], std[0]], [[30, 30, 40], [0, 0, 0]])
    assert_allclose(mean[1], mean[2])
    assert mean[2, 0] == 25
    assert std[1, 1] == pytest.approx(std[1, 2]) and std[1, 1] > 0


def test_too_few_rows_to_calibrate_is_said():
    estimator = quick(latent_dims=[0]).fit(X[:10], R[:10])
    with pytest.warns(UserWarning, match="10 labelled rows are too few.*needs 19"):
        estimator.predict_interval(X[:2])
    pure = np.repeat(np.eye(3), 8, 0)
    with pytest.warns(UserWarning, match="too few distinct compositions"):
        estimator = quick(latent_dims=[0]).fit(mix(pure), pure)
    assert rmse(estimator.predict(mix(R)), R) < 0.015
    with pytest.warns(UserWarning, match="too few distinct samples"):
        quick(latent_dims=[0]).fit(X[:10], R[:10], groups=["a", "b"] * 5)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"y": R[:19]}, "y has 19 rows"),
        ({}, {"y": R[:20] * [1, 1, 0]}, "component 2"),
        ({}, {"groups": [1, 2]}, "groups has shape"),
        ({}, {"conditions": np.ones(3)}, "conditions has 3 rows"),
        ({"wavelengths": NM[1:]}, {}, "wavelengths has 11"),
        ({"wavelength_range": (1, 2)}, {}, "needs one-dimensional wavelengths"),
        ({"latent_dims": [-1]}, {}, "latent_dims"),
        ({"max_steps": 0}, {}, "max_steps"),
    ],
)
def test_bad_input_is_named(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        quick(**options).fit(X[:20], **{"y": R[:20]} | arguments)
