"""What a report says, for the terminal and the page alike."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.report import figures, scores
from pyro_wsgplvm.report.scores import Trial
from pyro_wsgplvm.report.study import Study
from pyro_wsgplvm.report.verdicts import Verdict, verdicts


@dataclass(frozen=True)
class Report:
    """The parts of a report, in the order of the page. The tables hold text."""

    title: str
    method: str  # how the scores came about, in a sentence or two
    verdicts: list[Verdict]
    score_tables: list[pd.DataFrame]
    confusion: pd.DataFrame | None  # for classes
    doubts: pd.DataFrame  # a row for each spectrum that has a remark
    sections: dict[str, list[figures.Panel]]  # the plots under each heading
    settings: dict[str, str]
    members: pd.DataFrame = field(default_factory=pd.DataFrame)  # the averaged models


def calibration_report(study: Study) -> Report:
    """Describe a fit and its held-out predictions."""
    data = study.data
    trial = study.trial
    return Report(
        title=f"Calibration report: {data.source}",
        method=study.method,
        verdicts=verdicts(study),
        score_tables=_calibration_tables(study),
        confusion=scores.confusion_table(trial) if trial.is_classes else None,
        doubts=doubts_table(study.remarks, study.final.index, data.samples, data.row_numbers),
        sections={
            "Held-out predictions": [*figures.prediction_panels(trial), *figures.composition_panels(study)],
            "Spectra and model": [
                figures.spectra_panel(data),
                figures.outlier_panel(study.diagnosis, data.samples),
                figures.signal_panel(study),
                *figures.importance_panels(study),
                *figures.latent_panels(study),
            ],
        },
        settings=study.settings,
        members=_members_table(study.model),
    )


def validation_table(trial: Trial) -> pd.DataFrame:
    """Return the scores of a model on new samples, with a row for each component or class."""
    if trial.is_classes:
        return scores.class_table(trial)
    shown = ["Component", "Spectra", "RMSE", "Bias", "SEP", "Slope", "RPD", "R2", "Coverage"]
    return scores.weight_cells(trial)[[*shown, "Reference range"]].rename(columns={"RMSE": "RMSEP"})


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


def _calibration_tables(study: Study) -> list[pd.DataFrame]:
    if study.trial.is_classes:
        return [scores.class_table(study.trial)]
    cells = scores.weight_cells(study.trial).rename(columns={"Rival RMSE": "PLS RMSE"})
    cells["PLS chose"] = pd.Series(study.pls_choices)
    return [
        cells[["Component", "Spectra", "RMSE", "PLS RMSE", "R2", "95% interval", "Coverage"]],
        cells[["Component", "Reference range", "Bias", "SEP", "Slope", "RPD", "PLS chose"]],
    ]


def _members_table(model: Any) -> pd.DataFrame:
    members = model.members_
    return pd.DataFrame(
        {
            "Share": members["share"].map("{:.0%}".format),
            "Latents": [_latents_in_words(posterior) for posterior in model.posteriors_],
            "Channels": members["smooth"].map({True: "smooth", False: "independent"}),
            "Components interact": members["tied"].map({True: "yes", False: "no"}),
        }
    )


def _latents_in_words(posterior: Any) -> str:
    count = posterior.model.latent_dim
    unused = count - len(figures.used_latents(posterior))
    return f"{count} ({unused} unused)" if unused else str(count)
