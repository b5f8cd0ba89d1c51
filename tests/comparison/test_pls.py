import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.signal import savgol_filter
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from pyro_wsgplvm.baselines import PLS, PLSDA
from pyro_wsgplvm.datasets import load_tecator, simulate_toy


@pytest.mark.parametrize("scales", [[False], [True], [False, True]])
def test_size_error_and_predictions_match_a_grid_search(scales):
    data = simulate_toy(num_known=40, num_unknown=10)
    X, y, new = data.spectra[:40], data.weights[:40, 0], data.spectra[40:]
    search = GridSearchCV(
        PLSRegression(),
        {"n_components": range(1, 8), "scale": scales},
        cv=KFold(5, shuffle=True, random_state=0),
        scoring="neg_mean_squared_error",
    ).fit(X, y)
    model = PLS(max_components=7, scale=scales[0] if len(scales) == 1 else None).fit(X, y)
    mean, std = model.predict(new, return_std=True)
    assert model.num_components_ == search.best_params_["n_components"]
    assert model.scale_ == search.best_params_["scale"]
    assert_allclose(mean, search.predict(new))
    assert_allclose(std**2, -search.best_score_)


def test_scaling_is_chosen_for_a_faint_signal_and_spares_flat_channels():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(60, 8)) * [1e-3, *[1] * 7], np.full(60, 0.1)])
    y = 1e3 * X[:, 0]
    model = PLS(max_components=4).fit(X, y)
    X[:, -1] += 1e-6
    assert model.scale_
    assert_allclose(model.predict(X), y, atol=0.05)


def test_error_on_tecator():
    data = load_tecator()
    model = PLS().fit(data.spectra[~data.test], data.weights[~data.test])
    assert np.mean((model.predict(data.spectra[data.test]) - data.weights[data.test]) ** 2) < 2.6e-4


@pytest.mark.parametrize("total", [1, 100])
def test_predictions_move_to_the_nearest_composition(total):
    fractions = np.random.default_rng(0).dirichlet(np.ones(3), 30)
    outside = np.array([0.9, 0.4, -0.3])
    nearest = minimize(
        lambda point: np.sum((point - outside) ** 2),
        np.ones(3) / 3,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda point: point.sum() - 1},
    ).x
    predicted = PLS().fit(fractions, total * fractions).predict([outside])
    assert_allclose(predicted[0] / total, nearest, atol=1e-6)


def test_weights_without_a_constant_total_are_not_projected():
    amounts = np.random.default_rng(0).random((30, 3))
    assert_allclose(PLS().fit(amounts, amounts).predict([[2, -1, 3]]), [[2, -1, 3]])


def test_groups_stop_replicates_from_flattering_the_error():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(12), 5)
    X, y = rng.normal(size=(12, 30))[groups], rng.normal(size=12)[groups]
    X += 1e-6 * rng.normal(size=X.shape)  # identical spectra would be grouped unasked
    assert PLS().fit(X, y).predict(X, return_std=True)[1][0] < 0.01 * y.std()
    assert PLS().fit(X, y, groups).predict(X, return_std=True)[1][0] > 0.8 * y.std()


def test_the_discriminant_picks_the_highest_pls_score():
    data = simulate_toy()
    labels = np.digitize(data.weights[:, 0], [0.3, 0.7])
    model = PLSDA().fit(data.spectra[:100], labels[:100])
    plain = PLSRegression(model.num_components_, scale=False).fit(data.spectra[:100], np.eye(3)[labels[:100]])
    assert (model.predict(data.spectra[100:]) == plain.predict(data.spectra[100:]).argmax(axis=1)).all()


@pytest.mark.parametrize(
    ("options", "groups", "message"),
    [
        ({}, [0] * 6, "groups has one label"),
        ({}, [0, 1], "groups has shape"),
        ({"max_components": 0}, None, "max_components is 0"),
        ({"num_folds": 1}, None, "num_folds is 1"),
        ({"derivatives": [3]}, None, "derivatives is .3."),
    ],
)
def test_bad_options_are_named(options, groups, message):
    with pytest.raises(ValueError, match=message):
        PLS(**options).fit(np.eye(6), np.arange(6), groups)


def test_the_chosen_derivative_matches_a_grid_search():
    rng = np.random.default_rng(0)
    grid, y = np.linspace(-1, 1, 60), rng.random(50)
    drift = 5 * rng.normal(size=(50, 2)) @ [np.ones(60), grid]
    X = y[:, None] * np.exp(-((grid / 0.15) ** 2)) + drift + 0.01 * rng.normal(size=(50, 60))
    filters = [{"window_length": 11, "polyorder": 2, "deriv": order} for order in (1, 2)]
    search = GridSearchCV(
        Pipeline([("filter", "passthrough"), ("pls", PLSRegression(1, scale=False))]),
        {"filter": ["passthrough", *(FunctionTransformer(savgol_filter, kw_args=one) for one in filters)]},
        cv=KFold(5, shuffle=True, random_state=0),
        scoring="neg_mean_squared_error",
    ).fit(X[:40], y[:40])
    model = PLS(max_components=1, scale=False, derivatives=(0, 1, 2)).fit(X[:40], y[:40])
    assert model.derivative_ == search.best_index_ == 2
    assert_allclose(model.predict(X[40:]), search.predict(X[40:]))
    discriminant = PLSDA(max_components=1, derivatives=(0, 1, 2)).fit(X[:40], y[:40] > 0.5)
    assert discriminant.derivative_ == 2
    assert discriminant.score(X[40:], y[40:] > 0.5) >= 0.9


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_few_channels_narrow_the_derivative_or_leave_it_out(channels):
    X = np.random.default_rng(0).random((12, channels))
    assert_allclose(PLS(derivatives=(0, 1, 2)).fit(X, X[:, 0]).predict(X), X[:, 0], atol=1e-9)
