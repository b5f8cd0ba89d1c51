"""Two quick tests on the linear model, which tell whether more costly members are worth fitting."""

import numpy as np
from scipy import stats

from pyro_wsgplvm.arrays import thinned
from pyro_wsgplvm.calibration.linear import MappedSpectra
from pyro_wsgplvm.calibration.svd import thin_svd
from pyro_wsgplvm.calibration.whitenings import linear_residuals

TRIAL_LATENTS = (1, 2, 4)  # leading principal components of the residuals, which stand in for latents
FURTHER_COMPONENTS = 8  # after those, in which their effect is looked for
MOST_UNEXPLAINED = 0.35  # of those components' variance, if latents are to pay
NOISE_LEVEL = 0.999  # of the test that the channels' own noise explains the linear model's errors
FEWEST_CHANNELS = 16  # with fewer, that noise cannot be told from what the channels share


def signals_vary(mapped: MappedSpectra) -> bool:
    """Whether the residuals lie on a curved surface, as they do if a few conditions change the signals.

    Products of the weights and the residuals' leading scores then explain most of the next components.
    Where they do not, the residual covariance describes the spectra as well as latents would.
    """
    training = mapped.training
    targets = thinned(training.weights[:, : len(training.support)])
    residuals = linear_residuals(thinned(mapped.coordinates), targets)[0]
    scores, spreads, _ = thin_svd(residuals)
    for count in TRIAL_LATENTS:
        inputs = np.hstack([targets - targets.mean(0), scores[:, :count]])
        inputs /= inputs.std(0) + 1e-100
        first, second = np.triu_indices(inputs.shape[1])
        further = (scores * spreads)[:, count : count + FURTHER_COMPONENTS]
        products = inputs[:, first] * inputs[:, second]
        if _variance(further, np.hstack([inputs, products])) < MOST_UNEXPLAINED * _variance(further, inputs):
            return True
    return False


def _variance(values: np.ndarray, inputs: np.ndarray) -> float:
    """Return the variance that N x P inputs leave in N x K values. It is infinite if the rows are too few."""
    residuals, freedom = linear_residuals(values, inputs)
    return float(np.square(residuals).sum()) / freedom if freedom > 1 else np.inf


def is_noise_limited(mapped: MappedSpectra) -> bool:
    """Whether the linear model errs by no more than the channels' own noise would make it.

    No filter or regression can then do much better, and one that seems to has been lucky.
    """
    training = mapped.training
    if training.spectra.shape[1] < FEWEST_CHANNELS:
        return False
    ratios = mapped.at_choices(mapped.held_out_losses) / (mapped.at_choices(mapped.noise_losses) + 1e-300)
    limit = stats.chi2.ppf(NOISE_LEVEL, training.num_groups) / training.num_groups
    return bool(np.exp(np.log(ratios).mean()) < limit)
