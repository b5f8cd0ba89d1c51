"""What is known of the pure signals before a fit, as plain arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.arrays import ArrayLike, as_array, thinned
from pyro_wsgplvm.axes import header_wavelengths, matching_order

DEFAULT_STD = 0.05  # of a library spectrum's peak
NEGATIVE_FRACTION = 0.01  # of the spectra's sum of squares may lie below zero, as after a baseline correction
NEGATIVE_DEVIATIONS = 5.0  # of its own ``std`` a library spectrum may dip below zero


@dataclass(frozen=True, eq=False, kw_only=True)
class SignalPrior:
    """Library spectra for some or all components, and whether signals can be negative.

    A component with the library spectrum m has the pure signal ``b * (m + std * max(abs(m)) * e)``.
    The brightness b is fitted for each component, so the library may be in any units. The error e has
    unit variance in each channel. It is smooth if the model has ``wavelengths``, and else independent.

    Args:
        mean: C x M library spectra, at the channels of the data. A row of NaN is a component without one.
            A DataFrame is matched to the components by its index, and may leave some out.
        std: The library's error as a fraction of each spectrum's peak: one number, or one for each row of
            ``mean``. Use about 0.01 for pure samples on the same instrument, and 0.1 for a published
            spectrum. The default is 0.05.
        nonnegative: Keep the pure signals from falling below zero. Not for derivatives or after SNV.

    Example:
        >>> prior = SignalPrior(mean=library, std=0.03, nonnegative=True)
        >>> model = WSGPLVM(spectra, weights, signal_prior=prior)
    """

    mean: ArrayLike | None = None
    std: ArrayLike | None = None
    nonnegative: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.nonnegative, bool | np.bool_):
            raise ValueError(f"nonnegative must be True or False, not {self.nonnegative!r}.")
        if self.mean is None:
            if self.std is not None:
                raise ValueError("std is the error of the library spectra, so it needs a mean. Give both.")
            return
        mean = _checked_mean(self.mean)
        std = _checked_std(DEFAULT_STD if self.std is None else self.std, self.mean, mean)
        if self.nonnegative:
            _refuse_negative_library(mean, std)
        if isinstance(self.mean, pd.DataFrame):
            mean = pd.DataFrame(mean, self.mean.index, self.mean.columns)
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "std", std)

    @property
    def in_library(self) -> np.ndarray:
        """Whether each row of ``mean`` holds a spectrum: C. It is empty without a ``mean``."""
        if self.mean is None:
            return np.zeros(0, dtype=bool)
        return ~np.isnan(np.asarray(self.mean)[:, 0])

    @property
    def absolute_std(self) -> np.ndarray:
        """The error of each library spectrum in the library's units (C), NaN for a component without one."""
        if self.mean is None:
            return np.zeros(0)
        return self.std * np.abs(np.asarray(self.mean)).max(1)

    def misfits(self, signals: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the chi-square of C x M signals against the library at its best brightness: C.

        ``variances`` are the signals' own. The result is NaN for a component without a library spectrum.
        """
        library = np.asarray(self.mean)
        brightness = ((signals * library).sum(1) / np.square(library).sum(1)).clip(0)[:, None]
        allowed = variances + np.square(brightness * self.absolute_std[:, None])
        return (np.square(signals - brightness * library) / allowed).sum(1)

    def matched(self, components: list[Any], channels: list[Any]) -> "SignalPrior":
        """Return this prior with ``mean`` as a C x M array in the data's order, or say why it does not fit.

        Args:
            components: The names of the C components, or their positions.
            channels: The M wavelengths if they are known, or else the channels' names or positions.
        """
        if self.mean is None:
            return self
        mean = np.asarray(self.mean)
        std = np.asarray(self.std)
        if mean.shape[1] != len(channels):
            raise ValueError(
                f"The signal prior's mean has {mean.shape[1]} channels, but the spectra have "
                f"{len(channels)}. Give one library spectrum in each row, resampled to their wavelengths."
            )
        if isinstance(self.mean, pd.DataFrame):
            mean = mean[:, _channel_order(self.mean.columns.tolist(), channels)]
            rows = _component_rows(self.mean.index.tolist(), components)
            if rows is not None:
                mean = np.where(rows[:, None] < 0, np.nan, mean[rows])
                std = std[rows]
        if len(mean) != len(components):
            raise ValueError(
                f"The signal prior's mean has {len(mean)} rows, but there are {len(components)} components. "
                "Give one row for each, filled with NaN for a component without a library spectrum."
            )
        return replace(self, mean=mean, std=std)

    def padded(self, num_components: int) -> "SignalPrior":
        """Return a matched prior with further components, which have no library spectrum."""
        if self.mean is None:
            return self
        further = (0, num_components - len(self.mean))
        mean = np.pad(self.mean, (further, (0, 0)), constant_values=np.nan)
        return replace(self, mean=mean, std=np.pad(np.asarray(self.std), further, constant_values=np.nan))

    def check_spectra(self, spectra: np.ndarray, num_components: int) -> None:
        """Refuse N x M spectra that non-negative signals cannot add up to. Noise around zero is allowed."""
        if not self.nonnegative:
            return
        left, values, right = np.linalg.svd(np.nan_to_num(thinned(spectra, 200)), full_matrices=False)
        denoised = (left * values)[:, :num_components] @ right[:num_components]
        fraction = np.square(denoised.clip(max=0)).sum() / max(np.square(denoised).sum(), 1e-300)
        if fraction > NEGATIVE_FRACTION:
            raise ValueError(
                f"The signal prior is nonnegative, but the spectra are negative beyond their noise, down to "
                f"{np.nanmin(spectra):.3g}. Use them without centring, SNV or derivatives, correct their "
                "baseline, or set nonnegative=False."
            )


def _checked_mean(given: ArrayLike) -> np.ndarray:
    mean = as_array("The signal prior's mean", given)
    if mean.ndim != 2 or 0 in mean.shape:
        raise ValueError(
            f"The signal prior's mean has shape {mean.shape}. Give a table with a row for each component "
            "and a column for each channel."
        )
    missing = np.isnan(mean)
    partial = missing.any(1) & ~missing.all(1)
    if partial.any():
        raise ValueError(
            f"The signal prior's mean is NaN in only some channels of row {partial.argmax()}. Give the whole "
            "spectrum, trim the data to the library's range, or set the whole row to NaN."
        )
    empty = (mean == 0).all(1)
    if empty.any():
        raise ValueError(
            f"The signal prior's mean is 0 throughout row {empty.argmax()}. "
            "Use NaN for a component without a library spectrum."
        )
    return mean


def _checked_std(given: ArrayLike, table: ArrayLike, mean: np.ndarray) -> np.ndarray:
    """Return a fraction for each row of ``mean``, which is ``table`` as an array."""
    if isinstance(given, pd.Series) and isinstance(table, pd.DataFrame):
        given = given.reindex(table.index)
    std = as_array("The signal prior's std", given)
    if std.shape not in ((), (len(mean),), (len(mean), 1)):
        raise ValueError(
            f"The signal prior's std has shape {std.shape}. Give one fraction of the peak, such as 0.03, "
            f"or one for each of the {len(mean)} rows of mean."
        )
    std = std.ravel() * np.ones(len(mean))
    if not (std[~np.isnan(mean[:, 0])] > 0).all():
        raise ValueError(f"The signal prior's std must be a positive fraction such as 0.03, not {given!r}.")
    return std


def _refuse_negative_library(mean: np.ndarray, std: np.ndarray) -> None:
    lowest = mean.min(1)
    negative = lowest < -np.minimum(NEGATIVE_DEVIATIONS * std, 0.5) * np.abs(mean).max(1)
    if negative.any():
        row = negative.argmax()
        raise ValueError(
            f"The signal prior is nonnegative, but row {row} of its mean is negative, down to "
            f"{lowest[row]:.3g}. Correct the library's baseline, or set nonnegative=False."
        )


def _are_positions(names: list[Any]) -> bool:
    return names == list(range(len(names)))


def _component_rows(index: list[Any], components: list[Any]) -> np.ndarray | None:
    """Return the library's row for each component, -1 if it has none. None is for a table without names."""
    if _are_positions(index) or _are_positions(components):
        return None
    if len(set(index)) < len(index) or not set(index) <= set(components):
        raise ValueError(
            f"The signal prior's mean has the rows {index}, but the components are {components}. "
            "Name each row after a different component."
        )
    return pd.Index(index).get_indexer(components)


def _channel_order(columns: list[Any], channels: list[Any]) -> np.ndarray:
    """Return the library's column for each of the data's channels, which are as many."""
    if columns == channels or _are_positions(columns) or _are_positions(channels):
        return np.arange(len(channels))
    ours = header_wavelengths(columns)
    theirs = header_wavelengths(channels)
    if ours is None or theirs is None:
        if len(set(columns)) == len(columns) and set(columns) == set(channels):
            return pd.Index(columns).get_indexer(channels)
        if ours is not None or theirs is not None:  # names on one side cannot contradict numbers on the other
            return np.arange(len(channels))
    else:
        order = matching_order(ours, theirs)
        if order is not None:
            return order
    raise ValueError(
        f"The signal prior's mean is on another axis: its channels run from {columns[0]} to {columns[-1]}, "
        f"and those of the spectra from {channels[0]} to {channels[-1]}. Resample the library to the "
        "wavelengths of the spectra, in the same unit."
    )
