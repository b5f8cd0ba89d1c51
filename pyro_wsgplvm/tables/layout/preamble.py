"""The lines that an instrument writes above its numbers: settings, prose, and a mark where the data begin."""

import re
from dataclasses import dataclass

import numpy as np

from ..numerals import looks_numeric
from ..splitting.grid import Grid
from ..vocabulary import is_axis_header, is_sample_header, letters, quantity_in, unit_in

# The longest preambles have about a hundred lines.
ROWS_SEARCHED = 300
# The letters of a line such as XYDATA, [Data], "data=" or ">>>>>Begin Spectral Data<<<<<".
DATA_MARK = re.compile(r"(xy|spectral|scan)?data|(begin|start)(of)?[a-z]{0,20}data")
# Settings that give the unit of the axis, and what the values measure. Horiba numbers its axes.
UNIT_SETTING = re.compile(
    r"\W*(x[ _-]*(axis)?[ _]*(units?|label)|axisunit\[1\]|(wavelength|spectral)[ _]*units?)(?P<value>.*)",
    re.IGNORECASE,
)
QUANTITY_SETTING = re.compile(r"\W*y[ _-]*(axis)?[ _]*(units?|label)(?P<value>.*)", re.IGNORECASE)
# The value of such a setting, as in "X units,nm", would pass for the title of an axis.
UNIT_KEY = re.compile(r"[xy](axis)?(units?|label)|(wavelength|spectral)units?")
# Words that give away a sentence which happens to have as many words as the table has columns.
PROSE_WORDS = {"the", "of", "from", "for", "see", "and", "with", "by", "this", "is", "are", "was"}


@dataclass(frozen=True)
class Preamble:
    """What stands above a table and is no part of it.

    Attributes:
        end: The index of the first row under the mark where the data begin; 0 if there is no mark.
        rows: The indices of the rows down to that mark, and of the settings under it.
    """

    end: int
    rows: frozenset[int]


def find_preamble(grid: Grid) -> Preamble:
    """Find the rows at the top that can be neither a header nor a record."""
    # A row that starts with a digit is neither a setting nor a mark.
    starts = grid.cells[:ROWS_SEARCHED, 0]
    worded = [row for row, cell in enumerate(starts) if not cell[:1].isdigit()]
    marks = [row for row in worded if _is_data_mark(grid, row)]
    end = marks[0] + 1 if marks else 0
    settings = [row for row in worded if _is_setting(grid, row)]
    return Preamble(end, frozenset([*range(end), *settings]))


def stated_unit(grid: Grid, first_row: int) -> str | None:
    """Give the unit of the axis if a setting above `first_row` names it. A stage's unit does not count."""
    return next(filter(None, map(unit_in, _setting_values(grid, first_row, UNIT_SETTING))), None)


def stated_quantity(grid: Grid, first_row: int) -> str | None:
    """Give the words of a setting above `first_row` for what the spectra measure."""
    values = [value.strip(" =:") for value in _setting_values(grid, first_row, QUANTITY_SETTING)]
    return next(filter(quantity_in, values), None) or next(filter(None, values), None)


def is_prose(grid: Grid, row: int) -> bool:
    """Recognise a sentence that was cut into cells because blanks are the delimiter."""
    return grid.delimiter == " " and any(cell.lower() in PROSE_WORDS for cell in grid.cells[row, :20])


def _setting_values(grid: Grid, first_row: int, setting: re.Pattern[str]) -> list[str]:
    """Give the text after the key, for each line above `first_row` that is this setting."""
    matches = (setting.match(grid.text_of_row(row)) for row in range(min(first_row, ROWS_SEARCHED)))
    return [match["value"] for match in matches if match]


def _is_data_mark(grid: Grid, row: int) -> bool:
    """Recognise a line such as XYDATA, with rows of numbers under it and none just above."""
    if not DATA_MARK.fullmatch(letters(grid.text_of_row(row))):
        return False
    # The same word may title a footer, or be a sample that was never scanned.
    above = grid.cells[max(0, row - 3) : row]
    below = grid.cells[row + 1 : row + 7]
    return sum(map(_holds_numbers, below)) >= 2 and not any(map(_holds_numbers, above))


def _holds_numbers(cells: np.ndarray) -> bool:
    """Whether a row starts with two numbers, or ends with three."""
    filled = list(filter(None, cells))
    if len(filled) < 2 or "=" in "".join(filled[:4]) or ":" in "".join(filled[:4]):
        return False
    return all(map(looks_numeric, filled[:2])) or all(map(looks_numeric, filled[-3:]))


def _is_setting(grid: Grid, row: int) -> bool:
    """Recognise "key= value" and "key: value"."""
    key = grid.cells[row, 0]
    if grid.delimiter == " ":
        keys = [cell for cell in grid.cells[row, :6] if cell.endswith(("=", ":"))]
        key = keys[0] if keys else ""
    if key.endswith("=") or UNIT_KEY.fullmatch(letters(key)):
        return True
    if not key.endswith(":") or is_sample_header(key) or is_axis_header(key):
        return False
    if grid.delimiter == " ":
        lengths = grid.present.sum(axis=1)
        is_widest = lengths[row] == lengths.max() and lengths[row] in lengths[row + 1 : row + 2]
        return not (is_widest or lengths[row] == np.median(lengths))
    return bool(grid.filled[row].sum() <= 2)
