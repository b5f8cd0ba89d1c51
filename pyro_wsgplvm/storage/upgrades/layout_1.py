"""The layout of a version 1 file.

These files have no digests, so their trees are checked against it. The axes are N rows, M channels,
C components, A latents, K conditions, Q kernel inputs, and D x L inducing values.
"""

from functools import partial

import numpy as np
import pandas as pd

from pyro_wsgplvm.storage.trees import StoredTensor, Tree
from pyro_wsgplvm.storage.upgrades.checking import Count, Each, Sized, check

_tensor = partial(Sized, StoredTensor)
_array = partial(Sized, np.ndarray)
_list = partial(Sized, list)
_TENSORS = Each(dict, StoredTensor)
_CONSTRAINT = {"type": str}
_PART = (None, {"distribution": dict}, {"argument": str, "state": dict})
_FRAME = {"loc": _tensor("D L"), "left": _tensor("D D"), "left_log_det": _tensor("")}
_HYPERPARAMETER = {
    "unconstrained": StoredTensor,
    "learned": bool,
    "support": _CONSTRAINT,
    "limits": (None, Each(tuple, float)),
    "prior": _PART,
}
_MODEL = {
    "spectra": _tensor("N M"),
    "weights": _tensor("N C"),
    "conditions": _tensor("N K"),
    "condition_centre": _array("K"),
    "condition_spread": _array("K"),
    "start": {
        "weights": _tensor("N C"),
        "latents": _tensor("N A"),
        "signal_variance": float,
        "residual_variance": float,
    },
    "latent_dim": Count("A"),
    "locations": _tensor("M _"),
    "latent_inducing": _tensor("_ Q"),
    "wavelength_inducing": _tensor("_ _"),
    "jitter": (int, float),
    "names": {
        "samples": _list("N"),
        "components": _list("C"),
        "channels": _list("M"),
        "conditions": _list("K"),
    },
    "weight_prior": _PART,
    "latent_prior": _PART,
    "signals": {
        "hyperparameters": Each(dict, _HYPERPARAMETER),
        "kernels": {
            "latent": Each(list, {"prefix": str, "dimensions": Count("Q")}),
            "wavelength": Each(list, {"prefix": str, "dimensions": Count("dimensions of a location")}),
        },
    },
}
_POSTERIOR = {
    "model": _MODEL,
    "guide": {
        "families": Each(dict, {"type": str, "support": (None, _CONSTRAINT), "state": _TENSORS}),
        "weight_guide": _PART,
        "site_locs": _TENSORS,
        "site_log_scales": _TENSORS,
        "inducing": (None, _FRAME | {"log_scale": _tensor("D L"), "mixing": _tensor("D D")}),
    },
    "handwritten": {"arguments": Each(list, str), "points": _TENSORS, "output": _TENSORS},
    "pyro_params": Each(dict, {"unconstrained": StoredTensor, "support": _CONSTRAINT}),
    "rows": {
        "weight_mean": _tensor("N C"),
        "weight_second": _tensor("N C C"),
        "latent_mean": _tensor("N Q"),
        "latent_variance": _tensor("N Q"),
    },
    "inducing": _FRAME | {"scale": _tensor("D L"), "right": (None, _tensor("L L"))},
    "elbo": float,
    "history": (None, pd.DataFrame),
    "restarts": (None, pd.DataFrame),
    "restart_distance": _array("N"),
}
# Here M counts the channels in range, P all of them, T the columns of y, and R the calibrated directions.
_MEMBER = {
    "posterior": {"fields": {"model": {"spectra": _tensor("_ M"), "weights": _tensor("_ C")}}},
    "covariance": {"fields": {"factor": _tensor("_ M"), "floor": float}},
    "composition": (None, {"fields": {"mean": _tensor("_ C"), "factor": _tensor("_ C _")}}),
    "share": float,
    "typical_misfit": float,
    "sharpness": float,
}
_CHANNELS = {
    "names": _list("P"),
    "wavelengths": (None, np.ndarray),
    "kept": _array("M", floats=False),
    "snv": object,
}
_ENSEMBLE = {
    "channels": {"fields": _CHANNELS},
    "condition_names": list,
    "members": Each(list, {"fields": _MEMBER}),
    "q_limit": float,
    "t2_limit": float,
}
_TARGETS = {
    "names": _list("T"),
    "is_vector": bool,
    "labels": {
        "fields": {
            "offset": _array("T"),
            "unit": _array("T"),
            "lowest": _array("T"),
            "total": (None, int, float),
        }
    },
    "errors": {
        "fields": {"coefficients": _array("T _"), "scores": _array("_"), "num_rows": int, "num_groups": int}
    },
    "calibrated": {"fields": {"low": _array("R"), "high": _array("R"), "unit": _array("R")}},
}
_ESTIMATOR = {"type": str, "options": dict, "notes": object, "ensemble": {"fields": _ENSEMBLE}}
_BY_TYPE = {
    "regressor": {"targets": {"fields": _TARGETS}},
    "classifier": {"targets": {"fields": {"log_prior": _array("C")}}, "classes": _array("C", floats=False)},
}


def check_posterior(tree: Tree) -> None:
    """Raise a KeyError or a ValueError that names the first entry that is missing or wrong."""
    sizes: dict[str, int] = {}
    check(tree, _POSTERIOR, "posterior", sizes)
    check(tree["anchors"], _tensor("_ C+Q"), "posterior.anchors", {"C+Q": sizes["C"] + sizes["Q"]})
    for name, record in tree["model"]["signals"]["hyperparameters"].items():
        if name in ("noise", "static_variance"):
            check(record["unconstrained"], _tensor(""), f"posterior's {name}", sizes)


def check_estimator(tree: Tree) -> None:
    """The same for an estimator. Of its members' posteriors, only the sizes are checked."""
    sizes: dict[str, int] = {}
    check(tree, _ESTIMATOR, "estimator", sizes)
    check(tree, _BY_TYPE[tree["type"]], "estimator", sizes)
