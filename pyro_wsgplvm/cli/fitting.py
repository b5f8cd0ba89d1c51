"""``wsgplvm fit``: the model, its cross-validation, and their files."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from pyro_wsgplvm.cli import cross_validation
from pyro_wsgplvm.cli.baseline import TunedPLS
from pyro_wsgplvm.cli.calibration import Request, typed_range
from pyro_wsgplvm.cli.console import Console, progress, say
from pyro_wsgplvm.cli.options import reader_flags
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.provenance import signature
from pyro_wsgplvm.cli.saved import SavedModel
from pyro_wsgplvm.cli.summary import data_settings, note_unlabelled, say_findings, say_written
from pyro_wsgplvm.cli.tasks import finish
from pyro_wsgplvm.estimators.classifier import WSGPLVMClassifier
from pyro_wsgplvm.estimators.regressor import WSGPLVMRegressor
from pyro_wsgplvm.report import page, spreadsheet
from pyro_wsgplvm.report.calibration import calibration_report
from pyro_wsgplvm.report.estimates import estimate
from pyro_wsgplvm.report.study import CalibrationSet, Study
from pyro_wsgplvm.report.verdicts import Verdict


class _WholeFit(NamedTuple):
    """What comes of fitting all the rows."""

    model: Any
    final: pd.DataFrame  # its estimates for the rows that have an unknown or no spectrum
    pls: TunedPLS
    warnings: list[str]  # which a worker process cannot show


def run(
    data: CalibrationSet, request: Request, reader: dict[str, Any], outputs: Outputs, console: Console
) -> None:
    """Fit all the rows and any folds, and write the model, the weights and the report."""
    signed = signature(outputs)
    # Without --folds, this only refuses too few samples.
    folds = cross_validation.split(data, request.folds or cross_validation.PLS_FOLDS, request.seed)
    if request.folds is None:
        folds = []
    elif len(folds) < request.folds:
        console.note(f"There are only {len(folds)} distinct samples, so there are as many folds.")
    template = _estimator(data, request)
    tasks: list[Callable[[], Any]] = [partial(_whole_fit, template, data, bool(folds), request.jobs)]
    tasks += [partial(cross_validation.run_fold, template, data, held) for held in folds]
    again = f", then again without each of {len(folds)} folds" if folds else ""
    progress(f"Fitting {len(data.spectra)} spectra{again}.")
    whole, *held_out = finish(tasks, request.jobs)
    for warning in whole.warnings:
        console.warn(warning)
    note_unlabelled(whole.model, data.samples, console)
    held_out = held_out or [cross_validation.own(whole.model, whole.pls, data)]

    study = Study(
        data=data,
        model=whole.model,
        final=whole.final,
        held_out=pd.concat(held_out).sort_index(),
        pls_choices=whole.pls.choices(),
        method=_method(data, len(folds), whole.pls.choices()),
        settings=data_settings(data) | _settings(data, request, template, reader),
        independent=bool(folds),
    )
    report = calibration_report(study)
    saved = _remembered(study, report.verdicts)
    weights = spreadsheet.weight_columns(study)
    with outputs.drafts() as (model_file, weights_file, report_file, *workbook):
        saved.save(model_file)
        spreadsheet.write(weights_file, weights)
        report_file.write_bytes(page.render(report.signed(saved.identity() | signed), console.notes))
        if workbook:
            spreadsheet.write(workbook[0], weights)
    say_findings(report)
    say(saved.identity_in_words())
    say_written(outputs)


def _estimator(data: CalibrationSet, request: Request) -> Any:
    kind = WSGPLVMRegressor if data.class_column is None else WSGPLVMClassifier
    model = kind(
        wavelengths=data.spectra.columns.to_numpy(dtype=float),
        wavelength_range=request.ranges[0] if len(request.ranges) == 1 else request.ranges or None,
        absorbance=request.absorbance,
        snv=request.snv,
        smooth=not request.independent,
        latent_dims=request.latent_dims,
        random_state=request.seed,
    )
    return model if request.max_steps is None else model.set_params(max_steps=request.max_steps)


def _whole_fit(template: Any, data: CalibrationSet, has_folds: bool, jobs: int) -> _WholeFit:
    """Without folds beside it, the fit itself may use the ``jobs``."""
    if not has_folds and jobs != 1:
        template = clone(template).set_params(n_jobs=jobs)
    with warnings.catch_warnings(record=True) as caught:
        model = cross_validation.final_model(template, data).set_params(n_jobs=None)
        estimates = estimate(model, data.spectra, data.conditions, known=data.known)
    wanted = data.known.isna().any(axis=1) | ~data.labelled
    tuning = {} if has_folds else {"folds": cross_validation.PLS_FOLDS}
    pls = TunedPLS(data, data.labelled, template.random_state, **tuning)
    return _WholeFit(model, estimates[wanted], pls, [str(warning.message) for warning in caught])


def _remembered(study: Study, verdicts: list[Verdict]) -> SavedModel:
    """Note in the model what ``predict`` will need."""
    data = study.data
    study.model.notes_.update(unit=data.unit, class_column=data.class_column)
    saved = SavedModel(study.model)
    saved.record["made by"] = "fit"
    of_accuracy, of_uncertainty, _ = verdicts
    saved.remember_verdict(study.validation, [of_accuracy, of_uncertainty])
    saved.remember_spectra(data.spectra[data.labelled])
    return saved


def _method(data: CalibrationSet, folds: int, pls_choices: dict[str, str]) -> str:
    distinct = len(np.unique(data.groups[data.labelled]))
    rows = f"on {data.labelled.sum()} spectra of {distinct} distinct samples"
    if folds:
        method = (
            f"Cross-validated in {folds} folds {rows}, with the whole model fitted anew for each fold. "
            f"{data.baseline_name} had the same folds and preprocessing, and chose its derivative and "
            "size in each."
        )
    else:
        method = (
            f"Cross-validated {rows}. The model and {data.baseline_name} had the same preprocessing, and "
            "each chose its settings by that cross-validation, so neither score is an independent test."
        )
    if data.class_column is not None:
        method += f" On all the rows it chose: {pls_choices[data.class_column]}."
    if data.conditions is not None:
        method += " It did not have the logged conditions."
    return method


def _settings(data: CalibrationSet, request: Request, model: Any, reader: dict[str, Any]) -> dict[str, str]:
    alike = "nearly equal spectra" + (", or rows of one composition" if request.classes is None else "")
    return {
        "Wavelength ranges": ", ".join(map(typed_range, request.ranges)) or "all",
        "Converted to absorbance": "yes" if request.absorbance else "no",
        "SNV": "yes" if request.snv else "no",
        "Excluded": ", ".join(request.exclude) or "none",
        "Replicates": alike if request.groups is None else f"by the column {request.groups}",
        "Logged conditions": "none" if data.conditions is None else ", ".join(data.conditions.columns),
        "Smooth signals": "no" if request.independent else "allowed",
        "Latents": "default" if request.latent_dims is None else ", ".join(map(str, request.latent_dims)),
        "Optimiser steps": str(model.max_steps),
        "Seed": str(request.seed),
        "Reading the spectra": reader_flags(reader) or "detected",
    }
