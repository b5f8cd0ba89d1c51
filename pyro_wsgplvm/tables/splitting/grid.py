"""A rectangle of text cells that remembers where each one stands in its file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from string import ascii_uppercase

import numpy as np

from ..messages import TableError, counted, listed

# A cell takes about 70 bytes as text, so this many take 3.5 GB.
MAX_CELLS = 50_000_000
# Excel's last column, XFD.
LAST_LETTERED_COLUMN = 16_384

Indices = Sequence[int] | np.ndarray


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells of a text file or a sheet, or a selection of them.

    Attributes:
        source: The name of the file, and of the sheet if there are several.
        cells: Shape (rows, columns). Stripped text; "" where a cell is empty or absent.
        present: Shape (rows, columns). False beyond the end of a short line.
        row_numbers: Shape (rows,). The number of each row in the file, from 1.
        column_numbers: Shape (columns,). The same for each column.
        delimiter: What separated the cells; " " for runs of blanks, None in a workbook.
        transposed: Whether the rows here are the columns of the file.
        locate: For cells that were gathered from many places, gives the place of one from its row
            number and its column number.
    """

    source: str
    cells: np.ndarray
    present: np.ndarray
    row_numbers: np.ndarray
    column_numbers: np.ndarray
    delimiter: str | None = None
    transposed: bool = False
    locate: Callable[[int, int], str] | None = None

    @classmethod
    def from_rows(cls, source: str, rows: list[list[str]], delimiter: str) -> "Grid":
        """Pad the rows of a file to one width and leave out the empty ones."""
        kept = [index for index, row in enumerate(rows) if any(row)]
        if not kept:
            raise TableError(f"{source} is empty.")
        filled_rows = [rows[index] for index in kept]
        lengths = np.array(list(map(len, filled_rows)))
        width = int(lengths.max())
        check_cell_count(source, len(kept) * width)
        present = np.arange(width) < lengths[:, None]
        cells = np.full(present.shape, "", dtype=object)
        cells[present] = np.fromiter(chain.from_iterable(filled_rows), dtype=object)
        return cls(source, cells, present, np.array(kept) + 1, np.arange(width) + 1, delimiter)

    @classmethod
    def gathered(
        cls, source: str, cells: np.ndarray, locate: Callable[[int, int], str], delimiter: str | None = None
    ) -> "Grid":
        """Make a grid of cells that did not stand together in a file. `locate` counts from 1."""
        height, width = cells.shape
        present = np.ones(cells.shape, dtype=bool)
        return cls(
            source, cells, present, np.arange(height) + 1, np.arange(width) + 1, delimiter, locate=locate
        )

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def filled(self) -> np.ndarray:
        """Shape (rows, columns). True where a cell holds any text."""
        return self.cells.astype(bool)

    def rows(self, indices: Indices) -> "Grid":
        """Copy the given rows."""
        chosen = np.asarray(indices, dtype=int)
        return replace(
            self, cells=self.cells[chosen], present=self.present[chosen], row_numbers=self.row_numbers[chosen]
        )

    def columns(self, indices: Indices) -> "Grid":
        """Copy the given columns."""
        chosen = np.asarray(indices, dtype=int)
        return replace(
            self,
            cells=self.cells[:, chosen],
            present=self.present[:, chosen],
            column_numbers=self.column_numbers[chosen],
        )

    def transpose(self) -> "Grid":
        """Turn rows into columns. Messages still name each cell by its place in the file."""
        return replace(
            self,
            cells=self.cells.T,
            present=self.present.T,
            row_numbers=self.column_numbers,
            column_numbers=self.row_numbers,
            transposed=not self.transposed,
        )

    def without_empty_columns(self) -> "Grid":
        """Leave out the columns that hold nothing."""
        used = self.filled.any(axis=0)
        return self if used.all() else self.columns(np.flatnonzero(used))

    def with_blank_header(self) -> "Grid":
        """Put an empty row, numbered 0, on top."""
        grid = self.rows([0, *range(len(self))])
        grid.cells[0] = ""
        grid.present[0] = True
        grid.row_numbers[0] = 0
        return grid

    def index_of_row(self, number: int) -> int:
        """Find the row that the user named as the header, by its number in the file."""
        found = np.flatnonzero(self.row_numbers == number)
        if not len(found):
            raise TableError(f"{self.source} has nothing in row {number}, so that cannot be the header.")
        return int(found[0])

    def text_of_row(self, row: int) -> str:
        """Give the start of a row, with a blank between its cells."""
        return " ".join(filter(None, self.cells[row, :20]))

    def row_name(self, row: int) -> str:
        """Say which row of the file, or which column if the grid is turned, a row is."""
        return f"{'column' if self.transposed else 'row'} {self.row_numbers[row]}"

    def column_name(self, column: int) -> str:
        """Say which column of the file, or which row if the grid is turned, a column is."""
        return f"{'row' if self.transposed else 'column'} {self.column_numbers[column]}"

    def place(self, row: int, column: int) -> str:
        """Say where a cell is in the file, whichever way the grid is turned."""
        if self.transposed:
            return self.transpose().place(column, row)
        row_number = int(self.row_numbers[row])
        column_number = int(self.column_numbers[column])
        if self.locate:
            return self.locate(row_number, column_number)
        return place_of_cell(self.source, row_number, column_number)

    def note_skipped(self, rows: Indices, reason: str, notes: list[str]) -> None:
        """Add a note that quotes the first of the rows, if there are any."""
        if len(rows):
            texts = (f"{self.row_name(row)}: {self.text_of_row(row)}" for row in rows)
            what = counted(len(rows), "column" if self.transposed else "row")
            notes.append(f"Skipped {what} of {self.source} {reason}: {listed(texts)}.")


def place_of_cell(source: str, row_number: int, column_number: int) -> str:
    """Name a cell by its numbers, counted from 1, and as a spreadsheet would."""
    place = f"{source}, row {row_number}, column {column_number}"
    if column_number > LAST_LETTERED_COLUMN:
        return place
    column_letters = ""
    while column_number:
        column_number, letter = divmod(column_number - 1, len(ascii_uppercase))
        column_letters = ascii_uppercase[letter] + column_letters
    return f"{place} (cell {column_letters}{row_number})"


def check_cell_count(source: str, count: int) -> None:
    """Refuse a file that holds more cells, or more values, than the limit."""
    if count > MAX_CELLS:
        raise TableError(f"{source} has more than {MAX_CELLS:,} cells, the limit. Split it into parts.")
