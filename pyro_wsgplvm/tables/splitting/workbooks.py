"""From the sheets of an .xlsx workbook to cells."""

import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, time
from decimal import Decimal
from io import BytesIO
from typing import Any

import numpy as np

from ..messages import TableError, listed
from ..numerals import StoredNumber
from .grid import Grid, check_cell_count

# The XML of a sheet takes about 40 bytes a cell, so this matches the limit on cells.
MAX_UNPACKED_BYTES = 2_000_000_000
# Sheets of numbers pack to about a tenth. What packs far better is one thing repeated, and slow to unpack.
MAX_PACKING = 100
HARMLESS_BYTES = 2_000_000
# Excel's own limit.
LAST_ROW = 1_048_576
# The parts of a number format that are shown as they stand.
FORMAT_LITERAL = re.compile(r'"[^"]*"|[\\_*].')

# The text of the cells that hold any, by row number and column number.
Rows = dict[int, dict[int, str]]


def read_sheets(source: str, data: bytes, sheet: str | int | None, notes: list[str]) -> list[Grid]:
    """Read the chosen sheet, or else every visible one that holds something."""
    try:
        _check_unpacked_size(source, data)
        with warnings.catch_warnings():
            # openpyxl warns about styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read_sheets(source, data, sheet, notes)
    except (TableError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets the errors of its zip and XML readers through
        raise TableError(
            f"{source} is damaged, or is not an .xlsx workbook. Save the table as .xlsx or CSV."
        ) from error


def _check_unpacked_size(source: str, data: bytes) -> None:
    with zipfile.ZipFile(BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise TableError(f"{source} unpacks to more than {MAX_UNPACKED_BYTES // 10**9} GB, the limit.")
    if size > max(HARMLESS_BYTES, MAX_PACKING * len(data)):
        raise TableError(
            f"{source} unpacks to more than {MAX_PACKING} times its size, the limit. Save the table as CSV."
        )


def _read_sheets(source: str, data: bytes, wanted: str | int | None, notes: list[str]) -> list[Grid]:
    """Return a grid for the ``wanted`` sheet, or for every visible one that has any cell."""
    from openpyxl import load_workbook  # slow to import, and most tables are text

    sheets = load_workbook(BytesIO(data), read_only=True, keep_links=False).worksheets
    if wanted is None:
        chosen = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        if hidden := [sheet.title for sheet in sheets if sheet not in chosen]:
            notes.append(f"Skipped the hidden sheets of {source}: {listed(hidden)}.")
    else:
        chosen = [_find_sheet(source, sheets, wanted)]
    # Every sheet is measured before any is padded to a rectangle.
    contents = {}
    cell_count = 0
    for sheet in chosen:
        name = f"{source} (sheet {sheet.title!r})" if len(sheets) > 1 else source
        contents[name] = _texts(name, sheet, cell_count)
        cell_count += len(contents[name]) * max(map(max, contents[name].values()), default=0)
    grids = [_grid(name, rows) for name, rows in contents.items() if rows]
    if not grids:
        raise TableError(
            f"{source} is empty." if wanted is None else f"Sheet {wanted!r} of {source} is empty."
        )
    return grids


def _find_sheet(source: str, sheets: list[Any], wanted: str | int) -> Any:
    """Find a sheet by its name in any letter case, or else by its number from 1."""
    text = str(wanted).strip().casefold()
    for sheet in sheets:
        if isinstance(wanted, str) and sheet.title.strip().casefold() == text:
            return sheet
    if text.isdecimal() and 1 <= int(text) <= len(sheets):
        return sheets[int(text) - 1]
    raise TableError(f"{source} has no sheet {wanted!r}. It has {listed((s.title for s in sheets), 30)}.")


def _stored_cells(sheet: Any, *, results: bool) -> Iterator[Any]:
    """Give the cells that are in the file, with the stored results of formulas or else the formulas.

    openpyxl's public rows make up every row and cell in between, however many, and drop those out of order.
    """
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import WorkSheetParser

    book = sheet.parent
    formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
    with sheet._get_source() as xml:
        parser = WorkSheetParser(xml, sheet._shared_strings, data_only=results, epoch=book.epoch, **formats)
        for row_number, cells in parser.parse():
            for cell in cells:
                cell["row"] = row_number
                yield ReadOnlyCell(sheet, **cell)


def _texts(source: str, sheet: Any, earlier_cells: int) -> Rows:
    """Give a sheet's cells as text. `earlier_cells` is what the sheets before it have used of the limit."""
    rows: Rows = defaultdict(dict)
    valueless = set()
    width = 0
    for cell in _stored_cells(sheet, results=True):
        if not 1 <= cell.row <= LAST_ROW:
            raise TableError(
                f"{source} has a row numbered {cell.row:,}; a sheet has 1 to {LAST_ROW:,}, the limit."
            )
        if cell.value is None and cell.data_type == "n":
            valueless.add((cell.row, cell.column))
        elif text := _text(cell):
            rows[cell.row][cell.column] = text
            width = max(width, cell.column)
        check_cell_count(source, earlier_cells + len(rows) * width + len(valueless))
    if valueless:
        # Formulas that were never calculated would otherwise pass for missing values.
        for cell in _stored_cells(sheet, results=False):
            if cell.data_type == "f" and (cell.row, cell.column) in valueless:
                rows[cell.row][cell.column] = cell.value if isinstance(cell.value, str) else "="
    return rows


def _grid(source: str, rows: Rows) -> Grid:
    row_numbers = sorted(rows)
    width = max(map(max, rows.values()))
    check_cell_count(source, len(rows) * width)
    cells = np.full((len(rows), width), "", dtype=object)
    for index, number in enumerate(row_numbers):
        for column, text in rows[number].items():
            cells[index, column - 1] = text
    present = np.ones(cells.shape, dtype=bool)  # a sheet has no short lines
    return Grid(source, cells, present, np.array(row_numbers), np.arange(width) + 1)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return _number_as_shown(value, cell.number_format or "")
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return str(value).strip()


def _number_as_shown(value: float, number_format: str) -> StoredNumber:
    """Keep every digit, but follow the format where it changes the meaning: 12.5% and 007."""
    if "%" in number_format and "%" in FORMAT_LITERAL.sub("", number_format):
        return StoredNumber(f"{Decimal(repr(value)).scaleb(2):f}%")
    if abs(value) < 1e16 and value == int(value):
        digits = len(number_format) if set(number_format) == {"0"} else 0
        return StoredNumber(str(int(value)).zfill(digits))
    return StoredNumber(repr(value))
