"""The plots of a report, each with its caption."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes

from pyro_wsgplvm import plots
from pyro_wsgplvm.report.contents import Panel
from pyro_wsgplvm.report.control import Chart
from pyro_wsgplvm.report.estimates import LEVELS, interval
from pyro_wsgplvm.report.scores import Validation
from pyro_wsgplvm.report.study import CalibrationSet, Study

# A latent is in use if the spectra change along it by this part of the fastest change along any,
LEAST_RELEVANCE = 0.02
# and if they settle this part of its variance. One that the fit switched off keeps its prior, and has none.
LEAST_SETTLED = 0.1

Q_IN_WORDS = "Q is the spectral residual, as in PLS, scaled so that 1 is typical."
T2_IN_WORDS = (
    "T² is Hotelling's distance, as of PLS's scores, but only in what varies besides the composition, such "
    "as temperature or particle size. A model without latents has none."
)


def predicted_panel(validation: Validation, name: Any) -> Panel:
    """Plot one component's predictions against its reference values."""
    low, high = interval(validation.estimates)
    return Panel(
        f"Predicted against known {name}",
        "Each prediction has its 95% interval.",
        partial(
            plots.predicted,
            validation.truth[name],
            validation.estimates["mean"][name],
            (low[name], high[name]),
        ),
    )


def prediction_panels(validation: Validation) -> Iterator[Panel]:
    """Yield each component's predictions and residuals, and the intervals' coverage. Classes have none."""
    if validation.is_classes:
        return
    for name in validation.truth:
        yield predicted_panel(validation, name)
        yield Panel(
            f"Residuals of {name}",
            "They should scatter evenly about 0. A slope or a curve is a bias that depends on the amount.",
            partial(plots.residuals, validation.truth[name], validation.estimates["mean"][name]),
        )
    scored = validation.truth.columns
    ends = {level: tuple(end[scored] for end in interval(validation.estimates, level)) for level in LEVELS}
    yield Panel(
        "Interval coverage",
        "Points below the dashed line mean intervals that are too narrow.",
        partial(plots.coverage, validation.truth, ends),
    )


def composition_panels(study: Study) -> Iterator[Panel]:
    """Yield the ternary plot, if there are three parts of a whole."""
    if study.truth.shape[1] == 3 and study.data.total is not None:
        yield Panel(
            "Compositions",
            "Held-out predictions, each in a cloud that shows its uncertainty.",
            partial(plots.ternary, study.held_out["mean"], study.held_out["std"], known=study.truth),
        )


def spectra_panel(data: CalibrationSet) -> Panel:
    """Plot the calibration's spectra, coloured by their first component or their class."""
    return Panel(
        "Spectra",
        "As the model saw them, after any trimming, conversion to absorbance and SNV.",
        partial(plots.spectra, data.prepared, color_by=_colours(data), unit=data.unit),
    )


def outlier_panel(diagnosis: pd.DataFrame, samples: np.ndarray) -> Panel:
    """Plot Q against T², from a ``diagnose`` table that is indexed by position in ``samples``."""
    return Panel(
        "Unusual spectra",
        f"{Q_IN_WORDS} {T2_IN_WORDS} An outlier within both limits lies outside the calibrated range.",
        partial(plots.outliers, diagnosis.set_axis(samples[diagnosis.index])),
    )


def control_panel(chart: Chart, times: pd.Series, label: str | None) -> Panel:
    """Plot a control chart against the n rows' times, and shade it from the start of any drift."""
    when = times[chart.values.index].to_numpy()
    values = chart.values.to_numpy()
    limits = chart.limits.to_numpy()
    beyond = np.abs(values) > limits

    def draw(ax: Axes) -> None:
        ax.spines[["top", "right"]].set_visible(False)
        with rc_context({"date.converter": "concise"}):
            ax.plot(when, values, ".-", color="#0072B2", linewidth=0.5, rasterized=len(when) > 1000)
        ax.plot(when[beyond], values[beyond], "^", color="#D55E00", rasterized=len(when) > 1000)
        for sign in (1, -1) if chart.two_sided else (1,):
            ax.step(when, sign * limits, "--", where="mid", color="grey", linewidth=1)
        if chart.drift is not None:
            ax.axvspan(times.to_numpy()[chart.drift.start], when[-1], color="#E69F00", alpha=0.15)
        ax.set_xlabel(str(label), parse_math=False)
        ax.set_ylabel("Predicted minus known" if chart.two_sided else chart.name)
        if chart.name == "Q" and (values > 0).any():
            ax.set_yscale("log")

    meaning = {"Q": Q_IN_WORDS, "T²": T2_IN_WORDS}.get(
        chart.name, "The limits are at three standard deviations."
    )
    return Panel(f"Control chart of {chart.name}", f"{meaning} A sustained drift is shaded.", draw)


def signal_panel(study: Study) -> Panel:
    """Plot the signal of each component or class."""
    data = study.data
    names = list(data.known.columns)
    if data.class_column is None:
        signals = study.model.pure_signals()
    else:
        # Where the latents have absorbed the classes, the signals are not those of the classes.
        posterior = min(study.model.posteriors_, key=lambda posterior: posterior.latent_dependence)
        order = pd.Index(study.model.classes_).get_indexer(names)
        signals = tuple(moment[order] for moment in posterior.pure_signals())
    draw = partial(plots.pure_signals, signals, data.prepared.columns, names=names, unit=data.unit)
    if data.class_column is not None:
        return Panel("Class signals", "The typical spectrum of each class, with a 95% band.", draw)
    if data.total is not None:
        caption = "The spectrum of each pure component, with a 95% band. "
        return Panel("Pure signals", caption + "It is extrapolated if no sample is nearly pure.", draw)
    return Panel(
        "Signals",
        "How the spectrum changes for each unit of a component, with a 95% band.",
        lambda ax: draw(ax=ax).set_ylabel("Change for each unit"),
    )


def importance_panels(study: Study) -> Iterator[Panel]:
    """Yield the importance of the wavelengths for each component. Classes have none."""
    if study.data.class_column is not None:
        return
    model = study.model
    for name, curve in zip(model.components_, model.wavelength_importance(), strict=True):
        yield Panel(
            f"Wavelengths that matter for {name}",
            "Read it as you would PLS's VIP: channels above the dashed line count for more than most.",
            partial(
                plots.wavelength_importance, [curve], model.wavelengths_, names=[name], unit=study.data.unit
            ),
        )


def used_latents(posterior: Any) -> list[int]:
    """Return the positions of the latents that a fitted model makes use of, the most relevant first."""
    count = posterior.model.latent_dim
    if not count:
        return []
    relevance = posterior.relevance[:count]
    between_rows = posterior.latents.var(axis=0)
    within_rows = (posterior.latents_std**2).mean(axis=0)
    settled = between_rows > LEAST_SETTLED * (between_rows + within_rows)
    used = settled & (relevance > LEAST_RELEVANCE * relevance.max())
    return [dim for dim in np.argsort(-relevance, kind="stable").tolist() if used[dim]]


def latent_panels(study: Study) -> Iterator[Panel]:
    """Yield the latents in use, and their relevance, from the first averaged model that uses any."""
    posteriors = study.model.posteriors_
    posterior = next(filter(used_latents, posteriors), posteriors[0])
    data = study.data
    used = used_latents(posterior)
    count = posterior.model.latent_dim
    caption = (
        "What changes the spectra besides the known values, such as temperature or particle size. "
        "Clusters often mean batches or instruments."
    )
    if len(used) < count:
        caption += f" This model leaves {count - len(used)} of its {count} latents unused."
    if used:
        colours = _colours(data).iloc[posterior.model.names.samples]
        yield Panel("Latent conditions", caption, partial(plots.latents, posterior, colours, dims=used[:2]))

    logged = [] if data.conditions is None else list(data.conditions.columns)
    names = [*(f"Latent {dim}" for dim in used), *logged]
    sizes = posterior.relevance[[*used, *range(count, count + len(logged))]]
    if len(names) > 1 and sizes.any():
        yield Panel(
            "Relevance",
            "How fast the spectra change along each latent in use, and each logged condition.",
            partial(plots.relevance, sizes / sizes.max(), names=names),
        )


def _colours(data: CalibrationSet) -> pd.Series:
    """Return the N values to colour rows by. As categories, classes keep their order in a legend."""
    if data.class_column is None:
        return data.known.iloc[:, 0]
    return data.targets.astype(pd.CategoricalDtype(data.known.columns))
