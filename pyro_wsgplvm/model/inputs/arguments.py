"""Check the model's options."""

import math
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_wsgplvm.arrays import ArrayLike, as_matrix, whole_number

CALLER_OF_THE_MODEL = 7  # frames above ``warn_unused``, where its warning belongs


def refuse_unused(needed: Any, reason: str, **arguments: Any) -> None:
    """Refuse arguments that were given although they are not ``needed``."""
    for name, value in arguments.items():
        if value is not None and not needed:
            raise ValueError(f"{name} would have no effect, because {reason}. Leave it out.")


def warn_unused(needed: Any, reason: str, **sizes: Any) -> None:
    """Warn of the same for sizes. A spare one is harmless, and common in a sweep over variants."""
    for name, value in sizes.items():
        if value is not None and not needed:
            warnings.warn(f"{name} has no effect, because {reason}.", stacklevel=CALLER_OF_THE_MODEL)


def inducing_count(axis: str, number: int | None, points: ArrayLike | None) -> int:
    """Return the number of inducing points that was asked for, or 0."""
    if number is not None and points is not None:
        raise ValueError(f"Give num_{axis}_inducing or {axis}_inducing, not both.")
    if number is not None:
        return whole_number(f"num_{axis}_inducing", number, 1)
    return 0 if points is None else len(points)


def inducing_points(name: str, points: ArrayLike | None, dimensions: int) -> Tensor:
    """Return a table of points with this many columns, which is empty for None."""
    values = np.zeros((0, 0)) if points is None else as_matrix(name, points, column_ok=True)
    if values.shape[1] != dimensions or np.isnan(values).any():
        raise ValueError(f"{name} has shape {values.shape}. It needs {dimensions} columns, and no NaN.")
    return torch.from_numpy(values)


def flag(name: str, value: Any) -> bool:
    """Refuse anything but True or False: a list or a word would otherwise count as True."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def store_name(name: Any) -> str | None:
    """Check the name under which a model keeps its parameters in Pyro's store."""
    if name is not None and (not isinstance(name, str) or not name):
        raise ValueError(f"name must be a word such as 'nir', or None, not {name!r}.")
    return name


def jitter(value: Any) -> float:
    """Check the jitter of the latent kernel."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"jitter must be a small number of at least 0, such as 1e-6, not {value!r}.")
    return float(value)


def hyperpriors(noise_prior: Any, kernel_priors: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the priors that were given, by parameter name."""
    priors = {name: prior for name, prior in (kernel_priors or {}).items() if prior is not None}
    if noise_prior is None:
        return priors
    if "noise" in priors:
        raise ValueError("Give noise_prior or kernel_priors['noise'], not both.")
    return {"noise": noise_prior} | priors


def row_index(rows: ArrayLike, spectra: Tensor) -> Tensor:
    """Return positions from 0, given positions or a mask."""
    mend = f"Give distinct positions below {len(spectra)}, or a mask of that length."
    try:
        everyone = torch.arange(len(spectra), device=spectra.device)
        index = everyone[torch.as_tensor(rows, device=spectra.device)]
    except IndexError as error:
        raise ValueError(f"rows does not index the spectra ({error}). {mend}") from None
    if index.dim() != 1 or not len(index) or len(set(index.tolist())) < len(index):
        raise ValueError(f"rows must list at least one row, and none twice. {mend}")
    return index
