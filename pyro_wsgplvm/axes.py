"""The channels' axis: wavelengths, and the column headers that name them.

One rule holds in every method. Headers that hold wavelengths must agree with any ``wavelengths``, and new
spectra are matched by them. Headers that hold none are matched by name, and arrays by position.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.arrays import ArrayLike, aligned_columns, as_matrix

HEADER = re.compile(r"(?P<before>\D*?)(?P<number>(?:^-)?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?)(?P<after>\D.*|)")
FLOAT_PRECISION = 1e-6  # relative; wavelengths may have been stored in single precision
UNIT_PRECISION = 1e-3  # relative, of the factor between one axis in two units
LEADING_COLUMNS = 20  # the most before the channels, in a table whose columns are numbered V1, V2 and so on


def check_wavelengths(wavelengths: ArrayLike, num_channels: int, spectra: ArrayLike = None) -> np.ndarray:
    """Return the channels' locations, M x dimensions. The headers of any ``spectra`` must agree with them."""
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
    if isinstance(spectra, pd.DataFrame) and values.shape[1] == 1:
        refuse_contradiction(spectra.columns.tolist(), values[:, 0])
    return values


def refuse_contradiction(headers: list[Any], wavelengths: np.ndarray) -> None:
    """Refuse M headers that put the channels elsewhere than these M wavelengths do.

    They may be rounded, in another unit, or on a scale of their own such as a detector's pixel numbers.
    """
    stated = header_wavelengths(headers)
    if stated is None or len(stated) < 2:
        return
    differs = np.abs(stated - wavelengths) > _rounding(stated, wavelengths) + 0.25 * _step(wavelengths)
    if not differs.any() or _in_another_unit(stated, wavelengths):
        return
    overlap = stated.min() <= wavelengths.max() and wavelengths.min() <= stated.max()
    rising = np.sort(wavelengths)
    reordered = any(_in_another_unit(np.sort(stated), own) for own in (rising, rising[::-1]))
    if reordered or (overlap and not _counts_pixels(stated, wavelengths)):
        first = int(differs.argmax())
        raise ValueError(
            f"The headers of the spectra contradict wavelengths: column {first} is {headers[first]!r}, but "
            f"its wavelength is {wavelengths[first]:g}. Give the wavelengths in the columns' order, or pass "
            "a plain array if the headers are no wavelengths."
        )


def aligned_channels(
    name: str, spectra: ArrayLike, channels: list[Any], wavelengths: np.ndarray | None = None
) -> ArrayLike:
    """Put a DataFrame's columns in the order of the fitted channels, or refuse other columns.

    Args:
        name: The argument's, for messages.
        spectra: n x M. Anything but a DataFrame is returned as it is.
        channels: The M fitted headers, or positions.
        wavelengths: The M fitted ones, or M x dimensions, if there were any.
    """
    if not isinstance(spectra, pd.DataFrame) or spectra.columns.tolist() == channels:
        return spectra
    axis = None if wavelengths is None or wavelengths.size != len(channels) else wavelengths.ravel()
    numbers = _numbers(spectra.columns)
    for fitted in (header_wavelengths(channels), axis):
        order = None if numbers is None or fitted is None else matching_order(numbers, fitted)
        if order is not None:
            return spectra.iloc[:, order]
    stated = header_wavelengths(spectra.columns)
    if stated is not None and axis is not None and channels == list(range(len(channels))):
        numbered = stated[0] <= LEADING_COLUMNS + 1 and _counts_pixels(stated, axis)
        if len(stated) == len(axis) and (numbered or _in_another_unit(stated, axis)):
            return spectra
        channels = axis.tolist()
    return aligned_columns(name, spectra, channels)


def matching_order(stated: np.ndarray, fitted: np.ndarray) -> np.ndarray | None:
    """Return the position in ``stated`` of each fitted wavelength, or None if they are not the same ones."""
    if len(stated) != len(fitted):
        return None
    tolerance = _rounding(stated, fitted)
    by_rank = stated.argsort(kind="stable")[fitted.argsort(kind="stable").argsort()]
    for order in (np.arange(len(stated)), by_rank):
        if (np.abs(stated[order] - fitted) <= tolerance).all():
            return order
    return None


def header_wavelengths(headers: Iterable[Any]) -> np.ndarray | None:
    """Return M headers such as 850, "850,5", "850 nm" or "X850" as numbers.

    Return None if any has no number, or if they only count the columns from 0 or 1.
    """
    numbers = _numbers(headers)
    if numbers is None or any(np.array_equal(np.sort(numbers), np.arange(len(numbers)) + k) for k in (0, 1)):
        return None
    return numbers


def _numbers(headers: Iterable[Any]) -> np.ndarray | None:
    """Return the number in each header, if the text around it is the same in all."""
    numbers = []
    surroundings = set()
    for header in headers:
        match = HEADER.fullmatch(str(header).strip())
        if match is None:
            return None
        numbers.append(float(match["number"].replace(",", ".")))
        surroundings.add((match["before"].strip(), match["after"].strip()))
    return np.array(numbers) if len(surroundings) == 1 else None


def _step(wavelengths: np.ndarray) -> float:
    return float(np.median(np.diff(np.sort(wavelengths)))) if len(wavelengths) > 1 else 0.0


def _counts_pixels(stated: np.ndarray, wavelengths: np.ndarray) -> bool:
    """Whether the headers rise by 1 where the wavelengths have another step, and so only number them."""
    return bool((np.diff(stated) == 1).all()) and abs(_step(wavelengths) - 1) > 0.1


def _rounding(stated: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Return how far each of M headers may be from its wavelength, given the digits that they show."""
    decimals = next((count for count in range(9) if np.array_equal(stated.round(count), stated)), 9)
    # The "g" format of Python and C keeps six significant digits, however large the number.
    return np.maximum(0.5 * 10.0**-decimals, 5 * FLOAT_PRECISION * np.abs(exact)) * (1 + FLOAT_PRECISION)


def _in_another_unit(stated: np.ndarray, wavelengths: np.ndarray) -> bool:
    """Whether one axis is a power of ten times the other, or over it, as wavenumbers are."""
    telling = (stated != 0) | (wavelengths != 0)  # 0 is 0 in any unit
    if not telling.any():
        return False
    with np.errstate(divide="ignore", invalid="ignore"):
        for factors in ((stated / wavelengths)[telling], stated * wavelengths):
            power = 10 ** np.round(np.log10(factors[0]))
            if power != 1 and np.allclose(factors, power, rtol=UNIT_PRECISION, atol=0):
                return True
    return False
