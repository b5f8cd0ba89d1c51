import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator

from pyro_wsgplvm.baselines import PLS, PLSDA, GPRegression, ILMCClassifier, ILMCRegressor
from pyro_wsgplvm.datasets import simulate_toy
from pyro_wsgplvm.metrics import classification_scores, regression_scores

TOY = simulate_toy(num_known=50, num_unknown=300)
X, Y = TOY.spectra[~TOY.test], TOY.weights[~TOY.test]
NEW, TRUTH = TOY.spectra[TOY.test], TOY.weights[TOY.test]
REGRESSORS = {
    "pls": PLS(),
    "gp": GPRegression(),
    "ilmc": ILMCRegressor(pca_sizes=[3], max_steps=25),
    "sparse ilmc": ILMCRegressor(pca_sizes=[3], max_steps=25, num_inducing=15),
}


@pytest.fixture(scope="module", params=REGRESSORS)
def regressor(request):
    return clone(REGRESSORS[request.param]).fit(X, Y)


def test_predictions_are_accurate_with_honest_intervals(regressor):
    scores = regression_scores(TRUTH, regressor.predict(NEW), interval=regressor.predict_interval(NEW))
    assert scores["mse"] < 0.01 * TRUTH.var()
    assert 0.85 < scores["coverage"] < 0.995


def test_predictions_and_intervals_stay_on_the_simplex(regressor):
    extreme = 3 * NEW - 2 * NEW.mean(axis=0)
    mean, (low, high) = regressor.predict(extreme), regressor.predict_interval(extreme)
    assert_allclose(mean.sum(axis=1), 1)
    assert (np.diff([0 * mean, low, mean, high, 0 * mean + 1], axis=0) >= -1e-12).all()


def test_a_pickled_model_predicts_a_single_row_alike(regressor):
    mean, std = regressor.predict(NEW, return_std=True)
    alone = pickle.loads(pickle.dumps(regressor)).predict(NEW[-1:], return_std=True)
    assert_allclose(alone, [mean[-1:], std[-1:]], atol=1e-7)


@pytest.mark.parametrize("name", ["pls", "gp", "ilmc"])
def test_one_weight_in_any_units(name):
    plain = clone(REGRESSORS[name]).fit(X, Y[:, 0]).predict(NEW, return_std=True)
    scaled = clone(REGRESSORS[name]).fit(1e-6 * X, 100 * Y[:, 0]).predict(1e-6 * NEW, return_std=True)
    assert np.shape(plain) == (2, len(NEW))
    assert_allclose(np.array(scaled) / 100, plain, atol=1e-3)


def test_a_level_in_per_cent_is_refused():
    with pytest.raises(ValueError, match="level is 95"):
        PLS().fit(X, Y).predict_interval(NEW, level=95)


@pytest.mark.parametrize("prototype", [PLSDA(), ILMCClassifier(pca_sizes=[2], max_steps=40)], ids=repr)
def test_classifiers_are_accurate_and_confident(prototype):
    names = np.array(TOY.components)
    model = clone(prototype).fit(X, names[Y.argmax(axis=1)])
    probabilities = model.predict_proba(NEW)
    scores = classification_scores(names[TRUTH.argmax(axis=1)], probabilities, classes=model.classes_)
    assert scores["accuracy"] > 0.9
    assert scores["lpp"] > -0.2
    assert_array_equal(model.predict(NEW), model.classes_[probabilities.argmax(axis=1)])
    assert_allclose(pickle.loads(pickle.dumps(model)).predict_proba(NEW[-2:]), probabilities[-2:])


@pytest.mark.parametrize("estimator", [PLS(max_components=5, num_folds=2), PLSDA(num_folds=2)], ids=repr)
def test_scikit_learn_conventions(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    assert [(each["check_name"], each["exception"]) for each in results if each["status"] == "failed"] == []


@pytest.mark.parametrize(
    "prototype", [PLS(max_components=3), GPRegression(restarts=2), ILMCRegressor(pca_sizes=[2], max_steps=1)]
)
def test_a_random_state_is_drawn_from_and_none_spares_the_global_one(prototype):
    def predicted(seed):
        return clone(prototype).set_params(random_state=seed).fit(X[:12], Y[:12]).predict(NEW[:3])

    used = np.random.RandomState(0)
    assert_array_equal(predicted(used), predicted(np.random.RandomState(0)))
    assert used.rand() != np.random.RandomState(0).rand()
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    predicted(None)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.parametrize("channels", [range(50), TOY.wavelengths, [f"c{number}" for number in range(50)]])
def test_columns_are_matched_by_name(channels):
    spectra, weights = pd.DataFrame(X, columns=channels), pd.DataFrame(Y)
    model = PLS(max_components=4).fit(spectra, weights)
    assert_allclose(model.predict(spectra.iloc[:, ::-1]), model.predict(spectra))
    assert model.score(spectra, weights[[1, 0]]) == model.score(spectra, weights) > 0.9


def test_other_wavelengths_are_refused():
    model = PLSDA(max_components=2).fit(pd.DataFrame(X, columns=TOY.wavelengths), Y.argmax(axis=1))
    with pytest.raises(ValueError, match="Give the same columns"):
        model.predict(pd.DataFrame(X, columns=TOY.wavelengths + 1))


@pytest.mark.parametrize("kind", [PLS, PLSDA])
def test_rows_in_another_order_are_refused(kind):
    spectra, labels = pd.DataFrame(X), pd.Series(Y.argmax(axis=1))
    model = kind(max_components=2).fit(spectra, labels)
    for call, arguments in [
        (model.score, [labels[::-1]]),
        (model.fit, [labels[::-1]]),
        (model.fit, [labels, pd.Series(range(50))[::-1]]),
    ]:
        with pytest.raises(ValueError, match="in another order"):
            call(spectra, *arguments)
