"""Check the model's data, and remember the user's names for rows and columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.arrays import ArrayLike, as_matrix
from pyro_wsgplvm.model.supports import entry_support, kind_of

SUM_TOLERANCE = 2e-3  # fractions written to three decimals


@dataclass(frozen=True)
class Names:
    """Labels from DataFrames, or positions."""

    samples: list[Any]
    components: list[Any]
    channels: list[Any]
    conditions: list[Any]


def sample_names(*tables: ArrayLike) -> list[Any]:
    for table in tables:
        if isinstance(table, pd.DataFrame):
            return table.index.tolist()
    return list(range(len(tables[0])))


def check_spectra(spectra: ArrayLike) -> np.ndarray:
    values = as_matrix("spectra", spectra)
    if not np.nan_to_num(values[:: max(1, len(values) // 1000)]).any() and not np.nan_to_num(values).any():
        raise ValueError("spectra holds only zeros and NaNs. Check that the right columns were read.")
    return values


def check_wavelengths(wavelengths: ArrayLike, num_channels: int) -> np.ndarray:
    """M x input dimensions."""
    values = as_matrix("wavelengths", wavelengths, column_ok=True)
    if len(values) != num_channels:
        raise ValueError(
            f"wavelengths has {len(values)} entries but spectra has {num_channels} columns. "
            "Give one for each channel, with one spectrum in each row of spectra."
        )
    if np.isnan(values).any():
        raise ValueError(
            f"wavelengths is NaN at entry {np.argwhere(np.isnan(values))[0, 0]}. Drop that channel."
        )
    return values


def check_weights(weights: Tensor, prior: Distribution) -> Tensor:
    """Refuse known weights outside the prior's support, and fill in those that the others determine."""
    kind, known, support = kind_of(prior), ~weights.isnan(), entry_support(prior)
    if kind in ("one_hot", "boolean"):
        inside, mend = (weights == 0) | (weights == 1), "Use 0 or 1"
    elif kind in ("simplex", "positive"):
        inside, mend = weights >= 0, "Set it to 0, or use a Normal weight_prior"
    else:
        inside, mend = support.check(weights), f"Keep to {support}, or change weight_prior"
    if (known & ~inside).any():
        row, column = (known & ~inside).nonzero()[0].tolist()
        raise ValueError(
            f"weights has {weights[row, column]:g} at row {row}, column {column}, "
            f"outside the prior's support. {mend}."
        )
    return _complete_fractions(weights) if kind in ("simplex", "one_hot") else weights


def _complete_fractions(weights: Tensor) -> Tensor:
    rest, open_entries = 1 - weights.nansum(1, True), weights.isnan().sum(1, True)
    wrong = (rest < -SUM_TOLERANCE) | ((open_entries == 0) & (rest > SUM_TOLERANCE))
    if wrong.any():
        row = int(wrong.nonzero()[0, 0])
        raise ValueError(
            f"weights sums to {1 - float(rest[row]):g} in row {row}, but the prior's support is fractions "
            "that sum to 1. Divide each row by its sum, add a column for the remainder, "
            "or choose another weight_prior."
        )
    determined = weights.isnan() & ((open_entries == 1) | (rest < 1e-9))
    return torch.where(determined, torch.where(rest < 1e-9, 0.0, rest), weights)


def check_identified(weights: Tensor, components: list[Any]) -> None:
    if weights.isnan().all():
        raise ValueError("weights has no known row: all are NaN. Give the weights of at least some spectra.")
    absent = ~weights.nan_to_num().bool().any(0)
    if absent.any():
        column = int(absent.nonzero()[0, 0])
        raise ValueError(
            f"weights has no known row that contains component {components[column]!r} (column {column}), "
            "so its signal cannot be learned. Add a known sample that contains it, or drop the column."
        )


def condition_scale(conditions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and spread of each logged condition."""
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
