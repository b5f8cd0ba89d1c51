"""Plots of spectra, predictions and fitted models.

Each function draws on ``ax``, or on a new figure, and returns the axes. Names come from a DataFrame's
columns or a Series' name unless they are given, and are shown as they are, never as mathematics.
"""

from ._checks import coverage, history, outliers
from ._latents import latents, relevance
from ._signals import pure_signals, signal_change, spectra, wavelength_importance
from ._ternary import ternary
from ._weights import abundance, predicted, residuals

__all__ = [
    "abundance",
    "coverage",
    "history",
    "latents",
    "outliers",
    "predicted",
    "pure_signals",
    "relevance",
    "residuals",
    "signal_change",
    "spectra",
    "ternary",
    "wavelength_importance",
]
