"""Records of a ``WSGPLVM``. Each key here is part of the file format, whatever the attributes are called.

The constructor rebuilds the model, and stored values then replace all that it derived. So a loaded model
gives the same digits, even in a release whose defaults and starting values have changed.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from pyro_wsgplvm.model.inputs.data import Names
from pyro_wsgplvm.model.priors.latent_units import LatentUnits
from pyro_wsgplvm.model.start.linear import LinearStart
from pyro_wsgplvm.model.wsgplvm import WSGPLVM
from pyro_wsgplvm.signal_prior import SignalPrior
from pyro_wsgplvm.storage.handwritten import pack_part, unpack_part
from pyro_wsgplvm.storage.signals import pack_signals, restore_signals
from pyro_wsgplvm.storage.trees import Tree


def pack_model(model: WSGPLVM, needed: list[str]) -> Tree:
    """Return the model's record. The names of its hand-written arguments join ``needed``."""
    return {
        "name": model.name,
        "spectra": model.spectra,
        "weights": model.weights,
        "weights_std": model.weights_std,
        "noise_scale": model.noise_scale,
        "latent_dim": model.latent_dim,
        "conditions": model.conditions,
        "condition_centre": model.condition_centre,
        "condition_spread": model.condition_spread,
        "interactions": model.interactions,
        "interaction_centre": model.interaction_centre,
        "interaction_spread": model.interaction_spread,
        "locations": model.signals.locations,
        "latent_inducing": model.signals.latent_inducing,
        "wavelength_inducing": model.signals.wavelength_inducing,
        "jitter": model.signals.jitter,
        "names": {
            "samples": model.names.samples,
            "components": model.names.components,
            "channels": model.names.channels,
            "conditions": model.names.conditions,
        },
        "start": _pack_start(model.start),
        "weight_prior": pack_part(model.weight_prior, "weight_prior", needed),
        "latent_prior": pack_part(model.latent_prior, "latent_prior", needed),
        "signal_prior": _pack_signal_prior(model.signal_prior),
        "signals": pack_signals(model.signals, needed),
    }


def unpack_model(record: Tree, passed: Mapping[str, Any]) -> WSGPLVM:
    """Rebuild a model, with the user's code in ``passed``. Call it inside ``isolated``."""
    model = WSGPLVM(
        record["spectra"],
        record["weights"],
        wavelengths=_unless_empty(record["locations"]),
        latent_dim=record["latent_dim"],
        conditions=_unless_empty(record["conditions"]),
        interactions=record["interactions"],
        noise_scale=record["noise_scale"],
        weights_std=record["weights_std"],
        name=record["name"],
        latent_inducing=_unless_empty(record["latent_inducing"]),
        wavelength_inducing=_unless_empty(record["wavelength_inducing"]),
        weight_prior=unpack_part(record["weight_prior"], passed),
        latent_prior=unpack_part(record["latent_prior"], passed),
        signal_prior=None if record["signal_prior"] is None else SignalPrior(**record["signal_prior"]),
        jitter=record["jitter"],
    )
    model.weights = record["weights"]
    model.weights_std = record["weights_std"]
    model.conditions = record["conditions"]
    model.condition_centre = record["condition_centre"]
    model.condition_spread = record["condition_spread"]
    model.interaction_centre = record["interaction_centre"]
    model.interaction_spread = record["interaction_spread"]
    names = record["names"]
    model.names = Names(names["samples"], names["components"], names["channels"], names["conditions"])
    model.start = _unpack_start(record["start"])
    model.signals.latent_inducing.data = record["latent_inducing"]
    restore_signals(model.signals, record["signals"], passed)
    if record["spectra"].dtype != model.spectra.dtype:
        model.to(record["spectra"].dtype)  # after the user's model.float()
    return model


def _pack_signal_prior(prior: SignalPrior | None) -> Tree | None:
    if prior is None:
        return None
    return {"mean": prior.mean, "std": prior.std, "nonnegative": bool(prior.nonnegative)}


def _unless_empty(values: Tensor) -> Tensor | None:
    return values if values.numel() else None


def _pack_start(start: LinearStart) -> Tree:
    return {
        "weights": start.weights,
        "latents": start.latents,
        "latent_centre": start.latent_units.centre,
        "latent_scale": start.latent_units.scale,
        "latent_spread": start.latent_units.spread,
        "signal_variance": start.signal_variance,
        "residual_variance": start.residual_variance,
    }


def _unpack_start(record: Tree) -> LinearStart:
    return LinearStart(
        weights=record["weights"],
        latents=record["latents"],
        latent_units=LatentUnits(record["latent_centre"], record["latent_scale"], record["latent_spread"]),
        signal_variance=record["signal_variance"],
        residual_variance=record["residual_variance"],
    )
