"""Predict the class of spectra, with calibrated probabilities."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from pyro_wsgplvm.arrays import ArrayLike, aligned_rows
from pyro_wsgplvm.estimators import averaging, folds
from pyro_wsgplvm.estimators.base import Unmixer
from pyro_wsgplvm.estimators.calibration import fit_sharpness
from pyro_wsgplvm.estimators.members import Member
from pyro_wsgplvm.estimators.readers import Reading
from pyro_wsgplvm.inference.streaming import Arrays

FEWEST_OF_A_CLASS = 3


@dataclass(frozen=True)
class Classes:
    """The fitted state that concerns y."""

    log_prior: np.ndarray  # C

    def combine(self, members: list[Member], readings: Reading, _misfit: np.ndarray) -> Arrays:
        sharpness = np.array([member.sharpness for member in members])[:, None, None]
        return {
            "probabilities": softmax(
                averaging.average(members, sharpness * readings.values) + self.log_prior, -1
            )
        }


def _one_hot(y: ArrayLike, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The C classes, and N x C indicators that are NaN for a missing label."""
    # NumPy would turn a NaN in a list of text into the text "nan".
    labels = column_or_1d(
        np.array(y, dtype=object) if isinstance(y, list) and pd.isna(y).any() else np.asarray(y), warn=True
    )
    if len(labels) != len(spectra):
        raise ValueError(
            f"y has {len(labels)} rows but X has {len(spectra)}. Give one label for each, None if unknown."
        )
    known = ~pd.isna(labels) & ~np.isnan(spectra).all(1)
    present = (
        np.array(labels[known].tolist()) if labels.dtype == object and not known.all() else labels[known]
    )
    check_classification_targets(present)
    classes, codes = np.unique(present, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"y has {len(classes)} class. Give labelled rows of at least two.")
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
        replicates = folds.replicate_groups(spectra)
        if groups is not None:
            replicates = folds.user_groups(aligned_rows("groups", groups, X), len(spectra))
        data, candidates = self._candidates(channels, spectra, indicators, logged, replicates, kind="classes")

        truth, log_prior = indicators[data.scored], np.log(counts / counts.sum())
        fits = np.array(
            [[fit_sharpness(own, log_prior, truth) for own in one.readings.values] for one in candidates]
        )
        members, held_out = averaging.select(candidates, fits[..., 1], fits[..., 0])
        self.classes_, self._targets = classes, Classes(log_prior)
        self._keep(channels, conditions, logged.shape[1], members, held_out)
        return self

    def predict_proba(self, X: ArrayLike, *, conditions: ArrayLike | None = None) -> np.ndarray:
        """n x C in the order of ``classes_``, or maps for an image. NaN for an empty spectrum."""
        source = self._source(X)
        return self._read(self._targets.combine, X, source, conditions)["probabilities"].reshape(
            *source.shape, -1
        )

    def predict(self, X: ArrayLike, *, conditions: ArrayLike | None = None) -> np.ndarray:
        """The most probable classes. An empty spectrum gives None, in an array of objects."""
        probabilities = self.predict_proba(X, conditions=conditions)
        best, empty = self.classes_[probabilities.argmax(-1)], np.isnan(probabilities[..., 0])
        return np.where(empty, np.array(None), best.astype(object)) if empty.any() else best

    def diagnose(self, X: ArrayLike, *, conditions: ArrayLike | None = None) -> pd.DataFrame:
        """``q``, ``t2``, their limits and ``outlier``, as the regressor's, under the best-fitting class."""
        source = self._source(X)
        return self._diagnosis(X, self._read(self._targets.combine, X, source, conditions))
