"""Records of the dataclasses that make up a predictor and an estimator's state.

A record is ``{"class": name, field: value, ...}`` with every field of the dataclass, so nothing that a
prediction uses can be left out. The names below and those of the fields are part of the file format.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from pyro_wsgplvm.calibration.results import CrossValidation
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.estimators.state import Classes, ReferenceRows, Targets
from pyro_wsgplvm.predict import classes, ensemble, errors, noise, regression, results, row_space, solver
from pyro_wsgplvm.predict.demixing import Demixing
from pyro_wsgplvm.predict.features import RBFFeatures
from pyro_wsgplvm.predict.gaps import GapFiller
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.library import Library, LibraryPredictor
from pyro_wsgplvm.predict.outliers import CalibratedRange
from pyro_wsgplvm.predict.predictors import MixturePredictor
from pyro_wsgplvm.predict.sharing import SharedErrors
from pyro_wsgplvm.predict.support import Support
from pyro_wsgplvm.predict.unmixing import UnmixingPredictor

CLASSES: dict[str, Any] = {
    "mixture predictor": MixturePredictor,
    "class predictor": classes.ClassPredictor,
    "library predictor": LibraryPredictor,
    "unmixing predictor": UnmixingPredictor,
    "demixing": Demixing,
    "ensemble": ensemble.Ensemble,
    "weighting": ensemble.Weighting,
    "member": ensemble.Member,
    "submodel": ensemble.Submodel,
    "regression": regression.Regression,
    "processes": regression.Processes,
    "gaussian process": regression.GaussianProcess,
    "kernel": regression.Kernel,
    "preprocessing": regression.Preprocessing,
    "class member": classes.ClassMember,
    "quadratic inflation": classes.QuadraticInflation,
    "library": Library,
    "solver": solver.Solver,
    "search": solver.Search,
    "row space": row_space.RowSpace,
    "scale": row_space.Scale,
    "rbf features": RBFFeatures,
    "gaussian": Gaussian,
    "residual covariance": noise.ResidualCovariance,
    "subspace": noise.Subspace,
    "whitening": noise.Whitening,
    "gap filler": GapFiller,
    "weight errors": errors.WeightErrors,
    "error model": errors.ErrorModel,
    "interval width": errors.IntervalWidth,
    "slope error": errors.SlopeError,
    "as likelihood": errors.AsLikelihood,
    "shared errors": SharedErrors,
    "calibrated range": CalibratedRange,
    "support": Support,
    "mixture prediction": results.MixturePrediction,
    "class prediction": results.ClassPrediction,
    "cross-validation": CrossValidation,
    "channels": Channels,
    "labels": Labels,
    "targets": Targets,
    "classes": Classes,
    "reference rows": ReferenceRows,
}
_NAMES = {kind: name for name, kind in CLASSES.items()}


def pack(value: Any, by_name: Mapping[str, Any] | None = None) -> Any:
    """Return a value's record. The objects in ``by_name`` are stored by their names alone."""
    if callable(value):
        for name, part in (by_name or {}).items():
            if value == part:
                return {"class": name}
    if isinstance(value, list):
        return [pack(part, by_name) for part in value]
    if not is_dataclass(value):
        return value
    parts = {field.name: pack(getattr(value, field.name), by_name) for field in fields(value)}
    return {"class": _NAMES[type(value)]} | parts


def unpack(record: Any, by_name: Mapping[str, Any] | None = None) -> Any:
    """The inverse of ``pack``. No field takes its default, which a later release may change."""
    if isinstance(record, list):
        return [unpack(part, by_name) for part in record]
    if not isinstance(record, dict):
        return record
    if by_name and record["class"] in by_name:
        return by_name[record["class"]]
    kind = CLASSES[record["class"]]
    return kind(**{field.name: unpack(record[field.name], by_name) for field in fields(kind)})
