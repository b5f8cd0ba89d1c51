"""MATLAB files, through SciPy. With no fixed layout, the variables are told apart by shape and name."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..building.scans import Scans
from ..layout.channels import Channels
from ..layout.orientation import ORIENTATION_REMEDY
from ..messages import NoSpectraError, TableError, counted, listed, option, quoted
from ..options import Options
from ..vocabulary import folded, is_sample_header
from .matlab_variables import Variable, load_variables
from .recording import TITLE, recorded_scans

# A matrix beside the spectra with at most this many values for each sample holds reference values.
MOST_PROPERTIES = 30


def read_matlab(path: Path, data: bytes, options: Options, notes: list[str]) -> list[Scans]:
    """Read the matrix of spectra, its axis, and every variable that has a value for each sample."""
    source = path.name
    variables = load_variables(source, data, notes)
    matrix = _spectra_variable(source, variables, options.signal)
    others = [variable for variable in variables if variable is not matrix]
    if not _has_spectra_in_rows(source, matrix, others, options.orientation):
        matrix = Variable(matrix.name, matrix.values.T)
    matrix, axis = _with_axis(source, matrix, others, notes)
    notes.append(
        f"Read {quoted(matrix.name)} as the spectra of {source}; {option('signal', 'NAME')} picks another."
    )
    if matrix.excluded_columns > 0:
        notes.append(
            f"The 'include' field of {source} leaves out {counted(matrix.excluded_columns, 'channel')}; "
            "all were read."
        )

    fields = dict(matrix.row_fields)
    unused = []
    for variable in others:
        columns = {} if variable is axis else _sample_fields(variable, len(matrix.values))
        for name, values in columns.items():
            fields[f"{variable.name} {name}" if name in fields else name] = values
        if not columns and variable is not axis:
            unused.append(variable.name)
    if unused:
        notes.append(f"Skipped the other variables of {source}: {listed(unused)}.")
    return [recorded_scans(source, matrix.axis, matrix.values, notes, unit=matrix.axis_name, fields=fields)]


def _spectra_variable(source: str, variables: list[Variable], signal: str | None) -> Variable:
    """Choose the variable that `signal` names, or else the one matrix that describes no other."""
    numeric = [variable for variable in variables if variable.is_numeric and variable.values.size > 1]
    if not numeric:
        raise NoSpectraError(f"{source} holds no matrix of numbers. Save the spectra as one, or as CSV.")
    if signal is not None:
        # The matrix of a data set may also be named by its field.
        candidates = [variable for variable in numeric if signal in (variable.name, f"{variable.name}.data")]
        candidates = candidates or [
            variable for variable in numeric if folded(variable.name) == folded(signal)
        ]
    else:
        candidates = [variable for variable in numeric if min(variable.values.shape) > 1]
        candidates = candidates or [variable for variable in numeric if not variable.has_axis_name]
        candidates = [one for one in candidates if not any(_describes(one, other) for other in candidates)]
    if len(candidates) != 1:
        shapes = (f"{one.name} ({' x '.join(map(str, one.values.shape))})" for one in candidates or numeric)
        raise TableError(
            f"The spectra in {source} could be any of {listed(shapes, 12)}. "
            f"Choose with {option('signal', 'NAME')}."
        )
    return candidates[0]


def _describes(small: Variable, large: Variable) -> bool:
    """Whether one matrix has a few values for each row or column of another that is much larger."""
    shares_a_side = max(small.values.shape) in large.values.shape
    is_narrow = min(small.values.shape) <= MOST_PROPERTIES
    return shares_a_side and is_narrow and 2 * small.values.size <= large.values.size


def _has_spectra_in_rows(
    source: str, matrix: Variable, others: list[Variable], orientation: str | None
) -> bool:
    """Judge by the side that an axis fits, or else by the side that the other variables fit."""
    if orientation is not None:
        return orientation == "rows"
    height, width = matrix.values.shape
    if matrix.is_data_set or min(height, width) == 1:
        return matrix.is_data_set or height == 1
    axes = [variable for variable in others if variable.could_be_axis]
    named_lengths = {axis.values.size for axis in axes if axis.has_axis_name}
    sample_counts = {max(variable.values.shape) for variable in others if not variable.could_be_axis}
    # A vector in order may also be a series of concentrations, but those are seldom so many and so even.
    even_lengths = {axis.values.size for axis in axes if _is_instrument_grid(axis.values.ravel())}
    for for_rows, for_columns in (
        (width in named_lengths, height in named_lengths),
        (height in sample_counts, width in sample_counts),
        (width in even_lengths, height in even_lengths),
        (_is_instrument_grid(matrix.values[0]), _is_instrument_grid(matrix.values[:, 0])),
    ):
        if for_rows != for_columns:
            return for_rows
    raise TableError(f"{quoted(matrix.name)} in {source} is {height} x {width}. {ORIENTATION_REMEDY}")


def _with_axis(
    source: str, matrix: Variable, others: list[Variable], notes: list[str]
) -> tuple[Variable, Variable | None]:
    """Give the spectra, a row each, with their axis set, and the variable that it came from if any."""
    if matrix.axis is not None:
        return matrix, None
    width = matrix.values.shape[1]
    axes = [variable for variable in others if variable.could_be_axis and variable.values.size == width]
    axes.sort(key=lambda axis: not axis.has_axis_name)
    if axes:
        notes.append(f"Read {quoted(axes[0].name)} as the wavelengths of {source}.")
        return replace(matrix, axis=axes[0].values.ravel(), axis_name=axes[0].short_name), axes[0]
    if not matrix.is_data_set and len(matrix.values) > 1 and _is_instrument_grid(matrix.values[0]):
        notes.append(f"The first line of {quoted(matrix.name)} in {source} was read as the wavelengths.")
        return replace(matrix, values=matrix.values[1:], axis=matrix.values[0]), None
    notes.append(
        f"{source} has no wavelengths for {quoted(matrix.name)}, so its channels are numbered from 1."
    )
    return replace(matrix, axis=np.arange(1.0, width + 1)), None


def _is_instrument_grid(values: np.ndarray) -> bool:
    """Whether at least ten numbers run in even steps, and do more than count."""
    channels = Channels(np.arange(len(values)), values)
    steps = np.abs(np.diff(values))
    if len(channels) < 10 or not channels.is_ordered or channels.is_counter:
        return False
    return channels.is_even and bool(values.min() > 0 and steps.max() < 2 * steps.min())


def _sample_fields(variable: Variable, count: int) -> dict[str, Any]:
    """Give a variable's columns by name if it has a few values for each of `count` samples."""
    values = variable.values if len(variable.values) == count else variable.values.T
    if len(values) != count or values.shape[1] > MOST_PROPERTIES:
        return {}
    if not variable.is_numeric and is_sample_header(variable.short_name):
        return {TITLE: values[:, 0]}
    names = variable.column_names
    if len(set(names)) != values.shape[1]:
        names = [f"{variable.name} {number + 1}" for number in range(values.shape[1])]
        names = names if len(names) > 1 else [variable.name]
    return dict(zip(names, values.T, strict=True))
