"""Where a restart begins, and where rows without labels join it."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from pyro_wsgplvm.arrays import thinned, to_array
from pyro_wsgplvm.inference.optimisation.latent_switches import learned_parameters
from pyro_wsgplvm.inference.optimisation.objective import survey
from pyro_wsgplvm.inference.priors.joint import JointInference
from pyro_wsgplvm.model.frozen import at_medians, freeze
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.variational.families import Family
from pyro_wsgplvm.predict.gaussian import diagonals
from pyro_wsgplvm.predict.streaming import CHUNK_ROWS

SITES = ("r", "h", "conditions")
# How far later restarts stray: enough to reach other optima, but not to lose the linear fit.
LATENT_SCATTER = 0.5  # in the prior's spreads
INDUCING_SCATTER = 0.3  # the same
LENGTHSCALE_SCATTER = {"latent": 0.5, "wavelength": 0.1}  # of the logarithm
PAPER_VARIANCES = (0.5, 1.0)  # the ends of the paper's uniform draws
PAPER_SQUARED_LENGTHSCALES = (0.5, 5.5)  # the same
PAPER_PRIOR_DRAWS = 64  # from whose moments q(r) starts


def working_copy(guide: WSGPLVMGuide) -> WSGPLVMGuide:
    """Copy a guide and its model for a fit to change, in double precision and with started kernels.

    The bound is a small difference of large sums, which float32 loses on all but very noisy spectra.
    """
    guide = copy.deepcopy(guide)
    model = guide.model
    if model.spectra.dtype != torch.float64:
        users_code = (model.weight_prior, model.latent_prior, guide.weight_guide)
        dtype = model.spectra.dtype
        model.double()
        guide.double()
        for part in users_code:
            if isinstance(part, nn.Module):
                part.to(dtype)  # its own inputs have not changed
    model.signals.start_unset_kernels()
    return guide


@torch.no_grad()
def vary(guide: WSGPLVMGuide, restart: int) -> None:
    """The first restart keeps the linear start. The others scatter its latents and lengthscales."""
    if restart == 0:
        return
    signals = guide.model.signals
    units = guide.model.start.latent_units
    if "h" in guide.families:
        loc = guide.families["h"].get_parameter("loc")
        scatter = LATENT_SCATTER * units.spread
        shrinkage = units.scale / (units.scale.square() + scatter.square()).sqrt()
        loc.copy_(units.centre + shrinkage * (loc - units.centre + scatter * torch.randn_like(loc)))
    _, scale = units.of_inputs(signals.latent_inducing.shape[1])
    signals.latent_inducing.add_(INDUCING_SCATTER * scale * torch.randn_like(signals.latent_inducing))
    for axis, spread in LENGTHSCALE_SCATTER.items():
        for name in learned_parameters(guide, axis, "lengthscale"):
            value = signals.hyperparameters.point(name)
            signals.hyperparameters.set(name, value * (spread * torch.randn_like(value)).exp())


@torch.no_grad()
def as_in_paper(guide: WSGPLVMGuide) -> None:
    """Take the paper's random start, with its unit variances read as the spectra's mean square."""
    model = guide.model
    hyperparameters = model.signals.hyperparameters
    units = model.start.latent_units
    centre, scale = units.of_inputs(model.signals.latent_inducing.shape[1])
    power = float(thinned(model.spectra).square().nanmean())

    def uniform(name: str, ends: tuple[float, float]) -> Tensor:
        return torch.empty_like(hyperparameters.point(name)).uniform_(*ends)

    if hyperparameters.unconstrained["noise"].requires_grad:
        hyperparameters.set("noise", power**0.5 / model.signals.noise_unit)
    for name in learned_parameters(guide, "static", "variance") + learned_parameters(
        guide, "latent", "variance"
    ):
        hyperparameters.set(name, power * uniform(name, PAPER_VARIANCES))
    for name in learned_parameters(guide, "latent", "lengthscale"):
        lengthscale = uniform(name, PAPER_SQUARED_LENGTHSCALES).sqrt()
        hyperparameters.set(name, lengthscale * (scale if lengthscale.shape == scale.shape else scale.mean()))
    model.signals.latent_inducing.normal_().mul_(scale).add_(centre)
    if "h" in guide.families:
        guide.families["h"].get_parameter("log_scale").copy_(units.spread.log())
    if "r" in guide.families:
        draws = model.priors()["r"].expand((len(model.weights),)).sample((PAPER_PRIOR_DRAWS,))
        cast(Family, guide.families["r"]).start(slice(None), draws.mean(0), draws.std(0).clamp_min(1e-6))


@contextmanager
def standard_weights(guide: WSGPLVMGuide) -> Iterator[list[Tensor]]:
    """Put the standard q(r) in place of a ``weight_guide``, and yield the parameters that only that reads.

    A user's guide cannot be fitted to some of the rows, and its own start may be far from the data.
    """
    own = guide.weight_guide
    if own is None:
        yield []
        return
    before = survey(guide).parameters
    guide.weight_guide = None
    guide.families["r"] = WSGPLVMGuide(guide.model).families["r"]
    try:
        others = set(survey(guide).parameters)
        yield [parameter for parameter in before if parameter not in others]
    finally:
        del guide.families["r"]
        guide.weight_guide = own


@torch.no_grad()
def place_other_rows(guide: WSGPLVMGuide, labelled: Tensor) -> None:
    """Start every other row at its own solution under the fit to the labelled rows."""
    model = guide.model
    infer = JointInference(freeze(guide, labelled), at_medians(guide, model.priors))
    given = to_array(torch.cat([model.given(site) for site in SITES], 1))
    widths = [model.given(site).shape[1] for site in SITES]
    others = np.setdiff1d(np.arange(len(given)), labelled.cpu().numpy())
    for first in range(0, len(others), CHUNK_ROWS):
        index = others[first : first + CHUNK_ROWS]
        estimate = infer(to_array(model.spectra[index]), given[index], index)
        # A factorised q is as narrow as each entry's posterior with the others held.
        variance = np.minimum(diagonals(estimate.covariance), 1 / estimate.curvature.clip(1e-300))
        spread = np.maximum(np.sqrt(variance.clip(0)), 1e-4 * infer.normal.rows(index).spread)
        means = model.spectra.new_tensor(estimate.mean).split(widths, 1)
        spreads = model.spectra.new_tensor(spread).split(widths, 1)
        for site, mean, own in zip(SITES, means, spreads, strict=True):
            if site in guide.families:
                cast(Family, guide.families[site]).start(labelled.new_tensor(index), mean, own)
