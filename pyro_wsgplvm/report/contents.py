"""What a report says, for the terminal and the page alike."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyro_wsgplvm.report import scores
from pyro_wsgplvm.report.scores import Validation
from pyro_wsgplvm.report.verdicts import Verdict


class Panel(NamedTuple):
    """A plot that is not yet drawn. ``draw`` takes the axes as ``ax``."""

    title: str
    caption: str
    draw: Callable[..., Any]


@dataclass(frozen=True)
class Report:
    """The parts of a report, in the order of the page. The tables hold text."""

    title: str
    method: str  # how the scores came about, in a sentence or two
    verdicts: list[Verdict]
    score_tables: list[pd.DataFrame]
    confusion: pd.DataFrame | None  # for classes
    doubts: pd.DataFrame  # a row for each spectrum that has a remark
    sections: dict[str, list[Panel]]  # the plots under each heading
    settings: dict[str, str]
    members: pd.DataFrame = field(default_factory=pd.DataFrame)  # the averaged models
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # further ones, under these headings
    signature: dict[str, str] = field(default_factory=dict)  # which model, when, how and from which files

    def signed(self, signature: dict[str, str]) -> "Report":
        """Return a copy with the lines that someone can sign for."""
        return replace(self, signature=signature)


def validation_table(validation: Validation) -> pd.DataFrame:
    """Return the scores of a model on new samples, with a row for each component or class."""
    if validation.is_classes:
        return scores.class_table(validation)
    shown = ["Component", "Spectra", "RMSE", "Bias", "SEP", "Slope", "RPD", "R2", "Coverage"]
    return scores.weight_cells(validation)[[*shown, "Reference range"]].rename(columns={"RMSE": "RMSEP"})


def significance_table(validation: Validation) -> list[pd.DataFrame]:
    """Return the tests of the bias and of the slope, as a list of one table. Classes have none."""
    if validation.is_classes:
        return []
    return [scores.weight_cells(validation)[["Component", "p of no bias", "p of slope 1"]]]


def doubts_table(
    remarks: pd.Series, estimated: pd.Index, names: np.ndarray, row_numbers: np.ndarray
) -> pd.DataFrame:
    """List the rows that have a remark, estimated ones first. The arguments are as for `verdicts.samples`."""
    doubted = remarks[remarks != ""]
    table = pd.DataFrame(
        {
            "Row": row_numbers[doubted.index],
            "Sample": names[doubted.index],
            "Values": np.where(doubted.index.isin(estimated), "estimated", "known"),
            "Why": doubted.to_numpy(),
        }
    )
    return table.sort_values("Values", kind="stable")
