"""Fit the size of a predictor's errors to those of the cross-validated rows."""

import numpy as np
from scipy import optimize

from pyro_wsgplvm.calibration.correlations import measured_correlations
from pyro_wsgplvm.calibration.limits import calibrated_range
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.predict.ensemble import Average
from pyro_wsgplvm.predict.errors import AsLikelihood, ErrorModel, IntervalWidth, WeightErrors

FIRST_GUESS = np.log([1.0, 0.15, 0.15])  # of the misfit's, the disagreement's and the constant's parts
GUESS_SPREAD = 1.5  # of those logarithms, under the prior that steadies their fit on few samples
QUANTILE_GROUPS = 100  # samples at which their own quantile counts as much as that of Student's t
MOST_SHRINKAGE = 0.8  # of an estimate toward the mean, that is undone for a likelihood


def weight_errors(training: Training, held_out: Average, optimism: np.ndarray | float) -> WeightErrors:
    """Fit the size and the correlations of an average's errors to those of the cross-validated rows.

    The same rows chose the ridges and the ensemble weights, so their squared errors are too small by the
    factor ``optimism``.
    """
    size = len(training.support)
    targets = training.weights[:, :size]
    errors = training.errors(held_out.weights)
    corrected = errors * np.sqrt(optimism)
    model = fit_error_model(
        corrected, held_out.weighted_q[:, :size], held_out.disagreement[:, :size], training.groups
    )
    scores = corrected / model.std(held_out)
    sharing = measured_correlations(scores, targets, training.groups, training.support)
    return WeightErrors(
        support=training.support,
        size=model,
        width=interval_width(scores, training.num_groups, len(training)),
        sharing=sharing,
        calibrated=calibrated_range(targets, training.groups),
        likelihood=as_likelihood(targets, expansion_of(np.nan_to_num(errors), targets, sharing.axes)),
        bias=np.zeros(size),
    )


def fit_error_model(
    errors: np.ndarray, q: np.ndarray, disagreement: np.ndarray, groups: np.ndarray
) -> ErrorModel:
    """Fit the variance to n x T cross-validated errors, which are NaN where unknown."""
    num_groups = len(np.unique(groups))
    features = np.stack(np.broadcast_arrays(q, disagreement, 1.0), -1)
    sizes = features.mean(0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    squares = errors**2 / np.maximum(np.nanmean(errors**2, 0), 1e-300)

    def loss(logs: np.ndarray) -> float:
        variance = (features / sizes) @ np.exp(logs)
        fit = np.log(variance) + squares / variance
        departure = logs - FIRST_GUESS
        penalty = np.sum((departure - departure.mean()) ** 2) / GUESS_SPREAD**2
        return num_groups * np.nanmean(fit) + penalty

    coefficients = np.exp(optimize.minimize(loss, FIRST_GUESS - 1, bounds=[(-12, 6)] * 3).x) / sizes
    ratios = errors**2 / (features * coefficients).sum(-1)
    scale = np.maximum(np.nanmean(ratios, 0), 1e-100)
    by_q, by_disagreement, constant = (coefficients * scale[:, None]).T
    return ErrorModel(constant, np.zeros_like(constant), by_q, by_disagreement)


def interval_width(scores: np.ndarray, num_groups: int, num_rows: int) -> IntervalWidth:
    """From errors in standard deviations, NaN where unknown, of that many samples and rows."""
    return IntervalWidth(
        scores=np.sort(np.abs(scores[~np.isnan(scores)])),
        empirical_weight=num_groups / (num_groups + QUANTILE_GROUPS),
        level_factor=1.0,
        degrees_of_freedom=max(num_groups - 1, 1),
        num_errors=num_groups,
        num_rows=num_rows,
    )


def as_likelihood(targets: np.ndarray, expansion: np.ndarray) -> AsLikelihood:
    """From the N x T labelled targets, and ``expansion_of`` their errors."""
    return AsLikelihood(targets.mean(0), expansion, matched_level=0.95, most_overshoot=3.0, near_bound=0.1)


def expansion_of(errors: np.ndarray, targets: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the T x T matrix that undoes the estimates' pull toward the mean of the labelled targets.

    An estimate that used the labelled compositions as a prior falls short by the part of their variance
    that its errors have. One factor, fitted to the N x T held-out errors, says how far that is so here.
    """
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov((targets @ axes).T, bias=True)))
    varied = variances > 1e-10 * variances.max()
    directions = axes @ directions[:, varied]
    spreads = np.sqrt(variances[varied])
    truth = (targets - targets.mean(0)) @ directions / spreads
    errors = errors @ directions / spreads
    error_parts, principal = np.linalg.eigh(errors.T @ errors / len(errors))
    pull = truth @ principal * error_parts
    strength = np.clip(-(errors @ principal * pull).sum() / (np.square(pull).sum() + 1e-100), 0, 1)
    excess = 1 / (1 - np.minimum(strength * error_parts, MOST_SHRINKAGE)) - 1
    correction = directions / spreads @ principal * excess @ principal.T * spreads @ directions.T
    return np.eye(len(correction)) + correction
