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
    """Predicted against known values, N x C or N. Entries that are NaN in either are left out.

    Args:
        interval: The lower and upper ends, as ``predict_interval`` returns them.
        unit: Of the values, such as "%".
    """
    truth, labels = named("known", known, names)
    middle = like("estimate", estimate, known)
    ends = None if interval is None else np.stack([like("interval", end, known) for end in interval])
    ax = style.axes(ax)
    marks: list[Artist] = []
    for number in range(len(labels)):
        rows = ~np.isnan(truth + middle)[:, number]
        x, y = truth[rows, number], middle[rows, number]
        look: dict[str, Any] = {"color": style.color(number), "rasterized": len(x) > style.MANY}
        if ends is not None:
            ax.vlines(x, ends[0, rows, number], ends[1, rows, number], linewidth=0.8, alpha=0.4, **look)
        marks.append(ax.scatter(x, y, s=14, marker=style.marker(number), linewidths=0, zorder=3, **look))
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(limits, limits, color=style.GREY, linewidth=0.8, zorder=1)
    subject = f" {style.plain(labels[0])}" if len(labels) == 1 and labels != ["Component 1"] else ""
    ax.set(xlim=limits, ylim=limits)
    ax.set(
        xlabel=style.with_unit(f"Known{subject}", unit), ylabel=style.with_unit(f"Predicted{subject}", unit)
    )
    if len(labels) > 1:
        style.legend(ax, marks, labels)
    return ax


def abundance(
    maps: ArrayLike,
    *,
    names: Sequence[Any] | None = None,
    unit: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> list[Axes]:
    """A map of each component across an image, each on its own scale. Pixels that are NaN stay blank.

    Args:
        maps: Height x width x C, as ``predict`` returns for an image, or height x width.
        unit: Of the values.
        ax: One for each component. A list is returned.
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
