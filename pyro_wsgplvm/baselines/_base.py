"""The interface that the baselines share."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import norm
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from pyro_wsgplvm.estimators.labels import constant_total, project_to_simplex

Array = NDArray[np.float64]


class InverseRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator, ABC):
    """A regressor with normal predictions, kept on the simplex if the training weights lie on one."""

    @abstractmethod
    def _fit(self, spectra: Array, weights: Array, groups: NDArray | None) -> None:
        """Learn from N x M spectra and N x C weights."""

    @abstractmethod
    def _moments(self, spectra: Array) -> tuple[Array, Array]:
        """Return the N x C predictive means and standard deviations."""

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Learn from N x M spectra `X` and their weights `y`, N x C or N.

        `groups` has N labels that mark replicates, which cross-validation keeps in one fold. It changes
        nothing in a method that does not cross-validate.
        """
        spectra, targets = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=3
        )
        weights = np.asarray(targets, dtype=np.float64).reshape(len(spectra), -1)
        self._row_shape = targets.shape[1:]
        self.total_ = constant_total(weights)
        self._fit(spectra, weights, _check_groups(groups, len(spectra)))
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Return the weights of N x M spectra, shaped like `y`, and if asked their standard deviations."""
        mean, std = self._predict(X)
        return (mean, std) if return_std else mean

    def predict_interval(self, X: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """Return the ends of central normal intervals, cut to the range that a mixture's weights have."""
        if not 0 < level < 1:
            raise ValueError(f"level is {level}. Give a probability between 0 and 1, such as 0.95.")
        mean, std = self._predict(X)
        reach = norm.ppf((1 + level) / 2) * std
        if self.total_ is None:
            return mean - reach, mean + reach
        return np.maximum(mean - reach, 0), np.minimum(mean + reach, self.total_)

    def _predict(self, X: ArrayLike) -> tuple[Array, Array]:
        check_is_fitted(self)
        mean, std = self._moments(validate_data(self, X, dtype=np.float64, reset=False))
        shape = (len(mean), *self._row_shape)
        return project(mean, self.total_).reshape(shape), std.reshape(shape)


class InverseClassifier(ClassifierMixin, BaseEstimator, ABC):
    """A classifier that predicts the most probable class."""

    @abstractmethod
    def _fit(self, spectra: Array, labels: NDArray[np.intp], groups: NDArray | None) -> None:
        """Learn from N x M spectra and N positions in `classes_`."""

    @abstractmethod
    def _probabilities(self, spectra: Array) -> Array:
        """Return the N x C class probabilities."""

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Learn from N x M spectra `X` and their N labels `y`.

        `groups` has N labels that mark replicates, which cross-validation keeps in one fold. It changes
        nothing in a method that does not cross-validate.
        """
        spectra, targets = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=3)
        check_classification_targets(targets)
        self.classes_, labels = np.unique(targets, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y has only one class. Give rows of at least two.")
        if len(self.classes_) == len(labels):
            raise ValueError("y has a different class in every row. Give several rows of each class.")
        self._fit(spectra, labels, _check_groups(groups, len(spectra)))
        return self

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return N x C probabilities for N x M spectra, in the order of `classes_`."""
        check_is_fitted(self)
        return self._probabilities(validate_data(self, X, dtype=np.float64, reset=False))

    def predict(self, X: ArrayLike) -> NDArray:
        """Return the N most probable classes of N x M spectra."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]


def project(weights: Array, total: float | None) -> Array:
    """Move rows to the nearest non-negative ones with that total, if there is one."""
    return weights if total is None else project_to_simplex(weights, total)


def overall_spread(values: Array) -> float:
    """The root mean square distance of N x M rows from their mean, or 1 if they are all alike."""
    return float(np.sqrt(values.var(axis=0).sum())) or 1.0


def require_at_least(minimum: int, **options: int) -> None:
    for name, value in options.items():
        if not isinstance(value, int | np.integer) or value < minimum:
            raise ValueError(f"{name} is {value!r}. Give a whole number, {minimum} or more.")


def _check_groups(groups: ArrayLike | None, num_rows: int) -> NDArray | None:
    if groups is None:
        return None
    labels = np.asarray(groups)
    if labels.shape != (num_rows,):
        raise ValueError(f"groups has shape {labels.shape}, but X has {num_rows} rows. Give one label a row.")
    return labels
