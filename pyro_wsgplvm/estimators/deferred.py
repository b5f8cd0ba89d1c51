"""Loaded estimators that have not needed scikit-learn yet.

Importing it takes longer than loading a model and predicting a spectrum, and a plant's computer may not have
it. So unless it is there already, ``load`` returns one of these. They predict as they are. Asked for anything
else, such as ``fit``, ``get_params`` or their class, they turn into the full estimator of the same name.
"""

import sys
from importlib import import_module
from typing import Any, ClassVar

from pyro_wsgplvm.estimators.classification import FittedClassifier
from pyro_wsgplvm.estimators.fitted import FittedEstimator
from pyro_wsgplvm.estimators.regression import FittedRegressor


class Deferred:
    """Turns into the class of its own name in the module ``home``, when it lacks an attribute."""

    home: ClassVar[str]

    @classmethod
    def blank(cls, options: dict[str, Any]) -> Any:
        """Return an estimator with these arguments, and no fitted state yet."""
        estimator = cls()
        vars(estimator).update(options)
        return estimator._completed() if "sklearn" in sys.modules else estimator

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return getattr(import_module(self.home), type(self).__name__)

    def _completed(self) -> Any:
        vars(object)["__class__"].__set__(self, self.__class__)
        return self

    def __getattr__(self, name: str) -> Any:
        # The full class has no further fitted attributes, which end in one underscore.
        if name.endswith("_") and not name.endswith("__"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self._completed(), name)

    def __repr__(self) -> str:
        return repr(self._completed())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._completed().__reduce_ex__(protocol)


class WSGPLVMRegressor(Deferred, FittedRegressor):
    """A loaded regressor."""

    home = "pyro_wsgplvm.estimators.regressor"


class WSGPLVMClassifier(Deferred, FittedClassifier):
    """A loaded classifier."""

    home = "pyro_wsgplvm.estimators.classifier"


def kind_of(estimator: FittedEstimator) -> str | None:
    """Return "regressor" or "classifier", without importing scikit-learn. None is any other object."""
    kinds = {"regressor": FittedRegressor, "classifier": FittedClassifier}
    return next((name for name, kind in kinds.items() if issubclass(type(estimator), kind)), None)
