"""What ``fit`` and ``demo`` both say about a study."""

import textwrap

from pyro_wsgplvm.cli.console import say, say_table
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.reading import channel_range
from pyro_wsgplvm.report.scores import score_table
from pyro_wsgplvm.report.study import Calibration, Study
from pyro_wsgplvm.report.verdicts import verdicts


def data_settings(data: Calibration) -> dict[str, str]:
    names = ", ".join(data.known.columns)
    if data.class_column is None:
        names += ", with no fixed sum" if data.total is None else f", as parts of a total of {data.total:g}"
    return {
        "Spectra": f"{len(data.spectra)}, of which {data.labelled.sum()} have known values",
        "Channels used": channel_range(data.prepared.columns, data.unit),
        "Components" if data.class_column is None else "Classes": names,
    }


def summarise(study: Study, outputs: Outputs) -> None:
    say(textwrap.fill(study.method, 79) + "\n")
    say_table(score_table(study))
    for verdict in verdicts(study):
        say("\n" + textwrap.fill(f"{verdict.headline} {verdict.detail}", 79, break_on_hyphens=False))
    say(f"\nWrote {', '.join(map(str, outputs.paths))}")
