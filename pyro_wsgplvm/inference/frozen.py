"""Freeze a guide's state into what single rows are solved against."""

from collections.abc import Mapping
from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.gp.bound import InducingPosterior
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.gp.statistics import RowMoments
from pyro_wsgplvm.inference.row_solver import RowSolver
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.start import thinned
from pyro_wsgplvm.model.supports import map_tensors

MAX_ANCHORS = 1000


@torch.no_grad()
def fitted_rows(guide: WSGPLVMGuide) -> RowMoments:
    return RowMoments(*(part.detach().clone() for part in guide.row_moments()))


@torch.no_grad()
def fitted_process(guide: WSGPLVMGuide) -> Process:
    """A copy that no later step changes, and that carries no gradients."""
    values = {name: value.detach().clone() for name, value in guide.hyperparameters().items()}
    process = guide.model.signals.process(values)
    return process.with_latent_inducing(process.latent.inducing.detach().clone())


def solver_of(
    process: Process, inducing: InducingPosterior, rows: RowMoments, index: Tensor | None = None
) -> RowSolver:
    """With the rows ``index`` (None: all) as anchors."""
    anchors = torch.cat([rows.weight_mean, rows.latent_mean], 1)
    anchors = thinned(anchors if index is None else anchors[index], MAX_ANCHORS)
    return RowSolver(process, inducing, anchors.contiguous())


@torch.no_grad()
def at_medians(guide: WSGPLVMGuide, program: Any) -> Mapping[str, Distribution]:
    """Run a program that returns priors, with their own sample sites at the posterior medians."""
    priors = poutine.condition(program, data=guide.extras.medians())()
    return {site: map_tensors(prior, Tensor.detach) for site, prior in priors.items()}
