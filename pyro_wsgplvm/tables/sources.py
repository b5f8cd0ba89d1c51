"""Find the spectra and the reference values in their files, on whichever sheet they are."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from .columns import Column
from .conversion import evident_notation
from .files import read_grids
from .grid import Grid
from .joining import joined_columns
from .layout import Layout
from .messages import TableError, option
from .numerals import Notation
from .options import Options
from .orientation import find_layout
from .reference_table import find_reference_table
from .samples import NAMING_REMEDY, Samples

Found = TypeVar("Found")


def read_layout(path: Path, options: Options, notes: list[str]) -> Layout:
    def search(grid: Grid, notes: list[str]) -> Layout:
        notation = options.notation or evident_notation(grid.cells[len(grid) // 2 :]) or Notation()
        return find_layout(grid, options, notation.decimal, notes)

    return _from_one_sheet(read_grids(path, options, notes), search, "sheet", notes)


def read_reference(path: Path, samples: Samples, options: Options, notes: list[str]) -> list[Column]:
    if samples.column is None:
        raise TableError(
            f"The spectra have no sample names to join {path.name} on, and rows are never joined by "
            f"position. Choose the column of names with {NAMING_REMEDY}."
        )

    def search(grid: Grid, notes: list[str]) -> list[Column]:
        table = find_reference_table(grid, samples, options.reference_column, notes)
        return joined_columns(table, samples.names, options.notation, notes)

    own_options = Options(sheet=options.reference_sheet, encoding=options.encoding)
    grids = read_grids(path, own_options, notes, prefer_unicode=True)
    return _from_one_sheet(grids, search, "reference_sheet", notes)


def _from_one_sheet(
    grids: list[Grid], search: Callable[[Grid, list[str]], Found], option_name: str, notes: list[str]
) -> Found:
    """Take the only sheet on which the search succeeds."""
    if len(grids) == 1:
        return search(grids[0], notes)
    found, failures = [], []
    for grid in grids:
        sheet_notes = [f"Read only {grid.source}; {option(option_name, 'NAME')} picks another sheet."]
        try:
            found.append((grid.source, search(grid, sheet_notes), sheet_notes))
        except TableError as error:
            failures.append(str(error))
    remedy = f"Choose one with {option(option_name, 'NAME')}."
    if not found:
        raise TableError("\n".join([f"No sheet could be read. {remedy}", *failures]))
    if len(found) > 1:
        raise TableError(f"Several sheets could be meant: {', '.join(name for name, *_ in found)}. {remedy}")
    _, result, sheet_notes = found[0]
    notes.extend(sheet_notes)
    return result
