"""``wsgplvm adapt`` and ``update``: a new model from an old one, compared on held-out samples."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyro_wsgplvm.calibration.screening import SuspectRowsWarning
from pyro_wsgplvm.cli.alignment import Alignment
from pyro_wsgplvm.cli.calibration import replicates
from pyro_wsgplvm.cli.console import Console, Refusal, progress, say
from pyro_wsgplvm.cli.new_spectra import logged_conditions, reference_values, with_half_limits
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.provenance import signature
from pyro_wsgplvm.cli.reading import Scans
from pyro_wsgplvm.cli.saved import SavedModel
from pyro_wsgplvm.cli.summary import note_unlabelled, say_findings, say_written
from pyro_wsgplvm.cli.tasks import finish
from pyro_wsgplvm.folds import assign_folds
from pyro_wsgplvm.report import doubts, figures, page, scores, verdicts
from pyro_wsgplvm.report.contents import Report, doubts_table, validation_table
from pyro_wsgplvm.report.estimates import LEVELS, cross_validated, estimate, in_words, likeliest, with_columns
from pyro_wsgplvm.report.scores import Validation
from pyro_wsgplvm.report.verdicts import Verdict
from pyro_wsgplvm.report.wording import figure, row_labels
from pyro_wsgplvm.tables import counted, listed

FEWEST_TO_CHECK = 3  # distinct samples with reference values: one to hold out, and two to learn from
FEWEST_FOR_A_FIRM_SCORE = 20  # samples, with which an RMSE is still uncertain by a sixth


class Revision(NamedTuple):
    """One of the two ways, in the words of its report."""

    method: str  # the estimator's
    noun: str
    doing: str
    done: str


ADAPT = Revision("adapt", "Adaptation", "adapting", "adapted")
UPDATE = Revision("update", "Update", "updating", "updated")


@dataclass(frozen=True)
class Request:
    """The flags of either command, but for those of the reader."""

    exclude: tuple[str, ...]
    groups: str | None
    folds: int | None
    jobs: int


@dataclass(frozen=True)
class _NewSamples:
    """The n rows to learn from, indexed by their positions among the scans."""

    spectra: pd.DataFrame  # n x M
    values: pd.DataFrame  # n x C, NaN where unknown; one-hot for classes
    conditions: pd.DataFrame | None  # n x K
    groups: pd.Series  # n numbers, shared by replicates
    names: pd.Series  # n, for the estimator's warnings

    def teach(self, estimator: Any, revision: Revision, rows: pd.Index) -> Any:
        """Return a copy of the estimator that has learned from these rows."""
        values = self.values.loc[rows]
        targets = likeliest(values) if hasattr(estimator, "classes_") else values
        logged = self._logged(rows)
        return getattr(estimator, revision.method)(
            self.spectra.loc[rows].set_axis(self.names[rows]),
            targets.set_axis(self.names[rows]),
            groups=self.groups[rows].to_numpy(),
            conditions=None if logged is None else logged.to_numpy(),
        )

    def estimate(self, estimator: Any, rows: pd.Index) -> pd.DataFrame:
        """Return the estimator's table of estimates for these rows. A class that it lacks gets 0."""
        estimates = estimate(estimator, self.spectra.loc[rows], self._logged(rows), levels=LEVELS)
        return with_columns(estimates, self.values.columns)

    def cross_validated(self, updated: Any) -> pd.DataFrame:
        """Return the same from the own cross-validation of an estimator whose last rows are these."""
        earlier = len(updated.state_.rows.spectra) - len(self.spectra)
        estimates = cross_validated(updated).loc[earlier:]
        return with_columns(
            estimates.set_axis(self.spectra.index[estimates.index - earlier]), self.values.columns
        )

    def _logged(self, rows: pd.Index) -> pd.DataFrame | None:
        return None if self.conditions is None else self.conditions.loc[rows]


def run(
    revision: Revision,
    path: Path,
    scans: Scans,
    request: Request,
    resample: bool,
    outputs: Outputs,
    console: Console,
) -> None:
    """Write the new model and its report."""
    signed = signature(outputs)
    model = SavedModel.load(path)
    align = Alignment(model, scans.table.wavelengths, scans.table.unit, resample, console)
    samples = _gather(revision, model, align(scans.table.spectra.to_numpy()), scans, request, console)
    truth = samples.values.dropna(how="all")
    folds = [] if request.folds is None else _folds(samples.groups, truth.index, request.folds)

    progress(f"{revision.doing.capitalize()} with {counted(len(samples.spectra), 'scan')}.")
    tasks: list[Callable[[], Any]] = [partial(_whole, model.estimator, revision, samples)]
    tasks += [partial(_fold, model.estimator, revision, samples, held) for held in folds]
    (estimator, messages), *held_out = finish(tasks, request.jobs)
    for message in messages:
        console.warn(message)
    if revision is UPDATE:
        note_unlabelled(estimator, scans.samples[samples.spectra.index], console)
    if request.folds is None and samples.groups[truth.index].nunique() >= FEWEST_TO_CHECK:
        held_out = [samples.cross_validated(estimator)]
    validation = None
    if held_out:
        estimates = pd.concat(held_out)
        truth = truth[truth.index.isin(estimates.index)].dropna(axis=1, how="all")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they would describe the old model
            before = samples.estimate(model.estimator, truth.index)["mean"]
        name = f"the model before {revision.doing}"
        validation = Validation(truth, estimates.loc[truth.index], samples.groups, before, name, bool(folds))

    revised = model.succeeded_by(estimator, revision.method)
    report = _report(revision, scans, model, revised, samples, validation)
    revised.record["resample"] = align.interpolates
    revised.remember_spectra(samples.spectra if revision is ADAPT else samples.spectra.loc[truth.index])
    revised.remember_verdict(validation, report.verdicts[:2])
    with outputs.drafts() as (model_file, report_file):
        revised.save(model_file)
        report_file.write_bytes(page.render(report.signed(revised.identity() | signed), console.notes))
    say_findings(report)
    say(revised.identity_in_words())
    say_written(outputs)


def _gather(
    revision: Revision,
    model: SavedModel,
    spectra: pd.DataFrame,
    scans: Scans,
    request: Request,
    console: Console,
) -> _NewSamples:
    """Take the rows to learn from. ``spectra`` are those of all the scans, on the model's channels."""
    kept = scans.kept_rows(request.exclude, console)
    prepared = model.prepared(spectra)
    empty = kept & np.isnan(prepared).all(1)
    if (empty == kept).all():
        raise Refusal("All of these spectra are empty.")
    if empty.any():
        console.warn(f"There is no spectrum for {listed(scans.samples[empty])}, so it is left out.")
    kept &= ~empty

    values = reference_values(scans, model, console, new_classes=revision is UPDATE)
    if model.is_classifier:
        values = values.reindex(
            columns=list(dict.fromkeys([*values.columns, *model.estimator.classes_.tolist()]))
        )
    else:
        values = with_half_limits(values.reindex(columns=model.estimator.components_), scans, console)
    if revision is ADAPT and (seen := kept & model.has_seen(spectra)).any():
        console.warn(f"{seen.sum()} of these {kept.sum()} spectra are ones that the model has learned from.")
    if revision is UPDATE:
        if (held := kept & model.holds(spectra)).any():
            console.note(
                f"The model has {held.sum()} of these spectra with reference values already, such as "
                f"{listed(scans.samples[held][:3])}, so they are left out. To correct a value, fit again."
            )
        kept &= ~held
        if values[kept].isna().all(axis=None):
            raise Refusal(
                f"No new spectrum has a value of {listed(model.columns)}. Give the values with --reference."
            )

    rows = spectra.index[kept]
    logged = logged_conditions(scans, model, console)
    groups = replicates(
        scans, kept, prepared[kept], values[kept], request.groups, model.is_classifier, console
    )
    names = row_labels(scans.samples[kept], scans.row_numbers[kept])
    return _NewSamples(spectra[kept], values[kept], logged, pd.Series(groups, rows), pd.Series(names, rows))


def _folds(groups: pd.Series, labelled: pd.Index, count: int) -> list[pd.Index]:
    """Return the rows of each fold, unlabelled replicates included, if there are enough samples."""
    own = groups[labelled].to_numpy()
    distinct = len(np.unique(own))
    if distinct < FEWEST_TO_CHECK:
        return []
    # Of three samples, two folds would leave a single one to learn from.
    count = distinct if distinct == FEWEST_TO_CHECK else count
    fold_of_row = assign_folds(own, count, np.random.default_rng(0))
    return [groups.index[groups.isin(own[fold_of_row == fold])] for fold in np.unique(fold_of_row)]


def _whole(estimator: Any, revision: Revision, samples: _NewSamples) -> tuple[Any, list[str]]:
    """Return the new model and its warnings, which a worker process cannot show."""
    with warnings.catch_warnings(record=True) as caught:
        if revision is UPDATE:
            warnings.simplefilter("ignore", SuspectRowsWarning)  # the report names those rows
        revised = samples.teach(estimator, revision, samples.spectra.index)
    return revised, [str(warning.message) for warning in caught]


def _fold(estimator: Any, revision: Revision, samples: _NewSamples, held: pd.Index) -> pd.DataFrame:
    """Predict these rows by a model that learned from the others."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they would describe a model that the user never gets
        return samples.estimate(samples.teach(estimator, revision, samples.spectra.index.drop(held)), held)


def _report(
    revision: Revision,
    scans: Scans,
    old: SavedModel,
    new: SavedModel,
    samples: _NewSamples,
    validation: Validation | None,
) -> Report:
    labelled = samples.values.dropna(how="all").index
    method = (
        f"{revision.done.capitalize()} with {counted(len(samples.values), 'scan')}, {len(labelled)} of them "
        "with reference values."
    )
    found = [pd.DataFrame(index=labelled)]
    tables = []
    if validation is None:
        advice = (
            f"That takes {counted(FEWEST_TO_CHECK, 'distinct sample')} with values of {listed(old.columns)}. "
            "Validate it with `wsgplvm predict --reference` before you rely on it."
        )
        findings = [Verdict(f"The {revision.done} model has not been checked.", advice, False)]
    else:
        how = f"a model that was {revision.done} without it"
        method += f" Each of those was scored by {how if validation.independent else 'cross-validation'}."
        if len(validation.truth) < FEWEST_FOR_A_FIRM_SCORE:
            method += " So few give only a rough score, which holds for samples like them."
        findings = [verdicts.accuracy(validation), verdicts.uncertainty(validation)]
        found.append(doubts.disagreements(validation))
        tables.append(validation_table(validation))
        if not validation.is_classes:
            tables[0].insert(3, "Before", scores.weight_cells(validation)["Baseline RMSE"])
    if revision is UPDATE and not new.is_classifier:
        earlier = len(old.estimator.state_.rows.spectra)
        suspects = doubts.suspects(new.estimator.cross_validation_)
        is_new = suspects.index >= earlier
        found.append(suspects[is_new].set_axis(samples.spectra.index[suspects.index[is_new] - earlier]))
        method += f" All {len(suspects)} labelled rows, old and new, were screened"
        method += f", and {suspects[~is_new].any(axis=1).sum()} of the old ones were weighed down."
        if hasattr(old.estimator, "cross_validation_"):
            tables.append(_earlier_rows(old.estimator, new.estimator))

    remarks = in_words(pd.concat(found, axis=1))
    none_estimated = remarks.index[:0]
    if validation is not None or remarks.any():
        findings.append(verdicts.samples(remarks, none_estimated, scans.samples, scans.row_numbers))
    has_classes = validation is not None and validation.is_classes
    return Report(
        title=f"{revision.noun} report: {scans.source}",
        method=method,
        verdicts=findings,
        score_tables=tables,
        confusion=scores.confusion_table(validation) if validation is not None and has_classes else None,
        doubts=doubts_table(remarks, none_estimated, scans.samples, scans.row_numbers),
        sections={
            "Held-out predictions": [] if validation is None else list(figures.prediction_panels(validation))
        },
        settings=new.description() | {"Before": old.verdict_in_words()},
    )


def _earlier_rows(old: Any, new: Any) -> pd.DataFrame:
    """Set the two regressors' own cross-validations side by side, on the sound rows that both have."""
    before = old.state_.targets.cross_validation
    after = new.state_.targets.cross_validation
    sound = np.flatnonzero(before.influence > 0)
    # A file of format 2 kept its sound rows alone, so their places in the update are not their first ones.
    places = np.arange(len(sound)) if len(old.state_.rows.spectra) == len(sound) else before.positions[sound]
    sound = sound[np.isin(places, after.positions[after.influence > 0])]
    rows = np.isin(after.positions, places) & (after.influence > 0)
    table = {"Component": list(map(str, old.components_))}
    for header, model, own, scored in (("before", old, before, sound), ("now", new, after, rows)):
        errors = model.state_.targets.labels.nearest(own.predicted[scored]) - own.labels[scored]
        table[f"RMSECV of the earlier rows, {header}"] = list(
            scores.root_mean_square(pd.DataFrame(errors)).map(figure)
        )
    return pd.DataFrame(table)
