import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import mannwhitneyu, norm

from pyro_wsgplvm.metrics import classification_scores, regression_scores

WEIGHTS = np.array([[0.0, 1.0], [0.3, 0.7]])
MEAN = np.array([[0.1, 0.9], [0.5, 0.5]])
STD = np.array([[0.05, 0.2], [0.1, 0.3]])
PROBABILITIES = np.array([[0.7, 0.2, 0.1], [0.3, 0.6, 0.1], [0.2, 0.5, 0.3], [0.1, 0.8, 0.1]])
LABELS = np.array([0, 1, 0, 1])


def test_means_alone_give_the_squared_error():
    assert regression_scores(WEIGHTS, MEAN) == {"mse": pytest.approx(0.025)}


def test_nlpd_is_the_normal_density_at_the_true_weights_even_at_zero():
    expected = np.mean(0.5 * np.log(2 * np.pi * STD**2) + 0.5 * ((WEIGHTS - MEAN) / STD) ** 2)
    assert regression_scores(WEIGHTS, MEAN, std=STD)["nlpd"] == pytest.approx(expected)


def test_crps_matches_quadrature():
    def integral(truth, mean, std):
        below = quad(lambda x: norm.cdf(x, mean, std) ** 2, -3, truth)[0]
        return below + quad(lambda x: norm.sf(x, mean, std) ** 2, truth, 4)[0]

    expected = np.vectorize(integral)(WEIGHTS, MEAN, STD).mean()
    assert regression_scores(WEIGHTS, MEAN, std=STD)["crps"] == pytest.approx(expected)


def test_an_interval_covers_its_own_ends():
    scores = regression_scores(WEIGHTS, MEAN, interval=([[0, 0.8], [0.4, 0.4]], [[0.2, 1], [0.6, 0.8]]))
    assert (scores["coverage"], scores["width"]) == pytest.approx((0.75, 0.25))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean": MEAN[:, 0]}, "mean has shape"),
        ({"mean": MEAN * [[1], [np.nan]]}, "mean: row 1 is not finite"),
        ({"mean": MEAN, "std": STD * [[1], [0]]}, "std: row 1 is not positive"),
        ({"mean": MEAN, "interval": (MEAN + STD, MEAN - STD)}, "interval: row 0"),
    ],
)
def test_bad_predictions_of_weights_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        regression_scores(WEIGHTS, **options)


def test_class_scores_when_a_class_is_absent():
    areas = [
        mannwhitneyu(*(PROBABILITIES[side, c] for side in (c == LABELS, c != LABELS)))[0] / 4 for c in (0, 1)
    ]
    expected = {"accuracy": 0.75, "lpp": np.log([0.7, 0.6, 0.2, 0.8]).mean(), "roc_auc": np.mean(areas)}
    assert classification_scores(LABELS, PROBABILITIES) == pytest.approx(expected)


def test_labels_may_be_names_in_any_order_or_one_hot():
    names = np.array(["schist", "mafic", "marble"])
    expected = classification_scores(LABELS, PROBABILITIES)
    assert classification_scores(names[LABELS], PROBABILITIES, classes=names) == expected
    assert classification_scores(np.eye(3)[LABELS], PROBABILITIES) == expected


def test_one_class_has_no_auc_and_a_certain_mistake_has_a_finite_score():
    scores = classification_scores([0, 0], [[1, 0], [0, 1]])
    assert np.isnan(scores["roc_auc"])
    assert scores["lpp"] == pytest.approx(np.log(np.finfo(float).eps) / 2)


@pytest.mark.parametrize(
    ("labels", "probabilities", "message"),
    [
        (["a", "b", "a", "b"], PROBABILITIES, "labels: row 0.*`classes`"),
        (LABELS[:3], PROBABILITIES, "probabilities has shape"),
        (LABELS, 2 * PROBABILITIES, "probabilities: row 0"),
    ],
)
def test_bad_predictions_of_classes_are_refused(labels, probabilities, message):
    with pytest.raises(ValueError, match=message):
        classification_scores(labels, probabilities)


@pytest.mark.parametrize("columns", [["fat", "water"], [0, 1]])
def test_tables_are_matched_by_their_columns_names(columns):
    weights, mean, std = (pd.DataFrame(values, columns=columns) for values in (WEIGHTS, MEAN, STD))
    mean, std = mean[columns[::-1]], std[columns[::-1]]
    found = regression_scores(weights, mean, std=std, interval=(mean - std, mean + std))
    assert found == regression_scores(WEIGHTS, MEAN, std=STD, interval=(MEAN - STD, MEAN + STD))


def test_probabilities_are_matched_by_their_columns_names():
    expected = pytest.approx(classification_scores(LABELS, PROBABILITIES))
    turned = pd.DataFrame(PROBABILITIES)[[2, 0, 1]]
    assert classification_scores(LABELS, turned) == expected
    assert classification_scores(LABELS, turned, classes=[0, 1, 2]) == expected
    assert classification_scores(pd.DataFrame(np.eye(3)[LABELS]), turned) == expected


def test_rows_in_another_order_are_refused():
    with pytest.raises(ValueError, match="mean lists the samples .* in another order"):
        regression_scores(pd.Series(WEIGHTS[:, 0]), pd.Series(MEAN[:, 0])[::-1])
    with pytest.raises(ValueError, match="probabilities lists the samples"):
        classification_scores(pd.Series(LABELS), pd.DataFrame(PROBABILITIES)[::-1])
