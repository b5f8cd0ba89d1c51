"""The figures of merit of a calibration, from predictions of samples that it did not learn from."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pyro_wsgplvm.estimators.state import EstimatorState

ERROR_RATE = 0.05  # of false positives at the decision limit, and of false negatives at the detection limit
QUANTITATION = 10  # standard deviations in the least amount that can be quantified
FEWEST_SAMPLES = 3  # a line through fewer leaves no residual
FEWEST_FOR_GROWTH = 12  # samples; with fewer, one low sample on the line would pass for a precise blank
GROWTHS = np.geomspace(0.3, 300, 25)  # tried for the error at the largest amount, over that of a blank
GROWTH_EVIDENCE = 3.84  # twice the log likelihood that a growing error must gain: chi-squared at 5%


class Line(NamedTuple):
    """Predicted against known, by weighted least squares."""

    intercept: float
    slope: float
    covariance: np.ndarray  # 2 x 2, of those two
    variance: float  # of a residual of relative variance 1
    freedom: int


class Limits(NamedTuple):
    """In the units of the reference values."""

    decision: float = np.nan  # a prediction above it is a detection
    detection: float = np.nan
    quantitation: float = np.nan


class Scored(NamedTuple):
    """Predictions of n rows by a model that did not learn from them, in y's units."""

    predicted: np.ndarray  # n x C, not cut to the possible values
    known: np.ndarray  # n x C, NaN where unknown
    groups: np.ndarray  # n numbers, shared by replicates
    widening: np.ndarray  # C: how many times larger the errors of new samples are expected to be


def of_cross_validation(state: EstimatorState) -> Scored:
    """Return a regressor's own cross-validation, without the rows that its fit left out."""
    held_out = state.targets.cross_validation
    if held_out is None:
        raise ValueError("This model was stored without its cross-validation. Give X and y of new samples.")
    if state.adapted:
        warnings.warn(
            "These figures are from before the model was adapted. Give X and y of new samples for its own.",
            stacklevel=3,
        )
    kept = (held_out.influence > 0) & ~np.isnan(held_out.predicted).any(1)
    predicted = held_out.predicted[kept]
    known = held_out.labels[kept]
    # The standard deviations allow for the choices that these same rows made, and the errors do not.
    squares = pd.DataFrame(np.square(predicted - known)).mean().to_numpy()
    widening = np.sqrt(pd.DataFrame(held_out.std[kept] ** 2).mean().to_numpy() / np.maximum(squares, 1e-300))
    return Scored(predicted, known, held_out.groups[kept], np.maximum(widening, 1))


def expected_errors(state: EstimatorState) -> pd.DataFrame:
    """Return each component's "rmse" to expect on new samples, and the "distinct" samples that it rests on.

    It is the RMSECV of the model as it was fitted, widened as its intervals are.
    """
    scored = of_cross_validation(state)
    errors = pd.DataFrame(state.targets.labels.nearest(scored.predicted) - scored.known)
    rmse = np.sqrt((errors**2).mean()) * scored.widening
    distinct = errors.notna().groupby(scored.groups).any().sum()
    return pd.DataFrame({"rmse": rmse, "distinct": distinct}).set_axis(state.targets.names)


def table(state: EstimatorState, scored: Scored) -> pd.DataFrame:
    """Return the figures of a regressor, with a line for each component."""
    labels = state.targets.labels
    possible = labels.nearest(scored.predicted)
    # A model of pure spectra alone has no regression vectors.
    vectors = getattr(state.predictor, "response", np.full((len(labels.unit), 1), np.nan))
    lines = []
    for column, known in enumerate(scored.known.T):
        limits = detection_limits(scored.predicted[:, column], known, scored.groups, scored.widening[column])
        line = agreement(possible[:, column], known, scored.groups)
        line["expected_RMSEP"] = line["rmse"] * scored.widening[column]
        line["sensitivity"] = 1 / (labels.unit[column] * np.linalg.norm(vectors[column]))
        lines.append(line | dict(zip(("decision_limit", "LOD", "LOQ"), limits, strict=True)))
    return pd.DataFrame(lines, pd.Index(state.targets.names, name="component", tupleize_cols=False))


def agreement(predicted: np.ndarray, known: np.ndarray, groups: np.ndarray) -> dict[str, float]:
    """Score n predictions of one component, where both values are there. Undefined figures are NaN.

    The errors are predicted minus known. "bias_p" and "slope_p" are the two-sided p-values of t-tests against
    0 and 1, in which the rows of one of the n ``groups`` count once.
    """
    pairs = pd.DataFrame({"predicted": predicted, "known": known, "group": groups}).dropna()
    errors = pairs["predicted"] - pairs["known"]
    varies = pairs["known"].nunique() > 1
    spread = pairs["known"].std() if varies else np.nan
    samples = pairs.groupby("group").mean()
    slope_p = np.nan
    if len(samples) >= FEWEST_SAMPLES and samples["known"].nunique() > 1:
        line = _line(samples["predicted"].to_numpy(), samples["known"].to_numpy(), np.ones(len(samples)))
        slope_p = _two_sided(line.slope - 1, np.sqrt(line.covariance[1, 1]), line.freedom)
    return {
        "samples": len(samples),
        "rmse": np.sqrt((errors**2).mean()),
        "sep": errors.std(),
        "bias": errors.mean(),
        "bias_p": mean_p_value(errors, pairs["group"]),
        "slope": pairs["predicted"].cov(pairs["known"]) / spread**2 if varies else np.nan,
        "slope_p": slope_p,
        "rpd": spread / errors.std() if errors.std() > 0 else np.nan,
        "r2": 1 - (errors**2).mean() / pairs["known"].var(ddof=0) if varies else np.nan,
    }


def mean_p_value(differences: pd.Series, groups: pd.Series) -> float:
    """Test whether the differences average 0, by a two-sided t-test in which a group counts once."""
    sums = differences.dropna().groupby(groups).sum()
    return _two_sided(sums.mean(), sums.sem(), len(sums) - 1) if len(sums) > 1 else np.nan


def _two_sided(estimate: float, standard_error: float, freedom: int) -> float:
    if not standard_error:
        return float(estimate == 0)
    return float(2 * special.stdtr(freedom, -abs(estimate / standard_error)))


def detection_limits(predicted: np.ndarray, known: np.ndarray, groups: np.ndarray, widening: float) -> Limits:
    """Return the limits for one scan, from the line of n unclipped predictions against their known amounts.

    Its scatter includes what the other constituents do to a prediction, as replicates of a blank would not.
    There are no limits for values that can be negative, or for predictions that do not rise with the amount.

    Args:
        predicted: Not cut at 0, which would hide half of a blank's scatter.
        known: NaN where unknown.
        groups: n numbers, shared by replicates.
        widening: How many times larger the errors of new samples are expected to be.
    """
    present = ~np.isnan(predicted + known)
    predicted = predicted[present]
    known = known[present]
    samples = len(np.unique(groups[present]))
    if samples < FEWEST_SAMPLES or known.min() < 0 or not np.ptp(known):
        return Limits()
    growth = _growth(predicted, known, samples) if samples >= FEWEST_FOR_GROWTH else 0.0
    line = _line(predicted, known, 1 + (growth * known) ** 2)
    if line.slope <= 0:
        return Limits()

    amounts = np.concatenate([[0], np.geomspace(1e-9, 100, 4000) * known.max()])
    design = np.column_stack([np.ones_like(amounts), amounts])
    of_line = (design @ line.covariance * design).sum(1) * len(known) / samples
    # Nothing shows that the scatter goes on falling below the lowest sample.
    scatter = line.variance * (1 + (growth * np.maximum(amounts, known.min())) ** 2)
    std = widening * np.sqrt(scatter + of_line)
    quantile = special.stdtrit(samples - 2, 1 - ERROR_RATE)
    rise = line.slope * amounts

    def least(enough: np.ndarray) -> float:
        return float(amounts[enough.argmax()]) if enough.any() else np.nan

    return Limits(
        decision=float(line.intercept + quantile * std[0]),
        detection=least(rise >= quantile * (std[0] + std)),
        quantitation=least(rise >= QUANTITATION * std[0]),
    )


def _growth(predicted: np.ndarray, known: np.ndarray, samples: int) -> float:
    """Return the likeliest g of an error variance that grows as 1 + (g x)^2 with the amount x, or else 0."""

    def deviance(growth: float) -> float:
        relative = 1 + (growth * known) ** 2
        variance = max(_line(predicted, known, relative).variance, 1e-300)
        return samples * (np.log(variance) + np.log(relative).mean())

    best = min(GROWTHS / known.max(), key=deviance)
    return best if deviance(0) - deviance(best) > GROWTH_EVIDENCE else 0.0


def _line(predicted: np.ndarray, known: np.ndarray, relative_variances: np.ndarray) -> Line:
    weights = 1 / relative_variances
    centre = np.average(known, weights=weights)
    squares = weights @ (known - centre) ** 2
    slope = weights @ ((known - centre) * predicted) / squares
    intercept = np.average(predicted, weights=weights) - slope * centre
    freedom = len(known) - 2
    variance = weights @ (predicted - intercept - slope * known) ** 2 / freedom
    unscaled = np.array([[squares / weights.sum() + centre**2, -centre], [-centre, 1]]) / squares
    return Line(intercept, slope, variance * unscaled, variance, freedom)
