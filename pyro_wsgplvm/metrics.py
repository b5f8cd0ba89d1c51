"""Score predictions of weights or classes, in the same way for every method."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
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

    DataFrames with the same columns are matched by name. Two that list the same rows in different orders
    are refused.

    Args:
        weights: N x C true weights, or N of them.
        mean: Predictive means of the same shape.
        std: Positive predictive standard deviations of the same shape.
        interval: The lower and the upper ends of the intervals, each of the same shape.

    Returns:
        "mse"; with `std` also "nlpd" and "crps"; with `interval` also "coverage" and "width".
    """
    truth = _finite(weights, "weights")
    centre = _like(weights, mean, "mean")
    scores = {"mse": float(mean_squared_error(truth, centre))}
    if std is not None:
        scores |= _normal_scores(truth - centre, _like(weights, std, "std"))
    if interval is not None:
        low, high = (_like(weights, end, "interval") for end in interval)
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
            By default, 0 to C - 1. If `probabilities` is a DataFrame whose columns are the classes, they
            are matched by name.

    Returns:
        "accuracy"; "lpp", the mean log probability of the true class, where a probability of 0 counts as
        machine precision; and "roc_auc", one class against the rest, averaged over the classes that
        occur in `labels`, since a small fold may lack some. It is NaN if only one occurs.
    """
    probabilities = matched_to(labels, probabilities, "probabilities")
    if isinstance(probabilities, pd.DataFrame) and np.ndim(labels) == 1:
        if classes is not None:
            probabilities = columns_in_order(probabilities, np.asarray(classes).tolist())
        elif set(np.asarray(labels).tolist()) <= set(probabilities.columns):
            classes = probabilities.columns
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


def columns_in_order(table: Any, names: Sequence[Any]) -> Any:
    """Put a DataFrame's columns in the order of `names`, if they are those. Anything else is unchanged."""
    if isinstance(table, pd.DataFrame) and table.columns.is_unique and table.shape[1] == len(names):
        return table.loc[:, list(names)] if set(table.columns) == set(names) else table
    return table


def matched_to(truth: Any, values: Any, name: str) -> Any:
    """Give `values` the order of columns of `truth`, and refuse them if their rows are in another order.

    Rows are not reordered, because an index of 0, 1, 2 is as often a default as a list of samples.
    """
    if not isinstance(truth, pd.DataFrame | pd.Series) or not isinstance(values, pd.DataFrame | pd.Series):
        return values
    same_rows = len(truth) == len(values) and set(truth.index) == set(values.index)
    if same_rows and not truth.index.equals(values.index):
        raise ValueError(
            f"{name} lists the samples of the true values in another order. "
            "Give both the same index, or pass plain arrays to match rows by position."
        )
    return columns_in_order(values, truth.columns.tolist()) if isinstance(truth, pd.DataFrame) else values


def _normal_scores(error: NDArray[np.float64], std: NDArray[np.float64]) -> dict[str, float]:
    """Return the mean NLPD and CRPS of normal predictions. The CRPS is in its closed form."""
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


def _like(weights: ArrayLike, values: ArrayLike, name: str) -> NDArray[np.float64]:
    """Return finite values in the shape, and the order of columns, of the true weights."""
    array = _finite(matched_to(weights, values, name), name)
    shape = np.atleast_1d(weights).shape
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but weights has {shape}. Make them agree.")
    return array


def _require(valid: NDArray[np.bool_], name: str, complaint: str) -> None:
    if not valid.all():
        raise ValueError(f"{name}: row {np.argwhere(~valid)[0, 0]} {complaint}.")
