"""The columns that describe the samples, kept as text until someone asks for numbers."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .conversion import block_notation, to_floats
from .grid import Grid
from .messages import TableError, listed
from .numerals import MISSING_LABELS, Notation, looks_numeric, unwrapped
from .vocabulary import folded

# As floats these would lose their leading zeros or their last digits.
CODE = re.compile(r"0\d+|\d{16,}")


@dataclass(frozen=True)
class Column:
    name: str
    grid: Grid  # one column wide, a row for each sample
    stated: Notation | None = None  # by the user
    hint: Notation | None = None  # from elsewhere in the file

    @property
    def cells(self) -> list[str]:
        return self.grid.cells[:, 0].tolist()

    def labels(self) -> list[str | None]:
        return [None if cell in MISSING_LABELS else str(unwrapped(cell)) for cell in self.cells]

    def numbers(self, notes: list[str]) -> np.ndarray:
        notation = self.stated or block_notation(self.grid, self.hint, notes)
        return to_floats(self.grid, [self.name], notation)[:, 0]

    def values(self, notes: list[str]) -> np.ndarray:
        """Give floats if that loses nothing, and text otherwise."""
        labels = self.labels()
        texts = [label for label in labels if label]
        if not any(map(CODE.fullmatch, texts)) and (not texts or any(map(looks_numeric, texts))):
            with suppress(TableError):
                numbers = self.numbers(notes)
                self._note_conversions(texts, notes)
                return numbers
        return np.array(labels, dtype=object)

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
    names = [" ".join(headers[index].split()) or body.column_name(index) for index in indices]
    return [
        Column(name, body.columns([index]), stated, hint) for name, index in zip(names, indices, strict=True)
    ]


def with_distinct_names(columns: list[Column], notes: list[str]) -> list[Column]:
    """Number all columns that share a name, so that asking for the bare name cannot pick the wrong one."""
    totals = Counter(column.name for column in columns)
    taken, renamed = set(totals), []
    for column in columns:
        if totals[column.name] > 1:
            names = (f"{column.name} ({number})" for number in range(1, len(taken) + 2))
            name = next(name for name in names if name not in taken)
            taken.add(name)
            place = f"{column.grid.column_name(0)} of {column.grid.source}"
            notes.append(f"Several columns are called {column.name!r}; {place} is now {name!r}.")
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
