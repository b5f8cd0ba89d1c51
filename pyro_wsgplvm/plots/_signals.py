"""Curves across the wavelengths: measured spectra and pure signals."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from pyro_wsgplvm.arrays import ArrayLike, as_matrix, column_names, probability

from . import _style as style
from ._inputs import by_relevance, channels_of, is_posterior, like, positions

if TYPE_CHECKING:
    from pyro_wsgplvm.inference.posterior import Posterior

MOST_CURVES = 500
SWEEP_STEPS = 9
LINE_STYLES = ("-", "--", "-.", ":")


def _across(
    ax: Axes, wavelengths: ArrayLike | None, headers: Sequence[Any], unit: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Label the x axis, and give the channels' rising positions and their order."""
    x, measured = positions(wavelengths, headers)
    ax.set_xlabel(style.wavelength_label(unit) if measured else "Channel")
    if (np.diff(x) < 0).all() and len(x) > 1:
        ax.xaxis.set_inverted(True)  # as wavenumbers are read
    ax.margins(x=0)
    ax.locator_params("x", nbins=6)
    return np.sort(x), np.argsort(x)


def _curves(ax: Axes, x: np.ndarray, curves: np.ndarray, colors: np.ndarray) -> None:
    few = len(curves) <= 20
    lines = LineCollection(
        list(np.stack(np.broadcast_arrays(x, curves), -1)),
        colors=colors,
        linewidths=1.3 if few else 0.6,
        alpha=1.0 if few else 0.7,
        rasterized=curves.size > style.MANY,
    )
    ax.add_collection(lines)
    ax.autoscale_view()


def _thinned(count: int) -> np.ndarray:
    """Shuffled, or the last batch of a sorted table would hide the others."""
    rows = np.linspace(0, count - 1, min(count, MOST_CURVES)).round().astype(int)
    return np.random.default_rng(0).permutation(rows)


def spectra(
    values: ArrayLike,
    wavelengths: ArrayLike | None = None,
    *,
    color_by: ArrayLike | None = None,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A line for each of N x M spectra. Of more than 500, an even selection is drawn.

    Args:
        wavelengths: M positions. By default a DataFrame's headers.
        color_by: N numbers or labels.
        unit: Of the wavelengths, such as "nm" or "cm-1".
    """
    curves = as_matrix("values", values)
    ax, rows = style.axes(ax), _thinned(len(curves))
    x, order = _across(ax, wavelengths, column_names(values, curves.shape[1]), unit)
    _curves(ax, x, curves[rows][:, order], style.color_rows(ax, color_by, len(curves))[rows])
    ax.set_ylabel("Signal")
    return ax


def pure_signals(
    signals: "Posterior | tuple[ArrayLike, ArrayLike]",
    wavelengths: ArrayLike | None = None,
    *,
    level: float = 0.95,
    names: Sequence[Any] | None = None,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each component's signal, in a band that holds it with probability ``level``.

    Args:
        signals: A ``Posterior``, or the C x M mean and variance that any ``pure_signals`` method returns.
        wavelengths: M positions. By default the posterior's.
        unit: Of the wavelengths.
    """
    pair: Any = signals
    headers = None
    if is_posterior(signals):
        pair, headers = signals.pure_signals(), channels_of(signals)
        names = signals.model.names.components if names is None else names
    mean = as_matrix("signals", pair[0])
    spread = np.sqrt(like("signals", pair[1], mean).clip(0))
    reach = NormalDist().inv_cdf((1 + probability("level", level)) / 2) * spread
    labels, ax = style.component_names(names, len(mean)), style.axes(ax)
    x, order = _across(ax, wavelengths, headers or range(mean.shape[1]), unit)
    lines = []
    for number, (middle, half) in enumerate(zip(mean[:, order], reach[:, order], strict=True)):
        shade = style.color(number)
        ax.fill_between(x, middle - half, middle + half, color=shade, alpha=0.25, linewidth=0)
        lines += ax.plot(x, middle, color=shade, linestyle=LINE_STYLES[number % len(LINE_STYLES)])
    ax.set_ylabel("Pure signal")
    style.legend(ax, lines, labels)
    return ax


def signal_change(
    posterior: "Posterior",
    component: Any = 0,
    *,
    dim: int | None = None,
    color_by: ArrayLike | None = None,
    wavelengths: ArrayLike | None = None,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One component's signal as a latent sweeps over the fitted rows' range, with the others at their means.

    Args:
        component: Its name or position.
        dim: The latent's position, from 0. By default the most relevant.
        color_by: In place of a sweep, draw the signal at each fitted row, coloured by these N values.
        wavelengths: M positions. By default the posterior's.
        unit: Of the wavelengths.
    """
    names, points = posterior.model.names.components, posterior.latents
    if component not in names and component not in range(len(names)):
        raise ValueError(f"component is {component!r}. Give one of {names}, or its position.")
    column = names.index(component) if component in names else component
    if color_by is None:
        dim = by_relevance(posterior)[0] if dim is None else dim
        points, color_by = _sweep(points, dim)
        conditions = np.tile(posterior.conditions.mean(0), (len(points), 1))
    elif dim is None:
        conditions = posterior.conditions
    else:
        raise ValueError("Give dim for a sweep, or color_by for the fitted rows, but not both.")
    ax, rows = style.axes(ax), _thinned(len(points))
    mean = posterior.pure_signals(
        points[rows] if points.size else None, conditions=conditions[rows] if conditions.size else None
    )[0]
    curves = np.broadcast_to(mean[..., column, :], (len(rows), mean.shape[-1]))
    x, order = _across(ax, wavelengths, channels_of(posterior), unit)
    _curves(ax, x, curves[:, order], style.color_rows(ax, color_by, len(points))[rows])
    ax.set_ylabel(f"Pure signal of {style.plain(style.component_names(names, len(names))[column])}")
    return ax


def _sweep(fitted: np.ndarray, dim: int) -> tuple[np.ndarray, pd.Series]:
    if dim not in range(fitted.shape[1]):
        raise ValueError(f"dim is {dim!r}, but the model has {fitted.shape[1]} latents, counted from 0.")
    points = np.tile(fitted.mean(0), (SWEEP_STEPS, 1))
    low, high = np.quantile(fitted[:, dim], [0.025, 0.975])
    points[:, dim] = np.linspace(low, high, SWEEP_STEPS)
    return points, pd.Series(points[:, dim], name=f"Latent {dim}")
