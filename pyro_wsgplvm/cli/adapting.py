"""``wsgplvm adapt``: move a model to another instrument, and check on held-out samples that it helped."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli.alignment import Alignment
from pyro_wsgplvm.cli.console import Console, Refusal, progress
from pyro_wsgplvm.cli.new_spectra import logged_conditions, reference_values
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.reading import Scans
from pyro_wsgplvm.cli.saved import SavedModel
from pyro_wsgplvm.cli.summary import say_findings, say_written
from pyro_wsgplvm.folds import assign_folds, replicate_groups
from pyro_wsgplvm.report import figures, page, verdicts
from pyro_wsgplvm.report.contents import Report, doubts_table, validation_table
from pyro_wsgplvm.report.doubts import disagreements
from pyro_wsgplvm.report.estimates import LEVELS, estimate, in_words
from pyro_wsgplvm.report.scores import Validation, weight_cells
from pyro_wsgplvm.report.verdicts import Verdict
from pyro_wsgplvm.tables import counted, listed

FOLDS = 5  # as in `fit`; with five samples or fewer, each is left out in turn
FEWEST_TO_CHECK = 3  # distinct samples with reference values: one to hold out, and two to adapt by
FEWEST_FOR_A_FIRM_SCORE = 20  # samples, with which an RMSE is still uncertain by a sixth


@dataclass(frozen=True)
class _NewSamples:
    """The n rows to adapt by, indexed by their positions among the scans."""

    spectra: pd.DataFrame  # n x M
    values: pd.DataFrame  # n x C, NaN where unknown
    conditions: pd.DataFrame | None  # n x K

    def adapt(self, estimator: Any, rows: pd.Index) -> Any:
        """Return a copy of the estimator, adapted by these rows."""
        return estimator.adapt(self.spectra.loc[rows], self.values.loc[rows], conditions=self._logged(rows))

    def estimate(self, estimator: Any, rows: pd.Index) -> pd.DataFrame:
        """Return the estimator's table of estimates for these rows."""
        return estimate(estimator, self.spectra.loc[rows], self._logged(rows), levels=LEVELS)

    def _logged(self, rows: pd.Index) -> pd.DataFrame | None:
        return None if self.conditions is None else self.conditions.loc[rows]


def run(
    path: Path,
    scans: Scans,
    excluded: tuple[str, ...],
    resample: bool,
    jobs: int,
    outputs: Outputs,
    console: Console,
) -> None:
    """Write the adapted model and its report."""
    model = SavedModel.load(path, jobs)
    if model.is_classifier:
        raise Refusal("Only a model of amounts can be adapted. For classes, add these spectra and fit again.")
    table = scans.table
    align = Alignment(model, table.wavelengths, table.unit, resample, console)
    spectra = align(table.spectra.to_numpy())
    spectra = spectra[scans.kept_rows(excluded, console)]
    if (empty := spectra.isna().all(axis=1)).all():
        raise Refusal("All of these spectra are empty.")
    if empty.any():
        console.warn(
            f"There is no spectrum for {listed(scans.samples[empty.index[empty]])}, so it is left out."
        )
    spectra = spectra[~empty]
    values = reference_values(scans, model, console).reindex(
        spectra.index, columns=model.estimator.components_
    )
    if (seen := model.has_seen(spectra)).any():
        console.warn(f"{seen.sum()} of these {len(seen)} spectra are ones that the model has learned from.")

    progress(f"Adapting to {len(spectra)} spectra.")
    samples = _NewSamples(spectra, values, logged_conditions(scans, model, console))
    adapted = SavedModel(samples.adapt(model.estimator, spectra.index))
    validation = _held_out(model.estimator, samples)
    report = _report(scans, path, model, values, validation)
    adapted.record["resample"] = align.interpolates
    adapted.remember_spectra(spectra)
    adapted.remember_verdict(validation, report.verdicts[:2])
    with outputs.drafts() as (model_file, report_file):
        adapted.estimator.save(model_file)
        report_file.write_bytes(page.render(report, console.notes))
    say_findings(report)
    say_written(outputs)


def _held_out(estimator: Any, samples: _NewSamples) -> Validation | None:
    """Predict each labelled row by a model that was adapted without it, if there are enough of them."""
    truth = samples.values.dropna(how="all").dropna(axis=1, how="all")
    if len(truth.drop_duplicates()) < FEWEST_TO_CHECK:
        return None
    groups = replicate_groups(truth.to_numpy())
    fold_of_row = assign_folds(groups, FOLDS, np.random.default_rng(0))
    parts = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they would describe models that the user never gets
        for fold in np.unique(fold_of_row):
            held = truth.index[fold_of_row == fold]
            without = samples.adapt(estimator, samples.spectra.index.drop(held))
            parts.append(samples.estimate(without, held))
        before = samples.estimate(estimator, truth.index)["mean"]
    estimates = pd.concat(parts).sort_index()
    return Validation(truth, estimates, pd.Series(groups, truth.index), before, "the model before adapting")


def _report(
    scans: Scans, path: Path, original: SavedModel, values: pd.DataFrame, validation: Validation | None
) -> Report:
    labelled = int(values.notna().any(axis=1).sum())
    method = f"Adapted to {len(values)} spectra, {labelled} of them with reference values."
    remarks = pd.Series([], index=pd.RangeIndex(0), dtype=object)
    estimated = remarks.index
    if validation is None:
        wanted = listed(map(str, values.columns))
        advice = (
            f"That takes {counted(FEWEST_TO_CHECK, 'distinct sample')} with values of {wanted}. "
            "Validate it with `wsgplvm predict --reference` before you rely on it."
        )
        findings = [Verdict("The adapted model has not been checked.", advice, False)]
        tables = []
    else:
        method += " Each of those was scored by a model that was adapted without it."
        if len(validation.truth) < FEWEST_FOR_A_FIRM_SCORE:
            method += " So few give only a rough score, which holds for samples like them."
        remarks = in_words(disagreements(validation))
        findings = [
            verdicts.accuracy(validation),
            verdicts.uncertainty(validation),
            verdicts.samples(remarks, estimated, scans.samples, scans.row_numbers),
        ]
        tables = [validation_table(validation)]
        tables[0].insert(3, "Before", weight_cells(validation)["Baseline RMSE"])
    return Report(
        title=f"Adaptation report: {scans.source}",
        method=method,
        verdicts=findings,
        score_tables=tables,
        confusion=None,
        doubts=doubts_table(remarks, estimated, scans.samples, scans.row_numbers),
        sections={
            "Held-out predictions": [] if validation is None else list(figures.prediction_panels(validation))
        },
        settings={"Adapted from": str(path), **original.description(), "Before": original.verdict_in_words()},
    )
