"""``wsgplvm demo``: Tecator's conventional test rows, beside PLS."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyro_wsgplvm.cli import cross_validation
from pyro_wsgplvm.cli.baseline import TunedPLS
from pyro_wsgplvm.cli.console import Console, progress
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.provenance import signature
from pyro_wsgplvm.cli.summary import data_settings, say_findings, say_written
from pyro_wsgplvm.datasets import load_tecator
from pyro_wsgplvm.estimators.regressor import WSGPLVMRegressor
from pyro_wsgplvm.folds import replicate_groups
from pyro_wsgplvm.report import figures, page
from pyro_wsgplvm.report.calibration import calibration_report
from pyro_wsgplvm.report.study import CalibrationSet, Study


def run(outputs: Outputs, console: Console) -> None:
    """Fit once with the test rows' values hidden, and write the picture and the report."""
    data, test = _tecator()
    progress(
        f"Fitting {(~test).sum()} meat spectra, to predict the water, fat and protein of {test.sum()} others."
    )
    hidden = replace(data, known=data.known.mask(pd.Series(test), axis=0))
    template = WSGPLVMRegressor(
        wavelengths=data.spectra.columns.to_numpy(), random_state=0, progress=sys.stderr.isatty()
    )
    model = cross_validation.final_model(template, hidden).set_params(progress=False)
    pls = TunedPLS(data, ~test, seed=0)
    held_out = cross_validation.held_out(model, pls, data, test)
    method = (
        f"Tested on {test.sum()} meat samples whose composition, in per cent, was hidden from the fit. "
        f"PLS learned from the same {(~test).sum()} samples, and chose its derivative and size."
    )
    settings = data_settings(hidden) | {
        "Preparation": "repeated spectra dropped, compositions scaled to 100%, SNV",
        "Data": "recorded by Tecator on an Infratec Food and Feed Analyzer",
    }
    study = Study(data, model, held_out, held_out, pls.choices(), method, settings)
    report = calibration_report(study)
    with outputs.drafts() as (figure_file, report_file):
        _figure(study).savefig(figure_file, dpi=150)
        report_file.write_bytes(page.render(report.signed(signature(outputs)), console.notes))
    say_findings(report)
    say_written(outputs)


def _tecator() -> tuple[CalibrationSet, np.ndarray]:
    """Return the spectra with their compositions in per cent, and N booleans that mark the test rows."""
    tecator = load_tecator()
    spectra = pd.DataFrame(tecator.spectra, columns=tecator.wavelengths)
    data = CalibrationSet(
        source="Tecator meat",
        samples=tecator.metadata["sample"].to_numpy(dtype=object),
        row_numbers=1 + np.arange(len(spectra)),
        spectra=spectra,
        prepared=spectra,
        unit="nm",
        known=pd.DataFrame(100 * tecator.weights, columns=list(tecator.components)),
        class_column=None,
        conditions=None,
        groups=replicate_groups(tecator.weights),
    )
    return data, np.asarray(tecator.test)


def _figure(study: Study) -> Figure:
    panels = [figures.predicted_panel(study.validation, name) for name in study.truth]
    panels += [figures.spectra_panel(study.data), figures.signal_panel(study)]
    panels += figures.composition_panels(study)
    figure = Figure((13, 8), layout="constrained")
    figure.suptitle("Tecator meat: hidden compositions in per cent, with 95% intervals")
    for panel, ax in zip(panels, figure.subplots(2, 3).flat, strict=True):
        panel.draw(ax=ax)
    return figure
