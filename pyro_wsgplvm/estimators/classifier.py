"""Predict the class of spectra, with calibrated probabilities."""

import warnings
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from pyro_wsgplvm.arrays import ArrayLike, aligned_rows
from pyro_wsgplvm.calibration.adaptation.classes import adapted_classes
from pyro_wsgplvm.estimators.base import CalibratedEstimator
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.classification import FittedClassifier
from pyro_wsgplvm.estimators.learning import Learned, learn_classes
from pyro_wsgplvm.estimators.state import Classes, ReferenceRows
from pyro_wsgplvm.estimators.updating import joined
from pyro_wsgplvm.predict.results import Known

FEWEST_OF_A_CLASS = 3  # with fewer, a fold leaves one row to describe the class


def _labels(y: ArrayLike, rows: int) -> np.ndarray:
    """Return one label for each of that many rows, None or NaN where unknown."""
    # NumPy would turn a NaN in a list of text into the text "nan".
    has_gaps = isinstance(y, list) and pd.isna(y).any()
    labels = column_or_1d(np.array(y, dtype=object) if has_gaps else np.asarray(y), warn=True)
    if len(labels) != rows:
        raise ValueError(
            f"y has {len(labels)} rows but X has {rows}. Give one label for each, None if unknown."
        )
    return labels


def _one_hot(y: ArrayLike, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The C classes, and N x C indicators that are NaN for a missing label."""
    labels = _labels(y, len(spectra))
    known = ~pd.isna(labels) & ~np.isnan(spectra).all(1)
    present = (
        np.array(labels[known].tolist()) if labels.dtype == object and not known.all() else labels[known]
    )
    check_classification_targets(present)
    classes, codes = np.unique(present, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"y has {len(classes)} class. Give labelled rows of at least two.")
    if classes.dtype.kind in "if" and classes[0] == -1 and (len(classes) > 2 or classes[1] != 1):
        warnings.warn(
            "y has the label -1, which is taken as a class like any other. If it marks unlabelled rows, "
            "as in scikit-learn's semi-supervised estimators, give NaN or None for them.",
            stacklevel=3,
        )
    indicators = np.full((len(labels), len(classes)), np.nan)
    indicators[known] = np.eye(len(classes))[codes]
    return classes, indicators


class WSGPLVMClassifier(FittedClassifier, ClassifierMixin, CalibratedEstimator):
    """WS-GPLVMs with one-hot weights, averaged and calibrated by cross-validation.

    It takes the arguments of ``WSGPLVMRegressor``, and has ``classes_`` in place of ``components_``.
    """

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        conditions: ArrayLike | None = None,
    ) -> Self:
        """Learn from N x M spectra, NaN for a missing channel.

        Args:
            X: The spectra.
            y: N labels, None or NaN where unknown. Such rows count only if they share a group.
            groups: N labels that mark replicates. By default, near-identical spectra of one class are.
            conditions: N x K logged conditions, NaN where not logged.
        """
        channels, spectra, logged = self._prepare(X, y, conditions)
        classes, indicators = _one_hot(aligned_rows("y", y, X), spectra)
        rows = ReferenceRows(spectra, indicators, logged, self._groups(X, groups, len(spectra)))
        learned, targets = self._learn(channels, rows, classes)
        return self._fitted(channels, conditions, learned, targets, rows)

    def update(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        conditions: ArrayLike | None = None,
    ) -> Self:
        """Return a new estimator, fitted with these settings to the old rows and to new ones. This one stays.

        ``y`` has a label for each new spectrum, and may bring new classes. The rest is as for the regressor.
        """
        labels = _labels(aligned_rows("y", y, X), len(self._source(X)))
        self._check_kind(labels[~pd.isna(labels)])
        new = self._new_rows(X, np.zeros((len(labels), 0)), groups, conditions)
        old = self.state_.rows
        old_labels = self.classes_.astype(object)[old.values.argmax(1)]
        old_labels[np.isnan(old.values[:, 0])] = None
        everything = [*old_labels.tolist(), *labels.tolist()]
        classes, indicators = _one_hot(everything, np.vstack([old.spectra, new.spectra]))
        before, after = np.split(indicators, [len(old.spectra)])
        rows = joined(replace(old, values=before), replace(new, values=after), classes=True)
        return self._updated(*self._learn(self.state_.channels, rows, classes), rows)

    def adapt(
        self,
        spectra: ArrayLike,
        values: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
    ) -> Self:
        """Return a copy that is moved to another instrument, season or plant. This one stays as it is.

        What the models cannot explain in these spectra joins their residual covariances. Without labels,
        the part of the shift that makes one class look like another cannot be seen.

        Args:
            spectra: n x M, a handful of samples measured under the new circumstances. At least 2.
            values: Their classes, None or NaN where unknown.
            groups: n labels that mark replicates.
            conditions: Any logged conditions, NaN elsewhere.
        """
        count = len(self._source(spectra))
        labels = (
            np.full(count, None)
            if values is None
            else _labels(aligned_rows("values", values, spectra), count)
        )
        known = ~pd.isna(labels)
        codes = pd.Index(self.classes_).get_indexer(labels[known])
        if (codes < 0).any():
            raise ValueError(
                f"values has the class {labels[known].tolist()[codes.argmin()]!r}, but the model knows "
                f"{self.classes_.tolist()}. Use update to add a class."
            )
        indicators = np.full((count, len(self.classes_)), np.nan)
        indicators[known] = np.eye(len(self.classes_))[codes]
        new = self._new_rows(spectra, indicators, groups, conditions)
        return self._adapted(
            adapted_classes(self.state_.predictor, new.spectra, Known(new.values, new.conditions), new.groups)
        )

    def _learn(self, channels: Channels, rows: ReferenceRows, classes: np.ndarray) -> tuple[Learned, Classes]:
        """Learn these classes from prepared rows."""
        counts = np.nansum(rows.values, 0)
        if counts.min() < FEWEST_OF_A_CLASS:
            rarest = classes.tolist()[counts.argmin()]
            warnings.warn(
                f"Class {rarest!r} has too few rows to calibrate its probability: {counts.min():.0f}.",
                stacklevel=3,
            )
        learned = learn_classes(rows, self._settings(channels, classes.tolist()))
        return learned, Classes(classes, np.log(counts / counts.sum()), learned.cross_validation)

    def _check_kind(self, labels: np.ndarray) -> None:
        """Refuse text for classes that are numbers, and numbers for classes that are text."""
        if len(labels) and isinstance(labels[0], str) != isinstance(self.classes_[0], str):
            raise ValueError(f"y has labels such as {labels[0]!r}, but the classes are {self.classes_}.")

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        conditions: ArrayLike | None = None,
    ) -> float:
        """Return the accuracy on the rows that have a label, or NaN if none has."""
        predicted = self.predict(X, conditions=conditions).ravel()
        truth = _labels(aligned_rows("y", y, X), len(predicted))
        known = ~pd.isna(truth)
        if not known.any():
            warnings.warn("None of these rows has a label, so the accuracy is undefined.", stacklevel=2)
            return np.nan
        self._check_kind(truth[known])
        importance = np.ones(len(truth))
        if sample_weight is not None:
            importance = np.asarray(aligned_rows("sample_weight", sample_weight, X))
        return float(np.average(predicted[known] == truth[known], weights=importance[known]))
