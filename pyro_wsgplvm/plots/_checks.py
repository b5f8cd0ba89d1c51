"""Whether to trust a sample, the intervals, and the optimisation."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter

from pyro_wsgplvm.arrays import ArrayLike, probability

from . import _style as style
from ._inputs import is_posterior, like, named

if TYPE_CHECKING:
    from pyro_wsgplvm.inference.posterior import Posterior

MOST_NAMED = 6


def outliers(diagnosis: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Q against T², each as a multiple of its limit. The worst outliers are named by the table's index.

    Args:
        diagnosis: What an estimator's ``diagnose`` returns.
    """
    if not {"q", "q_limit", "t2", "t2_limit", "outlier"} <= set(getattr(diagnosis, "columns", ())):
        raise ValueError("diagnosis lacks q, t2, their limits or outlier. Pass an estimator's diagnose(X).")
    table = diagnosis.dropna(subset=["q", "t2"])
    # Without latents, T² and its limit are both 0.
    t2, q = ((table[name] / table[f"{name}_limit"]).fillna(0).to_numpy(dtype=float) for name in ("t2", "q"))
    flagged, ax = table["outlier"].to_numpy(dtype=bool), style.axes(ax)
    marks = [
        ax.scatter(
            t2[rows], q[rows], s, color=shade, marker=mark, linewidths=0, rasterized=len(q) > style.MANY
        )
        for rows, s, shade, mark in ((~flagged, 14, style.BLUE, "o"), (flagged, 36, style.RED, "^"))
    ]
    ax.axvline(1, color=style.GREY, linestyle="--", linewidth=1)
    limit = ax.axhline(1, color=style.GREY, linestyle="--", linewidth=1)
    ax.set(xlabel="T² / limit: unusual conditions", ylabel="Q / limit: unexplained spectrum", yscale="log")
    ax.margins(0.08, 0.12)
    decades = np.log10(ax.get_ylim()[1] / ax.get_ylim()[0])
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    worst = [row for row in np.argsort(-np.maximum(t2, q)) if flagged[row]][:MOST_NAMED]
    _name_points(ax, np.column_stack([t2, q])[worst], table.index[worst])
    style.legend(ax, [*marks, limit], ["usual", "outlier", "limit"])
    return ax


def _name_points(ax: Axes, points: np.ndarray, names: Sequence[Any]) -> None:
    """Leave out a name that would be written over an earlier one."""
    ax.autoscale_view()
    taken: list[np.ndarray] = []
    for point, name in zip(points, names, strict=True):
        place = (ax.transScale + ax.transLimits).transform(point)
        if not any((np.abs(place - other) < (0.3, 0.05)).all() for other in taken):
            taken.append(place)
            shift, side = (4, "right") if place[0] > 0.6 else (-4, "left")
            ax.annotate(
                style.plain(name), point, (shift, 5), textcoords="offset points", ha=side, fontsize="small"
            )


def coverage(
    known: ArrayLike,
    intervals: Mapping[float, tuple[ArrayLike, ArrayLike]],
    *,
    names: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How often intervals held the known values, against how often they should. Below the line is too narrow.

    Args:
        known: N x C or N values that the model did not see, NaN where there is none.
        intervals: For each level, such as 0.95, the lower and upper ends.
    """
    truth, labels = named("known", known, names)
    levels, shares = sorted(intervals), []
    if not levels:
        raise ValueError("intervals is empty. Give the ends for some levels, as {0.95: (low, high)}.")
    for level in levels:
        probability("Each level", level)
        low, high = (like("intervals", end, known) for end in intervals[level])
        scored = (~np.isnan(truth + low + high)).sum(0)
        shares.append(((low <= truth) & (truth <= high)).sum(0) / np.where(scored, scored, np.nan))
    ax, lines = style.axes(ax), []
    for number, share in enumerate(np.transpose(shares)):
        lines += ax.plot(levels, share, color=style.color(number), marker=style.marker(number), markersize=5)
    start = max(0.0, np.nanmin([*np.ravel(shares), *levels]) - 0.05)
    lines += ax.plot([start, 1], [start, 1], color=style.GREY, linestyle="--", linewidth=1, zorder=1)
    ax.set(xlabel="Level of the intervals", ylabel="Known values inside")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    style.legend(ax, lines, [*labels, "ideal"])
    return ax


def history(posterior: "Posterior | pd.DataFrame", *, ax: Axes | None = None) -> Axes:
    """The bound at each step of each restart. The first tenth of the steps may lie below the axes.

    Args:
        posterior: What ``fit`` returned, or its ``history``.
    """
    steps: Any = posterior.history if is_posterior(posterior) else posterior
    if steps is None or not len(steps):
        raise ValueError("This posterior has no history. Only one that fit returned has.")
    runs, ax = steps.groupby("restart"), style.axes(ax)
    best, lines = runs["elbo"].last().idxmax(), {}
    for restart, run in runs:
        label, shade, layer = (
            ("best restart", style.BLUE, 3) if restart == best else ("others", style.GREY, 2)
        )
        lines[label] = ax.plot(run["step"], run["elbo"], color=shade, zorder=layer)[0]
    # The first steps are so far below that they would flatten everything else.
    bottom, top = min(steps["elbo"].quantile(0.1), runs["elbo"].last().min()), steps["elbo"].max()
    if top > bottom:
        ax.set_ylim(bottom - 0.05 * (top - bottom), top + 0.05 * (top - bottom))
    ax.set(xlabel="Step", ylabel="Evidence lower bound (nats)")
    if len(lines) > 1:
        style.legend(ax, [lines[label] for label in sorted(lines)], sorted(lines))
    return ax
