"""Check the model's data, and remember the user's names for rows and columns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.arrays import ArrayLike, aligned_columns, aligned_rows, as_array, as_matrix
from pyro_wsgplvm.axes import aligned_channels, check_wavelengths
from pyro_wsgplvm.model.priors.supports import entry_support, kind_of
from pyro_wsgplvm.signal_prior import SignalPrior

SUM_TOLERANCE = 2e-3  # fractions written to three decimals
ROUNDING = 1e-9  # a remainder below this is the rounding of a sum, and not a fraction


@dataclass(frozen=True)
class Names:
    """LabelErrors from DataFrames, or positions."""

    samples: list[Any]
    components: list[Any]
    channels: list[Any]
    conditions: list[Any]


def sample_names(*tables: ArrayLike) -> list[Any]:
    """Return the index of the first DataFrame among the tables, or else positions."""
    for table in tables:
        if isinstance(table, pd.DataFrame):
            return table.index.tolist()
    return list(range(len(tables[0])))


def check_spectra(spectra: ArrayLike) -> np.ndarray:
    """Return N x M values, of which at least one is neither 0 nor NaN."""
    values = as_matrix("spectra", spectra)
    if not any(np.nan_to_num(row).any() for row in values):
        raise ValueError("spectra holds only zeros and NaNs. Check that the right columns were read.")
    return values


def row_table(name: str, table: ArrayLike, spectra: ArrayLike, rows: int) -> np.ndarray:
    """Return a table with a row for each spectrum. A vector is one column."""
    return as_matrix(name, aligned_rows(name, table, spectra), rows=rows, column_ok=True)


def _by_name(
    name: str, values: ArrayLike, columns: list[Any], align: Callable = aligned_columns
) -> ArrayLike:
    """Put a labelled value for each column, such as ``table.std()``, in the columns' order."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if isinstance(values, pd.Series) and len(values) == len(columns):
        return align(name, values.to_frame().T, columns).iloc[0]
    return align(name, values, columns)


def aligned_errors(weights_std: ArrayLike, components: list[Any], spectra: ArrayLike) -> ArrayLike:
    """Match a labelled ``weights_std`` to the components and the samples."""
    if isinstance(weights_std, pd.DataFrame):
        weights_std = aligned_rows("weights_std", weights_std, spectra)
    return _by_name("weights_std", weights_std, components)


def check_noise_scale(noise_scale: ArrayLike | None, channels: list[Any]) -> Tensor | None:
    """Return a positive number for each of the M channels, or None."""
    if noise_scale is None:
        return None
    values = as_array("noise_scale", _by_name("noise_scale", noise_scale, channels, aligned_channels))
    if values.shape != (len(channels),):
        raise ValueError(
            f"noise_scale has shape {values.shape}. Give one number for each of the {len(channels)} channels."
        )
    if not (values > 0).all():
        channel = int(np.argmin(values > 0))
        raise ValueError(
            f"noise_scale is {values[channel]:g} at channel {channel}. Give each channel a positive "
            "standard deviation, or drop the channel."
        )
    return torch.from_numpy(values)


def check_signal_prior(
    prior: Any, spectra: Tensor, names: Names, wavelengths: ArrayLike | None
) -> SignalPrior | None:
    """Return the prior matched to the N x M spectra, or None if it says nothing."""
    if prior is None:
        return None
    if not isinstance(prior, SignalPrior):
        raise TypeError(
            f"signal_prior must be a SignalPrior, not {type(prior).__name__}. Use SignalPrior(mean=library)."
        )
    channels = names.channels
    if wavelengths is not None:
        locations = check_wavelengths(wavelengths, len(channels))
        channels = locations[:, 0].tolist() if locations.shape[1] == 1 else channels
    prior = prior.matched(names.components, channels)
    prior.check_spectra(spectra.numpy(), len(names.components))
    if prior.in_library.any():
        return prior
    return SignalPrior(nonnegative=True) if prior.nonnegative else None


def check_weights(weights: Tensor, prior: Distribution) -> Tensor:
    """Refuse known weights outside the prior's support, and fill in those that the others determine."""
    kind = kind_of(prior)
    support = entry_support(prior)
    if kind in ("one_hot", "boolean"):
        inside = (weights == 0) | (weights == 1)
        mend = "Use 0 or 1"
    elif kind in ("simplex", "positive"):
        inside = weights >= 0
        mend = "Set it to 0, or use a Normal weight_prior"
    else:
        inside = support.check(weights)
        mend = f"Keep to {support}, or change weight_prior"
    outside = ~weights.isnan() & ~inside
    if outside.any():
        row, column = outside.nonzero()[0].tolist()
        raise ValueError(
            f"weights has {weights[row, column]:g} at row {row}, column {column}, "
            f"outside the prior's support. {mend}."
        )
    return _complete_fractions(weights) if kind in ("simplex", "one_hot") else weights


def _complete_fractions(weights: Tensor) -> Tensor:
    """Fill in a row's last unknown fraction, or all of them if the known ones leave nothing."""
    rest = 1 - weights.nansum(1, True)
    open_entries = weights.isnan().sum(1, True)
    wrong = (rest < -SUM_TOLERANCE) | ((open_entries == 0) & (rest > SUM_TOLERANCE))
    if wrong.any():
        row = int(wrong.nonzero()[0, 0])
        raise ValueError(
            f"weights sums to {1 - float(rest[row]):g} in row {row}, but the prior's support is fractions "
            "that sum to 1. Divide each row by its sum, add a column for the remainder, "
            "or choose another weight_prior."
        )
    used_up = rest < ROUNDING
    determined = weights.isnan() & ((open_entries == 1) | used_up)
    return torch.where(determined, torch.where(used_up, 0.0, rest), weights)


def check_identified(weights: Tensor, components: list[Any], in_library: np.ndarray) -> None:
    """Refuse labels that leave some component's signal unknown, unless there are no labels at all."""
    absent = ~weights.nan_to_num().bool().any(0)
    absent[np.flatnonzero(in_library)] = False
    if absent.any() and not weights.isnan().all():
        column = int(absent.nonzero()[0, 0])
        raise ValueError(
            f"weights has no known row that contains component {components[column]!r} (column {column}), "
            "so its signal cannot be learned. Add a known sample that contains it or a library spectrum "
            "in signal_prior, or drop the column."
        )


def condition_scale(conditions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre and spread of each column. A constant one has the spread 1."""
    empty = np.isnan(conditions).all(0)
    if empty.any():
        raise ValueError(
            f"conditions is NaN throughout column {empty.argmax()}. Drop it, and raise latent_dim."
        )
    spread = np.nanstd(conditions, 0)
    centre = np.nanmean(conditions, 0)
    return centre, np.where(spread > 1e-12 * np.abs(centre), spread, 1.0)


def interaction_scale(weights: Tensor, interactions: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre and spread of the first T weights, which are inputs of the latent kernel.

    T is 0 without interactions, 1 for two components, of which the second says nothing more, and else C.
    """
    components = weights.shape[1]
    count = 1 if components == 2 else components
    return condition_scale(weights[:, : count if interactions else 0].cpu().numpy())
