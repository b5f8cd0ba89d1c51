import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from numpy.testing import assert_array_equal
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks
from small_fits import fractions, mix, rmse, shifts

import pyro_wsgplvm as ws

SMALL = {"latent_dims": (0,), "max_steps": 2}
R = fractions(40)
X = mix(R, shifts(40))


@pytest.mark.filterwarnings("ignore:.*too few")
@parametrize_with_checks([ws.WSGPLVMRegressor(**SMALL), ws.WSGPLVMClassifier(**SMALL)])
@pytest.mark.slow
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipelines_searches_and_cross_validation():
    regressor = ws.WSGPLVMRegressor(max_steps=10, random_state=0)
    pipeline = make_pipeline(FunctionTransformer(np.negative), regressor)
    search = GridSearchCV(pipeline, {"wsgplvmregressor__latent_dims": [(0,), (1,)]}, cv=2, refit=False)
    assert search.fit(X, R).best_params_ == {"wsgplvmregressor__latent_dims": (1,)}
    assert rmse(cross_val_predict(pipeline.set_params(**search.best_params_), X, R, cv=2), R) < 0.02


@pytest.mark.usefixtures("two_threads")
def test_a_seed_decides_the_result_and_global_state_is_untouched():
    before = np.random.get_state()[1].copy(), torch.get_rng_state(), torch.get_num_threads()  # noqa: NPY002
    first, second, _ = (ws.WSGPLVMRegressor(**SMALL, random_state=seed).fit(X, R) for seed in (3, 3, None))
    assert_array_equal(first.predict_interval(X), second.predict_interval(X))
    assert_array_equal(np.random.get_state()[1], before[0])  # noqa: NPY002
    assert torch.equal(torch.get_rng_state(), before[1]) and torch.get_num_threads() == before[2]


@pytest.fixture(scope="module")
def on_tables():
    spectra, values = pd.DataFrame(X), pd.DataFrame(R[:, :2])
    return ws.WSGPLVMRegressor(**SMALL, random_state=0).fit(spectra, values), spectra, values


def test_columns_named_by_numbers_are_matched_by_name(on_tables):
    regressor, spectra, values = on_tables
    assert_array_equal(regressor.predict(spectra.iloc[:, ::-1]), regressor.predict(X))
    assert regressor.score(spectra, values[[1, 0]]) == regressor.score(X, R[:, :2])
    turned = ws.WSGPLVMRegressor(**SMALL, random_state=0).fit(spectra.iloc[:, ::-1], values)
    assert_array_equal(turned.predict(spectra), turned.predict(X[:, ::-1]))


def test_score_refuses_another_order_of_rows_and_skips_what_is_unknown(on_tables):
    regressor, spectra, values = on_tables
    with pytest.raises(ValueError, match="y lists the samples of spectra in another order"):
        regressor.score(spectra, values[::-1])
    sparse = values.copy()
    sparse.loc[1:, 1] = sparse.loc[30:, 0] = np.nan
    assert regressor.score(spectra, sparse) == pytest.approx(
        r2_score(R[:30, 0], regressor.predict(X)[:30, 0])
    )
    with pytest.warns(UserWarning, match="undefined"):
        assert np.isnan(regressor.score(spectra, sparse * np.nan))


def test_the_classifier_scores_the_labelled_rows_and_asks_about_minus_one():
    labels = np.where(R[:, 0] > 0.3, "high", "low").astype(object)
    classifier = ws.WSGPLVMClassifier(**SMALL, random_state=0).fit(X, labels)
    labels[:5] = np.where(labels[:5] == "high", "low", "high")
    labels[20:] = None
    assert classifier.score(X, labels) == np.mean(classifier.predict(X)[:20] == labels[:20]) < 0.8
    with pytest.warns(UserWarning, match="label -1, which is taken as a class"):
        ws.WSGPLVMClassifier(**SMALL).fit(X, np.arange(40) % 3 - 1)


def test_a_search_routes_groups_and_conditions_without_being_asked():
    groups, logged = np.arange(40) // 2, shifts(40)
    regressor = ws.WSGPLVMRegressor(**SMALL, random_state=0)
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(regressor, {"snv": [False]}, cv=GroupKFold(2))
        search.fit(X, R, groups=groups, conditions=logged)
    direct = regressor.fit(X, R, groups, conditions=logged)
    assert_array_equal(search.predict(X), direct.predict(X))
    assert direct.score(X, R, conditions=logged) == pytest.approx(
        r2_score(R, direct.predict(X, conditions=logged))
    )
