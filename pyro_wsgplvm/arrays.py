"""Turn users' arrays, tensors and DataFrames into float64, with errors that name the place."""

from numbers import Integral
from typing import Any, TypeVar

import numpy as np
import pandas as pd

ArrayLike = Any
"""An array, tensor, DataFrame or nested list."""
Rows = TypeVar("Rows", bound=Any)
MAX_ROWS = 2000  # that a decomposition looks at: enough for a start, and quick


def thinned(rows: Rows, most: int = MAX_ROWS) -> Rows:
    """Return evenly spaced rows of an array or a tensor, no more than ``most``."""
    stride = -(-len(rows) // most)
    return rows[::stride]


def to_array(tensor: Any) -> np.ndarray:
    """Return a tensor's values in float64 on the CPU. They may share its memory."""
    return tensor.detach().cpu().double().numpy()


def as_array(name: str, values: ArrayLike) -> np.ndarray:
    """A writable float64 copy. NaN and None are missing; infinite values are refused."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().numpy()
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            values = values.to_numpy(na_value=np.nan, dtype=None if np.iscomplexobj(values) else float)
        values = np.asarray(values)
        if np.iscomplexobj(values):
            raise TypeError("complex values")
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular table of real numbers ({error}). "
            "Remove text columns, and use NaN for missing values."
        ) from error
    refuse_infinite(name, array)
    return array


def refuse_infinite(name: str, array: np.ndarray, first_row: int = 0) -> None:
    if np.isinf(array).any():
        row, *column = np.argwhere(np.isinf(np.atleast_1d(array)))[0]
        place = f"row {first_row + row}" + (f", column {column[-1]}" if column else "")
        raise ValueError(
            f"{name} is infinite at {place}. Correct the value, or set it to NaN if it is missing."
        )


def as_matrix(
    name: str, values: ArrayLike, *, rows: int | None = None, column_ok: bool = False
) -> np.ndarray:
    """A two-dimensional ``as_array``. With ``column_ok``, a vector is one column."""
    array = as_array(name, values)
    if array.ndim == 1 and column_ok:
        array = array[:, None]
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"{name} has shape {array.shape}. Give a table with one row for each sample.")
    if rows is not None and len(array) != rows:
        raise ValueError(
            f"{name} has {len(array)} rows but spectra has {rows}. "
            "Give one row for each spectrum, NaN where unknown."
        )
    return array


def aligned_rows(name: str, values: ArrayLike, spectra: ArrayLike) -> ArrayLike:
    """Refuse two DataFrames that list the same samples in different orders."""
    return in_row_order(name, values, spectra.index) if isinstance(spectra, pd.DataFrame) else values


def in_row_order(name: str, values: ArrayLike, samples: Any) -> ArrayLike:
    """Refuse a DataFrame or Series that lists these samples of the spectra in another order."""
    if isinstance(values, pd.DataFrame | pd.Series):
        ours = list(samples)
        theirs = list(values.index)
        if len(ours) == len(theirs) and ours != theirs and set(ours) == set(theirs):
            raise ValueError(
                f"{name} lists the samples of spectra in another order. "
                f"Pass {name}.loc[spectra.index], or plain arrays to match rows by position."
            )
    return values


def column_names(values: ArrayLike, count: int) -> list[Any]:
    """A DataFrame's or Series' own names, else positions."""
    if isinstance(values, pd.DataFrame):
        return values.columns.tolist()
    if isinstance(values, pd.Series) and values.name is not None:
        return [values.name]
    return list(range(count))


def aligned_columns(name: str, values: ArrayLike, names: list[Any]) -> ArrayLike:
    """Put a DataFrame's columns in the order that they had at fitting, or refuse other columns."""
    if not isinstance(values, pd.DataFrame):
        return values
    given = values.columns.tolist()
    if given == names:
        return values
    if len(given) == len(names) == len(set(names)):
        position = {_column_key(label): index for index, label in enumerate(given)}
        if all(_column_key(label) in position for label in names):
            return values.iloc[:, [position[_column_key(label)] for label in names]]
    # Only where the names do not match are 0, 1, 2 taken for the absence of names.
    if names == list(range(len(names))) or given == list(range(len(given))):
        return values
    raise ValueError(
        f"{name} has the columns {_summary(given)}, but the model was fitted on {_summary(names)}. "
        "Give the same columns, resampled if need be."
    )


def _column_key(label: Any) -> Any:
    """850, 850.0 and "850" name one channel."""
    try:
        return float(f"{float(label):.7g}")
    except (TypeError, ValueError):
        return label


def _summary(names: list[Any]) -> str:
    shown = names if len(names) <= 6 else [*names[:3], "...", *names[-2:]]
    return f"[{', '.join(map(str, shown))}] ({len(names)} in all)"


def whole_number(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def probability(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return value
