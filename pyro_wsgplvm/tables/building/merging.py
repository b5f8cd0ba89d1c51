"""Put the scans of several files, or of several blocks of one file, into one set."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from ..messages import TableError, listed
from ..numerals import Notation, StoredNumber
from ..splitting.grid import Grid, check_cell_count
from ..vocabulary import folded
from .axes import on_one_axis
from .columns import Column, recorded_columns, with_distinct_names
from .quantities import check_one_quantity
from .samples import numbered_samples, samples_from
from .scans import Scans


def merged(source: str, parts: list[Scans], notes: list[str], *, in_one_file: bool, resample: bool) -> Scans:
    """Stack the parts on one axis. A column that only some of them have is blank in the others."""
    if len(parts) == 1:
        return parts[0]
    unit = _one_unit(source, parts)
    check_one_quantity(source, parts, notes)
    quantity = next(filter(None, (part.quantity for part in parts)), None)
    spectra, wavelengths = on_one_axis(source, parts, notes, in_one_file=in_one_file, resample=resample)

    samples = numbered_samples(len(spectra))
    if all(part.samples.column for part in parts):
        names = [name for part in parts for name in part.samples.names]
        files = [file for part in parts for file in part.samples.files or part.samples.names]
        headers = {part.samples.column.name for part in parts if part.samples.column}
        [column] = recorded_columns(source, {headers.pop() if len(headers) == 1 else "sample": names})
        samples = replace(samples_from(column, notes), files=None if files == names else files)
    columns = _stacked_columns(source, parts, notes)
    has_gaps = any(part.has_gaps for part in parts)
    return Scans(source, spectra, wavelengths, unit, quantity, samples, columns, has_gaps)


def _one_unit(source: str, parts: list[Scans]) -> str | None:
    """Give the unit that the parts state, or refuse if they state several."""
    sources = defaultdict(list)
    for part in parts:
        if part.unit is not None:
            sources[part.unit].append(part.source)
    if len(sources) > 1:
        found = "; ".join(f"{unit} in {listed(dict.fromkeys(names), 3)}" for unit, names in sources.items())
        raise TableError(
            f"The scans in {source} have different units of wavelength: {found}. Export them all alike."
        )
    return next(iter(sources), None)


def _stacked_columns(source: str, parts: list[Scans], notes: list[str]) -> list[Column]:
    """Match the parts' columns by header, whatever its letter case."""
    headers: dict[str, str] = {}
    height = sum(map(len, parts))
    names = {folded(column.name) for part in parts for column in part.columns}
    check_cell_count(source, height * len(names))
    cells: dict[str, np.ndarray] = defaultdict(lambda: np.full(height, "", dtype=object))
    start = 0
    for part in parts:
        taken = set()
        for column in with_distinct_names(part.columns, notes):
            key = folded(column.name)
            if key in taken:  # it differs from another of this part only in letter case
                key = f" {column.name}"
            taken.add(key)
            headers.setdefault(key, column.name)
            cells[key][start : start + len(part)] = _with_decimal_points(column)
        start += len(part)
    if not headers:
        return []
    sources = [part.source for part in parts for _ in range(len(part))]
    table = Grid.gathered(source, np.column_stack(list(cells.values())), partial(_source_of_row, sources))
    return [Column(name, table, index, hint=Notation()) for index, name in enumerate(headers.values())]


def _with_decimal_points(column: Column) -> list[str]:
    """Settle the meaning of commas while the column's own file is still known."""
    cells = column.cells
    if not any("," in cell for cell in cells):
        return cells
    try:
        numbers = column.numbers([]).tolist()
    except TableError:
        return cells
    return [
        cell if np.isnan(number) else StoredNumber(number)
        for cell, number in zip(cells, numbers, strict=True)
    ]


def _source_of_row(sources: list[str], row: int, column: int) -> str:
    return sources[row - 1]
