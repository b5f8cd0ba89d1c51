"""The schedule of a fit without labels, in which priors tell the components apart."""

from contextlib import nullcontext

import torch
from torch import Tensor

from pyro_wsgplvm.inference.optimisation import starts
from pyro_wsgplvm.inference.optimisation.run import Run
from pyro_wsgplvm.inference.optimisation.site_spreads import can_find_spreads, hold_site_spreads
from pyro_wsgplvm.inference.optimisation.smoothness import smoothness_last
from pyro_wsgplvm.inference.optimisation.span import span_only
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.start.prior_sites import SiteStart, search_sites
from pyro_wsgplvm.model.start.weights import doubt_of_sites


def fit_without_labels(run: Run, restart: int) -> None:
    """Fit all rows jointly, with any sites of the priors at their mode."""
    guide = run.guide
    as_points = can_find_spreads(guide)
    with guide.extras.as_points() if as_points else nullcontext(), smoothness_last(run):
        starts.vary(guide, restart)
        with span_only(guide):
            run.finish()
        if guide.model.has_exact_weights and guide.extras.sites:
            found = _move_to_likeliest_twin(guide)
            # If non-negativity binds, it says more about the sites than the span does.
            with nullcontext() if found.is_infeasible else span_only(guide):
                run.climb("joint", run.max_steps)
    if as_points:
        hold_site_spreads(guide)


@torch.no_grad()
def _move_to_likeliest_twin(guide: WSGPLVMGuide) -> SiteStart:
    """Search the sites again, now that the latents' effect can be taken out.

    Other values may give weights with the same span, as swapped rates do. Only the user's priors should
    choose among those, and the first search was misled by what the latents now explain.
    """
    model = guide.model
    weights = guide.lawful_weights(guide.extras.medians())
    spectra = _without_latent_effects(guide, weights)
    found = search_sites(lambda: model.priors()["r"], spectra, model.signal_prior, guide.extras.medians())
    model.doubt = doubt_of_sites(found, model.signal_prior)
    guide.extras.set_medians(found.values)
    return found


def _without_latent_effects(guide: WSGPLVMGuide, weights: Tensor) -> Tensor:
    """Return the N x M spectra that the rows would have under their average signals, with their residuals."""
    process = guide.process()
    loadings = process.loadings(guide.optimal_inducing(process).loc.reshape(process.inducing_shape))
    features = process.latent.features(guide.row_moments().latent_mean)
    fitted = (weights[:, :, None] * features).flatten(1) @ loadings
    average = (weights[:, :, None] * features.mean(0)).flatten(1) @ loadings
    return average + (guide.model.spectra - fitted).nan_to_num()
