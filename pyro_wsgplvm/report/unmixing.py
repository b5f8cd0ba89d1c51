"""The report and the tables of an unmixing. No reference values can score it, so it states its doubts."""

import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_wsgplvm import plots
from pyro_wsgplvm.arrays import thinned
from pyro_wsgplvm.estimators.unmixing import doubts_in_words
from pyro_wsgplvm.report.contents import Panel, Report
from pyro_wsgplvm.report.spreadsheet import Columns
from pyro_wsgplvm.report.verdicts import Verdict
from pyro_wsgplvm.tables import counted

MAPS_DESCRIPTION = "with uncalibrated intervals and outlier flags"
USUAL_OUTLIERS = 0.05  # of sound spectra may lie beyond the limits
MOST_POINTS = 2000  # in a plot
FURTHER_AXES = 8  # in the scree plot, beyond the components
METHOD = (
    "Unmixed without reference values, so nothing has checked the fractions or calibrated their intervals. "
    "The intervals and bands span the noise and the other solutions that fit as well. They assume that a "
    "component is absent where many spectra have the least of it."
)


@dataclass(frozen=True)
class Unmixing:
    """A fitted unmixer, with the N x M spectra that it was given, their unit and their name."""

    unmixer: Any
    spectra: np.ndarray
    unit: str | None
    source: str
    settings: dict[str, str]

    @property
    def wavelengths(self) -> np.ndarray:
        """Those of the pure signals."""
        return self.unmixer.state_.channels.kept_wavelengths[:, 0]

    def prepared(self) -> np.ndarray:
        """Return some of the spectra as the unmixer sees them."""
        state = self.unmixer.state_
        return state.channels.prepare(thinned(self.spectra, MOST_POINTS), state.predictor.seen)

    def signal_columns(self, values: np.ndarray) -> Columns:
        """Return C x M values as a table of spectra, which can be read again as a library."""
        headers = [f"{position:.10g} {self.unit or ''}".strip() for position in self.wavelengths]
        rounded = np.char.mod("%.7g", values).astype(float)
        return [("sample", self.unmixer.get_feature_names_out()), *zip(headers, rounded.T, strict=True)]


def estimate(unmixer: Any, spectra: np.ndarray) -> pd.DataFrame:
    """Return a row for each of n spectra, with the parts "mean", "low", "high" and "diagnosis"."""
    low, high = unmixer.transform_interval(spectra)
    arrays = {"mean": unmixer.transform(spectra), "low": low, "high": high}
    names = unmixer.get_feature_names_out()
    parts = {part: pd.DataFrame(values, columns=names) for part, values in arrays.items()}
    return pd.concat(parts | {"diagnosis": unmixer.diagnose(spectra)}, axis=1)


def outliers(found: pd.DataFrame) -> np.ndarray:
    """Mark the outliers among the rows that have a spectrum."""
    return (found["diagnosis"]["outlier"] & found["diagnosis"]["q"].notna()).to_numpy()


def columns(found: pd.DataFrame) -> Columns:
    """Return the fractions, their intervals and the diagnosis, for a spreadsheet or for maps."""
    rounded = found.round(6)
    names = found["mean"].columns
    return [
        *((name, rounded["mean"][name]) for name in names),
        *((f"{name}_{end}", rounded[end][name]) for name in names for end in ("low", "high")),
        *((name, rounded["diagnosis"][name]) for name in ("brightness", "q", "outlier")),
    ]


@dataclass(frozen=True)
class Tally:
    """Sums over spectra, which can be gathered a block at a time."""

    spectra: int = 0
    blank: int = 0
    outliers: int = 0
    fractions: Any = 0.0  # C
    widths: Any = 0.0  # C, of the intervals
    purest: Any = 0.0  # C, the largest fraction

    @classmethod
    def of(cls, found: pd.DataFrame) -> "Tally":
        usable = found.dropna()
        return cls(
            spectra=len(usable),
            blank=len(found) - len(usable),
            outliers=int(outliers(found).sum()),
            fractions=usable["mean"].sum().to_numpy(),
            widths=(usable["high"] - usable["low"]).sum().to_numpy(),
            purest=usable["mean"].to_numpy().max(0, initial=0),
        )

    def __add__(self, other: "Tally") -> "Tally":
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        return Tally(**sums | {"purest": np.maximum(self.purest, other.purest)})


def report(study: Unmixing, tally: Tally, named_outliers: str, fractions: list[Panel]) -> Report:
    """Put the report together. ``fractions`` are the plots of them, and ``named_outliers`` may be empty."""
    unmixer = study.unmixer
    numbers = {
        "Mean fraction": tally.fractions / tally.spectra,
        "Largest": tally.purest,
        "Mean width of the interval": tally.widths / tally.spectra,
    }
    table = pd.DataFrame(numbers).map("{:.3f}".format)
    table.insert(0, "Component", unmixer.get_feature_names_out())
    return Report(
        title=f"Unmixing of {study.source}",
        method=METHOD,
        verdicts=[_of_count(unmixer), _of_doubts(unmixer), _of_brightness(unmixer)]
        + [_of_outliers(tally, named_outliers)],
        score_tables=[],
        confusion=None,
        doubts=pd.DataFrame(),
        tables={"Components": table},
        sections={"Signals": _signal_panels(study), "Fractions": fractions},
        settings=study.settings,
    )


def _of_count(unmixer: Any) -> Verdict:
    suggested = unmixer.suggested_components_
    headline = f"The spectra suggest {counted(suggested, 'component')}"
    detail = (
        "That is where their eigenvalues drop the most, apart from the first. "
        "A weak component can hide behind changes of shape."
    )
    if unmixer.n_components_ == suggested:
        return Verdict(f"{headline}, as fitted.", detail, True)
    advice = f"Compare with --n-components {suggested}."
    return Verdict(f"{headline}, not the {unmixer.n_components_} fitted.", f"{detail} {advice}", False)


def _of_doubts(unmixer: Any) -> Verdict:
    if doubts := doubts_in_words(unmixer.state_):
        advice = "Add purer samples or a --library, or try fewer components."
        return Verdict("The spectra do not pin every component down.", f"{doubts}. {advice}", False)
    detail = "Check the signals against what you know of them: a wide band or interval is still a doubt."
    return Verdict("The spectra set the components apart.", detail, True)


def _of_brightness(unmixer: Any) -> Verdict:
    if unmixer.state_.normalised:
        detail = (
            "That hides how strong each signal is, so the fractions are parts of the signal, not of the mass."
        )
        return Verdict("The spectra are normalised.", detail, False)
    if not unmixer.free_brightness_:
        detail = "Each spectrum is taken as a plain mixture, with no factor of its own."
        return Verdict("Brightness is fixed.", detail, True)
    if unmixer.state_.equal_peaks:
        sizes = "A dark component looks like shade, so the signals were scaled to one height."
    else:
        sizes = "The signals' sizes are those under which that factor does not depend on the composition."
    detail = f"Each spectrum has a factor of its own. {sizes} So the fractions may not be by mass or area."
    return Verdict("Brightness is free.", detail, not unmixer.state_.equal_peaks)


def _of_outliers(tally: Tally, named: str) -> Verdict:
    details = []
    if tally.outliers:
        details.append(f"The signals do not explain {named or 'them'}, or not as a mixture.")
    if tally.blank:
        details.append(f"There is no usable spectrum in {tally.blank} more.")
    headline = f"{counted(tally.outliers, 'outlier')} among {tally.spectra} spectra."
    return Verdict(headline, " ".join(details), tally.outliers <= USUAL_OUTLIERS * tally.spectra)


def _signal_panels(study: Unmixing) -> list[Panel]:
    unmixer = study.unmixer
    prepared = study.prepared()
    axis: dict[str, Any] = {"wavelengths": study.wavelengths, "unit": study.unit}
    return [
        Panel(
            "Pure signals",
            "A wide band means that the spectra allow other signals too.",
            partial(
                plots.pure_signals, unmixer.pure_signals(), names=unmixer.get_feature_names_out(), **axis
            ),
        ),
        Panel(
            "Spectra",
            "As they were unmixed, after any preparation.",
            partial(plots.spectra, prepared, **axis),
        ),
        Panel(
            "Eigenvalues",
            "Of the uncentred spectra. Each component adds one. The dashed line marks the suggested number.",
            partial(_scree, prepared, unmixer.suggested_components_, unmixer.n_components_),
        ),
    ]


def _scree(spectra: np.ndarray, suggested: int, fitted: int, ax: Axes) -> None:
    filled = pd.DataFrame(spectra).dropna(how="all").dropna(axis=1, how="all")
    filled = filled.interpolate(axis=1, limit_direction="both")
    values = np.linalg.svd(filled, compute_uv=False)[: max(suggested, fitted) + FURTHER_AXES] ** 2
    ax.semilogy(1 + np.arange(len(values)), values / values[0], marker="o")
    ax.axvline(suggested + 0.5, color="grey", linestyle="--")
    ax.locator_params("x", integer=True)
    ax.set(xlabel="Number", ylabel="Eigenvalue, over the first")


def fractions_panel(found: pd.DataFrame) -> Panel:
    """Plot the fractions of a table's spectra in their order, which for a process is that of time."""

    def draw(ax: Axes) -> None:
        shown = found.iloc[:: -(-len(found) // MOST_POINTS)]
        lines = []
        for name, values in shown["mean"].items():
            lines += ax.plot(1 + shown.index, values, ".", markersize=4)
            ends = shown["low"][name], shown["high"][name]
            ax.vlines(1 + shown.index, *ends, color=lines[-1].get_color(), alpha=0.3)
        compact: dict[str, Any] = {"fontsize": "small", "handletextpad": 0, "columnspacing": 0.5}
        labels = [name.replace("$", r"\$") for name in shown["mean"]]
        ax.legend(lines, labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, **compact)
        ax.set(xlabel="Spectrum", ylabel="Fraction")

    return Panel("Fractions", "With their intervals, in the order of the spectra.", draw)


def map_panels(image: pd.DataFrame, size: tuple[int, int]) -> list[Panel]:
    """Map each component and the residuals, from the pixels of an image in reading order."""

    def panel(title: str, caption: str, values: pd.Series) -> Panel:
        return Panel(title, caption, partial(plots.abundance, values.to_numpy().reshape(size), names=[title]))

    diagnosis = image["diagnosis"]
    return [
        *(panel(name, "Its fraction in each pixel.", values) for name, values in image["mean"].items()),
        panel(
            "Q / limit",
            "What the signals leave unexplained, up to twice the limit. A patch may be another component.",
            (diagnosis["q"] / diagnosis["q_limit"]).clip(upper=2),
        ),
    ]


def save_picture(path: Path, image: pd.DataFrame, size: tuple[int, int]) -> None:
    """Draw the maps of the report side by side."""
    panels = map_panels(image, size)
    height = 0.5 + 2.4 * np.clip(size[0] / size[1], 0.3, 2)
    figure = Figure((3.3 * len(panels), height), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(1, len(panels)), strict=True):
        panel.draw(ax=ax)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, format="png", dpi=150)
