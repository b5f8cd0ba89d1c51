"""The columns that describe the samples, kept as text until someone asks for numbers."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..messages import TableError, listed
from ..numerals import MISSING_LABELS, Notation, StoredNumber, looks_numeric, unwrapped
from ..splitting.grid import Grid
from ..vocabulary import folded
from .conversion import block_notation, to_floats

# As floats these would lose their leading zeros or their last digits.
CODE = re.compile(r"0\d+|\d{16,}")
BELOW_A_LIMIT = re.compile(r"(?:<=?|[≤＜])\s*(.*)")


@dataclass(frozen=True, slots=True)
class Column:
    """One column of the cells that describe the samples.

    Attributes:
        name: Its header, or its place in the file if it has none.
        table: The cells that it is among, with a row for each sample.
        index: Its place in `table`.
        stated: The notation that the user gave.
        hint: The notation found elsewhere in the file, for cells that do not show their own.
    """

    name: str
    table: Grid
    index: int
    stated: Notation | None = None
    hint: Notation | None = None

    @property
    def cells(self) -> list[str]:
        """The text of each cell."""
        return self.table.cells[:, self.index].tolist()

    @property
    def place(self) -> str:
        """Where the column is, as in "column 3 of lab.csv"."""
        return f"{self.table.column_name(self.index)} of {self.table.source}"

    def labels(self) -> list[str | None]:
        """Give the cells as text, None where missing. An accent is the same however it was encoded."""
        texts = (None if cell in MISSING_LABELS else str(unwrapped(cell)) for cell in self.cells)
        return [text and unicodedata.normalize("NFC", text) for text in texts]

    def numbers(self, notes: list[str]) -> np.ndarray:
        """Give the cells as floats, NaN where missing, or raise `TableError` at the first that is neither."""
        block = self.table.columns([self.index])
        notation = self.stated or block_notation(block, self.hint, notes)
        return to_floats(block, [self.name], notation)[:, 0]

    def numbers_and_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the cells as floats, and apart from those the limit of each cell such as "<0.01"."""
        block = self.table.columns([self.index])
        cells = block.cells.copy()
        below = np.zeros(len(cells), dtype=bool)
        for row, cell in enumerate(self.cells):
            if (match := BELOW_A_LIMIT.fullmatch(cell)) and looks_numeric(match[1]):
                cells[row, 0] = match[1]
                below[row] = True
        numbers = replace(self, table=replace(block, cells=cells), index=0).numbers([])
        return np.where(below, np.nan, numbers), np.where(below, numbers, np.nan)

    def values(self, notes: list[str]) -> np.ndarray:
        """Give floats if that loses nothing, and text otherwise."""
        labels = self.labels()
        texts = [label for label in labels if label]
        if not any(map(CODE.fullmatch, texts)) and (not texts or any(map(looks_numeric, texts))):
            with suppress(TableError):
                numbers = self.numbers(notes)
                self._note_conversions(texts, notes)
                return numbers
        self._note_near_twins(texts, notes)
        return np.array(labels, dtype=object)

    def _note_near_twins(self, texts: list[str], notes: list[str]) -> None:
        """Point at labels that may be one class typed in two ways."""
        spellings = defaultdict(list)
        for text in dict.fromkeys(texts):
            spellings[folded(text).rstrip(".")].append(text)
        if twins := next((alike for alike in spellings.values() if len(alike) > 1), None):
            notes.append(f"In {self.name!r}, {listed(twins)} are nearly the same, and were kept apart.")

    def _note_conversions(self, texts: list[str], notes: list[str]) -> None:
        numbers = list(filter(looks_numeric, texts))
        if signed := sum(text.endswith("%") for text in numbers):
            extent = "" if signed == len(numbers) else f", on only {signed} of its {len(numbers)} values"
            notes.append(f"{self.name!r} has per cent signs{extent}; 12.5% was read as 12.5.")
        if words := sorted(set(texts) - set(numbers)):
            notes.append(f"In {self.name!r}, {listed(words)} was read as missing.")


def make_columns(
    headers: list[str], body: Grid, indices: list[int], stated: Notation | None, hint: Notation | None
) -> list[Column]:
    """Copy the columns of `body` at `indices`, so that the cells of the spectra need not be kept."""
    table = body.columns(indices)
    names = [" ".join(headers[index].split()) or body.column_name(index) for index in indices]
    return [Column(name, table, index, stated, hint) for index, name in enumerate(names)]


def recorded_columns(source: str, fields: Mapping[str, Sequence[Any] | np.ndarray]) -> list[Column]:
    """Make columns of what an instrument recorded. Each field has a text or a number for each spectrum."""
    if not fields:
        return []
    cells = np.array([[_as_cell(value) for value in values] for values in fields.values()], dtype=object)
    table = Grid.gathered(source, cells.T, partial(_place_of_record, source))
    return [Column(name, table, index) for index, name in enumerate(fields)]


def _as_cell(value: Any) -> str:
    if isinstance(value, str):
        # A file's name may hold bytes that are no text, and that no output could be written with.
        return " ".join(value.encode(errors="replace").decode().split())
    if not math.isfinite(value):
        return ""
    return StoredNumber(str(value).removesuffix(".0"))


def _place_of_record(source: str, row: int, column: int) -> str:
    return f"{source}, spectrum {row}"


def with_distinct_names(columns: list[Column], notes: list[str]) -> list[Column]:
    """Number all columns that share a name, so that asking for the bare name cannot pick the wrong one."""
    totals = Counter(column.name for column in columns)
    taken = set(totals)
    renamed = []
    for column in columns:
        if totals[column.name] > 1:
            names = (f"{column.name} ({number})" for number in range(1, len(taken) + 2))
            name = next(name for name in names if name not in taken)
            taken.add(name)
            notes.append(f"Several columns are called {column.name!r}; {column.place} is now {name!r}.")
            column = replace(column, name=name)
        renamed.append(column)
    return renamed


def find_name(wanted: str, names: list[str], source: str) -> int:
    """Find a header exactly, or else ignoring letter case and padding."""
    found = [index for index, name in enumerate(names) if name == wanted]
    found = found or [index for index, name in enumerate(names) if folded(name) == folded(str(wanted))]
    if len(found) > 1:
        raise TableError(f"{wanted!r} could mean any of {listed(names[i] for i in found)} in {source}.")
    if not found:
        available = f"It has {listed(names, 40)}." if names else "It holds only spectra."
        raise TableError(f"{source} has no column {wanted!r}. {available}")
    return found[0]
