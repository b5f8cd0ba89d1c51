"""Where a restart begins, and where rows without labels join it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import torch
from torch import Tensor

from pyro_wsgplvm.inference.frozen import at_medians, fitted_process, fitted_rows, solver_of
from pyro_wsgplvm.inference.optimisation.objective import survey
from pyro_wsgplvm.inference.row_inference import RowInference
from pyro_wsgplvm.inference.streaming import CHUNK_ROWS
from pyro_wsgplvm.model import start
from pyro_wsgplvm.model.families import Family
from pyro_wsgplvm.model.guide import WSGPLVMGuide

SITES = ("r", "h", "conditions")
LATENT_SCATTER = 0.5


def _learned_hyperparameters(guide: WSGPLVMGuide, ending: str) -> list[str]:
    own = guide.model.signals.hyperparameters
    return [
        name for name, value in own.unconstrained.items() if name.endswith(ending) and value.requires_grad
    ]


@torch.no_grad()
def vary(guide: WSGPLVMGuide, restart: int) -> None:
    """The first restart keeps the linear start. The others scatter its latents and lengthscales."""
    if restart == 0:
        return
    signals = guide.model.signals
    if "h" in guide.families:
        loc = guide.families["h"].get_parameter("loc")
        loc.add_(LATENT_SCATTER * torch.randn_like(loc)).div_((1 + LATENT_SCATTER**2) ** 0.5)
    signals.latent_inducing.add_(0.3 * torch.randn_like(signals.latent_inducing))
    for name in _learned_hyperparameters(guide, "lengthscale"):
        value = signals.hyperparameters.point(name)
        spread = 0.5 if name.startswith("latent") else 0.1
        signals.hyperparameters.set(name, value * (spread * torch.randn_like(value)).exp())


@torch.no_grad()
def as_in_paper(guide: WSGPLVMGuide) -> None:
    """The paper's random start, with its unit variances read as the spectra's own power."""
    model, own = guide.model, guide.model.signals.hyperparameters
    power = float(start.thinned(model.spectra).square().nanmean())
    if own.unconstrained["noise"].requires_grad:
        own.set("noise", power**0.5)
    for name in _learned_hyperparameters(guide, "variance"):
        if not name.startswith("wavelength"):
            own.set(name, power * torch.empty_like(own.point(name)).uniform_(0.5, 1))
    for name in _learned_hyperparameters(guide, "lengthscale"):
        if name.startswith("latent"):
            own.set(name, torch.empty_like(own.point(name)).uniform_(0.5, 5.5).sqrt())
    model.signals.latent_inducing.normal_()
    if "h" in guide.families:
        guide.families["h"].get_parameter("log_scale").zero_()
    if "r" in guide.families:
        draws = model.priors()["r"].expand((len(model.weights),)).sample((64,))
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
    before = survey(guide)[0]
    guide.weight_guide, guide.families["r"] = None, WSGPLVMGuide(guide.model).families["r"]
    try:
        others = set(survey(guide)[0])
        yield [parameter for parameter in before if parameter not in others]
    finally:
        del guide.families["r"]
        guide.weight_guide = own


@torch.no_grad()
def place_other_rows(guide: WSGPLVMGuide, labelled: Tensor) -> None:
    """Start every other row at its own solution under the fit to the labelled rows."""
    model, process = guide.model, fitted_process(guide)
    solver = solver_of(process, guide.optimal_inducing(process, labelled), fitted_rows(guide), labelled)
    infer = RowInference(solver, at_medians(guide, model.priors))
    widths = [model.given(site).shape[1] for site in SITES]
    every_row = torch.arange(len(model.weights), device=labelled.device)
    others = every_row[~torch.isin(every_row, labelled)]
    for index in others.split(CHUNK_ROWS) if len(others) else ():
        given = torch.cat([model.given(site)[index] for site in SITES], 1)
        estimate = infer(model.spectra[index], given, index)
        # A factorised q is as narrow as each entry's posterior with the others held.
        variance = estimate.covariance.diagonal(dim1=1, dim2=2).minimum(1 / estimate.curvature)
        spread = variance.sqrt().maximum(1e-4 * infer.normal.rows(index).spread)
        for site, mean, own in zip(
            SITES, estimate.mean.split(widths, 1), spread.split(widths, 1), strict=True
        ):
            if site in guide.families:
                cast(Family, guide.families[site]).start(index, mean, own)
