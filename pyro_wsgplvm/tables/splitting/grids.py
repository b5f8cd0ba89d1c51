"""Split a file into cells by what it holds, whatever its extension says."""

from ..decoding.files import not_a_table, refuse_other_formats
from ..decoding.text import decode
from ..messages import TableError
from ..options import Options
from .delimited import is_one_column, split_text
from .grid import Grid
from .workbooks import read_sheets

ZIP_SIGNATURE = b"PK\x03\x04"
MARKUP_STARTS = ("<?xml", "<html", "<!doctype", "<table")


def read_grids(
    source: str, data: bytes, options: Options, notes: list[str], *, may_be_one_column: bool = False
) -> list[Grid]:
    """Give the one grid of a text file, or a grid for each sheet of a workbook that may be meant."""
    if is_workbook(data):
        if options.delimiter is not None:
            notes.append(f"{source} is a workbook, so the delimiter option does not apply.")
        return read_sheets(source, data, options.sheet, notes)
    text = read_text(source, data, options, notes)
    delimiter = "\t" if may_be_one_column and is_one_column(text) else options.separator
    return [split_text(source, text, delimiter)]


def is_workbook(data: bytes) -> bool:
    """Whether a file starts as an .xlsx workbook does."""
    return data.startswith(ZIP_SIGNATURE)


def read_text(source: str, data: bytes, options: Options, notes: list[str]) -> str:
    """Decode a table in plain text, and refuse a file of any other kind."""
    refuse_other_formats(source, data)
    if options.sheet is not None:
        raise TableError(f"{source} is a text file and has no sheet {options.sheet!r}.")
    text = decode(source, data, options.encoding, notes)
    if text[:100].lstrip().lower().startswith(MARKUP_STARTS):
        raise not_a_table(source, "HTML or XML")
    return text
