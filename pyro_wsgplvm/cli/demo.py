"""``wsgplvm demo``: Tecator's conventional test rows, beside PLS."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyro_wsgplvm.cli import validation
from pyro_wsgplvm.cli.console import Console, progress
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.summary import data_settings, summarise
from pyro_wsgplvm.datasets import load_tecator
from pyro_wsgplvm.estimators.folds import replicate_groups
from pyro_wsgplvm.estimators.regressor import WSGPLVMRegressor
from pyro_wsgplvm.report import figures, page
from pyro_wsgplvm.report.study import Calibration, Study


def run(outputs: Outputs, console: Console) -> None:
    data, test = _tecator()
    progress(
        f"Fitting {(~test).sum()} meat spectra, to predict the water, fat and protein of {test.sum()} others."
    )
    hidden = replace(data, known=data.known.mask(pd.Series(test), axis=0))
    template = WSGPLVMRegressor(
        wavelengths=data.spectra.columns.to_numpy(), random_state=0, progress=sys.stderr.isatty()
    )
    model = validation.fitted(template, hidden, np.ones_like(test)).set_params(progress=False)
    held_out = validation.held_out(model, data, test)
    method = (
        f"Tested on {test.sum()} meat samples whose composition, in per cent, was hidden from the fit. "
        f"PLS learned from the same {(~test).sum()} samples, and was sized by cross-validation."
    )
    settings = data_settings(hidden) | {
        "Preparation": "repeated spectra dropped, compositions scaled to 100%, SNV",
        "Data": "recorded by Tecator on an Infratec Food and Feed Analyzer",
    }
    study = Study(data, model, held_out, held_out, method, settings)
    report = page.render(study, console.notes)
    with outputs.drafts() as (figure_file, report_file):
        _figure(study).savefig(figure_file, dpi=150)
        report_file.write_bytes(report)
    summarise(study, outputs)


def _tecator() -> tuple[Calibration, np.ndarray]:
    tecator = load_tecator()
    spectra = pd.DataFrame(tecator.spectra, columns=tecator.wavelengths)
    data = Calibration(
        source="Tecator meat",
        samples=tecator.metadata["sample"].to_numpy(dtype=object),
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
    *predictions, _, compositions = figures.prediction_panels(study)
    panels = [*predictions, next(figures.spectra_panels(study)), figures.signal_panel(study), compositions]
    figure = Figure((13, 8), layout="constrained")
    figure.suptitle("Tecator meat: hidden compositions in per cent, with 95% intervals")
    for panel, ax in zip(panels, figure.subplots(2, 3).flat, strict=True):
        panel.draw(ax=ax)
    return figure
