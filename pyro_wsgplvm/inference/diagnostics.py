"""Checks of each row that mean something for a variational fit."""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from pyro_wsgplvm.gp.bound import signal_moments
from pyro_wsgplvm.inference.arviz_bridge import pareto_k
from pyro_wsgplvm.inference.export import latent_inputs
from pyro_wsgplvm.inference.frozen import at_medians
from pyro_wsgplvm.inference.row_solver import RowSolver
from pyro_wsgplvm.memory import require_memory
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.known import RowPrior

CHUNK_NUMBERS = 2**20


@torch.no_grad()
def row_checks(
    guide: WSGPLVMGuide, solver: RowSolver, fitted: np.ndarray, draws: int
) -> dict[str, np.ndarray]:
    """The columns of ``Posterior.diagnose`` that come from one fit. ``fitted`` is its reconstruction."""
    model, spectra = guide.model, guide.model.spectra.cpu().numpy()
    require_memory(6 * draws * len(spectra), f"Checking {len(spectra):,} rows", "Ask for fewer draws.")
    rows, priors = guide.distributions(), at_medians(guide, model.priors)
    size = max(1, CHUNK_NUMBERS // (len(spectra) * max(solver.loadings.shape)))
    log_ratios, discrepancies = model.spectra.new_empty(2, draws, len(spectra))
    for first in range(0, draws, size):
        values = {site: q.sample((min(size, draws - first),)) for site, q in rows.items()}
        log_ratio, discrepancies[first : first + size] = _misfits(solver, model.spectra, values)
        for site, q in rows.items():
            log_ratio += RowPrior(priors[site], q.given).log_prob(values[site]) - q.log_prob(values[site])
        log_ratios[first : first + size] = log_ratio
    continuous = torch.stack([q.given.isnan().any(1) & q.has_rsample for q in rows.values()]).any(0)
    observed = (~np.isnan(spectra)).sum(1)
    observed = np.where(observed, observed, np.nan)
    return {
        "residual": np.sqrt(np.nansum((spectra - fitted) ** 2, 1) / observed) / float(solver.process.noise),
        "predictive_p": stats.chi2.sf(discrepancies.cpu().numpy(), observed).mean(0),
        "pareto_k": pareto_k(log_ratios.masked_fill(~continuous, torch.nan).T.cpu().numpy()),
    }


def _misfits(solver: RowSolver, spectra: Tensor, draws: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Draws x N: the log likelihood averaged over q(u), less a constant, and the chi-square discrepancy.

    With the prior, the first gives the best q that a row could have while q(u) stays as it is.
    """
    r, h = draws["r"].flatten(0, 1), latent_inputs(draws).flatten(0, 1)
    moments = signal_moments(solver.process, solver.inducing, r, h)
    mean, variance = (part.view(-1, *spectra.shape) for part in moments)
    squares, noise_variance = (spectra - mean).square(), solver.process.noise**2
    expected = -0.5 * (squares + variance).nansum(-1) / noise_variance
    return expected, (squares / (noise_variance + variance)).nansum(-1)
