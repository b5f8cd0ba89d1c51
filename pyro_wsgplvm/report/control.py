"""Control charts of Q, T² and the residuals, and the first sustained drift in each.

A drift is found by Page's cumulative sum (CUSUM) of scores that are about standard normal while all is well.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pyro_wsgplvm.report.estimates import has_weights
from pyro_wsgplvm.report.verdicts import Verdict
from pyro_wsgplvm.report.wording import joined, named_rows
from pyro_wsgplvm.tables import counted

ACTION_LIMIT = 3.0  # standard deviations. No score counts for more, so one wild sample raises no alarm
ALLOWANCE = 0.75  # taken off each score: the sum is most sensitive to shifts of twice this
DECISION_INTERVAL = 6.5  # the sum that raises the alarm, which takes at least three samples
Q_LIMIT_SCORE = 2.5  # the score of a Q at its limit, which one or two samples in a hundred pass
FEWEST_SAMPLES = 3


class Drift(NamedTuple):
    """The rows are positions among the scans."""

    start: int  # the row from which the sum never fell back to 0
    alarm: int  # the row at which it passed the decision interval
    rising: bool


class Chart(NamedTuple):
    """One quantity in the order of time. The tables are indexed by position among the scans."""

    name: str  # as it reads in the middle of a sentence
    values: pd.Series
    limits: pd.Series
    two_sided: bool
    drift: Drift | None


def charts(
    estimates: pd.DataFrame, truth: pd.DataFrame, times: pd.Series, samples: np.ndarray
) -> list[Chart]:
    """Return the charts of Q, of T², and of the residuals of each component that has reference values.

    Args:
        estimates: The table that ``estimate`` gives, for n rows.
        truth: n x C reference values, NaN where unknown.
        times: n numbers or dates. A row without one is left out, and equal ones keep their order.
        samples: n numbers. Scans that share one count once toward a drift.
    """
    order = times.dropna().sort_values(kind="stable").index

    def chart(name: str, values: pd.Series, limits: pd.Series, scores: pd.Series, two_sided: bool) -> Chart:
        rows = order[values[order].notna()]
        drift = _first_drift(scores[rows], samples[rows], two_sided)
        return Chart(name, values[rows], limits[rows], two_sided, drift)

    q, q_limit, t2, t2_limit = (estimates["diagnosis"][name] for name in ("q", "q_limit", "t2", "t2_limit"))
    # Q is about log-normal around 1. Of T² only the limit is known, so only passing it counts.
    q_scores = Q_LIMIT_SCORE * np.log(q.clip(lower=1e-12)) / np.log(q_limit.clip(lower=1.001))
    found = [
        chart("Q", q, q_limit, q_scores, False),
        chart("T²", t2, t2_limit, ACTION_LIMIT * (t2 > t2_limit), False),
    ]
    for name in truth if has_weights(estimates) else ():
        residuals = estimates["mean"][name] - truth[name]
        std = estimates["std"][name]
        found.append(chart(f"the residuals of {name}", residuals, ACTION_LIMIT * std, residuals / std, True))
    return found


def _first_drift(scores: pd.Series, samples: np.ndarray, two_sided: bool) -> Drift | None:
    """``scores`` are in the order of time. A sample has the mean of its scans', at the place of its first."""
    means = scores.clip(-ACTION_LIMIT, ACTION_LIMIT).groupby(samples).transform("mean")
    means = means[~pd.Series(samples, means.index).duplicated()]
    drifts = {}
    for sign in (1, -1) if two_sided else (1,):
        walk = np.concatenate([[0], np.cumsum(sign * means.to_numpy() - ALLOWANCE)])
        sums = walk - np.minimum.accumulate(walk)
        if (sums > DECISION_INTERVAL).any():
            alarm = int((sums > DECISION_INTERVAL).argmax())
            start = np.flatnonzero(sums[:alarm] == 0)[-1]
            drifts[alarm] = Drift(means.index[start], means.index[alarm - 1], sign > 0)
    return drifts[min(drifts)] if drifts else None


def verdict(found: list[Chart], times: pd.Series, names: np.ndarray, row_numbers: np.ndarray) -> Verdict:
    """Name the first sustained drift. ``names`` and ``row_numbers`` have an entry for each of the n rows."""
    charted = len(found[0].values)
    drifts = {chart.name: chart.drift for chart in found if chart.drift is not None}
    if not drifts:
        watched = f"{joined(chart.name for chart in found)} of {counted(charted, 'scan')}"
        if charted < FEWEST_SAMPLES:
            return Verdict("There are too few spectra to show a drift.", f"The charts have {watched}.", True)
        return Verdict("No sustained drift.", f"The charts have {watched}.", True)

    def when(row: int) -> str:
        time = times[row]
        text = f"{time:.10g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")
        return f"{text}, with {named_rows([names[row]], [row_numbers[row]])}"

    first, *later = sorted(drifts, key=lambda name: times[drifts[name].alarm])
    drift = drifts[first]
    detail = f"It is {'upward' if drift.rising else 'downward'}, and was beyond doubt by {when(drift.alarm)}."
    if later:
        detail += f" There is one in {joined(later)} too."
    advice = (
        "Check the instrument and the material. If the change is to stay, see `wsgplvm adapt` or `update`."
    )
    return Verdict(f"A sustained drift in {first} began at {when(drift.start)}.", f"{detail} {advice}", False)
