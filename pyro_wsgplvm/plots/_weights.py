"""Estimated weights: against the known ones, and across an image."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from pyro_wsgplvm.arrays import ArrayLike, as_array

from . import _style as style
from ._inputs import like, named


def predicted(
    known: ArrayLike,
    estimate: ArrayLike,
    interval: tuple[ArrayLike, ArrayLike] | None = None,
    *,
    names: Sequence[Any] | None = None,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot predicted against known values. Entries that are NaN in either are left out.

    Args:
        known: N x C or N reference values.
        estimate: Predictions of the same shape.
        interval: The lower and upper ends, as ``predict_interval`` returns them.
        names: The C components' names. By default, the headers of ``known``.
        unit: Of the values, such as "%".
        ax: The axes to draw on. By default, a new figure's.
    """
    truth, labels = named("known", known, names)
    middle = like("estimate", estimate, known)
    ends = None if interval is None else np.stack([like("interval", end, known) for end in interval])
    ax = style.axes(ax)
    _points_by_component(ax, truth, middle, ends, labels)
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(limits, limits, color=style.GREY, linewidth=0.8, zorder=1)
    ax.set(xlim=limits, ylim=limits)
    ax.set_xlabel(_axis_label("Known", labels, unit))
    ax.set_ylabel(_axis_label("Predicted", labels, unit))
    return ax


def residuals(
    known: ArrayLike,
    estimate: ArrayLike,
    *,
    names: Sequence[Any] | None = None,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each error, predicted minus known, against the known value. A trend or a curve shows a bias.

    Args:
        known: N x C or N reference values, NaN where there is none.
        estimate: Predictions of the same shape.
        names: The C components' names. By default, the headers of ``known``.
        unit: Of the values, such as "%".
        ax: The axes to draw on. By default, a new figure's.
    """
    truth, labels = named("known", known, names)
    errors = like("estimate", estimate, known) - truth
    ax = style.axes(ax)
    _points_by_component(ax, truth, errors, None, labels)
    ax.axhline(0, color=style.GREY, linewidth=0.8, zorder=1)
    ax.margins(y=0.1)
    ax.set_xlabel(_axis_label("Known", labels, unit))
    ax.set_ylabel(style.with_unit("Predicted minus known", unit))
    return ax


def _points_by_component(
    ax: Axes, x: np.ndarray, y: np.ndarray, ends: np.ndarray | None, labels: list[str]
) -> None:
    """Scatter N x C values in a colour for each component, with bars between any 2 x N x C ``ends``."""
    marks: list[Artist] = []
    for number in range(len(labels)):
        rows = ~np.isnan(x + y)[:, number]
        across = x[rows, number]
        look: dict[str, Any] = {"color": style.color(number), "rasterized": len(across) > style.MANY}
        if ends is not None:
            low, high = ends[:, rows, number]
            ax.vlines(across, low, high, linewidth=0.8, alpha=0.4, **look)
        marker = style.marker(number)
        marks.append(ax.scatter(across, y[rows, number], s=14, marker=marker, linewidths=0, zorder=3, **look))
    if len(labels) > 1:
        style.legend(ax, marks, labels)


def _axis_label(word: str, labels: list[str], unit: str | None) -> str:
    """Name the component after the word, if there is only one and it has a name."""
    if len(labels) == 1 and labels != style.component_names(None, 1):
        word = f"{word} {style.plain(labels[0])}"
    return style.with_unit(word, unit)


def abundance(
    maps: ArrayLike,
    *,
    names: Sequence[Any] | None = None,
    unit: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> list[Axes]:
    """Plot a map of each component across an image, each on its own scale. NaN pixels stay blank.

    Args:
        maps: Height x width x C, as ``predict`` returns for an image, or height x width.
        names: The C components' names.
        unit: Of the values, such as "%".
        ax: One for each component. By default, those of a new figure. They are returned as a list.
    """
    layers = as_array("maps", maps)
    if layers.ndim not in (2, 3):
        raise ValueError(f"maps has shape {layers.shape}. Give height x width x components.")
    layers = np.atleast_3d(layers)
    height, width, count = layers.shape
    labels = style.component_names(names, count)
    size = 3.3 * count, 0.6 + 2.5 * min(height / width, 2)
    panels = style.new_axes(count, size) if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    if len(panels) != count:
        raise ValueError(f"ax has {len(panels)} axes. Give one for each of the {count} components.")
    for panel, label, layer in zip(panels, labels, np.moveaxis(layers, -1, 0), strict=True):
        image = panel.imshow(layer, cmap=style.SCALE, interpolation="nearest")
        bar = panel.inset_axes((1.03, 0, 0.05, 1))  # as tall as the image, whatever its shape
        panel.figure.colorbar(image, cax=bar, label=style.plain(unit or ""))
        panel.set(title=style.plain(label), xticks=[], yticks=[])
    return panels
