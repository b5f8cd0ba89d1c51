"""The latent space, and which of its dimensions matter."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from pyro_wsgplvm.arrays import ArrayLike, as_matrix

from . import _style as style
from ._inputs import by_relevance, is_posterior

if TYPE_CHECKING:
    from pyro_wsgplvm.inference.posterior import Posterior


def latents(
    posterior: "Posterior | ArrayLike",
    color_by: ArrayLike | None = None,
    *,
    dims: Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a point for each row in the latent space. A single latent is drawn against the row number.

    Args:
        posterior: A ``Posterior``, or N x A latents.
        color_by: N numbers, which get a colour bar, or N labels, which get a legend.
        dims: One or two positions, from 0. By default the most relevant, or an array's first.
        ax: The axes to draw on. By default, a new figure's.
    """
    if is_posterior(posterior):
        order = by_relevance(posterior)
        points = posterior.latents
    else:
        points = as_matrix("posterior", posterior, column_ok=True)
        order = list(range(points.shape[1]))
    dims = order[:2] if dims is None else list(dims)
    if len(dims) not in (1, 2) or not set(dims) <= set(order):
        raise ValueError(f"dims is {dims}. Give one or two of the latents 0 to {len(order) - 1}.")
    ax = style.axes(ax)
    x = points[:, dims[0]] if len(dims) == 2 else np.arange(len(points))
    colors = style.color_rows(ax, color_by, len(points))
    ax.scatter(x, points[:, dims[-1]], s=22, c=colors, linewidths=0, rasterized=len(x) > style.MANY)
    ax.set(xlabel=f"Latent {dims[0]}" if len(dims) == 2 else "Row", ylabel=f"Latent {dims[-1]}")
    return ax


def relevance(
    posterior: "Posterior | ArrayLike", *, names: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a bar for each latent and logged condition: how fast the spectra change along it.

    Args:
        posterior: A ``Posterior``, or its ``relevance``.
        names: One for each bar.
        ax: The axes to draw on. By default, a new figure's.
    """
    conditions: list[str] = []
    if is_posterior(posterior):
        sizes = posterior.relevance
        conditions = [n if isinstance(n, str) else f"Condition {n}" for n in posterior.model.names.conditions]
    else:
        sizes = as_matrix("posterior", posterior, column_ok=True).ravel()
    if not len(sizes):
        raise ValueError("This model has neither latents nor conditions, so there is no relevance to plot.")
    count = len(sizes) - len(conditions)
    labels = [*(f"Latent {dim}" for dim in range(count)), *conditions] if names is None else list(names)
    if len(labels) != len(sizes):
        raise ValueError(f"names has {len(labels)} entries. Give one for each of the {len(sizes)} bars.")
    ax = style.axes(ax)
    ax.barh(range(len(sizes)), sizes, 0.6, color=[style.BLUE] * count + [style.ORANGE] * len(conditions))
    ax.set_yticks(range(len(sizes)), [style.plain(label) for label in labels])
    spare = max(0, 4 - len(sizes)) / 2  # or one bar would fill the axes
    ax.set(xlabel="Relevance", ylim=(len(sizes) - 0.5 + spare, -0.5 - spare))
    return ax
