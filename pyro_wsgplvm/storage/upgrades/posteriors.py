"""A posterior's tree of format version 1 or 2, as today's."""

import numpy as np

from pyro_wsgplvm.folds import replicate_groups
from pyro_wsgplvm.storage.trees import StoredTensor, Tree
from pyro_wsgplvm.storage.upgrades.layout_1 import check_posterior


def upgraded(tree: Tree, version: int) -> Tree:
    """Return the tree in the latest format, but for any "calibration", which needs the restored model."""
    if version == 1:
        tree = as_version_2(tree)
    return _as_version_3(tree) if version <= 2 else tree


def as_version_2(tree: Tree) -> Tree:
    """Check a version 1 tree, and add what version 2 has more, at the values that change nothing."""
    check_posterior(tree)
    model = tree["model"]
    zeros = np.zeros(model["latent_dim"]).view(StoredTensor)
    model["start"] |= {"latent_centre": zeros, "latent_scale": zeros + 1, "latent_spread": zeros + 1}
    model |= {
        "name": None,
        "weights_std": None,
        "noise_scale": None,
        "interactions": False,
        "interaction_centre": np.zeros(0),
        "interaction_spread": np.zeros(0),
    }
    if tree["guide"]["inducing"] is not None:
        tree["guide"]["inducing"].setdefault("right", None)
    return tree | {
        "fitted_rows": None,
        "widens_gaps": False,
        "calibration": None,
        "cross_validation": None,
        "cut_rows": None,
    }


def _as_version_3(tree: Tree) -> Tree:
    cut_rows = tree["cut_rows"]
    if cut_rows is not None:
        kind = "class prediction" if "logits" in cut_rows["readings"] else "mixture prediction"
        cut_rows = cut_rows | {"prediction": cut_rows["readings"] | {"class": kind}}
    return tree | {
        "model": tree["model"] | {"signal_prior": None},
        "guide": tree["guide"] | {"site_correlation": None},
        "allows_discrepancy": False,
        "predictor": None,
        "cross_validation": cross_validation(tree["cross_validation"]),
        "cut_rows": cut_rows,
    }


def cross_validation(record: Tree | None) -> Tree | None:
    """Return today's record of a version 2 cross-validation."""
    if record is None:
        return None
    unknown = np.full(len(record["positions"]), np.nan)
    groups = replicate_groups(np.asarray(record["labels"]))
    added = {"groups": groups, "q": unknown, "t2": unknown, "unlabelled": groups[:0]}
    return record | {"class": "cross-validation"} | added
