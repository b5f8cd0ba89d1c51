"""The plots of a study, each with its caption."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from pyro_wsgplvm import plots
from pyro_wsgplvm.report.estimates import LEVELS, interval, likeliest
from pyro_wsgplvm.report.study import Study


class Panel(NamedTuple):
    title: str
    caption: str
    draw: Callable[..., Any]  # takes ax


def _colours(study: Study) -> pd.Series:
    data = study.data
    return (
        data.known.iloc[:, 0]
        if data.class_column is None
        else likeliest(data.known).rename(data.class_column)
    )


def prediction_panels(study: Study) -> Iterator[Panel]:
    if study.data.class_column is not None:
        return
    truth, held_out = study.truth, study.held_out
    low, high = interval(held_out)
    for name in truth:
        yield Panel(
            f"Predicted against known {name}",
            "Held-out predictions, with their 95% intervals.",
            partial(plots.predicted, truth[name], held_out["mean"][name], (low[name], high[name])),
        )
    yield Panel(
        "Interval coverage",
        "Points below the dashed line mean intervals that are too narrow.",
        partial(plots.coverage, truth, {level: interval(held_out, level) for level in LEVELS}),
    )
    if truth.shape[1] == 3 and study.data.total is not None:
        yield Panel(
            "Compositions",
            "Held-out predictions, each in a cloud that shows its uncertainty.",
            partial(plots.ternary, held_out["mean"], held_out["std"], known=truth),
        )


def spectra_panels(study: Study) -> Iterator[Panel]:
    data = study.data
    yield Panel(
        "Spectra",
        "As the model saw them, after any trimming and SNV.",
        partial(plots.spectra, data.prepared, color_by=_colours(study), unit=data.unit),
    )
    yield Panel(
        "Unusual spectra",
        "Q is what the model cannot explain, and T² how far the conditions are from the usual ones. "
        "An outlier within both limits lies outside the calibrated range.",
        partial(plots.outliers, study.diagnosis.set_axis(data.samples[study.diagnosis.index])),
    )


def signal_panel(study: Study) -> Panel:
    data, model = study.data, study.model
    source = model if data.class_column is None else _least_dependent(model.posteriors_)
    draw = partial(
        plots.pure_signals,
        source.pure_signals(),
        data.prepared.columns,
        names=list(data.known.columns),
        unit=data.unit,
    )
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


def _least_dependent(posteriors: list[Any]) -> Any:
    return min(posteriors, key=lambda posterior: posterior.latent_dependence)


def latent_panels(study: Study) -> Iterator[Panel]:
    """Of the model with the largest share among those that have latents."""
    posterior = next((one for one in study.model.posteriors_ if one.model.latent_dim), None)
    if posterior is None:
        return
    data, rows, count = study.data, posterior.model.names.samples, posterior.model.latent_dim
    logged = [] if data.conditions is None else list(data.conditions.columns)
    yield Panel(
        "Latent conditions",
        "What changes the spectra besides the known values, such as temperature or particle size. "
        "Clusters often mean batches or instruments.",
        partial(plots.latents, posterior, _colours(study).iloc[rows]),
    )
    names = [*(f"Latent {dim}" for dim in range(count)), *logged]
    sizes = posterior.relevance[: len(names)]  # the rest are a tied model's weights
    if len(names) > 1 and sizes.any():
        yield Panel(
            "Relevance",
            "How fast the spectra change along each latent or logged condition. One near 0 is unused.",
            partial(plots.relevance, sizes / sizes.max(), names=names),
        )
