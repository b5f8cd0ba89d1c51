"""Take a plot's data from arrays, DataFrames or a ``Posterior``."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import pandas as pd

from pyro_wsgplvm.arrays import ArrayLike, aligned_columns, as_matrix, column_names
from pyro_wsgplvm.axes import header_wavelengths, refuse_contradiction
from pyro_wsgplvm.metrics import matched_to

from ._style import component_names

if TYPE_CHECKING:
    from pyro_wsgplvm.inference.posterior import Posterior


def is_posterior(value: Any) -> TypeGuard["Posterior"]:
    """Recognise a ``Posterior`` without importing torch, which plots of arrays do not need."""
    return not isinstance(value, pd.DataFrame | pd.Series) and hasattr(value, "guide")


def named(argument: str, values: ArrayLike, names: Sequence[Any] | None) -> tuple[np.ndarray, list[str]]:
    """N x C values, and the names of their columns."""
    matrix = as_matrix(argument, values, column_ok=True)
    count = matrix.shape[1]
    return matrix, component_names(column_names(values, count) if names is None else names, count)


def like(argument: str, values: ArrayLike, model: ArrayLike) -> np.ndarray:
    """Values in the shape, and the order of columns, of another argument."""
    shape = as_matrix(argument, model, column_ok=True).shape
    values = matched_to(model, values, argument)
    if isinstance(model, pd.DataFrame):
        values = aligned_columns(argument, values, model.columns.tolist())
    matrix = as_matrix(argument, values, column_ok=True)
    if matrix.shape != shape:
        raise ValueError(f"{argument} has shape {matrix.shape}. It needs {shape}, as the first argument has.")
    return matrix


def positions(wavelengths: ArrayLike | None, headers: Sequence[Any]) -> tuple[np.ndarray, bool]:
    """Where the M channels lie, and whether those are wavelengths and not merely counts."""
    count = len(headers)
    if wavelengths is None:
        numbers = header_wavelengths(headers)
        return (np.arange(count) + 1.0, False) if numbers is None else (numbers, True)
    given = as_matrix("wavelengths", wavelengths, column_ok=True)
    if given.shape != (count, 1):
        raise ValueError(f"wavelengths has shape {given.shape}. Give one for each of the {count} channels.")
    refuse_contradiction(list(headers), given[:, 0])
    return given[:, 0], True


def channels_of(posterior: "Posterior") -> list[Any]:
    """The model's wavelengths if it has them on one axis, or else its channels' headers."""
    wavelengths = posterior.model.signals.locations
    if wavelengths.shape[1] != 1:
        return posterior.model.names.channels
    return wavelengths[:, 0].tolist()


def by_relevance(posterior: "Posterior") -> list[int]:
    """The latent dimensions, the most relevant first."""
    if not posterior.model.latent_dim:
        raise ValueError("This model has no latents to plot. Fit one with a latent_dim of 1 or more.")
    return np.argsort(-posterior.relevance[: posterior.model.latent_dim], kind="stable").tolist()
