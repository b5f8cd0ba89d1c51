"""From the sheets of an .xlsx workbook to cells."""

import re
import warnings
import zipfile
from datetime import datetime, time
from decimal import Decimal
from io import BytesIO
from typing import Any

from ..messages import TableError, listed
from ..numerals import StoredNumber
from .grid import Grid, check_cell_count

# The XML of a sheet takes about 40 bytes a cell, so this matches the limit on cells.
MAX_UNPACKED_BYTES = 2_000_000_000
# The parts of a number format that are shown as they stand.
FORMAT_LITERAL = re.compile(r'"[^"]*"|[\\_*].')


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
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise TableError(f"{source} unpacks to more than {MAX_UNPACKED_BYTES // 10**9} GB, the limit.")


def _load(data: bytes, *, results: bool) -> Any:
    """Open a workbook, to show either the stored results of its formulas or the formulas themselves."""
    from openpyxl import load_workbook  # slow to import, and most tables are text

    return load_workbook(BytesIO(data), read_only=True, data_only=results, keep_links=False)


def _read_sheets(source: str, data: bytes, wanted: str | int | None, notes: list[str]) -> list[Grid]:
    """Return a grid for the ``wanted`` sheet, or for every visible one that has any cell."""
    sheets = _load(data, results=True).worksheets
    if wanted is None:
        chosen = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        if hidden := [sheet.title for sheet in sheets if sheet not in chosen]:
            notes.append(f"Skipped the hidden sheets of {source}: {listed(hidden)}.")
    else:
        chosen = [_find_sheet(source, sheets, wanted)]
    grids = []
    for sheet in chosen:
        name = f"{source} (sheet {sheet.title!r})" if len(sheets) > 1 else source
        rows = _rows(name, data, sheet)
        if any(map(any, rows)):
            grids.append(Grid.from_rows(name, rows))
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


def _rows(source: str, data: bytes, sheet: Any) -> list[list[str]]:
    """Give a sheet's cells as text. `data` is opened again only if some formulas may lack results."""
    sheet.reset_dimensions()  # some programs state the extent of a sheet wrongly
    rows = []
    valueless = set()
    count = 0
    for row in sheet.iter_rows():
        count += len(row)
        check_cell_count(source, count)
        rows.append([_text(cell) for cell in row])
        valueless |= {(cell.row, cell.column) for cell in row if _may_lack_result(cell)}
    if valueless:
        _restore_formulas(rows, valueless, _load(data, results=False)[sheet.title])
    return rows


def _may_lack_result(cell: Any) -> bool:
    """Whether a cell is in the file, as its having a row shows, and yet has no value."""
    return cell.value is None and hasattr(cell, "row") and cell.data_type == "n"


def _restore_formulas(rows: list[list[str]], valueless: set[tuple[int, int]], sheet: Any) -> None:
    """Show formulas that were never calculated, which would otherwise pass for missing values."""
    sheet.reset_dimensions()
    for row in sheet.iter_rows():
        for cell in row:
            if cell.data_type == "f" and (cell.row, cell.column) in valueless:
                rows[cell.row - 1][cell.column - 1] = cell.value if isinstance(cell.value, str) else "="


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
