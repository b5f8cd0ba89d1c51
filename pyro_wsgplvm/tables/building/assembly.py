"""Turn scans into the frames of a `Table`."""

import pandas as pd

from .columns import with_distinct_names
from .scans import Scans
from .table import Table


def assemble(scans: Scans, notes: list[str]) -> Table:
    """Index the spectra and the other columns by sample name, and drop repeated notes."""
    index = pd.Index(scans.samples.names, name="sample")
    columns = with_distinct_names(scans.columns, notes)
    values = {column.name: column.values(notes) for column in columns}
    metadata = pd.DataFrame({name: pd.Series(cells, dtype=cells.dtype) for name, cells in values.items()})
    names = scans.samples.column
    if names and names.name not in values:
        columns = [names, *columns]
    return Table(
        spectra=pd.DataFrame(scans.spectra, index=index, columns=scans.wavelengths, copy=False),
        unit=scans.unit,
        metadata=metadata.set_axis(index) if values else pd.DataFrame(index=index),
        notes=tuple(dict.fromkeys(notes)),
        _source=scans.source,
        _columns=tuple(columns),
    )
