"""Predict the class of spectra, with calibrated probabilities."""

import warnings
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from pyro_wsgplvm.arrays import ArrayLike, aligned_rows, column_names
from pyro_wsgplvm.estimators.base import Classes, EstimatorState, Unmixer
from pyro_wsgplvm.folds import replicate_groups, user_groups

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


class WSGPLVMClassifier(ClassifierMixin, Unmixer):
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
            y: N labels, None or NaN where unknown. Such a row does not change the fit.
            groups: N labels that mark replicates. By default, only identical spectra are replicates.
            conditions: N x K logged conditions, NaN where not logged.
        """
        channels, spectra, logged = self._prepare(X, y, conditions)
        classes, indicators = _one_hot(aligned_rows("y", y, X), spectra)
        counts = np.nansum(indicators, 0)
        if counts.min() < FEWEST_OF_A_CLASS:
            rarest = classes.tolist()[counts.argmin()]
            warnings.warn(
                f"Class {rarest!r} has too few rows to calibrate its probability: {counts.min():.0f}.",
                stacklevel=2,
            )
        if groups is None:
            replicates = replicate_groups(spectra)
        else:
            replicates = user_groups(aligned_rows("groups", groups, X), len(spectra))
        training = self._training(
            spectra, indicators, conditions=logged, groups=replicates, support=None, seed=self._seed()
        )
        learned = self._learn(training)
        targets = Classes(classes, np.log(counts / counts.sum()))
        condition_names = column_names(conditions, logged.shape[1])
        state = EstimatorState(channels, condition_names, learned.calibration, learned.posteriors, targets)
        self.adopt_state(state, notes={})
        return self

    def predict_proba(self, X: ArrayLike, *, conditions: ArrayLike | None = None) -> np.ndarray:
        """Return n x C in the order of ``classes_``, or maps for an image. NaN for an empty spectrum."""
        source = self._source(X)
        classes = self.state_.targets
        assert isinstance(classes, Classes)
        logits = self._read(X, source, conditions)["logits"]
        return softmax(logits + classes.log_prior, -1).reshape(*source.shape, -1)

    def predict(self, X: ArrayLike, *, conditions: ArrayLike | None = None) -> np.ndarray:
        """The most probable classes. An empty spectrum gives None, in an array of objects."""
        probabilities = self.predict_proba(X, conditions=conditions)
        best = self.classes_[probabilities.argmax(-1)]
        empty = np.isnan(probabilities[..., 0])
        return np.where(empty, np.array(None), best.astype(object)) if empty.any() else best

    def diagnose(self, X: ArrayLike, *, conditions: ArrayLike | None = None) -> pd.DataFrame:
        """Return ``q``, ``t2``, their limits and ``outlier``, as the regressor does, under the best class."""
        return self._diagnosis(X, self._read(X, self._source(X), conditions))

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
        is_text = [isinstance(labels[0], str) for labels in (truth[known], self.classes_)]
        if is_text[0] != is_text[1]:
            raise ValueError(
                f"y has labels such as {truth[known][0]!r}, but the classes are {self.classes_}."
            )
        importance = np.ones(len(truth))
        if sample_weight is not None:
            importance = np.asarray(aligned_rows("sample_weight", sample_weight, X))
        return float(np.average(predicted[known] == truth[known], weights=importance[known]))
