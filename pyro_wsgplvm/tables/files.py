"""Open a file by what it holds, whatever its extension says."""

from pathlib import Path

from .decoding import decode, unicode_encoding
from .delimited import split_text
from .grid import Grid
from .messages import TableError
from .options import Options
from .workbooks import read_sheets

MAX_BYTES = 500_000_000
ZIP_SIGNATURE = b"PK\x03\x04"
OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel file (.xls) or a workbook with a password",
    b"\x1f\x8b": "a compressed file",
    b"%PDF": "a PDF document",
    b"MATLAB ": "a MATLAB file",
    b"##TITLE": "a JCAMP-DX file",
}


def read_grids(path: Path, options: Options, notes: list[str], *, prefer_unicode: bool = False) -> list[Grid]:
    """Give the one grid of a text file, or a grid for each sheet of a workbook that may be meant."""
    data = _read_bytes(path)
    for signature, kind in OTHER_FORMATS.items():
        if data.startswith(signature):
            raise TableError(f"{path.name} is {kind}. Save the table as plain .xlsx or CSV.")
    if data.startswith(ZIP_SIGNATURE):
        if options.delimiter is not None:
            notes.append(f"{path.name} is a workbook, so the delimiter option does not apply.")
        return read_sheets(path.name, data, options.sheet, notes)
    if options.sheet is not None:
        raise TableError(f"{path.name} is a text file and has no sheet {options.sheet!r}.")
    encoding = (prefer_unicode and unicode_encoding(data)) or options.encoding
    text = decode(path.name, data, encoding, notes)
    if text[:100].lstrip().lower().startswith(("<?xml", "<html", "<!doctype", "<table")):
        raise TableError(f"{path.name} is HTML or XML. Save the table as plain .xlsx or CSV.")
    return [split_text(path.name, text, options.separator)]


def _read_bytes(path: Path) -> bytes:
    try:
        # A pipe has no size to ask for, so the read itself is bounded as well.
        if path.stat().st_size <= MAX_BYTES:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
            if len(data) <= MAX_BYTES:
                return data
    except OSError as error:
        raise TableError(f"Cannot open {path}: {error.strerror}.") from None
    raise TableError(f"{path.name} is larger than {MAX_BYTES // 10**6} MB, the limit. Split it into parts.")
