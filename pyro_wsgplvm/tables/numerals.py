"""What the text of one cell means as a number."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

# What spreadsheets, R and pandas write for a missing value of any kind.
MISSING_LABELS = frozenset(
    {"", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NV", "<NA>", "NaN", "nan", "NULL", "null"}
)
# Words such as "None" or "Na" can be the name of a class, but never a measurement.
MISSING_NUMBERS = frozenset(label.casefold() for label in MISSING_LABELS) | frozenset(
    {"-", "--", "---", "–", "—", ".", "?", "none", "nil", "missing", "-nan", "n.a", "#na", "#n/d", "\\n"}
    | {"nd", "n.d.", "n/d", "k.a."}
)
# A blank or an apostrophe that groups thousands, as in 1 234.
THOUSANDS_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
# The typographer's minus, and the full-width characters of East Asian keyboards.
TO_ASCII = str.maketrans("−－＋．，％０１２３４５６７８９", "--+.,%0123456789")
OTHER_MARK = {".": ",", ",": "."}
# For each decimal mark, a number without and with the other mark between its thousands.
PLAIN = {mark: re.compile(rf"[+-]?(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?") for mark in ".,"}
GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?")
    for mark, other in OTHER_MARK.items()
}
# The commonest kind of cell, which is known at one look: its point cannot be grouping thousands.
SURELY_POINTED = re.compile(r"-?[0-9]+\.([0-9]{1,2}|[0-9]{4,})")


class StoredNumber(str):
    """A number that a workbook holds as a number: written with a point, whatever the language."""

    __slots__ = ()


@dataclass(frozen=True)
class Notation:
    """A decimal mark, and whether the other mark is known to group thousands."""

    decimal: str = "."
    grouped: bool = False

    def parse(self, cell: str) -> float | None:
        """Give the number in a cell: NaN if it is missing, None if the cell holds something else."""
        if isinstance(cell, StoredNumber):
            return float(cell.removesuffix("%"))
        if cell.casefold() in MISSING_NUMBERS:
            return math.nan
        text = _bare(cell)
        if self.grouped and GROUPED[self.decimal].fullmatch(text):
            text = text.replace(OTHER_MARK[self.decimal], "")
        if not PLAIN[self.decimal].fullmatch(text):
            return None
        value = float(text.replace(",", "."))
        return value if math.isfinite(value) else None


def possible_marks(cell: str) -> str:
    """Give the decimal marks under which the cell is a number: both for 12 or 1,234, none for text."""
    if SURELY_POINTED.fullmatch(cell):
        return "."
    text = _bare(cell)
    return "".join(mark for mark in ".," if PLAIN[mark].fullmatch(text) or GROUPED[mark].fullmatch(text))


def rough_numbers(cells: np.ndarray) -> np.ndarray:
    """Read a matrix of cells under either decimal mark, NaN for other text, to compare columns."""
    return np.array(
        [[Notation().parse(cell.replace(",", ".")) for cell in row] for row in cells], dtype=float
    )


def looks_numeric(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(possible_marks(cell))


def is_missing(cell: str) -> bool:
    """Whether the cell is blank, or holds one of the signs for a missing number."""
    return cell.casefold() in MISSING_NUMBERS


def is_rule(cells: Iterable[str]) -> bool:
    """Recognise a line of dashes, which underlines a header or says that there are no units."""
    text = "".join(cells)
    return bool(text) and not text.strip("-–—=_")


def unwrapped(cell: str) -> str:
    """Remove what spreadsheets put around a cell to keep it as text: ="007" or '007."""
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'") if cell.startswith("'") and cell[1:2].isdigit() else cell


def _bare(cell: str) -> str:
    """Strip a cell of all that may surround or space out a number."""
    text = unwrapped(cell).translate(TO_ASCII).removesuffix("%").rstrip()
    return THOUSANDS_SPACE.sub("", text)
