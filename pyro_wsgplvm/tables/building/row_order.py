"""Join reference values to spectra by row order, where there are no names to join on."""

import numpy as np

from ..layout.records import check_lengths
from ..messages import TableError, counted, option, quoted
from ..numerals import Notation, looks_numeric
from ..splitting.grid import Grid
from ..vocabulary import is_sample_header
from .columns import Column
from .joining import columns_of_rows, value_columns
from .reference_table import loose_name
from .samples import Samples
from .scans import Scans


def columns_in_order(grid: Grid, scans: Scans, stated: Notation | None, notes: list[str]) -> list[Column]:
    """Give the first record to the first spectrum, and so on. An empty row is a record with no values.

    One row too many or too few would give every later spectrum its neighbour's values, so any sign of
    that is refused.
    """
    header = _header_row(grid)
    grid.note_skipped(range(header), "above the header", notes)
    table = grid.rows(range(header, len(grid)))
    check_lengths(table, list(range(1, len(table))), 0, notes)
    headers = table.cells[0].tolist()
    body = table.rows(range(1, len(table)))
    places = (body.row_numbers - table.row_numbers[0] - 1).tolist()
    _check_counts(grid.source, places[-1] + 1 if places else 0, scans)

    row_at = {place: row for row, place in enumerate(places)}
    rows = [row_at.get(place) for place in range(len(scans))]
    columns = columns_of_rows(headers, body, rows, value_columns(headers, body), stated)
    for column in columns:
        _check_names(column, scans.samples)
    notes.append(f"The {counted(len(rows), 'record')} of {grid.source} were joined by row order.")
    return columns


def _header_row(grid: Grid) -> int:
    """Take the first row that is as wide as any. The corner over row numbers may be empty."""
    widths = grid.filled[:, 1:].sum(axis=1)
    header = int(widths.argmax())
    if all(map(looks_numeric, grid.cells[header, grid.filled[header]])):
        raise TableError(
            f"{grid.source} needs a header above its first record, with a name for every column."
        )
    return header


def _check_counts(source: str, record_count: int, scans: Scans) -> None:
    if scans.has_gaps:
        raise TableError(
            f"Rows between the spectra of {scans.source} were skipped, so their order cannot be matched "
            f"to {source}. Remove those rows from both tables."
        )
    if record_count != len(scans):
        raise TableError(
            f"{source} has {counted(record_count, 'row')} under its header, but the spectra of "
            f"{scans.source} number {len(scans)}. To join by row order, give one row for each spectrum, "
            "with NA for an unknown value, and no row of units or totals."
        )


def _check_names(column: Column, samples: Samples) -> None:
    """Refuse a column that holds the samples' names in another order."""
    if samples.column is None:
        return
    # Whole numbers match by chance, unless the header says that they are names.
    if all(map(looks_numeric, samples.names)) and not is_sample_header(column.name):
        return
    recorded = np.array([loose_name(cell) for cell in column.cells])
    own = np.array([loose_name(name) for name in samples.names])
    misplaced = np.flatnonzero(np.isin(recorded, own) & (recorded != own))
    if len(misplaced):
        row = misplaced[0]
        raise TableError(
            f"{column.table.place(row, column.index)} names {quoted(column.cells[row])}, but spectrum "
            f"{row + 1} is {quoted(samples.names[row])}. Leave out {option('join_by_order', True)} "
            "to join by name."
        )
