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

MOST_NAMED = 6  # outliers, beyond which the names hide the points


def outliers(diagnosis: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot each spectrum's Q residual against its Hotelling's T², both as multiples of their limits.

    Args:
        diagnosis: What an estimator's ``diagnose`` returns. The worst outliers are named by its index.
        ax: The axes to draw on. By default, a new figure's.
    """
    if not {"q", "q_limit", "t2", "t2_limit", "outlier"} <= set(getattr(diagnosis, "columns", ())):
        raise ValueError("diagnosis lacks q, t2, their limits or outlier. Pass an estimator's diagnose(X).")
    table = diagnosis.dropna(subset=["q", "t2"])
    ratios = pd.concat([table["t2"] / table["t2_limit"], table["q"] / table["q_limit"]], axis=1)
    points = ratios.fillna(0).to_numpy(dtype=float)  # without latents, T² and its limit are both 0
    flagged = table["outlier"].to_numpy(dtype=bool)

    ax = style.axes(ax)
    look: dict[str, Any] = {"linewidths": 0, "rasterized": len(points) > style.MANY}
    usual = ax.scatter(points[~flagged, 0], points[~flagged, 1], s=14, color=style.BLUE, marker="o", **look)
    unusual = ax.scatter(points[flagged, 0], points[flagged, 1], s=36, color=style.RED, marker="^", **look)
    ax.axvline(1, color=style.GREY, linestyle="--", linewidth=1)
    limit = ax.axhline(1, color=style.GREY, linestyle="--", linewidth=1)
    ax.set(xlabel="T² / limit: unusual conditions", ylabel="Q / limit: unexplained spectrum", yscale="log")
    ax.margins(0.08, 0.12)
    decades = np.log10(ax.get_ylim()[1] / ax.get_ylim()[0])
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())

    worst = [row for row in np.argsort(-points.max(axis=1)) if flagged[row]][:MOST_NAMED]
    style.name_points(ax, points[worst], table.index[worst])
    style.legend(ax, [usual, unusual, limit], ["usual", "outlier", "limit"])
    return ax


def coverage(
    known: ArrayLike,
    intervals: Mapping[float, tuple[ArrayLike, ArrayLike]],
    *,
    names: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot how often intervals held the known values, against their level. Below the diagonal is too narrow.

    Args:
        known: N x C or N values that the model did not see, NaN where there is none.
        intervals: For each level, such as 0.95, the lower and upper ends, each shaped like ``known``.
        names: The C components' names. By default, the headers of ``known``.
        ax: The axes to draw on. By default, a new figure's.
    """
    truth, labels = named("known", known, names)
    levels = sorted(intervals)
    if not levels:
        raise ValueError("intervals is empty. Give the ends for some levels, as {0.95: (low, high)}.")
    coverages = []
    for level in levels:
        probability("Each level", level)
        low, high = (like("intervals", end, known) for end in intervals[level])
        scored = (~np.isnan(truth + low + high)).sum(0)
        inside = ((low <= truth) & (truth <= high)).sum(0)
        coverages.append(inside / np.where(scored, scored, np.nan))

    ax = style.axes(ax)
    lines = []
    for number, curve in enumerate(np.transpose(coverages)):
        lines += ax.plot(levels, curve, color=style.color(number), marker=style.marker(number), markersize=5)
    start = max(0.0, np.nanmin([*np.ravel(coverages), *levels]) - 0.05)
    lines += ax.plot([start, 1], [start, 1], color=style.GREY, linestyle="--", linewidth=1, zorder=1)
    ax.set(xlabel="Level of the intervals", ylabel="Known values inside")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    style.legend(ax, lines, [*labels, "ideal"])
    return ax


def history(posterior: "Posterior | pd.DataFrame", *, ax: Axes | None = None) -> Axes:
    """Plot the bound, in nats, at each step of each restart. The lowest tenth may lie below the axes.

    Args:
        posterior: What ``fit`` returned, or its ``history``.
        ax: The axes to draw on. By default, a new figure's.
    """
    steps: Any = posterior.history if is_posterior(posterior) else posterior
    if steps is None or not len(steps):
        raise ValueError("This posterior has no history. Only one that fit returned has.")
    runs = steps.groupby("restart")
    final_bounds = runs["elbo"].last()

    ax = style.axes(ax)
    lines = {}
    for restart, run in runs:
        if restart == final_bounds.idxmax():
            lines["best restart"] = ax.plot(run["step"], run["elbo"], color=style.BLUE, zorder=3)[0]
        else:
            lines["others"] = ax.plot(run["step"], run["elbo"], color=style.GREY, zorder=2)[0]
    # The first steps are so far below that they would flatten everything else.
    bottom = min(steps["elbo"].quantile(0.1), final_bounds.min())
    top = steps["elbo"].max()
    if top > bottom:
        margin = 0.05 * (top - bottom)
        ax.set_ylim(bottom - margin, top + margin)
    ax.set(xlabel="Step", ylabel="Evidence lower bound (nats)")
    if len(lines) > 1:
        style.legend(ax, [lines[label] for label in sorted(lines)], sorted(lines))
    return ax
