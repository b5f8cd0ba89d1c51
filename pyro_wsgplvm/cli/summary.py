"""What several commands say about their results."""

from typing import Any

import numpy as np

from pyro_wsgplvm.cli.console import Console, say, say_paragraph, say_table
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.reading import channel_range
from pyro_wsgplvm.report.contents import Report
from pyro_wsgplvm.report.study import CalibrationSet
from pyro_wsgplvm.tables import counted, listed


def data_settings(data: CalibrationSet) -> dict[str, str]:
    """Describe a calibration's data, for the report's table of settings."""
    names = ", ".join(data.known.columns)
    if data.class_column is None:
        names += ", with no fixed sum" if data.total is None else f", as parts of a total of {data.total:g}"
    return {
        "Spectra": f"{len(data.spectra)}, of which {data.labelled.sum()} have known values",
        "Channels used": channel_range(data.prepared.columns, data.unit),
        "Components" if data.class_column is None else "Classes": names,
    }


def note_unlabelled(estimator: Any, samples: np.ndarray, console: Console) -> None:
    """Say which spectra without a reference value the fit learned from. ``samples`` names its last rows."""
    rows = estimator.state_.rows
    earlier = len(rows.spectra) - len(samples)
    unlabelled = np.flatnonzero(np.isnan(rows.values).all(1) & ~np.isnan(rows.spectra).all(1))
    unlabelled = unlabelled[unlabelled >= earlier]
    used = np.intersect1d(unlabelled, estimator.unlabelled_replicates_)
    ignored = np.setdiff1d(unlabelled, used)
    if len(used):
        console.note(
            f"{len(used)} spectra without reference values are replicates of "
            f"{counted(len(np.unique(rows.groups[used])), 'sample')}, and taught the model what to ignore: "
            f"{listed(samples[used - earlier])}."
        )
    if len(ignored):
        console.note(
            f"The model learned nothing from {counted(len(ignored), 'scan')} without reference values: "
            f"{listed(samples[ignored - earlier])}. Such scans count only as replicates, where --groups "
            "marks single samples that were scanned several times."
        )


def say_findings(report: Report) -> None:
    """Print how the scores came about, the scores, and the verdicts."""
    say_paragraph(report.method)
    for table in report.score_tables:
        say_table(table)
        say()
    for verdict in report.verdicts:
        say_paragraph(f"{verdict.headline} {verdict.detail}")


def say_written(outputs: Outputs) -> None:
    say(f"Wrote {', '.join(map(str, outputs.paths))}")
