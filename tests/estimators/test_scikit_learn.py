import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV, cross_val_predict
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
