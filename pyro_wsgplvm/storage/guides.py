"""Records of a ``WSGPLVMGuide``. Each key here is part of the file format, whatever the class names."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from pyro_wsgplvm.gp.inducing import InducingPosterior
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.variational import families
from pyro_wsgplvm.model.variational.inducing import LearnedInducing
from pyro_wsgplvm.model.wsgplvm import WSGPLVM
from pyro_wsgplvm.storage.distributions import build_constraint, describe_constraint
from pyro_wsgplvm.storage.handwritten import pack_part, require_same_shapes, unpack_part
from pyro_wsgplvm.storage.trees import Tree

# A family's parameters are stored under their names in ``state_dict``, which users' checkpoints fix anyway.
_FAMILIES: dict[str, Any] = {
    "Normal": families.Normal,
    "LogNormal": families.LogNormal,
    "Gamma": families.Gamma,
    "MultivariateNormal": families.MultivariateNormal,
    "Dirichlet": families.Dirichlet,
    "Classes": families.Classes,
    "Presence": families.Presence,
}
_FAMILY_NAMES = {family: name for name, family in _FAMILIES.items()}


def pack_guide(guide: WSGPLVMGuide, needed: list[str]) -> Tree:
    """Return the guide's record, without its model. A hand-written ``weight_guide`` joins ``needed``."""
    return {
        "families": {site: _pack_family(family) for site, family in guide.families.items()},
        "weight_guide": pack_part(guide.weight_guide, "weight_guide", needed),
        "site_locs": _by_site(guide, guide.extras.locs),
        "site_log_scales": _by_site(guide, guide.extras.log_scales),
        "site_correlation": guide.extras.correlation,
        "inducing": None if guide.inducing is None else _pack_learned(guide.inducing),
    }


def unpack_guide(record: Tree, model: WSGPLVM, passed: Mapping[str, Any]) -> WSGPLVMGuide:
    """Rebuild a guide, with the user's code in ``passed``. Call it inside ``isolated``."""
    guide = WSGPLVMGuide(model, weight_guide=unpack_part(record["weight_guide"], passed))
    for site, family in record["families"].items():
        guide.families[site] = _unpack_family(family, model.given(site))
    priors = " or ".join(name for name in passed if "prior" in name) or "A prior"
    for key, parameters in (("site_locs", guide.extras.locs), ("site_log_scales", guide.extras.log_scales)):
        found = _by_site(guide, parameters)
        require_same_shapes(priors, "sample sites", found, record[key])
        for name, parameter in found.items():
            parameter.data = record[key][name]
    guide.extras.correlation = record["site_correlation"]
    if record["inducing"] is not None:
        guide.inducing = _unpack_learned(record["inducing"])
    return guide


def _by_site(guide: WSGPLVMGuide, parameters: nn.ParameterList) -> dict[str, nn.Parameter]:
    return {site.name: value for site, value in zip(guide.extras.sites, parameters, strict=True)}


def _pack_family(family: nn.Module) -> Tree:
    support = describe_constraint(family.support) if type(family) is families.Normal else None
    return {"type": _FAMILY_NAMES[type(family)], "support": support, "state": dict(family.state_dict())}


def _unpack_family(record: Tree, given: Tensor) -> nn.Module:
    if record["support"] is None:
        family = _FAMILIES[record["type"]](given)
    else:
        family = _FAMILIES[record["type"]](given, build_constraint(record["support"]))
    family.load_state_dict(record["state"], assign=True)
    return family


def _pack_learned(inducing: LearnedInducing) -> Tree:
    return {
        "loc": inducing.loc,
        "log_scale": inducing.log_scale,
        "mixing": inducing.mixing,
        "left": inducing.left,
        "right": inducing.right,
        "left_log_det": inducing.left_log_det,
    }


def _unpack_learned(record: Tree) -> LearnedInducing:
    scale = torch.ones_like(record["log_scale"])
    frame = InducingPosterior(record["loc"], record["left"], scale, record["right"], record["left_log_det"])
    inducing = LearnedInducing(frame)
    inducing.log_scale.data = record["log_scale"]
    inducing.mixing.data = record["mixing"]
    return inducing
