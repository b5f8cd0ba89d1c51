"""An estimator's tree of format version 1 or 2, as today's."""

import numpy as np

from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.estimators.state import Classes, ReferenceRows, Targets
from pyro_wsgplvm.predict.predictors import MixturePredictor
from pyro_wsgplvm.storage import records
from pyro_wsgplvm.storage.trees import Tree
from pyro_wsgplvm.storage.upgrades import estimators_1, posteriors
from pyro_wsgplvm.storage.upgrades.models import stored_model
from pyro_wsgplvm.storage.upgrades.predictors import translate_predictor


def upgraded(tree: Tree, version: int) -> Tree:
    """Return the tree in the latest format."""
    if version == 1:
        tree = estimators_1.as_version_2(tree)
    return _as_version_3(tree) if version <= 2 else tree


def _as_version_3(tree: Tree) -> Tree:
    num_logged = len(tree["condition_names"])
    models = [stored_model(posterior, num_logged) for posterior in tree["posteriors"]]
    predictor = translate_predictor(tree["calibration"], [(own.space, own.inflation) for own in models])
    stored = tree["targets"]
    targets: Targets | Classes
    if tree["type"] == "classifier":
        targets = Classes(stored["names"], stored["log_prior"], None)
    else:
        labels = Labels(stored["offset"], stored["unit"], stored["lowest"], stored["total"])
        held_out = records.unpack(posteriors.cross_validation(stored["cross_validation"]))
        targets = Targets(stored["names"], stored["is_vector"], labels, held_out)
    return tree | {
        "options": {"absorbance": False, "signal_prior": None} | tree["options"],
        "channels": records.pack(Channels(**tree["channels"])),
        "predictor": records.pack(predictor),
        "targets": records.pack(targets),
        "rows": records.pack(_rows(tree["posteriors"], targets, num_logged)),
        "adapted": isinstance(predictor, MixturePredictor) and _was_adapted(predictor, targets),
        "posteriors": [posteriors.upgraded(posterior, 2) for posterior in tree["posteriors"]],
    }


def _was_adapted(predictor: MixturePredictor, targets: Targets | Classes) -> bool:
    """These versions did not say so. But adapting added its spectra to the gap filler, and often a bias."""
    if predictor.filler is None or targets.cross_validation is None:
        return bool(predictor.errors.bias.any())
    rank, channels = predictor.filler.factor.shape
    rows = (targets.cross_validation.influence > 0).sum()
    return bool(rank > max(1, min(30, rows // 3, channels // 3)))  # the rank that version 2 fitted


def _rows(stored: list[Tree], targets: Targets | Classes, num_logged: int) -> ReferenceRows:
    """These versions kept the rows only in their Pyro models: without suspect ones or groups."""
    model = max((posterior["model"] for posterior in stored), key=lambda own: own["conditions"].shape[1])
    spectra = np.asarray(model["spectra"])
    values = np.asarray(model["weights"])
    if isinstance(targets, Targets):
        values = targets.labels.in_units(values)
        held_out = targets.cross_validation
        if held_out is not None:  # it knows which values were filled in
            values = held_out.labels[np.searchsorted(held_out.positions, model["names"]["samples"])]
    conditions = np.full((len(spectra), num_logged), np.nan)
    if model["conditions"].shape[1] >= num_logged:
        logged = model["condition_centre"] + model["condition_spread"] * np.asarray(model["conditions"])
        conditions = logged[:, :num_logged]
    return ReferenceRows(spectra, values, conditions, None)
