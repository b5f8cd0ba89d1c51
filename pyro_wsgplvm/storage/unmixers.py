"""Records of a fitted unmixer. Each key here is part of the file format."""

from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from pyro_wsgplvm.estimators.state import LazyPosterior
from pyro_wsgplvm.estimators.unmixing import UnmixerState, WSGPLVMUnmixer
from pyro_wsgplvm.signal_prior import SignalPrior
from pyro_wsgplvm.storage import records
from pyro_wsgplvm.storage.estimators import _pack_posterior, _unpack_posterior
from pyro_wsgplvm.storage.trees import Tree, with_tensors

_PARTS = [field.name for field in fields(UnmixerState) if field.name != "posterior"]


def pack(unmixer: Any) -> Tree:
    """Return the tree of a fitted unmixer."""
    state = unmixer.state_
    options = unmixer.get_params(deep=False)
    if isinstance(options["random_state"], np.random.RandomState):
        options["random_state"] = None  # it matters only to a new fit
    if options["signal_prior"] is not None:
        options["signal_prior"] = dict(vars(options["signal_prior"]))
    posterior = None if state.posterior is None else _pack_posterior(state.posterior)
    parts = {name: records.pack(getattr(state, name)) for name in _PARTS}
    return {"options": options, "posterior": posterior} | parts


def unpack(tree: Tree, version: int, **handwritten: Any) -> Any:
    """Return the unmixer of a tree. It takes no hand-written code."""
    if handwritten:
        raise TypeError(f"This file holds an unmixer, which has no {next(iter(handwritten))}. Leave it out.")
    options = with_tensors(tree["options"])
    if options["signal_prior"] is not None:
        options["signal_prior"] = SignalPrior(**options["signal_prior"])
    record = tree["posterior"]
    posterior = None if record is None else LazyPosterior(partial(_unpack_posterior, record), record=record)
    unmixer = WSGPLVMUnmixer.blank(options)
    unmixer.adopt_state(
        UnmixerState(**{name: records.unpack(tree[name]) for name in _PARTS}, posterior=posterior)
    )
    return unmixer
