"""Methods to compare the WS-GPLVM with, as scikit-learn estimators."""

from ._cls import CLS, CLSClassifier
from ._gp import GPRegression
from ._ilmc import ILMCClassifier, ILMCRegressor
from ._pls import PLS, PLSDA

__all__ = ["CLS", "CLSClassifier", "PLS", "PLSDA", "GPRegression", "ILMCClassifier", "ILMCRegressor"]
