"""Score the held-out predictions, beside PLS."""

import numpy as np
import pandas as pd
from scipy import stats

from pyro_wsgplvm.report.estimates import interval, likeliest
from pyro_wsgplvm.report.study import Study

CHANCE = 0.05


def beyond_chance(differences: pd.Series, study: Study) -> bool:
    """A t-test of whether the held-out rows' differences average 0. Replicates count once."""
    values = differences.dropna()
    sums = values.groupby(study.data.groups[values.index]).sum()
    if len(sums) < 2:
        return False
    return bool(abs(sums.mean()) > stats.t.ppf(1 - CHANCE / 2, len(sums) - 1) * sums.sem())


def weight_scores(study: Study) -> pd.DataFrame:
    """A row for each component."""
    truth, (low, high) = study.truth, interval(study.held_out)
    ours, theirs = ((study.held_out[part] - truth) ** 2 for part in ("mean", "pls"))
    known, groups = truth.notna(), study.data.groups[truth.index]
    return pd.DataFrame(
        {
            "count": known.sum(),
            "distinct": known.groupby(groups).any().sum(),
            "rmse": np.sqrt(ours.mean()),
            "pls": np.sqrt(theirs.mean()),
            "r2": 1 - ours.mean() / truth.var(ddof=0),
            "inside": ((low <= truth) & (truth <= high)).sum(),
            "reach": (high - low).where(known).mean() / 2,
            "clear": (ours - theirs).apply(beyond_chance, study=study),
        }
    )


def class_hits(study: Study) -> pd.DataFrame:
    """A row for each held-out spectrum: its class, whether each method found it, and our probability."""
    truth = likeliest(study.truth)
    ours, theirs = (likeliest(study.held_out[part]) for part in ("mean", "pls"))
    return pd.DataFrame(
        {
            "known": truth,
            "predicted": ours,
            "right": (ours == truth) * 1.0,
            "pls": (theirs == truth) * 1.0,
            "claimed": study.held_out["mean"].max(axis=1),
        }
    )


def figure(value: float) -> str:
    """Three significant digits, with no exponent at everyday sizes."""
    if value >= 100 and value < 1e6:
        return f"{value:.0f}"
    return f"{value:#.3g}".rstrip(".")


def score_table(study: Study) -> pd.DataFrame:
    """As text, for the terminal and the page."""
    if study.data.class_column is not None:
        return _class_table(class_hits(study))
    scores = weight_scores(study)
    columns = {
        "Spectra": scores["count"].map(str),
        "RMSE": scores["rmse"].map(figure),
        "PLS RMSE": scores["pls"].map(figure),
        "R2": scores["r2"].map("{:.3f}".format),
        "95% interval": scores["reach"].map(lambda reach: f"±{figure(reach)}"),
        "Inside": (scores["inside"] / scores["count"]).map("{:.0%}".format),
    }
    return pd.DataFrame(columns).rename_axis("Component").reset_index()


def _class_table(hits: pd.DataFrame) -> pd.DataFrame:
    rows = [
        (name, str(len(part)), f"{part['right'].mean():.1%}", f"{part['pls'].mean():.1%}")
        for name, part in [*hits.groupby("known"), ("All classes", hits)]
    ]
    return pd.DataFrame(rows, columns=["Class", "Spectra", "Right", "PLS-DA right"])


def confusion_table(study: Study) -> pd.DataFrame:
    hits, classes = class_hits(study), study.data.known.columns
    counts = pd.crosstab(hits["known"], hits["predicted"]).reindex(classes, columns=classes, fill_value=0)
    return counts.astype(str).rename_axis("Known \\ predicted").reset_index(allow_duplicates=True)
