"""What several commands say about their results."""

from pyro_wsgplvm.cli.console import say, say_paragraph, say_table
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.reading import channel_range
from pyro_wsgplvm.report.contents import Report
from pyro_wsgplvm.report.study import CalibrationSet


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
