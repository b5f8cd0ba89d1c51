"""A fitted estimator as a tree for the archive."""

from dataclasses import fields
from typing import Any

import numpy as np

from pyro_wsgplvm.estimators.base import Ensemble, Unmixer
from pyro_wsgplvm.estimators.calibration import ErrorModel
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.classifier import Classes, WSGPLVMClassifier
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.estimators.members import Design, Member
from pyro_wsgplvm.estimators.outliers import CalibratedRange
from pyro_wsgplvm.estimators.regressor import Targets, WSGPLVMRegressor
from pyro_wsgplvm.inference.gaussian import Gaussian
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.inference.residuals import ResidualCovariance
from pyro_wsgplvm.storage import posteriors
from pyro_wsgplvm.storage.handwritten import Tree

# These names, and the names of the records' fields, are part of the file format.
_ESTIMATORS: dict[str, type[Unmixer]] = {"regressor": WSGPLVMRegressor, "classifier": WSGPLVMClassifier}
_RECORDS: dict[str, Any] = {
    "ensemble": Ensemble,
    "channels": Channels,
    "member": Member,
    "covariance": ResidualCovariance,
    "gaussian": Gaussian,
    "targets": Targets,
    "labels": Labels,
    "errors": ErrorModel,
    "range": CalibratedRange,
    "classes": Classes,
}
_RECORD_NAMES = {record: name for name, record in _RECORDS.items()}


def _pack(value: Any) -> Any:
    if isinstance(value, list):
        return [_pack(item) for item in value]
    if isinstance(value, Posterior):
        return {"record": "posterior", "fields": posteriors.pack(value)}
    if isinstance(value, Design):
        return {"record": "design", "fields": value._asdict()}
    if type(value) in _RECORD_NAMES:
        own = {field.name: _pack(getattr(value, field.name)) for field in fields(value)}
        return {"record": _RECORD_NAMES[type(value)], "fields": own}
    return value


def _unpack(tree: Any) -> Any:
    if isinstance(tree, list):
        return [_unpack(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if tree["record"] == "posterior":
        return posteriors.unpack(tree["fields"])
    record = Design if tree["record"] == "design" else _RECORDS[tree["record"]]
    return record(**{name: _unpack(value) for name, value in tree["fields"].items()})


def pack(estimator: Any) -> Tree:
    kinds = [name for name, kind in _ESTIMATORS.items() if isinstance(estimator, kind)]
    if not kinds:
        raise TypeError(f"A {type(estimator).__name__} cannot be saved here. Use joblib.dump for it.")
    options = {name: getattr(estimator, name) for name in Unmixer._get_param_names()}
    if isinstance(options["random_state"], np.random.RandomState):
        options["random_state"] = None  # it matters only to a new fit
    if isinstance(options["latent_dims"], range):
        options["latent_dims"] = list(options["latent_dims"])
    return {
        "type": kinds[0],
        "options": options,
        "ensemble": _pack(estimator._ensemble),
        "targets": _pack(estimator._targets),
        "classes": getattr(estimator, "classes_", None),
        "notes": estimator.notes_,
    }


def unpack(tree: Tree, **handwritten: Any) -> Unmixer:
    if handwritten:
        raise TypeError(
            f"This file holds an estimator, which has no {next(iter(handwritten))}. Leave it out."
        )
    estimator: Any = _ESTIMATORS[tree["type"]](**tree["options"])
    estimator._adopt(_unpack(tree["ensemble"]))
    estimator._targets, estimator.notes_ = _unpack(tree["targets"]), tree["notes"]
    if tree["classes"] is not None:
        estimator.classes_ = tree["classes"]
    return estimator
