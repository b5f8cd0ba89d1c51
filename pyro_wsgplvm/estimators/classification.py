"""What a fitted classifier does with new spectra."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pyro_wsgplvm.arrays import ArrayLike
from pyro_wsgplvm.estimators.fitted import FittedEstimator
from pyro_wsgplvm.estimators.state import EstimatorState


class FittedClassifier(FittedEstimator):
    """The methods of ``WSGPLVMClassifier`` that need no fitting."""

    def adopt_state(self, state: EstimatorState, notes: dict[str, Any]) -> None:
        super().adopt_state(state, notes)
        self.classes_ = state.targets.names

    def predict_proba(self, X: ArrayLike, *, conditions: ArrayLike | None = None) -> np.ndarray:
        """Return n x C in the order of ``classes_``, or maps for an image. NaN for an empty spectrum."""
        source = self._source(X)
        logits = self._predict(X, source, conditions).logits
        return softmax(logits + self.state_.targets.log_prior, -1).reshape(*source.shape, -1)

    def predict(self, X: ArrayLike, *, conditions: ArrayLike | None = None) -> np.ndarray:
        """The most probable classes. An empty spectrum gives None, in an array of objects."""
        probabilities = self.predict_proba(X, conditions=conditions)
        best = self.classes_[probabilities.argmax(-1)]
        empty = np.isnan(probabilities[..., 0])
        return np.where(empty, np.array(None), best.astype(object)) if empty.any() else best

    def diagnose(self, X: ArrayLike, *, conditions: ArrayLike | None = None) -> pd.DataFrame:
        """Return ``q``, ``t2``, their limits and ``outlier``, as the regressor does, under the best class."""
        return self._diagnosis(X, self._predict(X, self._source(X), conditions))
