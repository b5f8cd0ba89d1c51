"""The interface that the baselines share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.stats import norm
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from pyro_wsgplvm.arrays import aligned_rows, as_array, column_names
from pyro_wsgplvm.axes import aligned_channels, check_wavelengths
from pyro_wsgplvm.estimators.labels import constant_total
from pyro_wsgplvm.metrics import columns_in_order
from pyro_wsgplvm.predict.support import project_to_simplex
from pyro_wsgplvm.replicates import refuse_one_spectrum

Array = NDArray[np.float64]
Seed = int | np.random.RandomState | None


class _Baseline(BaseEstimator):
    """Matches a DataFrame's channels by their headers, which scikit-learn checks only if they are text."""

    _channel_names: list[Any] | None = None  # None after fitting an array

    def _training_data(self, X: ArrayLike, y: ArrayLike, **checks: bool) -> tuple[Array, NDArray]:
        """Return the N x M spectra and their N rows of targets, and remember the channels."""
        self._channel_names = X.columns.tolist() if isinstance(X, pd.DataFrame) else None
        y = aligned_rows("y", y, X)
        spectra, targets = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=3, **checks)
        refuse_one_spectrum(spectra)
        if getattr(self, "wavelengths", None) is not None:
            check_wavelengths(self.wavelengths, spectra.shape[1], X)
        return spectra, targets

    def _new_spectra(self, X: ArrayLike) -> Array:
        """Return n x M spectra, in the fitted order of channels."""
        check_is_fitted(self)
        wavelengths = getattr(self, "wavelengths", None)
        axis = None if wavelengths is None else as_array("wavelengths", wavelengths)
        X = aligned_channels("X", X, self._channel_names or list(range(self.n_features_in_)), axis)
        if isinstance(X, pd.DataFrame) and self._channel_names is not None:
            X = X.set_axis(self._channel_names, axis=1) if X.shape[1] == self.n_features_in_ else X
        return validate_data(self, X, dtype=np.float64, reset=False)


class InverseRegressor(MultiOutputMixin, RegressorMixin, _Baseline, ABC):
    """A regressor with normal predictions, kept on the simplex if the training weights lie on one."""

    _component_names: Sequence[Any] = ()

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
        spectra, targets = self._training_data(X, y, multi_output=True, y_numeric=True)
        weights = np.asarray(targets, dtype=np.float64).reshape(len(spectra), -1)
        self._row_shape = targets.shape[1:]
        self._component_names = column_names(y, weights.shape[1])
        self.total_ = constant_total(weights)
        self._fit(spectra, weights, _check_groups(aligned_rows("groups", groups, X), len(spectra)))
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
        half_width = norm.ppf((1 + level) / 2) * std
        if self.total_ is None:
            return mean - half_width, mean + half_width
        return np.maximum(mean - half_width, 0), np.minimum(mean + half_width, self.total_)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return R², averaged over the components. A DataFrame's components are matched by name."""
        y = columns_in_order(aligned_rows("y", y, X), self._component_names)
        return super().score(X, y, aligned_rows("sample_weight", sample_weight, X))

    def _predict(self, X: ArrayLike) -> tuple[Array, Array]:
        mean, std = self._moments(self._new_spectra(X))
        shape = (len(mean), *self._row_shape)
        return project(mean, self.total_).reshape(shape), std.reshape(shape)


class InverseClassifier(ClassifierMixin, _Baseline, ABC):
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
        spectra, targets = self._training_data(X, y)
        check_classification_targets(targets)
        self.classes_, labels = np.unique(targets, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y has only one class. Give rows of at least two.")
        if len(self.classes_) == len(labels):
            raise ValueError("y has a different class in every row. Give several rows of each class.")
        self._fit(spectra, labels, _check_groups(aligned_rows("groups", groups, X), len(spectra)))
        return self

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return N x C probabilities for N x M spectra, in the order of `classes_`."""
        return self._probabilities(self._new_spectra(X))

    def predict(self, X: ArrayLike) -> NDArray:
        """Return the N most probable classes of N x M spectra."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the share of N x M spectra whose predicted class is their label in `y`."""
        return super().score(X, aligned_rows("y", y, X), aligned_rows("sample_weight", sample_weight, X))


def random_generator(seed: Any) -> np.random.RandomState:
    """Take a `random_state` as scikit-learn does, except that None leaves NumPy's global generator alone."""
    if seed is np.random or isinstance(seed, np.random.RandomState):
        return check_random_state(seed)
    return np.random.RandomState(seed)


def project(weights: Array, total: float | None) -> Array:
    """Move rows to the nearest non-negative ones with that total, if there is one."""
    return weights if total is None else project_to_simplex(weights, total)


def overall_spread(values: Array) -> float:
    """The root mean square distance of N x M rows from their mean, or 1 if they are all alike."""
    return float(np.sqrt(values.var(axis=0).sum())) or 1.0


def require_at_least(minimum: int, **options: int) -> None:
    """Raise a ValueError that names the first option that is not a whole number of at least `minimum`."""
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
