"""Score predictions against reference values, in the terms of NIR practice."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pyro_wsgplvm.estimators.merit import agreement, mean_p_value
from pyro_wsgplvm.report.estimates import has_weights, interval, likeliest
from pyro_wsgplvm.report.wording import figure

CHANCE = 0.05  # the usual level of significance


@dataclass(frozen=True)
class Validation:
    """Estimates for n rows beside their reference values. All the tables share one index.

    Attributes:
        truth: n x C reference values, NaN where unknown; one-hot for classes.
        estimates: The table that ``estimate`` gives.
        groups: n numbers, shared by replicates.
        baseline: n x C predictions by another method, if there is one.
        baseline_name: That method, as it reads in the middle of a sentence.
        independent: False if these same errors set the intervals' width, or the classes' probabilities.
    """

    truth: pd.DataFrame
    estimates: pd.DataFrame
    groups: pd.Series
    baseline: pd.DataFrame | None = None
    baseline_name: str = ""
    independent: bool = True

    @property
    def is_classes(self) -> bool:
        return not has_weights(self.estimates)

    @cached_property
    def weight_scores(self) -> pd.DataFrame:
        """A row for each component. Errors are predicted minus known, in the units of the table."""
        truth = self.truth
        predicted = self.estimates["mean"][truth.columns].where(truth.notna())
        low, high = (end[truth.columns] for end in interval(self.estimates))
        errors = predicted - truth
        groups = self.groups[truth.index].to_numpy()
        lines = [agreement(predicted[name].to_numpy(), truth[name].to_numpy(), groups) for name in truth]
        scores = dict(pd.DataFrame(lines, truth.columns).rename(columns={"samples": "distinct"}).items())
        scores |= {
            "count": truth.count(),
            "lowest": truth.min(),
            "highest": truth.max(),
            "inside": ((low <= truth) & (truth <= high)).sum(),
            "half_width": (high - low).where(truth.notna()).mean() / 2,
        }
        if self.baseline is not None:
            baseline_errors = self.baseline[truth.columns] - truth
            scores["baseline_rmse"] = root_mean_square(baseline_errors)
            scores["difference_is_clear"] = (errors**2 - baseline_errors**2).apply(self.beyond_chance)
        return pd.DataFrame(scores)

    @cached_property
    def class_hits(self) -> pd.DataFrame:
        """A row for each spectrum: its class, the predicted one, its probability, and 1.0 for each hit."""
        known = likeliest(self.truth)
        predicted = likeliest(self.estimates["mean"])
        hits = {
            "known": known,
            "predicted": predicted,
            "claimed": self.estimates["mean"].max(axis=1),
            "right": (predicted == known).astype(float),
        }
        if self.baseline is not None:
            hits["baseline_right"] = (likeliest(self.baseline) == known).astype(float)
        return pd.DataFrame(hits)

    def beyond_chance(self, differences: pd.Series) -> bool:
        """Whether the rows' differences do not average 0, by a two-sided t-test. Replicates count once."""
        return mean_p_value(differences, self.groups) < CHANCE


def root_mean_square(errors: pd.DataFrame) -> pd.Series:
    """Of each column, skipping NaN."""
    return np.sqrt((errors**2).mean())


def weight_cells(validation: Validation) -> pd.DataFrame:
    """Return every score as text, with a row for each component. Each report picks its own columns."""
    scores = validation.weight_scores
    ranges = [f"{row.lowest:.4g} to {row.highest:.4g}" for row in scores.itertuples()]
    cells = {
        "Component": scores.index.map(str),
        "Spectra": scores["count"].map(str),
        "Reference range": ranges,
        "RMSE": scores["rmse"].map(figure),
        "Bias": scores["bias"].map(figure),
        "SEP": scores["sep"].map(figure),
        "Slope": scores["slope"].map(_three_decimals),
        "p of no bias": scores["bias_p"].map(_p_value),
        "p of slope 1": scores["slope_p"].map(_p_value),
        "RPD": scores["rpd"].map(figure),
        "R2": scores["r2"].map(_three_decimals),
        "95% interval": "±" + scores["half_width"].map(figure),
        "Coverage": (scores["inside"] / scores["count"]).map("{:.0%}".format),
    }
    if validation.baseline is not None:
        cells["Baseline RMSE"] = scores["baseline_rmse"].map(figure)
    return pd.DataFrame(cells, scores.index)


def _three_decimals(value: float) -> str:
    return f"{value:.3f}" if np.isfinite(value) else "-"


def _p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else _three_decimals(value)


def class_table(validation: Validation) -> pd.DataFrame:
    """Return the part of each class's spectra that were classed rightly, as text."""
    hits = validation.class_hits
    parts = [
        (name, hits[hits["known"] == name])
        for name in validation.truth.columns
        if validation.truth[name].any()
    ]
    rows = []
    for name, part in [*parts, ("All classes", hits)]:
        row = {"Class": str(name), "Spectra": str(len(part)), "Right": f"{part['right'].mean():.1%}"}
        if validation.baseline is not None:
            row[f"{validation.baseline_name} right"] = f"{part['baseline_right'].mean():.1%}"
        rows.append(row)
    return pd.DataFrame(rows)


def confusion_table(validation: Validation) -> pd.DataFrame:
    """Return the number of spectra of each known class that got each predicted one, as text."""
    hits = validation.class_hits
    classes = validation.truth.columns
    counts = pd.crosstab(hits["known"], hits["predicted"]).reindex(classes, columns=classes, fill_value=0)
    return counts.astype(str).rename_axis("Known \\ predicted").reset_index(allow_duplicates=True)
