"""Records of a fitted estimator. Each key here is part of the file format, whatever the fields are called."""

from typing import Any

import numpy as np

from pyro_wsgplvm.estimators.base import Classes, EstimatorState, Targets, Unmixer
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.classifier import WSGPLVMClassifier
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.estimators.regressor import WSGPLVMRegressor
from pyro_wsgplvm.storage import posteriors, prediction
from pyro_wsgplvm.storage.trees import Tree

_ESTIMATORS: dict[str, type[Unmixer]] = {"regressor": WSGPLVMRegressor, "classifier": WSGPLVMClassifier}
_OPTIONS = (
    "wavelengths", "wavelength_range", "absorbance", "snv", "smooth", "latent_dims", "max_steps", "n_jobs",
    "random_state", "progress",
)  # fmt: skip


def pack(estimator: Any) -> Tree:
    """Return the tree of a fitted regressor or classifier."""
    kinds = [name for name, kind in _ESTIMATORS.items() if isinstance(estimator, kind)]
    if not kinds:
        raise TypeError(f"A {type(estimator).__name__} cannot be saved here. Use joblib.dump for it.")
    options = {name: getattr(estimator, name) for name in _OPTIONS}
    if isinstance(options["random_state"], np.random.RandomState):
        options["random_state"] = None  # it matters only to a new fit
    if isinstance(options["latent_dims"], range):
        options["latent_dims"] = list(options["latent_dims"])
    state = estimator.state_
    channels = state.channels
    return {
        "type": kinds[0],
        "options": options,
        "notes": estimator.notes_,
        "channels": {
            "names": channels.names,
            "wavelengths": channels.wavelengths,
            "kept": channels.kept,
            "full_scale": channels.full_scale,
            "snv": channels.snv,
        },
        "condition_names": state.condition_names,
        "posteriors": [posteriors.pack(posterior) for posterior in state.posteriors],
        "calibration": prediction.pack_calibration(state.calibration),
        "targets": _pack_targets(state.targets),
    }


def _pack_targets(targets: Targets | Classes) -> Tree:
    if isinstance(targets, Classes):
        return {"names": targets.names, "log_prior": targets.log_prior}
    labels = targets.labels
    return {
        "names": targets.names,
        "is_vector": targets.is_vector,
        "offset": labels.offset,
        "unit": labels.unit,
        "lowest": labels.lowest,
        "total": labels.total,
        "cross_validation": prediction.pack_cross_validation(targets.cross_validation),
    }


def unpack(tree: Tree, **handwritten: Any) -> Unmixer:
    """Return the estimator of a tree."""
    estimator = blank_estimator(tree, handwritten)
    estimator.adopt_state(_unpack_state(tree), tree["notes"])
    return estimator


def blank_estimator(tree: Tree, handwritten: dict[str, Any]) -> Unmixer:
    """Return an unfitted estimator of the stored type and options, which takes no hand-written code."""
    if handwritten:
        raise TypeError(
            f"This file holds an estimator, which has no {next(iter(handwritten))}. Leave it out."
        )
    return _ESTIMATORS[tree["type"]](**tree["options"])


def _unpack_state(tree: Tree) -> EstimatorState:
    stored = tree["channels"]
    channels = Channels(
        stored["names"], stored["wavelengths"], stored["kept"], stored["full_scale"], stored["snv"]
    )
    fitted = [posteriors.unpack(posterior) for posterior in tree["posteriors"]]
    models = [own.state.frozen.with_logged_conditions(len(tree["condition_names"])) for own in fitted]
    calibration = prediction.unpack_calibration(tree["calibration"], models)
    stored = tree["targets"]
    targets: Targets | Classes
    if tree["type"] == "classifier":
        targets = Classes(stored["names"], stored["log_prior"])
    else:
        labels = Labels(stored["offset"], stored["unit"], stored["lowest"], stored["total"])
        held_out = prediction.unpack_cross_validation(stored["cross_validation"])
        targets = Targets(stored["names"], stored["is_vector"], labels, held_out)
    return EstimatorState(channels, tree["condition_names"], calibration, fitted, targets)
