"""``wsgplvm fit``: the model, its cross-validation, and the three files."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli import validation
from pyro_wsgplvm.cli.calibration import Request
from pyro_wsgplvm.cli.console import Console, Refusal, progress
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.summary import data_settings, summarise
from pyro_wsgplvm.estimators.classifier import WSGPLVMClassifier
from pyro_wsgplvm.estimators.regressor import WSGPLVMRegressor
from pyro_wsgplvm.inference.optimisation.objective import FitError
from pyro_wsgplvm.parallel import as_finished
from pyro_wsgplvm.report import page, spreadsheet
from pyro_wsgplvm.report.estimates import estimate
from pyro_wsgplvm.report.study import Calibration, Study


def run(
    data: Calibration, request: Request, reader: dict[str, Any], outputs: Outputs, console: Console
) -> None:
    folds, template = validation.split(data, request.folds, request.seed), _estimator(data, request)
    if len(folds) < request.folds:
        console.note(f"There are only {len(folds)} distinct samples, so there are as many folds.")
    tasks: list[Callable[[], Any]] = [partial(_whole_fit, template, data)]
    tasks += [partial(validation.run_fold, template, data, held) for held in folds]
    progress(f"Fitting {len(data.spectra)} spectra, then again without each of {len(folds)} folds.")
    (model, final, cautions), *held_out = _finish(tasks, request.jobs)
    for caution in cautions:
        console.warn(caution)
    model.notes_.update(unit=data.unit, class_column=data.class_column)
    settings = data_settings(data) | _settings(request, template, reader)
    study = Study(data, model, final, pd.concat(held_out).sort_index(), _method(data, len(folds)), settings)
    weights, report = spreadsheet.weights_csv(study), page.render(study, console.notes)
    with outputs.drafts() as (model_file, weights_file, report_file):
        model.save(model_file)
        weights_file.write_bytes(weights)
        report_file.write_bytes(report)
    summarise(study, outputs)


def _estimator(data: Calibration, request: Request) -> Any:
    model = (WSGPLVMRegressor if data.class_column is None else WSGPLVMClassifier)(
        wavelengths=data.spectra.columns.to_numpy(dtype=float),
        wavelength_range=request.wavelength_range,
        snv=request.snv,
        smooth=not request.independent,
        latent_dims=request.latent_dims,
        random_state=request.seed,
    )
    return model if request.max_steps is None else model.set_params(max_steps=request.max_steps)


def _whole_fit(template: Any, data: Calibration) -> tuple[Any, pd.DataFrame, list[str]]:
    """With its warnings, which a worker process cannot show."""
    with warnings.catch_warnings(record=True) as caught:
        model = validation.fitted(template, data, np.ones(len(data.spectra), dtype=bool))
        final = estimate(model, data.spectra, data.conditions, known=data.known)
    wanted = data.known.isna().any(axis=1) | ~data.labelled
    return model, final[wanted], [str(warning.message) for warning in caught]


def _finish(tasks: list[Callable[[], Any]], jobs: int) -> list[Any]:
    results, start = {}, time.monotonic()
    try:
        for number, result in as_finished(tasks, jobs):
            results[number] = result
            progress(f"  {len(results)} of {len(tasks)} fits done after {time.monotonic() - start:.0f} s")
    except FitError as error:
        raise Refusal(str(error)) from error
    return [results[number] for number in sorted(results)]


def _method(data: Calibration, folds: int) -> str:
    rival = "PLS" if data.class_column is None else "PLS-DA"
    distinct = len(np.unique(data.groups[data.labelled]))
    return (
        f"Cross-validated in {folds} folds on {data.labelled.sum()} spectra of {distinct} distinct samples, "
        f"with the whole model fitted anew for each fold. {rival} had the same folds and preprocessing"
        + ("." if data.conditions is None else ", but not the logged conditions.")
    )


def _settings(request: Request, model: Any, reader: dict[str, Any]) -> dict[str, str]:
    alike = "identical spectra" if request.classes is not None else "rows of the same composition"
    given = [f"--{name.replace('_', '-')} {value}" for name, value in reader.items() if value is not None]
    return {
        "SNV": "yes" if request.snv else "no",
        "Replicates": alike if request.groups is None else f"by the column {request.groups}",
        "Logged conditions": ", ".join(request.conditions) or "none",
        "Smooth signals": "no" if request.independent else "allowed",
        "Latents": "default" if request.latent_dims is None else ", ".join(map(str, request.latent_dims)),
        "Optimiser steps": str(model.max_steps),
        "Seed": str(request.seed),
        "Reading the table": " ".join(given) or "detected",
    }
