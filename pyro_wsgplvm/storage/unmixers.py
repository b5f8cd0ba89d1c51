"""Records of a fitted unmixer. Each key here is part of the file format."""

from dataclasses import fields
from functools import partial
from typing import Any

from pyro_wsgplvm.estimators.state import LazyPosterior
from pyro_wsgplvm.estimators.unmixing import UnmixerState, WSGPLVMUnmixer
from pyro_wsgplvm.storage import records
from pyro_wsgplvm.storage.estimators import pack_options, pack_posterior, unpack_options, unpack_posterior
from pyro_wsgplvm.storage.trees import Tree

_PARTS = [field.name for field in fields(UnmixerState) if field.name != "posterior"]


def pack(unmixer: Any) -> Tree:
    """Return the tree of a fitted unmixer."""
    state = unmixer.state_
    options = pack_options(unmixer.get_params(deep=False))
    posterior = None if state.posterior is None else pack_posterior(state.posterior)
    parts = {name: records.pack(getattr(state, name)) for name in _PARTS}
    return {"options": options, "posterior": posterior} | parts


def unpack(tree: Tree, version: int, **handwritten: Any) -> Any:
    """Return the unmixer of a tree. It takes no hand-written code."""
    if handwritten:
        raise TypeError(f"This file holds an unmixer, which has no {next(iter(handwritten))}. Leave it out.")
    record = tree["posterior"]
    posterior = None if record is None else LazyPosterior(partial(unpack_posterior, record), record=record)
    unmixer = WSGPLVMUnmixer.blank(unpack_options(tree["options"]))
    unmixer.adopt_state(
        UnmixerState(**{name: records.unpack(tree[name]) for name in _PARTS}, posterior=posterior)
    )
    return unmixer
