"""A ``Posterior`` as a tree for the archive.

Derived values are stored too, and replace whatever the constructors start from. So a loaded posterior
gives the same digits, even in a release whose defaults and starting values have changed.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from pyro_wsgplvm.gp.inducing import InducingPosterior
from pyro_wsgplvm.gp.statistics import RowMoments
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.inference.state import FitState
from pyro_wsgplvm.model import families
from pyro_wsgplvm.model.data import Names
from pyro_wsgplvm.model.effects import copy_of_store, isolated
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.inducing import LearnedInducing
from pyro_wsgplvm.model.latent_units import LatentUnits
from pyro_wsgplvm.model.start import LinearStart
from pyro_wsgplvm.model.wsgplvm import WSGPLVM
from pyro_wsgplvm.parallel import exclusive
from pyro_wsgplvm.prediction.frozen import FrozenModel, fitted_process
from pyro_wsgplvm.storage import handwritten as own_code
from pyro_wsgplvm.storage import prediction
from pyro_wsgplvm.storage.distributions import build_constraint, describe_constraint
from pyro_wsgplvm.storage.handwritten import Tree
from pyro_wsgplvm.storage.signals import pack_signals, restore_signals

_FAMILIES = {
    name: getattr(families, name)
    for name in ("Normal", "LogNormal", "Gamma", "MultivariateNormal", "Dirichlet", "Classes", "Presence")
}
_DATA = ("weights", "conditions", "condition_centre", "condition_spread")
# What a version 1 posterior lacks.
_UNCALIBRATED = {
    "fitted_rows": None,
    "widens_gaps": False,
    "calibration": None,
    "cross_validation": None,
    "cut_rows": None,
}


def pack(posterior: Posterior) -> Tree:
    needed: list[str] = []
    state = posterior.state
    store = state.store
    with state.running():
        model, guide = _pack_model(posterior.model, needed), _pack_guide(posterior.guide, needed)
        points = own_code.probe_points(posterior.guide) if needed else {}
        output = own_code.probe(posterior.guide, points) if needed else {}
    return {
        "model": model,
        "guide": guide,
        "handwritten": {
            "arguments": needed,
            "points": points,
            "output": {name: value for name, value in output.items() if name in needed},
        },
        "pyro_params": {
            name: {"unconstrained": value, "support": describe_constraint(store["constraints"][name])}
            for name, value in store["params"].items()
        },
        "rows": state.moments._asdict(),
        "inducing": dict(vars(state.frozen.inducing)),
        "anchors": torch.from_numpy(state.frozen.space.anchors),
        "elbo": posterior.elbo,
        "history": posterior.history,
        "restarts": posterior.restarts,
        "restart_distance": state.restart_distance,
        "fitted_rows": state.fitted_rows,
        "widens_gaps": state.widens_gaps,
        "calibration": None if state.calibration is None else prediction.pack_calibration(state.calibration),
        "cross_validation": prediction.pack_cross_validation(state.cross_validation),
        "cut_rows": prediction.pack_cut_rows(state.cut_rows),
    }


def unpack(tree: Tree, **handwritten: Any) -> Posterior:
    code, params = tree["handwritten"], tree["pyro_params"]
    passed = own_code.by_argument(code["arguments"], handwritten)
    store = {
        "params": {name: stored["unconstrained"] for name, stored in params.items()},
        "constraints": {name: build_constraint(stored["support"]) for name, stored in params.items()},
    }
    with exclusive(0), isolated(copy_of_store(store)):
        guide = _unpack_guide(tree["guide"], _unpack_model(tree["model"], passed), passed)
        if passed:
            own_code.require_same_output(own_code.probe(guide, code["points"]), code["output"])
        process = fitted_process(guide)
    tree = _UNCALIBRATED | tree
    inducing = InducingPosterior(**tree["inducing"])
    frozen = FrozenModel.of(guide.model, process, inducing, tree["anchors"], tree["fitted_rows"])
    stored = tree["calibration"]
    state = FitState(
        guide=guide,
        store=store,
        moments=RowMoments(**tree["rows"]),
        frozen=frozen,
        elbo=tree["elbo"],
        restart_distance=tree["restart_distance"],
        fitted_rows=tree["fitted_rows"],
        calibration=None if stored is None else prediction.unpack_calibration(stored, [frozen]),
        cross_validation=prediction.unpack_cross_validation(tree["cross_validation"]),
        cut_rows=prediction.unpack_cut_rows(tree["cut_rows"]),
        widens_gaps=tree["widens_gaps"],
    )
    return Posterior.from_state(state, tree["history"], tree["restarts"])


def _pack_model(model: WSGPLVM, needed: list[str]) -> Tree:
    signals = model.signals
    return {
        **{name: getattr(model, name) for name in ("spectra", "latent_dim", *_DATA)},
        **{name: getattr(signals, name) for name in ("locations", "latent_inducing", "wavelength_inducing")},
        "jitter": signals.jitter,
        "interactions": model.interactions,
        "noise_scale": model.noise_scale,
        "weights_std": model.weights_std,
        "name": model.name,
        "names": dict(vars(model.names)),
        "start": dict(vars(model.start)) | {"latent_units": dict(vars(model.start.latent_units))},
        "weight_prior": own_code.pack_part(model.weight_prior, "weight_prior", needed),
        "latent_prior": own_code.pack_part(model.latent_prior, "latent_prior", needed),
        "signals": pack_signals(signals, needed),
    }


def _unpack_model(tree: Tree, passed: Mapping[str, Any]) -> WSGPLVM:
    def present(name: str) -> Any:
        return tree[name] if tree[name].numel() else None

    model = WSGPLVM(
        tree["spectra"],
        tree["weights"],
        wavelengths=present("locations"),
        latent_dim=tree["latent_dim"],
        conditions=present("conditions"),
        latent_inducing=present("latent_inducing"),
        wavelength_inducing=present("wavelength_inducing"),
        weight_prior=own_code.unpack_part(tree["weight_prior"], passed),
        latent_prior=own_code.unpack_part(tree["latent_prior"], passed),
        jitter=tree["jitter"],
        interactions=tree.get("interactions", False),
        noise_scale=tree.get("noise_scale"),
        weights_std=tree.get("weights_std"),
        name=tree.get("name"),
    )
    for name in _DATA:
        setattr(model, name, tree[name])
    model.names = Names(**tree["names"])
    units = tree["start"].get("latent_units")
    units = LatentUnits.standard(model.latent_dim) if units is None else LatentUnits(**units)
    model.start = LinearStart(**tree["start"] | {"latent_units": units})
    model.signals.latent_inducing.data = tree["latent_inducing"]
    restore_signals(model.signals, tree["signals"], passed)
    return model


def _pack_guide(guide: WSGPLVMGuide, needed: list[str]) -> Tree:
    return {
        "families": {site: _pack_family(family) for site, family in guide.families.items()},
        "weight_guide": own_code.pack_part(guide.weight_guide, "weight_guide", needed),
        "site_locs": _by_site(guide, guide.extras.locs),
        "site_log_scales": _by_site(guide, guide.extras.log_scales),
        "inducing": None if guide.inducing is None else dict(guide.inducing.state_dict()),
    }


def _by_site(guide: WSGPLVMGuide, parameters: nn.ParameterList) -> dict[str, nn.Parameter]:
    return {site.name: value for site, value in zip(guide.extras.sites, parameters, strict=True)}


def _pack_family(family: nn.Module) -> Tree:
    support = describe_constraint(family.support) if type(family) is families.Normal else None
    return {"type": type(family).__name__, "support": support, "state": dict(family.state_dict())}


def _unpack_guide(tree: Tree, model: WSGPLVM, passed: Mapping[str, Any]) -> WSGPLVMGuide:
    guide = WSGPLVMGuide(model, weight_guide=own_code.unpack_part(tree["weight_guide"], passed))
    for site, stored in tree["families"].items():
        support = [] if stored["support"] is None else [build_constraint(stored["support"])]
        guide.families[site] = _FAMILIES[stored["type"]](model.given(site), *support)
        guide.families[site].load_state_dict(stored["state"], assign=True)
    priors = " or ".join(name for name in passed if "prior" in name) or "A prior"
    for key, parameters in (("site_locs", guide.extras.locs), ("site_log_scales", guide.extras.log_scales)):
        found = _by_site(guide, parameters)
        own_code.require_same_shapes(priors, "sample sites", found, tree[key])
        for name, parameter in found.items():
            parameter.data = tree[key][name]
    state = tree["inducing"]
    if state is not None:
        scale = torch.ones_like(state["loc"])
        frame = InducingPosterior(
            state["loc"], state["left"], scale, state.get("right"), state["left_log_det"]
        )
        guide.inducing = LearnedInducing(frame)
        guide.inducing.load_state_dict(state, assign=True)
    return guide
