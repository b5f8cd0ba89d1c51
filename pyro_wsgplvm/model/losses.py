"""The collapsed loss as a function without arguments, for optimisers that call it thousands of times.

On a small problem, Pyro's tracing takes a quarter of the time. A model and guide that run no Pyro code
of the user's have the same sites at every call, so their bound is put together directly.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.model.bound.row_moments import row_moments
from pyro_wsgplvm.model.elbo import CollapsedELBO, collapsed_bound
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.wsgplvm import WSGPLVM


def collapsed_loss(guide: WSGPLVMGuide, rows: Tensor | None = None) -> Callable[[], Tensor]:
    """Return what gives ``CollapsedELBO``'s loss of these rows (None: all), inside ``isolated``."""
    elbo = CollapsedELBO()
    model = guide.model
    if not _has_fixed_sites(guide):
        return partial(elbo.differentiable_loss, model, guide, rows=rows)
    _, index = model.plate(rows, None)
    priors = model.row_priors(index, minibatch=False)

    def loss() -> Tensor:
        process = guide.process({}, precise=True)
        sites = guide.sampled_distributions(index, skip_known=True)
        moments, _ = row_moments(model, sites, elbo.num_draws, torch.float64)
        spectra = model.prepared.for_bound(process, model.spectra, index)
        bound, _ = collapsed_bound(model, process, spectra, sites, priors, moments, elbo.num_draws)
        return -bound

    return loss


def _has_fixed_sites(guide: WSGPLVMGuide) -> bool:
    """Whether the only sites are u, y and those that the guide's own families cover."""
    model = guide.model
    priors = (model.weight_prior, model.latent_prior)
    return (
        type(model) is WSGPLVM
        and type(guide) is WSGPLVMGuide
        and all(prior is None or isinstance(prior, Distribution) for prior in priors)
        and not model.signals.hyperparameters.priors
        and not model.has_exact_weights
        and model.weights_std is None
        and guide.weight_guide is None
        and guide.collapsed
    )
