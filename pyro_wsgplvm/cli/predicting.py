"""``wsgplvm predict`` on a table: the predictions, and their scores if there are reference values."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli.alignment import Alignment
from pyro_wsgplvm.cli.console import Console, say, say_paragraph
from pyro_wsgplvm.cli.new_spectra import column_groups, logged_conditions, reference_values
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.reading import Scans
from pyro_wsgplvm.cli.saved import SavedModel
from pyro_wsgplvm.cli.summary import say_findings
from pyro_wsgplvm.folds import replicate_groups
from pyro_wsgplvm.report import doubts, spreadsheet, verdicts
from pyro_wsgplvm.report.contents import Report, doubts_table, validation_table
from pyro_wsgplvm.report.estimates import LEVEL, LEVELS, estimate, has_weights, in_words, reasons
from pyro_wsgplvm.report.scores import Validation, confusion_table
from pyro_wsgplvm.report.verdicts import Verdict
from pyro_wsgplvm.report.wording import named_rows
from pyro_wsgplvm.tables import TableError, counted, listed


def run(
    path: Path,
    scans: Scans,
    group_column: str | None,
    resample: bool,
    jobs: int,
    outputs: Outputs,
    console: Console,
) -> None:
    """Write the predictions to the first of ``outputs``, and a report to the second if there is one."""
    model = SavedModel.load(path, jobs)
    table = scans.table
    spectra = Alignment(model, table.wavelengths, table.unit, resample, console)(table.spectra.to_numpy())
    conditions = logged_conditions(scans, model, console)
    groups = None if group_column is None else _pooled_scans(scans, group_column, console)
    wants_report = len(outputs.paths) > 1
    truth = _truth(scans, model, wants_report, console)

    levels = (LEVEL,) if truth.empty else LEVELS
    estimates = estimate(model.estimator, spectra, conditions, groups=groups, levels=levels)
    remarks = _remarks(estimates, groups)
    empty = estimates["diagnosis"]["q"].isna().to_numpy()
    if (blank := estimates["mean"].isna().all(axis=1).to_numpy()).any():
        console.warn(
            f"There is no usable spectrum for {listed(scans.samples[blank])}, so the prediction is blank."
        )
    seen = model.has_seen(spectra) & ~empty
    if seen.any():
        console.warn(
            f"{seen.sum()} of these {len(seen)} spectra are calibration spectra, such as "
            f"{listed(scans.samples[seen][:3])}. The model errs less on them than on new ones."
        )
    validation = _validation(truth[~empty], estimates, groups, console)
    report = _report(scans, model, estimates, remarks, validation, seen)

    columns = spreadsheet.prediction_columns(scans.samples, estimates, remarks, model.class_column)
    as_excel = outputs.paths[0].suffix.lower() == ".xlsx"
    with outputs.drafts() as drafts:
        drafts[0].write_bytes(spreadsheet.to_excel(columns) if as_excel else spreadsheet.to_csv(columns))
        if wants_report:
            drafts[1].write_bytes(_page(report, validation, estimates, scans, console))

    say_paragraph(model.verdict_in_words())
    if validation is not None:
        say_findings(report)
    say(f"Wrote {counted(len(estimates), 'prediction')} to {outputs.paths[0]}")
    if wants_report:
        say(f"Wrote the report to {outputs.paths[1]}")
    _say_outliers(scans, estimates)


def _pooled_scans(scans: Scans, column: str, console: Console) -> np.ndarray:
    groups = column_groups(scans, column)
    samples = counted(len(np.unique(groups)), "sample")
    console.note(f"The {len(groups)} spectra were pooled into {samples} by the column {column!r}.")
    return groups


def _truth(scans: Scans, model: SavedModel, asked_for: bool, console: Console) -> pd.DataFrame:
    """Return the reference values. Those that nobody asked to have scored do not stop the predictions."""
    try:
        truth = reference_values(scans, model, console)
    except TableError as error:
        if asked_for:
            raise
        console.warn(f"The predictions were not scored. {error}")
        return pd.DataFrame(index=range(len(scans.samples)))
    if asked_for and truth.empty:
        wanted = [model.class_column] if model.is_classifier else map(str, model.estimator.components_)
        console.warn(f"The reference table has no value of {listed(wanted)}, so nothing was scored.")
    return truth


def _remarks(estimates: pd.DataFrame, groups: np.ndarray | None) -> pd.Series:
    found = reasons(estimates)
    if groups is not None:
        diagnosis = estimates["diagnosis"]
        outlier = (diagnosis["outlier"] == 1) & diagnosis["q"].notna()
        found["pooled with an outlier"] = outlier.groupby(groups).transform("any") & ~outlier
    return in_words(found)


def _validation(
    truth: pd.DataFrame, estimates: pd.DataFrame, groups: np.ndarray | None, console: Console
) -> Validation | None:
    """Set the estimates beside the reference values, if there are any. Pooled scans are scored once."""
    truth = truth.dropna(how="all").dropna(axis=1, how="all")
    if truth.empty:
        return None
    if groups is not None:
        by_sample = truth.groupby(groups[truth.index])
        if (by_sample.nunique() > 1).any(axis=None):
            console.warn(
                "Some pooled scans have different reference values. Check that --groups marks samples."
            )
        truth = by_sample.transform("mean")[by_sample.cumcount() == 0]
        replicates = groups[truth.index]
    elif has_weights(estimates):
        replicates = replicate_groups(truth.to_numpy())
    else:
        replicates = truth.index.to_numpy()
    return Validation(truth, estimates.loc[truth.index], pd.Series(replicates, truth.index))


def _report(
    scans: Scans,
    model: SavedModel,
    estimates: pd.DataFrame,
    remarks: pd.Series,
    validation: Validation | None,
    seen: np.ndarray,
) -> Report:
    """Describe the predictions. ``seen`` marks the spectra that the model learned from."""
    distrusted = remarks.index[remarks != ""]
    findings = []
    method = "There are no reference values to score the predictions against."
    if validation is not None:
        scored = len(validation.truth)
        method = f"Scored on {counted(scored, 'prediction')} with reference values."
        if learned := seen[validation.truth.index].sum():
            detail = f"{learned} of the {scored} are calibration spectra, so the errors below are too low."
            findings.append(Verdict("This is not an independent test.", detail, False))
        findings += [verdicts.accuracy(validation, model.expected_errors), verdicts.uncertainty(validation)]
        contradicted = in_words(doubts.disagreements(validation)).reindex(remarks.index, fill_value="")
        remarks = (remarks + ", " + contradicted).str.strip(", ")
    findings.append(verdicts.samples(remarks, distrusted, scans.samples, scans.row_numbers))
    return Report(
        title=f"Validation report: {scans.source}",
        method=method,
        verdicts=findings,
        score_tables=[] if validation is None else [validation_table(validation)],
        confusion=confusion_table(validation) if validation is not None and validation.is_classes else None,
        doubts=doubts_table(remarks, distrusted, scans.samples, scans.row_numbers),
        sections={},
        settings=model.description() | {"At calibration": model.verdict_in_words()},
    )


def _say_outliers(scans: Scans, estimates: pd.DataFrame) -> None:
    flagged = (estimates["diagnosis"]["outlier"] == 1).to_numpy()
    if not flagged.any():
        say("No outliers.")
        return
    names = named_rows(scans.samples[flagged], scans.row_numbers[flagged])
    say(f"{counted(flagged.sum(), 'outlier')}, not to be trusted: {names}")


def _page(
    report: Report, validation: Validation | None, estimates: pd.DataFrame, scans: Scans, console: Console
) -> bytes:
    """Add the plots to the report, and return its page."""
    from pyro_wsgplvm.report import figures, page  # late, because predictions alone need no matplotlib

    sections = {
        "Predictions": [] if validation is None else list(figures.prediction_panels(validation)),
        "Spectra": [figures.outlier_panel(estimates["diagnosis"], scans.samples)],
    }
    return page.render(replace(report, sections=sections), console.notes)
