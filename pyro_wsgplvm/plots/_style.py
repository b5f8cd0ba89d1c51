"""The colours, labels and keys that the plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba, to_rgba_array
from matplotlib.lines import Line2D

from pyro_wsgplvm.arrays import ArrayLike

# Okabe and Ito's colours for the colour-blind, without the yellow that white paper swallows.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
BLUE = COLORS[0]
ORANGE = COLORS[1]
RED = COLORS[5]
GREY = "#999999"
MARKERS = "os^Dv<>P"
LINE_STYLES = ("-", "--", "-.", ":")
SCALE = "viridis"
MOST_KEYS = 14  # entries in a legend, beyond which it would crowd out the axes
LONGEST_TEXT = 36  # characters of a name that fit along an axis of the report's figures
LEGEND_WIDTH = 58  # characters of small type that fit across those figures
MANY = 1000  # marks, beyond which a vector file is slow to open
QUANTITIES = {"cm-1": "Wavenumber (cm⁻¹)", "ppm": "Shift (ppm)", "eV": "Energy (eV)", "Hz": "Frequency (Hz)"}


def new_axes(count: int, size: tuple[float, float]) -> list[Axes]:
    """Make a figure of this width and height in inches, with `count` axes side by side."""
    import matplotlib.pyplot as plt  # late, so that drawing on given axes never starts a backend

    return list(plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def axes(ax: Axes | None) -> Axes:
    """Return the given axes, or new ones, without their top and right edges."""
    ax = new_axes(1, (5.5, 4))[0] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: Any) -> str:
    """A user's text on one line, which matplotlib will not parse."""
    shown = "".join(character if character.isprintable() else " " for character in str(text))
    if len(shown) > LONGEST_TEXT:
        shown = shown[: LONGEST_TEXT - 1] + "…"
    return shown.replace("$", r"\$")


def with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({plain(unit)})" if unit else label


def wavelength_label(unit: str | None) -> str:
    return QUANTITIES.get(unit or "", with_unit("Wavelength", unit))


def color(number: int) -> str:
    return COLORS[number % len(COLORS)]


def marker(number: int) -> str:
    return MARKERS[number % len(MARKERS)]


def line_style(number: int) -> str:
    return LINE_STYLES[number % len(LINE_STYLES)]


def component_names(names: Sequence[Any] | None, count: int) -> list[str]:
    """Return the names as text. Components that have only positions are counted from 1."""
    if names is None or list(names) == list(range(count)):
        return [f"Component {number + 1}" for number in range(count)]
    if len(names) != count:
        raise ValueError(f"names has {len(names)} entries. Give one for each of the {count} components.")
    return [str(name) for name in names]


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[Any], title: Any = None) -> None:
    """Draw a legend above the axes, where it hides no data."""
    shown = [plain(label) for label in labels[:MOST_KEYS]]
    entry_width = 4 + max(map(len, shown), default=0)
    key = ax.legend(
        handles[:MOST_KEYS],
        ["key"] * len(shown),  # matplotlib would drop a label that starts with an underscore
        title=None if title is None else plain(title),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=max(1, min(5, LEGEND_WIDTH // entry_width)),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        handlelength=1.4,
        handletextpad=0.5,
        columnspacing=1.2,
    )
    for text, label in zip(key.get_texts(), shown, strict=True):
        text.set_text(label)


def color_rows(ax: Axes, color_by: ArrayLike | None, count: int) -> np.ndarray:
    """Return ``count`` x 4 RGBA colours, grey where a value is missing, and draw their key."""
    if color_by is None:
        return np.tile(to_rgba(BLUE), (count, 1))
    values = pd.Series(color_by)
    if len(values) != count:
        raise ValueError(f"color_by has {len(values)} entries. Give one for each of the {count} rows.")
    if values.dtype.kind in "fiu" and values.notna().any():
        return _color_numbers(ax, values)
    return _color_labels(ax, values)


def _color_numbers(ax: Axes, values: pd.Series) -> np.ndarray:
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    scale = ScalarMappable(Normalize(np.nanmin(numbers), np.nanmax(numbers)), SCALE)
    label = "" if values.name is None else plain(values.name)
    ax.figure.colorbar(scale, ax=ax, label=label, fraction=0.05, pad=0.03)
    return np.where(np.isnan(numbers)[:, None], to_rgba(GREY), scale.to_rgba(np.nan_to_num(numbers)))


def _color_labels(ax: Axes, values: pd.Series) -> np.ndarray:
    codes, kinds = pd.factorize(values, sort=True)
    count = len(kinds)
    if count > len(COLORS):  # repeating the colours would make two kinds look alike
        palette = ScalarMappable(cmap=SCALE).to_rgba(np.arange(count))
    else:
        palette = to_rgba_array(list(COLORS[:count]))
    palette = np.vstack([palette, to_rgba(GREY)])
    labels = list(kinds)
    if (codes < 0).any():
        labels.append("unknown")
    keys = [Line2D([], [], color=tuple(shade), marker="s", linestyle="") for shade in palette[: len(labels)]]
    legend(ax, keys, labels, values.name)
    return palette[codes]


def name_points(ax: Axes, points: np.ndarray, names: Sequence[Any]) -> None:
    """Write a name beside each of K x 2 points, unless it would cover an earlier name."""
    ax.autoscale_view()
    name_size = (0.3, 0.05)  # as shares of the axes' width and height
    taken: list[np.ndarray] = []
    for point, name in zip(points, names, strict=True):
        place = (ax.transScale + ax.transLimits).transform(point)
        if any((np.abs(place - other) < name_size).all() for other in taken):
            continue
        taken.append(place)
        side = "right" if place[0] > 0.6 else "left"
        offset = (4 if side == "right" else -4, 5)
        ax.annotate(plain(name), point, offset, textcoords="offset points", ha=side, fontsize="small")
