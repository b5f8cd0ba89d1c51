"""Lead one file through the steps: the spectra of a table or an instrument's file, or reference values."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from .building.columns import Column, recorded_columns
from .building.conversion import evident_notation
from .building.from_cells import scans_from_cells
from .building.joining import joined_columns
from .building.merging import merged
from .building.reference_table import ORDER_REMEDY, find_reference_table
from .building.row_order import columns_in_order
from .building.samples import NAMING_REMEDY, Samples
from .building.scans import Scans
from .decoding.files import read_bytes
from .decoding.text import unicode_encoding
from .instruments.envi import find_header
from .instruments.formats import ENVI, OPUS, InstrumentFormat, find_format, read_instrument_file
from .layout.known_forms import KnownForms
from .layout.layout import Layout
from .layout.orientation import find_layouts
from .messages import NoSpectraError, TableError, option
from .numerals import Notation
from .options import Options
from .splitting.delimited import split_text
from .splitting.grid import Grid
from .splitting.grids import is_workbook, read_grids, read_text

Found = TypeVar("Found")


def read_scans(path: Path, options: Options, notes: list[str], forms: KnownForms | None = None) -> Scans:
    """Read the spectra of one file. An instrument's scans that have no names are called after it.

    The files of a folder share `forms`, which spares the search for each one's layout.
    """
    if find_header(path):  # before the bytes are read, as a cube may be huge
        scans = _read_instrument_file(ENVI, path, b"", options, notes)
    else:
        data = read_bytes(path)
        if instrument_format := find_format(path, data):
            scans = _read_instrument_file(instrument_format, path, data, options, notes)
        else:
            scans = _read_table_file(path, data, options, notes, forms)
    if options.stated_unit is None:
        return scans
    if scans.unit not in (None, options.stated_unit):
        notes.append(
            f"{scans.source} states the unit {scans.unit}, which was replaced by {options.stated_unit}; "
            "the wavelengths were not converted."
        )
    return replace(scans, unit=options.stated_unit)


def named_after_file(scans: Scans, path: Path, stem: str | None = None) -> Scans:
    """Call one spectrum after its file, as in oil, and several as in oil_1, oil_2."""
    if stem is None:
        # An ending of digits is part of the name, as in scan.001 or "oil 2.5".
        stem = path.name if path.suffix[1:].isdecimal() else path.stem
    names = [stem] if len(scans) == 1 else [f"{stem}_{number + 1}" for number in range(len(scans))]
    [column] = recorded_columns(scans.source, {"sample": names})
    return replace(scans, samples=Samples(column.cells, column, [path.name] if len(scans) == 1 else None))


def read_reference(path: Path, scans: Scans, options: Options, notes: list[str]) -> list[Column]:
    """Read a table of reference values, and give its columns with a row for each spectrum."""
    if scans.samples.column is None and not options.join_by_order:
        naming = f" Or choose a column of names with {NAMING_REMEDY}." if scans.columns else ""
        raise TableError(
            f"The spectra have no sample names to join {path.name} on, and rows are never joined by "
            f"position unasked. {ORDER_REMEDY}{naming}"
        )

    def search(grid: Grid, notes: list[str]) -> list[Column]:
        if options.join_by_order:
            return columns_in_order(grid, scans, options.notation, notes)
        table = find_reference_table(grid, scans.samples, options.reference_column, notes)
        return joined_columns(table, options.notation, notes)

    data = read_bytes(path)
    # The user's encoding is that of the spectra, and this file may come from another computer.
    encoding = unicode_encoding(data) or options.encoding
    own_options = Options(sheet=options.reference_sheet, encoding=encoding)
    grids = read_grids(path.name, data, own_options, notes, may_be_one_column=options.join_by_order)
    return _from_one_sheet(grids, search, "reference_sheet", notes)


def _read_instrument_file(
    instrument_format: InstrumentFormat, path: Path, data: bytes, options: Options, notes: list[str]
) -> Scans:
    scans = read_instrument_file(instrument_format, path, data, options, notes)
    if scans.samples.column is None:
        # OPUS numbers the repeated scans of a sample in the ending: oil.0, oil.1.
        scans = named_after_file(scans, path, path.stem if instrument_format is OPUS else None)
    return scans if options.sample_column is None else scans.named_by(options.sample_column, notes)


def _read_table_file(
    path: Path, data: bytes, options: Options, notes: list[str], forms: KnownForms | None
) -> Scans:
    layouts = _layouts(path.name, data, options, notes, forms)
    parts = [scans_from_cells(layout, options, notes) for layout in layouts]
    scans = merged(parts[0].source, parts, notes, in_one_file=True, resample=options.resample)
    if len(scans) == 1 and scans.samples.column is None and layouts[0].is_nameless_scan:
        return named_after_file(scans, path)
    return scans


def _layouts(
    source: str, data: bytes, options: Options, notes: list[str], forms: KnownForms | None
) -> list[Layout]:
    """Find the spectra in a table, or take their place from an earlier file of the same form."""

    def search(grid: Grid, notes: list[str]) -> list[Layout]:
        # The lower half has no titles, whose numbers may be written in another way.
        notation = options.notation or evident_notation(grid.cells[len(grid) // 2 :]) or Notation()
        return find_layouts(grid, options, notation.decimal, notes)

    # A signal is chosen by its exact header, which may differ within a form.
    if forms is None or is_workbook(data) or options.signal is not None:
        return _from_one_sheet(read_grids(source, data, options, notes), search, "sheet", notes)
    text = read_text(source, data, options, notes)
    if layout := forms.recall(source, text, notes):
        return [layout]
    grid = split_text(source, text, options.separator)
    layout_notes: list[str] = []
    layouts = search(grid, layout_notes)
    notes.extend(layout_notes)
    if len(layouts) == 1:
        forms.learn(text, grid, layouts[0], layout_notes)
    return layouts


def _from_one_sheet(
    grids: list[Grid], search: Callable[[Grid, list[str]], Found], option_name: str, notes: list[str]
) -> Found:
    """Take the only sheet on which the search succeeds. `option_name` is the option that picks another."""
    if len(grids) == 1:
        return search(grids[0], notes)
    found = []
    failures = []
    for grid in grids:
        sheet_notes = [f"Read only {grid.source}; {option(option_name, 'NAME')} picks another sheet."]
        try:
            found.append((grid.source, search(grid, sheet_notes), sheet_notes))
        except TableError as error:
            failures.append(error)
    remedy = f"Choose one with {option(option_name, 'NAME')}."
    if not found:
        has_no_spectra = all(isinstance(failure, NoSpectraError) for failure in failures)
        error_type = NoSpectraError if has_no_spectra else TableError
        raise error_type("\n".join([f"No sheet could be read. {remedy}", *map(str, failures)]))
    if len(found) > 1:
        raise TableError(f"Several sheets could be meant: {', '.join(name for name, *_ in found)}. {remedy}")
    _, result, sheet_notes = found[0]
    notes.extend(sheet_notes)
    return result
