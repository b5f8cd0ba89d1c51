"""Checks of each row that mean something for a variational fit."""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from pyro_wsgplvm.arrays import to_array
from pyro_wsgplvm.gp.signals import signal_moments
from pyro_wsgplvm.inference.arviz_bridge import pareto_k
from pyro_wsgplvm.inference.export import kernel_inputs
from pyro_wsgplvm.inference.state import Draws, FitState
from pyro_wsgplvm.memory import require_memory
from pyro_wsgplvm.model.frozen import at_medians
from pyro_wsgplvm.model.priors.known import RowPrior

CHUNK_NUMBERS = 2**20  # the size of the largest temporary


@torch.no_grad()
def row_checks(state: FitState, draws: int) -> dict[str, np.ndarray]:
    """Return the columns of ``Posterior.diagnose`` that come from one fit."""
    spectra = to_array(state.guide.model.spectra)
    require_memory(6 * draws * len(spectra), f"Checking {len(spectra):,} rows", "Ask for fewer draws.")
    observed = (~np.isnan(spectra)).sum(1)
    observed = np.where(observed, observed, np.nan)
    residuals = (spectra - state.frozen.reconstruct(state.values)) / state.frozen.channel_noise
    misfit = np.nansum(np.square(residuals), 1)

    log_ratios, discrepancies = _sample_checks(state, draws)
    predictive_p = stats.chi2.sf(discrepancies, observed).mean(0)
    cut = state.cut
    if cut is None:
        tails = pareto_k(log_ratios.T)
    else:
        # These rows' q is not meant to match the white noise, and its factors are far wider than that allows.
        unknown = cut.rows.positions
        log_ratios[:, unknown] = np.nan
        tails = pareto_k(log_ratios.T)
        tails[unknown] = pareto_k(cut.log_ratios().T)
        predictive_p[unknown] = stats.chi2.sf(misfit[unknown], observed[unknown])
    return {"residual": np.sqrt(misfit / observed), "predictive_p": predictive_p, "pareto_k": tails}


def _sample_checks(state: FitState, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """Return, for draws x N of q, the log importance ratios and the chi-square discrepancies."""
    guide = state.guide
    model = guide.model
    rows = guide.distributions()
    priors = at_medians(guide, model.priors)
    size = max(1, CHUNK_NUMBERS // (len(model.spectra) * max(state.frozen.loadings.shape)))
    log_ratios, discrepancies = model.spectra.new_empty(2, draws, len(model.spectra))
    for first in range(0, draws, size):
        values = {site: q.sample((min(size, draws - first),)) for site, q in rows.items()}
        log_ratio, discrepancies[first : first + size] = _misfits(state, values)
        for site, q in rows.items():
            log_ratio += RowPrior(priors[site], q.given).log_prob(values[site]) - q.log_prob(values[site])
        if model.weights_std is not None:
            squares = (values["r"] - model.weights).square() / model.weights_std.square()
            log_ratio -= 0.5 * squares.where(model.weights_std > 0, 0).sum(-1)
        log_ratios[first : first + size] = log_ratio
    continuous = torch.stack([q.given.isnan().any(1) & q.has_rsample for q in rows.values()]).any(0)
    return to_array(log_ratios.masked_fill(~continuous, torch.nan)), to_array(discrepancies)


def _misfits(state: FitState, draws: Draws) -> tuple[Tensor, Tensor]:
    """Return draws x N: the log likelihood averaged over q(u), less a constant, and the chi-square.

    With the prior, the first gives the best q that a row could have while q(u) stays as it is.
    """
    model = state.guide.model
    process = state.frozen.process
    inputs = kernel_inputs(model, draws)
    moments = signal_moments(process, state.frozen.inducing, draws["r"].flatten(0, 1), inputs.flatten(0, 1))
    mean, variance = (part.view(-1, *model.spectra.shape) for part in moments)
    squares = (model.spectra - mean).square()
    noise_variance = process.channel_noise.square()
    expected = -0.5 * ((squares + variance) / noise_variance).nansum(-1)
    return expected, (squares / (noise_variance + variance)).nansum(-1)
