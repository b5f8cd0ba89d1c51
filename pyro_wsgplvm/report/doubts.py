"""Find the reference values that deserve a second look.

Each function returns a boolean column for each kind of doubt, headed by that doubt in words.
"""

import pandas as pd
from scipy import special

from pyro_wsgplvm.estimators.labels import constant_total
from pyro_wsgplvm.report.estimates import SURE, has_weights
from pyro_wsgplvm.report.scores import Validation

GROSS_ERROR = 4  # standard deviations, which a normal error passes once in 16,000
STRAY_SUM = 0.03  # of the total: twice what rounding three percentages to whole numbers can explain
FEWEST_SUMS = 5  # complete rows, below which no usual sum can be told from a stray one

FAR = "known {} is far from its prediction"
BEYOND_CALIBRATION = "beyond the calibrated range"


def disagreements(validation: Validation) -> pd.DataFrame:
    """Mark the reference values that the prediction contradicts.

    A sample at the edge of the range gets no allowance, since its standard deviation already has one.
    """
    return _disagreements(validation.truth, validation.estimates)


def _disagreements(truth: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
    if has_weights(estimates):
        return _far(truth, estimates).rename(columns=FAR.format)
    probabilities = estimates["mean"]
    mistaken = (probabilities >= SURE) & (truth.reindex(columns=probabilities.columns) == 0)
    return mistaken.rename(columns=lambda name: f"labelled otherwise, but looks like {name}")


def _far(truth: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
    errors = estimates["mean"][truth.columns] - truth
    return errors.abs() > GROSS_ERROR * estimates["std"][truth.columns]


def of_new_samples(
    truth: pd.DataFrame, limits: pd.DataFrame, estimates: pd.DataFrame, calibrated: pd.DataFrame | None
) -> pd.DataFrame:
    """Mark the contradicted values of samples that the model did not learn from.

    Args:
        truth: n x C reference values.
        limits: The limits of those that are known only to lie below one.
        estimates: For the same rows.
        calibrated: The "low" and "high" end of each component's range, or None for classes. Beyond them, a
            contradiction is no evidence against the reference value.
    """
    if calibrated is None:
        return _disagreements(truth, estimates)
    far = _far(truth, estimates)
    ends = calibrated[truth.columns]
    beyond = truth.lt(ends.loc["low"]) | truth.gt(ends.loc["high"])
    above_limit = _far(limits, estimates) & (estimates["mean"][limits.columns] > limits)
    found = [
        (far & ~beyond).rename(columns=FAR.format),
        (far & beyond).rename(columns=lambda name: f"known {name} is {BEYOND_CALIBRATION}"),
        above_limit.rename(columns=lambda name: f"predicted {name} is far above its reference limit"),
    ]
    return pd.concat(found, axis=1)


def stray_sums(known: pd.DataFrame) -> pd.DataFrame:
    """Mark the few rows of N x C values that miss a total that all the others add up to."""
    sums = known.dropna().sum(axis=1)
    if len(sums) < FEWEST_SUMS:
        return pd.DataFrame(index=known.index)
    usual_scatter = (sums - sums.median()).abs().median() / special.ndtri(0.75)
    stray = (sums - sums.median()).abs() > max(STRAY_SUM * sums.median(), GROSS_ERROR * usual_scatter)
    total = constant_total(known.loc[sums.index[~stray]].to_numpy())
    if total is None:
        return pd.DataFrame(index=known.index)
    remark = f"values do not add up to {total:.4g} as the other rows' do"
    return stray.reindex(known.index, fill_value=False).to_frame(remark)


def suspects(cross_validation: pd.DataFrame) -> pd.DataFrame:
    """Mark the rows that the fit itself weighed down, from a regressor's ``cross_validation_``."""
    reason = cross_validation["reason"].where(cross_validation["suspect"])
    return pd.DataFrame(
        {
            "weighed down for a suspect reference value": reason == "reference",
            "weighed down for a suspect spectrum": reason == "spectrum",
        }
    )
