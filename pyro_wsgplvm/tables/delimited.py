"""From text to cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import Any

from .grid import Grid, check_cell_count
from .messages import TableError
from .numerals import looks_numeric

DELIMITERS = ("\t", ";", "|", ",")
EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
SAMPLED_LINES = 40
SAMPLED_CHARACTERS = 2000


def split_text(source: str, text: str, delimiter: str | None) -> Grid:
    if not re.search(r"[^\s,;]", text):
        raise TableError(f"{source} is empty.")
    lines = text.split("\n")
    if hint := EXCEL_HINT.fullmatch(lines[0]):
        delimiter, lines[0] = delimiter or hint[1], ""
    delimiter = delimiter or _detect_delimiter(lines)
    _uncomment_header(lines, delimiter)
    if delimiter != " ":
        check_cell_count(source, text.count(delimiter))
    return Grid.from_rows(source, list(_rows(source, lines, delimiter)), delimiter)


def _uncomment_header(lines: list[str], delimiter: str) -> None:
    """Free a header that NumPy or gnuplot wrote as the last comment above the data."""
    first = next((index for index, line in enumerate(lines) if not line.startswith("#")), 0)
    if first and lines[first - 1].startswith("# "):
        header, record = lines[first - 1][2:], lines[first]
        header_cells, cells = (line.split(delimiter.strip(" ") or None) for line in (header, record))
        if len(header_cells) == len(cells) and looks_numeric(cells[-1].strip()):
            lines[first - 1] = header


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _rows(source: str, lines: list[str], delimiter: str) -> Iterator[list[str]]:
    reader = _reader(lines, delimiter)
    lines_read = 0
    try:
        for row in reader:
            if reader.line_num > lines_read + 1 and _swallows_rows(row, delimiter):
                raise csv.Error
            lines_read = reader.line_num
            yield list(map(str.strip, row))
    except csv.Error:
        raise TableError(
            f"{source}, row {lines_read + 1}: a quotation mark is never closed, or a cell is far too long."
        ) from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Tell a stray quotation mark from a remark of several lines."""
    continued = (line.split(delimiter) for cell in row for line in cell.split("\n")[1:])
    return any(len(cells) >= len(row) and any(map(looks_numeric, cells[1:])) for cells in continued)


def _detect_delimiter(lines: list[str]) -> str:
    """Choose the delimiter that uncovers the most numbers."""
    used = [line for line in lines if line.strip()]
    sample = [line[:SAMPLED_CHARACTERS] for line in used[:: max(1, len(used) // SAMPLED_LINES)]]
    best = max(DELIMITERS, key=lambda delimiter: _merit(sample, delimiter))
    numbers, lines_split = _merit(sample, best)
    spaced_numbers, _ = _merit(sample, " ")
    # Spaces also occur inside names, so they only win where the other has little to show.
    if lines_split <= len(sample) / 2 and spaced_numbers > 2 * numbers:
        return " "
    if best == "," and spaced_numbers > numbers and _commas_are_decimal(sample):
        return " "
    return best if lines_split else " "


def _merit(sample: list[str], delimiter: str) -> tuple[int, int]:
    split = [row for line in sample if len(row := next(_reader([line], delimiter))) > 1]
    numbers = sum(looks_numeric(cell.strip()) for row in split for cell in row)
    # Cutting at decimal commas, or at spaces inside cells, also yields numbers, so those count for less.
    return numbers * (1 if delimiter in ", " else 3), len(split)


def _commas_are_decimal(sample: list[str]) -> bool:
    words = [word for line in sample for word in line.split() if "," in word]
    return sum(map(looks_numeric, words)) > len(words) / 2
