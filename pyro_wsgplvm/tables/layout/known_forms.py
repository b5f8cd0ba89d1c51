"""Reuse the layout of one scan for the next, where an instrument has exported both in the same form.

Finding the layout takes most of the time that a small file needs, and a folder repeats it thousands of times.
Two files have one form if they list the same wavelengths beside plain numbers, and their other lines differ
only in digits or in free text after a key, as dates and titles do. Any other file is searched afresh.
"""

import re
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ..numerals import is_missing, looks_numeric
from ..splitting.delimited import split_lines
from ..splitting.grid import Grid
from ..vocabulary import is_axis_header, unit_in
from .layout import Layout
from .preamble import QUANTITY_SETTING
from .signals import describes_values

# Enough for a few instruments, or for dates that spell out the day of the week.
FORMS_KEPT = 16
DIGITS = re.compile(r"[0-9]+")
KEY_AND_WORDS = re.compile(
    r"(?P<key>[^,;|\t:=]{1,60}(?:[:=]?[,;|\t]|[:=])) *(?P<words>\w[\w .:/()+-]{0,200})"
)
PLAIN_CHARACTERS = b"0123456789+-.,eE \t;|\n"
# Stands for the end of a line among the cells. Decoded text never holds it.
LINE_END = "\0"
FREE_TEXT = "\0words"


@dataclass(frozen=True)
class Form:
    """How an instrument writes a single spectrum down a column.

    Attributes:
        layout: That of the first file in this form.
        notes: What was noted while it was found.
        table_lines: The lines that hold the channels.
        width: The number of cells in each of those lines.
        axes: The cells of the wavelengths' column, and of any column before it, which could be an axis too.
        outline: What all files in this form share, apart from their wavelengths.
    """

    layout: Layout
    notes: list[str]
    table_lines: slice
    width: int
    axes: list[list[str]]
    outline: list[str]

    def filled(self, source: str, lines: list[str]) -> Layout | None:
        """Give the layout with the cells of another file, or None if that file has another form."""
        body = self.layout.body
        delimiter = str(body.delimiter)
        if _outline(lines, self.table_lines, delimiter) != self.outline:
            return None
        columns = _plain_columns(lines[self.table_lines], delimiter, self.width)
        if columns is None or columns[: len(self.axes)] != self.axes:
            return None
        value_column = body.row_numbers[0] - 1
        if not all(columns[value_column]):
            return None

        positions = self.layout.channels.positions
        channels = slice(positions[0], positions[-1] + 1)
        cells = body.cells.copy()
        cells[0, channels] = columns[value_column]
        # The name and the settings stand above or below the values, in the same column.
        for index in [*range(channels.start), *range(channels.stop, cells.shape[1])]:
            if cells[0, index]:
                [row] = split_lines(source, [lines[body.column_numbers[index] - 1]], delimiter)
                cells[0, index] = row[value_column] if value_column < len(row) else ""
        return replace(self.layout, body=replace(body, source=source, cells=cells))


class KnownForms:
    """The forms of the latest scans in a folder."""

    def __init__(self) -> None:
        self._forms: deque[Form] = deque(maxlen=FORMS_KEPT)

    def recall(self, source: str, text: str, notes: list[str]) -> Layout | None:
        """Give the layout of a file in a known form, or None."""
        lines = text.split("\n")
        for form in self._forms:
            if layout := form.filled(source, lines):
                notes.extend(note.replace(form.layout.body.source, source) for note in form.notes)
                return layout
        return None

    def learn(self, text: str, grid: Grid, layout: Layout, notes: list[str]) -> None:
        """Keep the form of a file, if it holds one spectrum down a column. `notes` are on its layout."""
        body = layout.body
        if not body.transposed or len(body) > 1:
            return
        line_numbers = body.column_numbers[layout.channels.positions]
        if line_numbers[-1] - line_numbers[0] + 1 != len(line_numbers):
            return
        first_row = grid.index_of_row(line_numbers[0])
        first_cells = grid.cells[first_row, grid.present[first_row]].tolist()
        first_label = layout.headers[layout.channels.positions[0]]
        # Among columns without headers, the spectrum is chosen by the values, which differ from file to file.
        has_headers = first_row > 0 and np.array_equal(grid.filled[first_row - 1], grid.filled[first_row])
        if first_cells.count(first_label) != 1 or (grid.filled[first_row].sum() > 2 and not has_headers):
            return
        lines = text.split("\n")
        table_lines = slice(line_numbers[0] - 1, line_numbers[-1])
        outline = _outline(lines, table_lines, str(body.delimiter))
        rows = grid.cells[first_row : first_row + len(line_numbers)]
        axes = rows[:, : first_cells.index(first_label) + 1].T.tolist()
        form = Form(layout, notes, table_lines, len(first_cells), axes, outline)
        # A header that had to be mended or moved cannot be copied from its place.
        again = form.filled(body.source, lines)
        if again and np.array_equal(again.body.cells, body.cells):
            self._forms.appendleft(form)


def _outline(lines: list[str], table_lines: slice, delimiter: str) -> list[str]:
    """Give the lines around the table with their particulars blurred, and the decimal marks within it."""
    table = "".join(lines[table_lines])
    marks = "".join(mark for mark in ".," if mark in table)
    around = [*lines[: table_lines.start], *lines[table_lines.stop :]]
    return [marks, *(_blurred(line, delimiter) for line in around)]


def _blurred(line: str, delimiter: str) -> str:
    """Leave out free text and put a 0 for each run of digits, but keep a first cell, which may be a key."""
    first, separator, rest = line.partition(delimiter)
    if looks_numeric(first.strip()):
        return line
    if delimiter == " ":  # the count of words is the count of cells
        return first + separator + DIGITS.sub("0", rest)
    setting = KEY_AND_WORDS.fullmatch(line)
    if setting and _is_free_text(setting["words"].strip()) and not QUANTITY_SETTING.match(line):
        return setting["key"] + FREE_TEXT
    return first + separator + DIGITS.sub("0", rest) if separator else DIGITS.sub("0", line)


def _is_free_text(words: str) -> bool:
    """Whether a value is none of the things that the search for a layout looks for."""
    if looks_numeric(words) or is_missing(words) or "data" in words.lower():
        return False
    return not (unit_in(words) or is_axis_header(words) or describes_values(words, ""))


def _plain_columns(lines: list[str], delimiter: str, width: int) -> list[list[str]] | None:
    """Split lines into columns, or give None unless each has `width` cells of nothing but numbers."""
    text = "\n".join(lines)
    if text.encode().translate(None, PLAIN_CHARACTERS):
        return None
    marked = (text + "\n").replace("\n", f"{delimiter}{LINE_END}{delimiter}")
    cells = marked.split() if delimiter == " " else marked.split(delimiter)[:-1]
    if cells[width :: width + 1] != [LINE_END] * len(lines) or len(cells) != (width + 1) * len(lines):
        return None
    if " " in text or (delimiter != "\t" and "\t" in text):
        cells = list(map(str.strip, cells))
    return [cells[column :: width + 1] for column in range(width)]
