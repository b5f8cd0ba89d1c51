"""The fitted state of any estimator. Nothing here needs scikit-learn until one is used before its fit."""

from typing import Any

import numpy as np


# Not Generic: that changes the instances' layout, and a loaded estimator could no longer change its class.
class StateHolder:
    """Keeps what fitting gave, with the attributes by which scikit-learn knows a fitted estimator."""

    @property
    def state_(self) -> Any:
        """For the library's own use: everything that fitting gave."""
        if "_state" not in vars(self):
            from sklearn.exceptions import NotFittedError

            raise NotFittedError(f"This {type(self).__name__} instance is not fitted yet. Call 'fit' first.")
        return self._state

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    def _hold(self, state: Any, channels: list[Any]) -> None:
        """Keep the state of a fit to the M ``channels`` of these names or positions."""
        self._state = state
        self.n_features_in_ = len(channels)
        vars(self).pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in channels):
            self.feature_names_in_: np.ndarray = np.array(channels, dtype=object)
