"""The three things that matter about a fit, in plain words."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd
from scipy import stats

from pyro_wsgplvm.report.estimates import LEVEL
from pyro_wsgplvm.report.scores import CHANCE, beyond_chance, class_hits, figure, weight_scores
from pyro_wsgplvm.report.study import Study
from pyro_wsgplvm.tables.messages import counted

NEAR_ENOUGH = 0.03  # by which a share may fall short of its promise
POOR_R2 = 0.5


class Verdict(NamedTuple):
    headline: str
    detail: str
    good: bool


def verdicts(study: Study) -> list[Verdict]:
    if study.data.class_column is None:
        scores = weight_scores(study)
        return [_errors(scores), _intervals(scores), _samples(study)]
    hits = class_hits(study)
    return [_accuracy(hits, study), _probabilities(hits, study), _samples(study)]


def _joined(names: Iterable[str]) -> str:
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last


def _errors(scores: pd.DataFrame) -> Verdict:
    worse = scores["pls"] < scores["rmse"]
    if not worse.any():
        headline = "More accurate than PLS." if scores["clear"].any() else "About as accurate as PLS."
    elif worse.all():
        headline = "PLS was more accurate."
    else:
        headline = f"PLS was more accurate for {_joined(scores.index[worse])}, "
        headline += f"and this model for {_joined(scores.index[~worse])}."
    pairs = (f"{figure(row.rmse)} for {row.Index} (PLS: {figure(row.pls)})" for row in scores.itertuples())
    detail = f"The typical error (RMSE) was {_joined(pairs)}, in the units of the table."
    if len(close := scores.index[~scores["clear"]]):
        detail += f" For {_joined(close)}, the difference from PLS could be chance."
    if len(poor := scores.index[scores["r2"] < POOR_R2]):
        headline = f"The predictions of {_joined(poor)} are poor. {headline}"
        detail += f" The model explains less than half of the variation in {_joined(poor)}."
    return Verdict(headline, detail, not worse.any() and not len(poor))


def _intervals(scores: pd.DataFrame) -> Verdict:
    inside, count, shares = scores["inside"].sum(), scores["count"].sum(), scores["inside"] / scores["count"]
    detail = (
        f"{inside} of {count} known values ({inside / count:.0%}) lay inside their {LEVEL:.0%} intervals."
    )
    # Replicates miss together, so chance is judged on the distinct samples.
    failed = stats.binom.cdf((shares * scores["distinct"]).round(), scores["distinct"], LEVEL) < CHANCE
    short = shares < LEVEL - NEAR_ENOUGH
    if (failed := failed & short).any():
        each = _joined(f"{share:.0%} for {name}" for name, share in shares[failed].items())
        headline = f"The intervals did not hold for {_joined(shares.index[failed])}."
        return Verdict(headline, f"{detail} It was only {each}: treat those intervals as too narrow.", False)
    if short.any() and len(shares) > 1:
        detail += f" The lowest share was {shares.min():.0%}, for {shares.idxmin()}."
    if inside / count < LEVEL - NEAR_ENOUGH:
        excuse = f"With {scores['distinct'].max()} distinct samples, that could be chance."
        return Verdict("The intervals fell short.", f"{detail} {excuse}", False)
    return Verdict("The intervals held.", detail, True)


def _accuracy(hits: pd.DataFrame, study: Study) -> Verdict:
    ours, theirs, count = int(hits["right"].sum()), int(hits["pls"].sum()), len(hits)
    clear = beyond_chance(hits["right"] - hits["pls"], study)
    headline = "More accurate than PLS-DA." if clear else "About as accurate as PLS-DA."
    detail = f"{ours} of {count} spectra ({ours / count:.0%}) got the right class; "
    detail += f"with PLS-DA, {theirs} ({theirs / count:.0%})."
    if ours != theirs and not clear:
        detail += " The difference could be chance."
    if theirs > ours:
        headline = "PLS-DA was more accurate."
    if guessing := ours <= hits["known"].value_counts().max():
        headline = f"No better than always naming the commonest class. {headline}"
    return Verdict(headline, detail, ours >= theirs and not guessing)


def _probabilities(hits: pd.DataFrame, study: Study) -> Verdict:
    claimed, right = hits["claimed"].mean(), hits["right"].mean()
    detail = f"On average the model was {claimed:.0%} sure of its class, and it was right for {right:.0%}."
    if claimed - right <= NEAR_ENOUGH:
        return Verdict("The probabilities held.", detail, True)
    if beyond_chance(hits["claimed"] - hits["right"], study):
        return Verdict("The probabilities did not hold.", f"{detail} Treat them as too sure.", False)
    return Verdict("The probabilities were somewhat too sure.", f"{detail} The gap could be chance.", False)


def _samples(study: Study) -> Verdict:
    doubted = study.remarks.index[study.remarks != ""]
    if not len(doubted):
        return Verdict("No sample stands out.", f"All {len(study.remarks)} checked spectra passed.", True)
    estimated = doubted.intersection(study.final.index)
    parts = []
    for rows, advice in (
        (estimated, "Do not trust the estimates for {}."),
        (doubted.difference(estimated), "Check the spectrum and the known value of {}."),
    ):
        names = [f"'{name}'" for name in dict.fromkeys(study.data.samples[rows])]
        if names:
            rest = [counted(len(names) - 5, "other")] if len(names) > 5 else []
            parts.append(advice.format(_joined([*names[:5], *rest])))
    verb = "needs" if len(doubted) == 1 else "need"
    return Verdict(
        f"{len(doubted)} of {len(study.remarks)} spectra {verb} a second look.", " ".join(parts), False
    )
