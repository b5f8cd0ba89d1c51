"""Records of a fitted estimator. Each key here is part of the file format."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pyro_wsgplvm.estimators import deferred
from pyro_wsgplvm.estimators.state import EstimatorState, LazyPosterior
from pyro_wsgplvm.signal_prior import SignalPrior
from pyro_wsgplvm.storage import records
from pyro_wsgplvm.storage.errors import restoring
from pyro_wsgplvm.storage.trees import Tree, with_tensors
from pyro_wsgplvm.storage.upgrades.estimators import upgraded

if TYPE_CHECKING:
    from pyro_wsgplvm.inference.posterior import Posterior

_ESTIMATORS: dict[str, type[deferred.Deferred]] = {
    "regressor": deferred.WSGPLVMRegressor,
    "classifier": deferred.WSGPLVMClassifier,
}
_OPTIONS = (
    "wavelengths", "wavelength_range", "absorbance", "snv", "smooth", "latent_dims", "max_steps", "n_jobs",
    "random_state", "progress", "signal_prior",
)  # fmt: skip
_PARTS = ("channels", "condition_names", "predictor", "targets", "rows", "adapted")


def pack(estimator: Any) -> Tree:
    """Return the tree of a fitted regressor or classifier."""
    kind = deferred.kind_of(estimator)
    if kind is None:
        raise TypeError(f"A {type(estimator).__name__} cannot be saved here. Use joblib.dump for it.")
    options = pack_options({name: getattr(estimator, name) for name in _OPTIONS})
    if isinstance(options["latent_dims"], range):
        options["latent_dims"] = list(options["latent_dims"])
    state = estimator.state_
    tree = {"type": kind, "options": options, "notes": estimator.notes_}
    tree |= {name: records.pack(getattr(state, name)) for name in _PARTS}
    return tree | {"posteriors": [pack_posterior(own) for own in state.posteriors]}


def unpack(tree: Tree, version: int, **handwritten: Any) -> Any:
    """Return the estimator of a tree of this format version. It takes no hand-written code."""
    if handwritten:
        raise TypeError(
            f"This file holds an estimator, which has no {next(iter(handwritten))}. Leave it out."
        )
    tree = upgraded(tree, version)
    estimator = _ESTIMATORS[tree["type"]].blank(unpack_options(tree["options"]))
    posteriors = [
        LazyPosterior(
            partial(unpack_posterior, record), record["model"]["wavelength_inducing"].size > 0, record
        )
        for record in tree["posteriors"]
    ]
    state = EstimatorState(**{name: records.unpack(tree[name]) for name in _PARTS}, posteriors=posteriors)
    estimator.adopt_state(state, with_tensors(tree["notes"]))
    return estimator


def pack_options(options: dict[str, Any]) -> Tree:
    """Return the record of any estimator's arguments."""
    record = dict(options)
    if isinstance(record["random_state"], np.random.RandomState):
        record["random_state"] = None  # it matters only to a new fit
    if record["signal_prior"] is not None:
        record["signal_prior"] = dict(vars(record["signal_prior"]))
    return record


def unpack_options(record: Tree) -> dict[str, Any]:
    """The inverse of ``pack_options``."""
    options = with_tensors(record)
    if options["signal_prior"] is not None:
        options["signal_prior"] = SignalPrior(**options["signal_prior"])
    return options


def pack_posterior(lazy: LazyPosterior) -> Tree:
    if lazy.record is not None:
        return lazy.record
    from pyro_wsgplvm.storage import posteriors

    return posteriors.pack(lazy.posterior)


def unpack_posterior(record: Tree) -> "Posterior":
    with restoring("A Pyro model of this estimator"):
        from pyro_wsgplvm.storage import posteriors

        return posteriors.unpack(record)
