"""`read_table`: from paths to a `Table`."""

import re
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path

import numpy as np

from .building.assembly import assemble
from .building.joining import merge_columns
from .building.table import Table
from .folders.reading import read_files
from .messages import TableError, option
from .options import Options
from .sources import read_reference, read_scans

# A `Path` turns the two slashes of a URL into one.
URL_START = re.compile(r"(https?|ftps?|s3|gs|file):[/\\]", re.IGNORECASE)


def read_table(
    path: str | PathLike[str] | Iterable[str | PathLike[str]],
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
    join_by_order: bool = False,
    signal: str | None = None,
    unit: str | None = None,
    resample: bool = False,
    progress: bool = False,
) -> Table:
    """Read spectra from a table, an instrument's file, a folder or a list of files.

    The form of each file is worked out from its contents, and the options settle what it leaves open.
    Tables may be CSV, TSV, text or .xlsx. JCAMP-DX, SPC, OPUS, OMNIC, WDF and ENVI files need the
    `instruments` extra; MAT files do not. In a folder, each scan is named after its file.

    Args:
        path: A file, a folder, or a list of files and folders. Never a URL.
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
        join_by_order: Give the reference table's first row to the first spectrum, and so on, where there
            are no names to join on. It must have one row for each spectrum.
        signal: Which quantity is the spectrum where a file holds several: a column's header or number,
            an OPUS or JCAMP-DX block, or a MAT variable. "all" reads every column as a sample.
        unit: The unit of the wavelengths, such as "nm" or "cm-1". It picks among axes that stand side by
            side, and otherwise replaces what the file states. Nothing is converted.
        resample: Interpolate scans that are on another axis onto the commonest one, instead of refusing
            them. Channels beyond a scan's own range are left missing.
        progress: Show a progress bar on standard error if a folder takes more than a second.

    Returns:
        The spectra, the other columns, and a note on everything that was skipped, guessed or converted.

    Raises:
        TableError: If a file cannot be read, or can be read in more than one way.

    Example:
        ```python
        table = read_table("scans/", reference="lab.xlsx")
        estimator.fit(table.spectra, table.numbers(["fat", "protein"]))
        ```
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
        join_by_order=join_by_order,
        signal=None if signal is None else str(signal),
        unit=unit,
        resample=resample,
    )
    if reference is None and (reference_column is not None or reference_sheet is not None):
        raise TableError(f"A reference column or sheet needs a table: {option('reference', 'FILE')}.")
    if reference is None and join_by_order:
        raise TableError(f"Joining by row order needs a table: {option('reference', 'FILE')}.")
    paths = [_local_path(one) for one in ([path] if isinstance(path, str | PathLike) else path)]
    if not paths:
        raise TableError("The list of files is empty.")
    reference_path = None if reference is None else _local_path(reference)

    notes: list[str] = []
    # The layout is judged by arithmetic on whatever numbers a file holds, and these may overflow.
    with np.errstate(all="ignore"):
        if len(paths) == 1 and not paths[0].is_dir():
            scans = read_scans(paths[0], options, notes)
        else:
            scans = read_files(paths, reference_path, options, notes, progress=progress)
    if reference_path is not None:
        joined = read_reference(reference_path, scans, options, notes)
        scans = replace(scans, columns=merge_columns(scans.columns, joined, notes))
    return assemble(scans, notes)


def _local_path(path: str | PathLike[str]) -> Path:
    if URL_START.match(fspath(path)):
        raise TableError(
            f"Cannot open {fspath(path)}: URLs are never read. Download the file, and give its path."
        )
    return Path(path)
