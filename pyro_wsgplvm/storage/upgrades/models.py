"""The plain arrays of an estimator's Pyro model, from its record in format version 1 or 2.

Those models all had the default RBF kernels, so NumPy can do without torch here.
"""

from typing import NamedTuple

import numpy as np

from pyro_wsgplvm.predict.classes import QuadraticInflation
from pyro_wsgplvm.predict.features import RBFFeatures
from pyro_wsgplvm.predict.row_space import RowSpace, Scale
from pyro_wsgplvm.storage.trees import Tree


class StoredModel(NamedTuple):
    """What the earlier releases took from a restored Pyro model."""

    space: RowSpace
    inflation: QuadraticInflation
    loadings: np.ndarray  # D x M


def stored_model(posterior: Tree, num_logged: int) -> StoredModel:
    """Version 1 kept its interactions as further conditions, after the first ``num_logged``."""
    model = posterior["model"]
    values = {name: _value(record) for name, record in model["signals"]["hyperparameters"].items()}
    static_variance = float(values["static_variance"]) if "static_variance" in values else None
    variance = float(values.get("latent_variance", 0.0))
    inducing = np.asarray(model["latent_inducing"])
    features = RBFFeatures.fixed((static_variance or 0.0) ** 0.5)
    if inducing.size:
        features = RBFFeatures.of(
            values["latent_lengthscale"], variance, inducing, static_variance, model["jitter"]
        )
    centre = np.concatenate([model["condition_centre"], model["interaction_centre"]])
    spread = np.concatenate([model["condition_spread"], model["interaction_spread"]])
    logged = min(num_logged, len(model["condition_centre"]))
    space = RowSpace(
        features,
        np.asarray(posterior["anchors"]),
        conditions=Scale(centre[:logged], spread[:logged]),
        interactions=Scale(centre[logged:], spread[logged:]),
        latent_ridge=0.05,
    )

    q = {name: np.asarray(part) for name, part in posterior["inducing"].items() if part is not None}
    channels = model["spectra"].shape[1]
    loadings = q["loc"]
    direction_sizes = np.ones(q["scale"].shape[1]) * loadings.shape[1] / q["scale"].shape[1]
    explained = float(channels)
    if model["wavelength_inducing"].size:
        basis = _wavelength_features(model, values["wavelength_lengthscale"])
        loadings = loadings @ basis.T
        direction_sizes = np.square(basis @ q["right"]).sum(0)
        explained = float(np.square(basis).sum())
    # The signals' variance, summed over the channels, in units of the noise in all of u's columns.
    unit = q["loc"].shape[1] * float(values["noise"]) ** 2
    form = q["left"] * (np.square(q["scale"]) @ direction_sizes) @ q["left"].T
    form -= explained * np.eye(len(form))
    prior = channels * (variance + (static_variance or 0.0))
    return StoredModel(space, QuadraticInflation(space, form / unit, prior / unit), loadings)


def _value(record: Tree) -> np.ndarray:
    """All these hyperparameters are positive, and stored as their logarithms."""
    value = np.exp(np.asarray(record["unconstrained"]))
    return value if record["limits"] is None else value.clip(*record["limits"])


def _wavelength_features(model: Tree, lengthscale: np.ndarray) -> np.ndarray:
    """Return the wavelength kernel's whitened features at the channels, M x L."""
    locations = np.asarray(model["locations"])
    features = RBFFeatures.of(lengthscale, 1.0, np.asarray(model["wavelength_inducing"]), None, jitter=1e-10)
    return features(locations, np.zeros((1, 0, locations.shape[1])))[:, 0, 0]
