"""Score predictions of weights or classes, in the same way for every method."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import norm
from sklearn.metrics import accuracy_score, log_loss, mean_squared_error, roc_auc_score

__all__ = ["classification_scores", "regression_scores"]


def regression_scores(
    weights: ArrayLike,
    mean: ArrayLike,
    *,
    std: ArrayLike | None = None,
    interval: tuple[ArrayLike, ArrayLike] | None = None,
) -> dict[str, float]:
    """Score predicted weights against the true ones. Every score is a mean over all N x C entries.

    NLPD and CRPS take each prediction as a normal with the given mean and standard deviation, on the
    weights' own scale, whatever family the method uses inside. That keeps methods comparable, and settles
    exact zeros: a true weight of 0 is scored like any other value, neither nudged nor dropped, where a
    Dirichlet's log density would be infinite. An interval covers a weight that lies on either end.

    Args:
        weights: N x C true weights, or N of them.
        mean: Predictive means of the same shape.
        std: Positive predictive standard deviations of the same shape.
        interval: The lower and the upper ends of the intervals, each of the same shape.

    Returns:
        "mse"; with `std` also "nlpd" and "crps"; with `interval` also "coverage" and "width".
    """
    truth = _finite(weights, "weights")
    centre = _like(truth, mean, "mean")
    scores = {"mse": float(mean_squared_error(truth, centre))}
    if std is not None:
        scores |= _normal_scores(truth - centre, _like(truth, std, "std"))
    if interval is not None:
        low, high = (_like(truth, end, "interval") for end in interval)
        _require(low <= high, "interval", "has its lower end above its upper end. Pass (low, high)")
        scores["coverage"] = float(np.mean((low <= truth) & (truth <= high)))
        scores["width"] = float(np.mean(high - low))
    return scores


def classification_scores(
    labels: ArrayLike, probabilities: ArrayLike, *, classes: ArrayLike | None = None
) -> dict[str, float]:
    """Score predicted class probabilities against the true classes.

    Args:
        labels: N true classes, or N x C one-hot rows.
        probabilities: N x C, each row summing to one.
        classes: The C labels that the columns stand for, such as an estimator's `classes_`.
            By default, 0 to C - 1.

    Returns:
        "accuracy"; "lpp", the mean log probability of the true class, where a probability of 0 counts as
        machine precision; and "roc_auc", one class against the rest, averaged over the classes that
        occur in `labels`, since a small fold may lack some. It is NaN if only one occurs.
    """
    predicted = _finite(probabilities, "probabilities")
    truth = _one_hot(np.asarray(labels), predicted, classes)
    valid = (predicted >= 0).all(axis=1) & np.isclose(predicted.sum(axis=1), 1, atol=1e-4)
    _require(valid, "probabilities", "is negative or does not sum to one. Pass what predict_proba gives")
    predicted = predicted / predicted.sum(axis=1, keepdims=True)
    present = np.flatnonzero(truth.any(axis=0))
    area = roc_auc_score(truth[:, present], predicted[:, present]) if len(present) > 1 else np.nan
    return {
        "accuracy": float(accuracy_score(truth.argmax(axis=1), predicted.argmax(axis=1))),
        "lpp": -float(log_loss(truth, predicted)),
        "roc_auc": float(area),
    }


def _normal_scores(error: NDArray[np.float64], std: NDArray[np.float64]) -> dict[str, float]:
    _require(std > 0, "std", "is not positive. Score only rows that were predicted, not known ones")
    z = error / std
    crps = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
    return {"nlpd": -float(norm.logpdf(error, scale=std).mean()), "crps": float(crps.mean())}


def _one_hot(labels: NDArray, predicted: NDArray[np.float64], classes: ArrayLike | None) -> NDArray[np.int_]:
    """Mark each row's true class, in the N x C layout of the predictions."""
    if labels.ndim == 1:
        columns = np.arange(predicted.shape[-1]) if classes is None else np.asarray(classes)
        labels = labels.astype(object)[:, None] == columns.astype(object)
    elif classes is not None:
        raise ValueError("classes has no use with one-hot labels. Leave it out, or pass N labels.")
    if labels.shape != predicted.shape:
        raise ValueError(
            f"probabilities has shape {predicted.shape}, but labels and classes call for {labels.shape}. "
            "Give one row for each label and one column for each class."
        )
    valid = np.isin(labels, [0, 1]).all(axis=1) & (labels.sum(axis=1) == 1)
    _require(valid, "labels", "is not exactly one of the classes. Name the columns' labels in `classes`")
    return labels.astype(int)


def _finite(values: ArrayLike, name: str) -> NDArray[np.float64]:
    array = np.atleast_1d(np.asarray(values, dtype=np.float64))
    _require(np.isfinite(array), name, "is not finite. Leave that row out")
    return array


def _like(truth: NDArray[np.float64], values: ArrayLike, name: str) -> NDArray[np.float64]:
    array = _finite(values, name)
    if array.shape != truth.shape:
        raise ValueError(f"{name} has shape {array.shape}, but weights has {truth.shape}. Make them agree.")
    return array


def _require(valid: NDArray[np.bool_], name: str, complaint: str) -> None:
    if not valid.all():
        raise ValueError(f"{name}: row {np.argwhere(~valid)[0, 0]} {complaint}.")
