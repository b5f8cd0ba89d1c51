"""The report of a calibration."""

from typing import Any

import pandas as pd

from pyro_wsgplvm.report import figures, scores
from pyro_wsgplvm.report.contents import Report, doubts_table, significance_table
from pyro_wsgplvm.report.study import Study
from pyro_wsgplvm.report.verdicts import verdicts
from pyro_wsgplvm.report.wording import figure

CROSS_VALIDATED = {"RMSE": "RMSECV", "PLS RMSE": "PLS RMSECV", "SEP": "SECV"}
OF_THE_MODEL = {"Expected RMSEP": "expected_RMSEP", "Sensitivity": "sensitivity", "LOD": "LOD", "LOQ": "LOQ"}


def calibration_report(study: Study) -> Report:
    """Describe a fit and its held-out predictions."""
    data = study.data
    validation = study.validation
    return Report(
        title=f"Calibration report: {data.source}",
        method=study.method,
        verdicts=verdicts(study),
        score_tables=_calibration_tables(study),
        confusion=scores.confusion_table(validation) if validation.is_classes else None,
        doubts=doubts_table(study.remarks, study.final.index, data.samples, data.row_numbers),
        sections={
            "Held-out predictions": [
                *figures.prediction_panels(validation),
                *figures.composition_panels(study),
            ],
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


def _calibration_tables(study: Study) -> list[pd.DataFrame]:
    if study.validation.is_classes:
        return [scores.class_table(study.validation)]
    cells = scores.weight_cells(study.validation).rename(columns={"Baseline RMSE": "PLS RMSE"})
    cells["PLS chose"] = pd.Series(study.pls_choices)
    for header, name in OF_THE_MODEL.items():
        cells[header] = study.figures_of_merit[name].map(figure)
    far_below = study.truth.min() > study.figures_of_merit["LOQ"]
    cells.loc[far_below, ["LOD", "LOQ"]] += " (extrapolated)"
    tables = [
        cells[["Component", "Spectra", "RMSE", "PLS RMSE", "R2", "95% interval", "Coverage"]],
        cells[["Component", "Reference range", "Bias", "SEP", "Slope", "RPD", "PLS chose"]],
        cells[["Component", *OF_THE_MODEL]],
        *significance_table(study.validation),
    ]
    return tables if study.tested else [table.rename(columns=CROSS_VALIDATED) for table in tables]


def _members_table(model: Any) -> pd.DataFrame:
    members = model.members_
    return pd.DataFrame(
        {
            "Model": members["kind"],
            "Ensemble weight": members["share"].map("{:.0%}".format),
            "Latents": [_latents_in_words(posterior) for posterior in model.posteriors_],
            "Channels": members["smooth"].map({True: "smooth", False: "independent"}),
            "Components interact": members["tied"].map({True: "yes", False: "no"}),
        }
    )


def _latents_in_words(posterior: Any) -> str:
    count = posterior.model.latent_dim
    unused = count - len(figures.used_latents(posterior))
    return f"{count} ({unused} unused)" if unused else str(count)
