"""Mixtures of three components in a triangle."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from pyro_wsgplvm.arrays import ArrayLike

from . import _style as style
from ._inputs import is_posterior, like, named

if TYPE_CHECKING:
    from pyro_wsgplvm.inference.posterior import Posterior

CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])
DRAWS = 100  # in each row's cloud: enough to show its shape
MOST_DRAWS = 20_000  # in all the clouds, beyond which they merge and only slow the drawing


def ternary(
    weights: "Posterior | ArrayLike",
    std: ArrayLike | None = None,
    *,
    known: ArrayLike | None = None,
    names: Sequence[Any] | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot three-part mixtures in a triangle, as crosses in clouds of draws. It is cut down to the data.

    Args:
        weights: A ``Posterior``, whose unknown rows are drawn, or N x 3 estimates with any total.
        std: The estimates' N x 3 standard deviations, for normal clouds that keep the total.
        known: N x 3 true values, NaN where there is none.
        names: The three components' names. By default the posterior's, or the headers of ``weights``.
        seed: Seeds the draws.
        ax: The axes to draw on. By default, a new figure's.
    """
    source: Any = weights
    if is_posterior(weights):
        if std is not None:
            raise ValueError("A Posterior has its own spread. Leave out std.")
        source = weights.weights
        names = weights.model.names.components if names is None else names
    mean, labels = named("weights", source, names)
    if len(labels) != 3:
        raise ValueError(f"A ternary plot needs three components, but weights has {len(labels)}.")
    count = int(np.clip(MOST_DRAWS // len(mean), 1, DRAWS))
    rows = np.arange(len(mean))
    cloud = np.empty((0, 3))
    if is_posterior(weights):
        rows = np.flatnonzero(weights.weights_std.any(1)) if weights.weights_std.any() else rows
        cloud = weights.state.draw_rows(count, seed)["r"].cpu().numpy()[:, rows]
    elif std is not None:
        cloud = _normal_draws(mean, like("std", std, source), count, seed)
    truth = np.empty((0, 3)) if known is None else like("known", known, source)[rows]
    return _draw(style.axes(ax), [_fractions(part) for part in (cloud, truth, mean[rows])], labels)


def _normal_draws(mean: np.ndarray, std: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Draw count x N x 3 normal values with a fixed total."""
    # The third component is minus the sum of the others, so its variance settles their correlation.
    a, b, c = std.T
    correlation = ((c**2 - a**2 - b**2) / np.maximum(2 * a * b, 1e-300)).clip(-1, 1)
    shared, own = np.random.default_rng(seed).standard_normal((2, count, len(mean)))
    first = a * shared
    second = b * (correlation * shared + np.sqrt(1 - correlation**2) * own)
    return mean + np.stack([first, second, -first - second], -1)


def _fractions(values: np.ndarray) -> np.ndarray:
    """Scale ... x 3 values to rows of non-negative fractions that sum to one."""
    parts = values.reshape(-1, 3).clip(0)
    parts = parts[parts.sum(1) > 0]  # which drops NaN too
    return parts / parts.sum(1, keepdims=True)


def _draw(ax: Axes, layers: list[np.ndarray], labels: list[str]) -> Axes:
    """Draw the fractions of the draws, the known values and the estimates, in that order."""
    # Each component's axis starts at a multiple of 5%, at least one point below its lowest value.
    floor = np.floor(20 * np.vstack(layers).min(0, initial=1) - 0.2).clip(0) / 20
    side = 1 - floor.sum()
    _frame(ax, floor, side, labels)
    looks: dict[str, dict[str, Any]] = {
        "draws": {"s": 4, "color": style.ORANGE, "alpha": 0.3, "linewidths": 0, "rasterized": True},
        "known": {"s": 18, "color": style.BLUE, "linewidths": 0},
        "estimate": {"s": 14, "color": "black", "marker": "x", "linewidths": 0.7},
    }
    shown = {name: layer for name, layer in zip(looks, layers, strict=True) if len(layer)}
    marks = []
    for name, layer in shown.items():
        x, y = ((layer - floor) / side @ CORNERS).T
        marks.append(ax.scatter(x, y, zorder=3, label=name, **looks[name]))
    key = ax.legend(
        handles=marks,
        loc="upper left",
        frameon=False,
        fontsize="small",
        handletextpad=0.1,
        borderaxespad=0,
        borderpad=0,
        labelspacing=0.2,
    )
    for handle in filter(None, key.legend_handles):
        handle.set(alpha=1, sizes=[18], rasterized=False)
    return ax


def _frame(ax: Axes, floor: np.ndarray, side: float, labels: list[str]) -> None:
    """Draw the triangle and its grid. Each component is read along the edge that leads to its corner."""
    step = 0.2 if side > 0.82 else 0.1 if side > 0.32 else 0.05
    ax.fill(*CORNERS.T, fill=False, edgecolor="#555555", linewidth=0.8)
    for number, angle in enumerate((60, 0, -60)):
        corner = CORNERS[number]
        start = CORNERS[number - 1]
        other = CORNERS[number - 2]
        outward = ((corner + start) / 2 - other) / np.sqrt(0.75)
        for fraction in np.arange(step, 1, step):
            along = (fraction - floor[number]) / side
            if not 0.01 < along < 0.99:
                continue
            tick = start + along * (corner - start)
            far = other + along * (corner - other)
            ax.plot(*np.transpose([tick, far]), color="#dddddd", linewidth=0.6, zorder=1)
            x, y = tick + 0.045 * (tick - far) / np.linalg.norm(tick - far)
            ax.text(x, y, f"{100 * fraction:.0f}", ha="center", va="center", fontsize="small")
        x, y = (corner + start) / 2 + 0.135 * outward
        ax.text(x, y, f"{style.plain(labels[number])} (%)", ha="center", va="center", rotation=angle)
    ax.set(xlim=(-0.05, 1.05), ylim=(-0.18, 0.89), aspect="equal")
    ax.set_axis_off()
