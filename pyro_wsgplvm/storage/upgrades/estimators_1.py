"""An estimator's tree of format version 1, as one of version 2.

There each member had one white residual covariance and one ensemble weight for all components, and the
errors were in y's units.
"""

import numpy as np

from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.storage.trees import Tree
from pyro_wsgplvm.storage.upgrades import posteriors
from pyro_wsgplvm.storage.upgrades.layout_1 import check_estimator
from pyro_wsgplvm.storage.upgrades.models import StoredModel, stored_model


def as_version_2(tree: Tree) -> Tree:
    """The keys that are read here are the first release's field names."""
    check_estimator(tree)
    ensemble = tree["ensemble"]["fields"]
    members = [member["fields"] for member in ensemble["members"]]
    fitted = [posteriors.as_version_2(member["posterior"]["fields"]) for member in members]
    models = [stored_model(posterior, len(ensemble["condition_names"])) for posterior in fitted]
    seen = ~np.isnan(np.asarray(fitted[0]["model"]["spectra"])).all(0)

    stored = tree["targets"]["fields"]
    errors = None
    if tree["type"] == "classifier":
        targets = {"names": tree["classes"], "log_prior": stored["log_prior"]}
    else:
        units = {name: stored["labels"]["fields"][name] for name in ("offset", "unit", "lowest", "total")}
        targets = units | {
            "names": stored["names"],
            "is_vector": stored["is_vector"],
            "cross_validation": None,
        }
        errors = _errors(stored, Labels(**units), np.asarray(fitted[0]["rows"]["weight_mean"]))
    channels = {
        name: ensemble["channels"]["fields"][name] for name in ("names", "wavelengths", "kept", "snv")
    }
    return tree | {
        "channels": channels | {"full_scale": None},
        "condition_names": ensemble["condition_names"],
        "posteriors": fitted,
        "targets": targets,
        "calibration": {
            "members": [_member(member, model, seen) for member, model in zip(members, models, strict=True)],
            "trust_threshold": 1e-6,  # a member counted as its weight over the root of its Q
            "trust_power": 1.0,
            "seen": seen,
            "q_limit": ensemble["q_limit"],
            "t2_limit": ensemble["t2_limit"],
            "errors": errors,
            "filler": None,
            "library": None,
        },
    }


def _member(record: Tree, model: StoredModel, seen: np.ndarray) -> Tree:
    stored = record["covariance"]["fields"]
    factor = np.asarray(stored["factor"])[:, seen]
    loadings = model.loadings[:, seen]
    axes = np.linalg.qr(np.vstack([loadings, factor]).T)[0]
    # The ridge may be a millionth of the residuals' variance, so their factor is not squared.
    _, spreads, directions = np.linalg.svd(factor @ axes)
    composition = None
    if record["composition"] is not None:
        composition = {name: np.asarray(record["composition"]["fields"][name]) for name in ("mean", "factor")}
    solver = {
        "loadings": loadings @ axes,
        "offset": np.zeros(len(directions)),
        "good_misfit": 0.0 if composition is None else 2.0 * record["typical_misfit"],
        "tolerance": 0.05,
        "level": None,
        "gain": None,
        "axes": axes,
        "directions": directions.T.copy(),
        "variances": np.pad(spreads**2, (0, len(directions) - len(spreads))),
        "nugget": stored["floor"],
    }
    everything = np.ones(model.space.num_components)
    expert = {
        "solver": solver,
        "typical_misfit": record["typical_misfit"],
        "shares": everything,
        "inverse_temperature": record["sharpness"],
    }
    return {
        "has_model": True,
        "anchors": model.space.anchors,
        "composition": composition,
        "shares": record["share"] * everything,
        "experts": [expert],
    }


def _errors(record: Tree, labels: Labels, weights: np.ndarray) -> Tree:
    """``weights`` (N x C) are those of the fitted rows."""
    stored = record["errors"]["fields"]
    size = {name: stored[name] for name in ("scores", "num_rows", "num_groups")}
    size |= {"coefficients": stored["coefficients"] / labels.unit[:, None] ** 2, "conformal": True}
    count = len(labels.unit)
    targets = weights[:, :count]
    return {
        "support": vars(labels.support),
        "size": size,
        "sharing": _sharing(targets.std(0), labels.total is not None, stored["num_groups"]),
        "range": {name: record["calibrated"]["fields"][name] for name in ("low", "high", "unit")}
        | {"allowance": 0.0},
        "centre": targets.mean(0),
        "expansion": np.eye(count),
        "bias": np.zeros(count),
        "as_stored_by_version_1": True,
    }


def _sharing(spreads: np.ndarray, sums_to_one: bool, num_groups: int) -> Tree:
    """No correlations were stored, so they get the values that version 2 assumed."""
    count = len(spreads)
    axes = np.linalg.eigh(np.eye(count) - 1 / count)[1][:, 1:] if sums_to_one else np.eye(count)
    return {
        "axes": axes,
        "correlation": np.eye(count) * count / axes.shape[1],
        "composition_whitener": np.diag(1 / np.where(spreads > 1e-12 * spreads.max(), spreads, np.inf)),
        "same_sample": 0.9,
        "near": min((axes.shape[1] + 2) / num_groups, 0.5),
        "had_replicates": False,
    }
