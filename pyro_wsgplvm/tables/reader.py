"""The steps from a file to a `Table`."""

from os import PathLike
from pathlib import Path

from .assembly import assemble, read_spectra, samples_and_columns
from .joining import merge_columns
from .layout import check_channels
from .messages import TableError, option
from .options import Options
from .sources import read_layout, read_reference
from .table import Table


def read_table(
    path: str | PathLike[str],
    *,
    reference: str | PathLike[str] | None = None,
    sample_column: str | None = None,
    orientation: str | None = None,
    channels: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    reference_column: str | None = None,
    reference_sheet: str | int | None = None,
) -> Table:
    """Read spectra from a CSV, TSV, text or .xlsx file. The options settle what the file leaves open.

    Args:
        path: The table, with a spectrum in each row or in each column.
        reference: A second table, whose columns are joined to the spectra by sample name.
        sample_column: The header of the sample names.
        orientation: "rows" if each row is a spectrum, "columns" if each column is.
        channels: The headers of the first and last channel, as "FIRST:LAST".
        delimiter: One character, "tab", or "space" for any run of blanks.
        decimal: "." or ",". The other mark may then group thousands.
        encoding: The encoding of a text file, such as "cp1250".
        sheet: The name of a sheet, or its number from 1.
        header_row: The header's row in the file, from 1; 0 if there is no header.
        reference_column: The header of the sample names in the reference table.
        reference_sheet: The sheet of the reference table.

    Raises:
        TableError: If a file cannot be read, or can be read in more than one way.
    """
    options = Options(
        sample_column=sample_column,
        orientation=orientation,
        channels=channels,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        header_row=header_row,
        reference_column=reference_column,
        reference_sheet=reference_sheet,
    )
    if reference is None and (reference_column is not None or reference_sheet is not None):
        raise TableError(f"A reference column or sheet needs a table: {option('reference', 'FILE')}.")
    return _read(Path(path), None if reference is None else Path(reference), options)


def _read(path: Path, reference: Path | None, options: Options) -> Table:
    notes: list[str] = []
    layout = read_layout(path, options, notes)
    check_channels(layout, notes)
    spectra = read_spectra(layout, options, notes)
    samples, columns = samples_and_columns(layout, options, notes)
    if reference is not None:
        columns = merge_columns(columns, read_reference(reference, samples, options, notes), notes)
    return assemble(layout, spectra, samples, columns, notes)
