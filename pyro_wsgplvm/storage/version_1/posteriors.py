"""A posterior from a file of format version 1, by an upgrade to version 2's records."""

from typing import Any

import numpy as np
import torch

from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.storage import posteriors
from pyro_wsgplvm.storage.trees import Tree
from pyro_wsgplvm.storage.version_1.layout import check_posterior


def unpack(tree: Tree, **handwritten: Any) -> Posterior:
    """Return the posterior of a version 1 tree."""
    check_posterior(tree)
    return posteriors.unpack(_upgraded(tree), **handwritten)


def _upgraded(tree: Tree) -> Tree:
    """Add what version 2 has more, at the values that change nothing."""
    model = tree["model"]
    zeros = torch.zeros(model["latent_dim"], dtype=torch.float64)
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
