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

MOST_CURVES = 500  # more would only paint the same band again
FEW_CURVES = 20  # up to which each can be followed by eye, and is drawn bold
SWEEP_STEPS = 9  # curves in a sweep: odd, so that one lies in the middle
GAP_RATIO = 4  # a step this many times both its neighbours is a range left out, not an uneven axis


def _wavelength_axis(
    ax: Axes, wavelengths: ArrayLike | None, headers: Sequence[Any], unit: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Label the x axis, and return the rising positions to draw at, with the channel for each.

    A gap between two ranges gets a position of NaN, which breaks the lines there.
    """
    x, measured = positions(wavelengths, headers)
    ax.set_xlabel(style.wavelength_label(unit) if measured else "Channel")
    if (np.diff(x) < 0).all() and len(x) > 1:
        ax.xaxis.set_inverted(True)  # as wavenumbers are read
    ax.margins(x=0)
    ax.locator_params("x", nbins=6)
    order = np.argsort(x)
    steps = np.diff(x[order])
    gaps = 2 + np.flatnonzero(steps[1:-1] > GAP_RATIO * np.maximum(steps[:-2], steps[2:]))
    return np.insert(x[order], gaps, np.nan), np.insert(order, gaps, order[gaps])


def _curves(ax: Axes, x: np.ndarray, curves: np.ndarray, colors: np.ndarray) -> None:
    few = len(curves) <= FEW_CURVES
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
    """Choose the rows to draw, shuffled so that the last batch of a sorted table hides no other."""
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
    """Plot a line for each spectrum. Of more than 500, an even selection is drawn.

    Args:
        values: N x M spectra, NaN where missing.
        wavelengths: M positions. By default a DataFrame's headers.
        color_by: N numbers, which get a colour bar, or N labels, which get a legend.
        unit: Of the wavelengths, such as "nm" or "cm-1".
        ax: The axes to draw on. By default, a new figure's.
    """
    curves = as_matrix("values", values)
    ax = style.axes(ax)
    rows = _thinned(len(curves))
    x, order = _wavelength_axis(ax, wavelengths, column_names(values, curves.shape[1]), unit)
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
    """Plot each component's signal, in a band of its uncertainty.

    Args:
        signals: A ``Posterior``, or the C x M mean and variance that any ``pure_signals`` method returns.
        wavelengths: M positions. By default the posterior's.
        level: The probability that the band holds the signal at any one channel.
        names: The C components' names. By default the posterior's.
        unit: Of the wavelengths, such as "nm" or "cm-1".
        ax: The axes to draw on. By default, a new figure's.
    """
    pair: Any = signals
    headers = None
    if is_posterior(signals):
        pair = signals.pure_signals()
        headers = channels_of(signals)
        names = signals.model.names.components if names is None else names
    mean = as_matrix("signals", pair[0])
    spread = np.sqrt(like("signals", pair[1], mean).clip(0))
    half_widths = NormalDist().inv_cdf((1 + probability("level", level)) / 2) * spread
    labels = style.component_names(names, len(mean))
    ax = style.axes(ax)
    x, order = _wavelength_axis(ax, wavelengths, headers or range(mean.shape[1]), unit)
    lines = []
    for number, (middle, half) in enumerate(zip(mean[:, order], half_widths[:, order], strict=True)):
        shade = style.color(number)
        ax.fill_between(x, middle - half, middle + half, color=shade, alpha=0.25, linewidth=0)
        lines += ax.plot(x, middle, color=shade, linestyle=style.line_style(number))
    ax.set_ylabel("Pure signal")
    style.legend(ax, lines, labels)
    return ax


def wavelength_importance(
    importance: Any,
    wavelengths: ArrayLike | None = None,
    *,
    names: Sequence[Any] | None = None,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot how much each channel matters to the prediction of each component, as VIP does for PLS.

    A component's squared values average 1, so channels above the dashed line at 1 matter more than most.

    Args:
        importance: A fitted ``WSGPLVMRegressor``, or the C x M array from its ``wavelength_importance``.
        wavelengths: M positions. By default the regressor's.
        names: The C components' names. By default the regressor's.
        unit: Of the wavelengths, such as "nm" or "cm-1".
        ax: The axes to draw on. By default, a new figure's.
    """
    if hasattr(importance, "wavelength_importance"):
        regressor = importance
        importance = regressor.wavelength_importance()
        names = regressor.components_ if names is None else names
        wavelengths = regressor.wavelengths_ if wavelengths is None else wavelengths
    curves = as_matrix("importance", importance)
    labels = style.component_names(names, len(curves))
    ax = style.axes(ax)
    x, order = _wavelength_axis(ax, wavelengths, column_names(importance, curves.shape[1]), unit)
    lines = []
    for number, curve in enumerate(curves[:, order]):
        lines += ax.plot(x, curve, color=style.color(number), linewidth=1.1)
    ax.axhline(1, color=style.GREY, linestyle="--", linewidth=1, zorder=1)
    ax.set_ylim(bottom=0)
    ax.set_ylabel("Importance")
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
    """Plot one component's signal as a latent sweeps over its fitted range, with the others at their means.

    Args:
        posterior: A ``Posterior`` of a model with latents or logged conditions.
        component: The component's name, or its position from 0.
        dim: The latent's position, from 0. By default the most relevant.
        color_by: In place of a sweep, draw the signal at each fitted row, coloured by these N values.
        wavelengths: M positions. By default the posterior's.
        unit: Of the wavelengths, such as "nm" or "cm-1".
        ax: The axes to draw on. By default, a new figure's.
    """
    names = posterior.model.names.components
    points = posterior.latents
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
    ax = style.axes(ax)
    rows = _thinned(len(points))
    mean = posterior.pure_signals(
        points[rows] if points.size else None, conditions=conditions[rows] if conditions.size else None
    )[0]
    curves = np.broadcast_to(mean[..., column, :], (len(rows), mean.shape[-1]))
    x, order = _wavelength_axis(ax, wavelengths, channels_of(posterior), unit)
    _curves(ax, x, curves[:, order], style.color_rows(ax, color_by, len(points))[rows])
    ax.set_ylabel(f"Pure signal of {style.plain(style.component_names(names, len(names))[column])}")
    return ax


def _sweep(fitted: np.ndarray, dim: int) -> tuple[np.ndarray, pd.Series]:
    """Return points that cross the middle 95% of one of N x A latents, and that latent's values."""
    if dim not in range(fitted.shape[1]):
        raise ValueError(f"dim is {dim!r}, but the model has {fitted.shape[1]} latents, counted from 0.")
    points = np.tile(fitted.mean(0), (SWEEP_STEPS, 1))
    low, high = np.quantile(fitted[:, dim], [0.025, 0.975])
    points[:, dim] = np.linspace(low, high, SWEEP_STEPS)
    return points, pd.Series(points[:, dim], name=f"Latent {dim}")
