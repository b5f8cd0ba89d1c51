"""Records of a ``Posterior``. Each key here is part of the file format, whatever the fields are called.

Derived values such as q(u) are stored too, so that a loaded posterior gives the same digits.
"""

from typing import Any

import torch

from pyro_wsgplvm.gp.inducing import InducingPosterior
from pyro_wsgplvm.gp.statistics import RowMoments
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.inference.priors.cut import CutRows
from pyro_wsgplvm.inference.state import FitState
from pyro_wsgplvm.model.frozen import FrozenModel, fitted_process
from pyro_wsgplvm.model.handlers.effects import copy_of_store, isolated
from pyro_wsgplvm.parallel import single_threaded
from pyro_wsgplvm.storage import handwritten as own_code
from pyro_wsgplvm.storage import records
from pyro_wsgplvm.storage.archive import VERSION
from pyro_wsgplvm.storage.distributions import build_constraint, describe_constraint
from pyro_wsgplvm.storage.guides import pack_guide, unpack_guide
from pyro_wsgplvm.storage.models import pack_model, unpack_model
from pyro_wsgplvm.storage.trees import Tree, with_tensors
from pyro_wsgplvm.storage.upgrades.posteriors import upgraded
from pyro_wsgplvm.storage.upgrades.predictors import translate_predictor


def pack(posterior: Posterior) -> Tree:
    """Return the tree of a posterior."""
    state = posterior.state
    needed: list[str] = []
    with state.running():
        model = pack_model(posterior.model, needed)
        guide = pack_guide(posterior.guide, needed)
        code = own_code.pack_probes(posterior.guide, needed)
    return {
        "model": model,
        "guide": guide,
        "handwritten": code,
        "pyro_params": _pack_store(state.store),
        "rows": _pack_moments(state.moments),
        "inducing": _pack_inducing(state.frozen.inducing),
        "anchors": torch.from_numpy(state.frozen.space.anchors),
        "elbo": posterior.elbo,
        "history": posterior.history,
        "restarts": posterior.restarts,
        "restart_distance": state.restart_distance,
        "fitted_rows": state.fitted_rows,
        "widens_gaps": state.widens_gaps,
        "allows_discrepancy": state.allows_discrepancy,
        "predictor": records.pack(state.predictor, _parts_of(state.frozen)),
        "cross_validation": records.pack(state.cross_validation),
        "cut_rows": _pack_cut_rows(state.cut_rows),
    }


def unpack(tree: Tree, version: int = VERSION, **handwritten: Any) -> Posterior:
    """Return the posterior of a tree. ``handwritten`` is the user's code, as ``load`` takes it."""
    tree = with_tensors(upgraded(tree, version))
    passed = own_code.by_argument(tree["handwritten"]["arguments"], handwritten)
    store = _unpack_store(tree["pyro_params"])
    with single_threaded(), isolated(copy_of_store(store)):
        model = unpack_model(tree["model"], passed)
        guide = unpack_guide(tree["guide"], model, passed)
        if passed:
            own_code.require_same_output(guide, tree["handwritten"])
        process = fitted_process(guide)
    inducing = _unpack_inducing(tree["inducing"])
    frozen = FrozenModel.of(model, process, inducing, tree["anchors"], tree["fitted_rows"])
    if tree.get("calibration") is None:
        predictor = records.unpack(tree["predictor"], _parts_of(frozen))
    else:  # the predictor of a version 2 file rests on the restored model
        predictor = translate_predictor(tree["calibration"], [(frozen.space, frozen.inflation)])
    state = FitState(
        guide=guide,
        store=store,
        moments=_unpack_moments(tree["rows"]),
        frozen=frozen,
        elbo=tree["elbo"],
        restart_distance=tree["restart_distance"],
        fitted_rows=tree["fitted_rows"],
        predictor=predictor,
        cross_validation=records.unpack(tree["cross_validation"]),
        cut_rows=_unpack_cut_rows(tree["cut_rows"]),
        widens_gaps=tree["widens_gaps"],
        allows_discrepancy=tree["allows_discrepancy"],
    )
    return Posterior.from_state(state, tree["history"], tree["restarts"])


def _parts_of(frozen: FrozenModel) -> dict[str, Any]:
    """What a predictor may share with its Pyro model. These can hold code, so they are stored by name."""
    return {"the model's features": frozen.space.features, "the model's inflation": frozen.inflation}


def _pack_cut_rows(rows: CutRows | None) -> Tree | None:
    if rows is None:
        return None
    return {
        "positions": rows.positions,
        "prediction": records.pack(rows.prediction),
        "groups": rows.groups,
        "sites": rows.sites,
    }


def _unpack_cut_rows(record: Tree | None) -> CutRows | None:
    if record is None:
        return None
    return CutRows(
        record["positions"], records.unpack(record["prediction"]), record["groups"], record["sites"]
    )


def _pack_store(store: dict[str, Any]) -> Tree:
    """The ``pyro.param``s of the user's priors."""
    return {
        name: {"unconstrained": value, "support": describe_constraint(store["constraints"][name])}
        for name, value in store["params"].items()
    }


def _unpack_store(stored: Tree) -> dict[str, Any]:
    return {
        "params": {name: record["unconstrained"] for name, record in stored.items()},
        "constraints": {name: build_constraint(record["support"]) for name, record in stored.items()},
    }


def _pack_moments(moments: RowMoments) -> Tree:
    return {
        "weight_mean": moments.weight_mean,
        "weight_second": moments.weight_second,
        "latent_mean": moments.latent_mean,
        "latent_variance": moments.latent_variance,
    }


def _unpack_moments(record: Tree) -> RowMoments:
    return RowMoments(
        weight_mean=record["weight_mean"],
        weight_second=record["weight_second"],
        latent_mean=record["latent_mean"],
        latent_variance=record["latent_variance"],
    )


def _pack_inducing(q: InducingPosterior) -> Tree:
    return {"loc": q.loc, "left": q.left, "scale": q.scale, "right": q.right, "left_log_det": q.left_log_det}


def _unpack_inducing(record: Tree) -> InducingPosterior:
    return InducingPosterior(
        loc=record["loc"],
        left=record["left"],
        scale=record["scale"],
        right=record["right"],
        left_log_det=record["left_log_det"],
    )
