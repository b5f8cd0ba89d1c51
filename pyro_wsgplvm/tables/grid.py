"""A rectangle of text cells that remembers where each one stands in its file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from openpyxl.utils import get_column_letter

from .messages import TableError, counted, listed

MAX_CELLS = 50_000_000
LAST_LETTERED_COLUMN = 16_384

Indices = Sequence[int] | np.ndarray


@dataclass(frozen=True, eq=False)
class Grid:
    source: str
    cells: np.ndarray  # stripped text; "" where empty or absent
    present: np.ndarray  # False beyond the end of a short line
    row_numbers: np.ndarray  # in the file, from 1
    column_numbers: np.ndarray
    delimiter: str | None = None  # None for a workbook
    transposed: bool = False

    @classmethod
    def from_rows(cls, source: str, rows: list[list[str]], delimiter: str | None = None) -> "Grid":
        """Pad the rows to one width and leave out the empty ones."""
        kept = [index for index, row in enumerate(rows) if any(row)]
        if not kept:
            raise TableError(f"{source} is empty.")
        lengths = np.array([len(rows[index]) for index in kept])
        width = int(lengths.max())
        check_cell_count(source, len(kept) * width)
        cells = np.full((len(kept), width), "", dtype=object)
        for target, index in zip(cells, kept, strict=True):
            target[: len(rows[index])] = rows[index]
        present = np.arange(width) < lengths[:, None] if delimiter else np.ones(cells.shape, dtype=bool)
        return cls(source, cells, present, np.array(kept) + 1, np.arange(width) + 1, delimiter)

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def filled(self) -> np.ndarray:
        return self.cells.astype(bool)

    def rows(self, indices: Indices) -> "Grid":
        chosen = np.asarray(indices, dtype=int)
        return replace(
            self, cells=self.cells[chosen], present=self.present[chosen], row_numbers=self.row_numbers[chosen]
        )

    def columns(self, indices: Indices) -> "Grid":
        return self.transpose().rows(indices).transpose()

    def transpose(self) -> "Grid":
        return replace(
            self,
            cells=self.cells.T,
            present=self.present.T,
            row_numbers=self.column_numbers,
            column_numbers=self.row_numbers,
            transposed=not self.transposed,
        )

    def without_empty_columns(self) -> "Grid":
        used = self.filled.any(axis=0)
        return self if used.all() else self.columns(np.flatnonzero(used))

    def with_blank_header(self) -> "Grid":
        grid = self.rows([0, *range(len(self))])
        grid.cells[0], grid.present[0], grid.row_numbers[0] = "", True, 0
        return grid

    def index_of_row(self, number: int) -> int:
        found = np.flatnonzero(self.row_numbers == number)
        if not len(found):
            raise TableError(f"{self.source} has nothing in row {number}, so that cannot be the header.")
        return int(found[0])

    def row_name(self, row: int) -> str:
        return f"{'column' if self.transposed else 'row'} {self.row_numbers[row]}"

    def column_name(self, column: int) -> str:
        return f"{'row' if self.transposed else 'column'} {self.column_numbers[column]}"

    def place(self, row: int, column: int) -> str:
        """Say where a cell is in the file, whichever way the grid is turned."""
        if self.transposed:
            return self.transpose().place(column, row)
        row_number, column_number = self.row_numbers[row], int(self.column_numbers[column])
        place = f"{self.source}, row {row_number}, column {column_number}"
        if column_number > LAST_LETTERED_COLUMN:
            return place
        return f"{place} (cell {get_column_letter(column_number)}{row_number})"

    def note_skipped(self, rows: Indices, reason: str, notes: list[str]) -> None:
        if len(rows):
            texts = (f"{self.row_name(row)}: {' '.join(filter(None, self.cells[row, :20]))}" for row in rows)
            what = counted(len(rows), "column" if self.transposed else "row")
            notes.append(f"Skipped {what} of {self.source} {reason}: {listed(texts)}.")


def check_cell_count(source: str, count: int) -> None:
    if count > MAX_CELLS:
        raise TableError(f"{source} has more than {MAX_CELLS:,} cells, the limit. Split it into parts.")
