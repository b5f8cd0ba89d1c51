"""One HTML page that needs no other file, no script and no network."""

import base64
import io
import warnings
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from pyro_wsgplvm import __version__
from pyro_wsgplvm.report import figures, scores
from pyro_wsgplvm.report.study import Study
from pyro_wsgplvm.report.verdicts import verdicts

MOST_LISTED = 200


def _svg(panel: figures.Panel) -> str:
    figure, buffer = Figure((4.4, 3.5), layout="constrained"), io.BytesIO()
    # The browser sets the text, so it can show scripts that matplotlib's font lacks.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "wsgplvm", "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        panel.draw(ax=figure.subplots())
        figure.savefig(buffer, format="svg", dpi=170, metadata={"Date": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _doubts(study: Study) -> pd.DataFrame:
    remarks = study.remarks[study.remarks != ""]
    estimated = remarks.index.isin(study.final.index)
    table = pd.DataFrame(
        {
            "Sample": study.data.samples[remarks.index],
            "Values": ["estimated" if flag else "known" for flag in estimated],
            "Why": remarks.to_numpy(),
        }
    )
    return table.sort_values("Values", kind="stable")


def _members(study: Study) -> pd.DataFrame:
    members = study.model.members_
    return pd.DataFrame(
        {
            "Share": members["share"].map("{:.0%}".format),
            "Latents": members["latent_dim"],
            "Channels": members["smooth"].map({True: "smooth", False: "independent"}),
            "Components interact": members["tied"].map({True: "yes", False: "no"}),
        }
    )


def render(study: Study, notes: list[str]) -> bytes:
    """``notes`` is read after the plots are drawn, so it may be a list that gathers their warnings too."""
    sections = {
        "Predictions": list(figures.prediction_panels(study)),
        "Spectra and model": [
            *figures.spectra_panels(study),
            figures.signal_panel(study),
            *figures.latent_panels(study),
        ],
    }
    drawn = {
        title: [(panel, _svg(panel)) for panel in panels] for title, panels in sections.items() if panels
    }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    page = template.render(
        study=study,
        verdicts=verdicts(study),
        scores=scores.score_table(study),
        confusion=None if study.data.class_column is None else scores.confusion_table(study),
        doubts=_doubts(study),
        most_listed=MOST_LISTED,
        sections=drawn,
        members=_members(study),
        notes=notes,
        version=__version__,
    )
    return page.encode("utf-8", "replace")  # a file's name need not be valid Unicode
