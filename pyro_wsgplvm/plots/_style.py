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
BLUE, ORANGE, RED, GREY = COLORS[0], COLORS[1], COLORS[5], "#999999"
MARKERS = "os^Dv<>P"
SCALE = "viridis"
MOST_KEYS = 14
MANY = 1000  # marks, beyond which a vector file is slow to open
QUANTITIES = {"cm-1": "Wavenumber (cm⁻¹)", "ppm": "Shift (ppm)", "eV": "Energy (eV)", "Hz": "Frequency (Hz)"}


def new_axes(count: int, size: tuple[float, float]) -> list[Axes]:
    import matplotlib.pyplot as plt  # late, so that drawing on given axes never starts a backend

    return list(plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def axes(ax: Axes | None) -> Axes:
    ax = new_axes(1, (5.5, 4))[0] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: Any) -> str:
    """A user's text on one line, which matplotlib will not parse."""
    shown = "".join(character if character.isprintable() else " " for character in str(text))
    return (shown if len(shown) <= 36 else shown[:35] + "…").replace("$", r"\$")


def with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({plain(unit)})" if unit else label


def wavelength_label(unit: str | None) -> str:
    return QUANTITIES.get(unit or "", with_unit("Wavelength", unit))


def color(number: int) -> str:
    return COLORS[number % len(COLORS)]


def marker(number: int) -> str:
    return MARKERS[number % len(MARKERS)]


def component_names(names: Sequence[Any] | None, count: int) -> list[str]:
    if names is None or list(names) == list(range(count)):
        return [f"Component {number + 1}" for number in range(count)]
    if len(names) != count:
        raise ValueError(f"names has {len(names)} entries. Give one for each of the {count} components.")
    return [str(name) for name in names]


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[Any], title: Any = None) -> None:
    """Above the axes, where it hides no data."""
    shown = [plain(label) for label in labels[:MOST_KEYS]]
    key = ax.legend(
        handles[:MOST_KEYS],
        ["key"] * len(shown),  # matplotlib would drop a label that starts with an underscore
        title=None if title is None else plain(title),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=max(1, min(5, 58 // (4 + max(map(len, shown), default=0)))),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        handlelength=1.4,
        handletextpad=0.5,
        columnspacing=1.2,
    )
    for text, label in zip(key.get_texts(), shown, strict=True):
        text.set_text(label)


def color_bar(ax: Axes, scale: ScalarMappable, label: str) -> None:
    ax.figure.colorbar(scale, ax=ax, label=label, fraction=0.05, pad=0.03)


def color_rows(ax: Axes, color_by: ArrayLike | None, count: int) -> np.ndarray:
    """``count`` x 4 colours, and their key: a scale for numbers, a legend otherwise. Missing is grey."""
    if color_by is None:
        return np.tile(to_rgba(BLUE), (count, 1))
    values = pd.Series(color_by)
    if len(values) != count:
        raise ValueError(f"color_by has {len(values)} entries. Give one for each of the {count} rows.")
    if values.dtype.kind in "fiu" and values.notna().any():
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        scale = ScalarMappable(Normalize(np.nanmin(numbers), np.nanmax(numbers)), SCALE)
        color_bar(ax, scale, "" if values.name is None else plain(values.name))
        return np.where(np.isnan(numbers)[:, None], to_rgba(GREY), scale.to_rgba(np.nan_to_num(numbers)))
    codes, kinds = pd.factorize(values, sort=True)
    count = len(kinds)
    if count > len(COLORS):  # repeating the colours would make two kinds look alike
        palette = ScalarMappable(cmap=SCALE).to_rgba(np.arange(count))
    else:
        palette = to_rgba_array(list(COLORS[:count]))
    palette = np.vstack([palette, to_rgba(GREY)])
    labels = [*kinds, *["unknown"] * bool((codes < 0).any())]
    keys = [Line2D([], [], color=tuple(shade), marker="s", linestyle="") for shade in palette[: len(labels)]]
    legend(ax, keys, labels, values.name)
    return palette[codes]
