"""A report as one HTML page that needs no other file, no script and no network."""

import base64
import io
import warnings
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from pyro_wsgplvm import __version__
from pyro_wsgplvm.report.contents import Panel, Report

MOST_LISTED = 200  # doubted rows: a few screens, beyond which the spreadsheet serves better
PANEL_INCHES = (4.4, 3.5)  # two fit across the page, with type the size of the text's


def render(report: Report, notes: list[str]) -> bytes:
    """Draw the plots, and return the page in UTF-8.

    ``notes`` is read after the plots are drawn, so it may be a list that gathers their warnings too.
    """
    drawn = {
        title: [(panel, _svg(panel)) for panel in panels]
        for title, panels in report.sections.items()
        if panels
    }
    page = _template().render(
        report=report, sections=drawn, notes=notes, most_listed=MOST_LISTED, version=__version__
    )
    return page.encode("utf-8", "replace")  # a file's name need not be valid Unicode


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))


def _svg(panel: Panel) -> str:
    """Draw a panel, and return its SVG in base 64."""
    figure = Figure(PANEL_INCHES, layout="constrained")
    buffer = io.BytesIO()
    # The browser sets the text, so it can show scripts that matplotlib's font lacks.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "wsgplvm", "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        panel.draw(ax=figure.subplots())
        figure.savefig(buffer, format="svg", dpi=170, metadata={"Date": None})
    return base64.b64encode(buffer.getvalue()).decode()
