"""``wsgplvm predict`` on a table: the predictions, and their scores if there are reference values."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli import specifications
from pyro_wsgplvm.cli.alignment import Alignment
from pyro_wsgplvm.cli.console import Console, say, say_paragraph
from pyro_wsgplvm.cli.new_spectra import below_limits, column_groups, logged_conditions, reference_values
from pyro_wsgplvm.cli.options import Specification
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.provenance import signature
from pyro_wsgplvm.cli.reading import Scans
from pyro_wsgplvm.cli.saved import SavedModel
from pyro_wsgplvm.cli.summary import say_findings
from pyro_wsgplvm.cli.times import read_times
from pyro_wsgplvm.folds import replicate_groups
from pyro_wsgplvm.report import control, doubts, spreadsheet, verdicts
from pyro_wsgplvm.report.contents import Report, doubts_table, significance_table, validation_table
from pyro_wsgplvm.report.estimates import LEVEL, LEVELS, estimate, has_weights, in_words, reasons
from pyro_wsgplvm.report.scores import Validation, confusion_table
from pyro_wsgplvm.report.verdicts import Verdict
from pyro_wsgplvm.report.wording import named_rows
from pyro_wsgplvm.tables import counted, listed

# Exit statuses under --strict. Mistakes give 1 or 2.
FAILED = 3
OUTLIER = 4


@dataclass(frozen=True)
class Request:
    """The flags of ``predict``, but for those of the reader."""

    groups: str | None
    specs: list[Specification]
    spec_level: float
    strict: bool
    time: str | None
    jobs: int


def run(path: Path, scans: Scans, request: Request, reader: dict, outputs: Outputs, console: Console) -> int:
    """Write the predictions to the first output, and a report to any second. Return the exit status."""
    wants_report = len(outputs.paths) > 1
    signed = signature(outputs) if wants_report else {}
    model = SavedModel.load(path, request.jobs)
    specs = specifications.by_component(model, request.specs)
    times = None if request.time is None else read_times(scans, request.time, console)
    table = scans.table
    align = Alignment(model, table.wavelengths, table.unit, reader["resample"], console)
    spectra = align(table.spectra.to_numpy())
    conditions = logged_conditions(scans, model, console)
    groups = None if request.groups is None else _pooled_scans(scans, request.groups, console)
    truth, limits = _truth(scans, model, reader["reference"] is not None, console)

    levels = LEVELS if wants_report and not truth.empty else (LEVEL,)
    estimates = estimate(model.estimator, spectra, conditions, groups=groups, levels=levels)
    empty = estimates["diagnosis"]["q"].isna().to_numpy()
    outliers = (estimates["diagnosis"]["outlier"] == 1).to_numpy()
    seen = model.has_seen(spectra) & ~empty
    _warn_of_spectra(scans, estimates, seen, console)
    validation = _validation(truth[~empty], estimates, groups, console)
    of_spectra = _reasons(estimates, groups)
    of_values = doubts.of_new_samples(truth, limits, estimates, model.calibrated_range)
    remarks = in_words(pd.concat([of_spectra, of_values], axis=1))
    report = _report(scans, model, remarks, remarks.index[of_spectra.any(axis=1)], validation, seen)
    columns = spreadsheet.prediction_columns(scans.samples, estimates, remarks, model.class_column)
    columns += spreadsheet.check_columns(estimates, truth, limits, model.class_column)

    further = [verdicts.below_limits(limits, estimates)] if limits.notna().any(axis=None) else []
    failed = False
    if specs:
        distrusted = of_spectra.any(axis=1).to_numpy()
        given = {"conditions": conditions, "groups": groups}
        conformity = specifications.decide(model, specs, request.spec_level, spectra, distrusted, **given)
        columns += conformity.columns()
        further.append(conformity.verdict(scans.samples, scans.row_numbers))
        failed = specifications.FAIL in conformity.overall
    charts = []
    if times is not None:
        charts = control.charts(estimates, truth, times, np.arange(len(times)) if groups is None else groups)
        columns.append(("time", table.labels(str(request.time)).to_numpy()))
        further.append(control.verdict(charts, times, scans.samples, scans.row_numbers))
    columns.append(("model", [model.identifier] * len(estimates)))

    with outputs.drafts() as drafts:
        spreadsheet.write(drafts[0], columns)
        if wants_report:
            # Late, because predictions alone need no matplotlib.
            from pyro_wsgplvm.report import figures, page

            sections = {
                "Control charts": [figures.control_panel(chart, times, request.time) for chart in charts],
                "Predictions": [] if validation is None else list(figures.prediction_panels(validation)),
                "Spectra": [figures.outlier_panel(estimates["diagnosis"], scans.samples)],
            }
            whole = replace(report, verdicts=report.verdicts + further, sections=sections)
            drafts[1].write_bytes(page.render(whole.signed(model.identity() | signed), console.notes))

    say_paragraph(f"{model.identity_in_words()} {model.verdict_in_words()}")
    if validation is not None:
        say_findings(report)
    for verdict in further:
        say_paragraph(f"{verdict.headline} {verdict.detail}")
    say(f"Wrote {counted(len(estimates), 'prediction')} to {outputs.paths[0]}")
    if wants_report:
        say(f"Wrote the report to {outputs.paths[1]}")
    _say_outliers(scans, outliers, (remarks != "").to_numpy())
    if request.strict and (failed or outliers.any()):
        return FAILED if failed else OUTLIER
    return 0


def _pooled_scans(scans: Scans, column: str, console: Console) -> np.ndarray:
    groups = column_groups(scans, column)
    samples = counted(len(np.unique(groups)), "sample")
    console.note(f"The {len(groups)} spectra were pooled into {samples} by the column {column!r}.")
    return groups


def _truth(
    scans: Scans, model: SavedModel, asked_for: bool, console: Console
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the reference values, and the limits of those that are known only to lie below one.

    Values that nobody asked to have scored do not stop the predictions.
    """
    truth = reference_values(scans, model, console, skip_unreadable=not asked_for)
    limits = below_limits(scans, [] if model.is_classifier else model.estimator.components_)
    if asked_for and truth.empty and limits.empty:
        console.warn(f"The reference table has no value of {listed(model.columns)}, so nothing was scored.")
    return truth, limits


def _warn_of_spectra(scans: Scans, estimates: pd.DataFrame, seen: np.ndarray, console: Console) -> None:
    if (blank := estimates["mean"].isna().all(axis=1).to_numpy()).any():
        console.warn(
            f"There is no usable spectrum for {listed(scans.samples[blank])}, so the prediction is blank."
        )
    if seen.any():
        console.warn(
            f"{seen.sum()} of these {len(seen)} spectra are calibration spectra, such as "
            f"{listed(scans.samples[seen][:3])}. The model errs less on them than on new ones."
        )


def _reasons(estimates: pd.DataFrame, groups: np.ndarray | None) -> pd.DataFrame:
    found = reasons(estimates)
    if groups is not None:
        diagnosis = estimates["diagnosis"]
        outlier = (diagnosis["outlier"] == 1) & diagnosis["q"].notna()
        found["pooled with an outlier"] = outlier.groupby(groups).transform("any") & ~outlier
    return found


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
    remarks: pd.Series,
    distrusted: pd.Index,
    validation: Validation | None,
    seen: np.ndarray,
) -> Report:
    """Describe the predictions, without plots. ``seen`` marks the spectra that the model learned from."""
    findings = []
    tables = []
    method = "There are no reference values to score the predictions against."
    scored = 0 if validation is None else len(validation.truth)
    if validation is not None:
        method = f"Scored on {counted(scored, 'prediction')} with reference values."
        if learned := seen[validation.truth.index].sum():
            detail = f"{learned} of the {scored} are calibration spectra, so the scores are too good."
            findings.append(Verdict("This is not an independent test.", detail, False))
        findings += [verdicts.accuracy(validation, model.expected_errors), verdicts.uncertainty(validation)]
        tables = [validation_table(validation), *significance_table(validation)]
    findings.append(verdicts.samples(remarks, distrusted, scans.samples, scans.row_numbers, scored))
    return Report(
        title=f"{'Prediction' if validation is None else 'Validation'} report: {scans.source}",
        method=method,
        verdicts=findings,
        score_tables=tables,
        confusion=confusion_table(validation) if validation is not None and validation.is_classes else None,
        doubts=doubts_table(remarks, distrusted, scans.samples, scans.row_numbers),
        sections={},
        settings=model.description() | {"At calibration": model.verdict_in_words()},
    )


def _say_outliers(scans: Scans, outliers: np.ndarray, remarked: np.ndarray) -> None:
    others = counted((remarked & ~outliers).sum(), "other row" if outliers.any() else "row")
    if outliers.any():
        names = named_rows(scans.samples[outliers], scans.row_numbers[outliers])
        say(f"{counted(outliers.sum(), 'outlier')}, not to be trusted: {names}")
        if (remarked & ~outliers).any():
            say(f"See the remark on {others} too.")
    elif remarked.any():
        say(f"The spectra themselves are ordinary, but see the remark on {others}.")
    else:
        say("No outliers.")
