"""Methods to compare the WS-GPLVM with, as scikit-learn estimators."""

from ._gp import GPRegression
from ._ilmc import ILMCClassifier, ILMCRegressor
from ._pls import PLS, PLSDA

__all__ = ["PLS", "PLSDA", "GPRegression", "ILMCClassifier", "ILMCRegressor"]
