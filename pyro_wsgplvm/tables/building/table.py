"""What the reader returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .columns import Column, find_name


@dataclass(frozen=True, eq=False)
class Table:
    """Spectra, and what their file says about each of them. `read_table` makes one.

    Attributes:
        spectra: Shape (N, M), floats, NaN where missing. The index holds the sample names as text, which
            may repeat; the columns are the wavelengths in the order of the file.
        unit: The unit of the wavelengths if the file states it, such as "nm" or "cm-1".
        metadata: The other columns, on the same index: floats if all cells are numbers, otherwise text.
            For a folder or a list of files, the column "file" names each spectrum's file.
        notes: Sentences on everything that was skipped, guessed or converted.
    """

    spectra: pd.DataFrame = field(repr=False)
    unit: str | None
    metadata: pd.DataFrame = field(repr=False)
    notes: tuple[str, ...]
    _source: str = field(repr=False)
    _columns: tuple[Column, ...] = field(repr=False)

    @property
    def wavelengths(self) -> np.ndarray:
        """The columns of `spectra`, as numbers. Shape (M,)."""
        return self.spectra.columns.to_numpy(dtype=float, copy=True)

    def numbers(self, names: str | Iterable[str]) -> pd.DataFrame:
        """Give columns as floats, NaN where blank, headed by the names as they were asked for.

        Args:
            names: One header or several. They match whatever their letter case and padding.

        Returns:
            Shape (N, number of names), on the index of `spectra`.

        Raises:
            TableError: If a name is unknown, or a cell is not a number. The message says where the cell is.
        """
        wanted = [names] if isinstance(names, str) else list(names)
        values = [self._column(name).numbers([]) for name in wanted]
        matrix = np.reshape(values, (len(wanted), len(self.spectra))).T
        return pd.DataFrame(matrix, index=self.spectra.index, columns=[str(name).strip() for name in wanted])

    def numbers_and_limits(self, name: str) -> pd.DataFrame:
        """Give a column of reference values, some of which may be known only to lie below a limit.

        Args:
            name: The header. It matches whatever its letter case and padding.

        Returns:
            The columns "value" and "below", on the index of `spectra`. A cell such as "<0.01" has no value,
            and 0.01 as "below". For the other cells, "below" is NaN.

        Raises:
            TableError: If the name is unknown, or a cell is neither a number nor such a limit.
        """
        values, limits = self._column(name).numbers_and_limits()
        return pd.DataFrame({"value": values, "below": limits}, self.spectra.index)

    def labels(self, name: str) -> pd.Series:
        """Give a column, or that of the sample names, as the text in the file.

        Args:
            name: The header. It matches whatever its letter case and padding.

        Returns:
            Shape (N,), on the index of `spectra`, None where missing.

        Raises:
            TableError: If the name is unknown.
        """
        return pd.Series(self._column(name).labels(), self.spectra.index, object, str(name).strip())

    def _column(self, name: str) -> Column:
        return self._columns[find_name(name, [column.name for column in self._columns], self._source)]
