"""Turn the cells of a layout into the frames of a `Table`."""

import numpy as np
import pandas as pd

from .columns import Column, make_columns, with_distinct_names
from .conversion import block_notation, evident_notation, to_floats
from .layout import Layout
from .messages import counted
from .options import Options
from .samples import Samples, name_samples
from .table import Table


def read_spectra(layout: Layout, options: Options, notes: list[str]) -> np.ndarray:
    positions = layout.channels.positions
    block, headers = layout.body.columns(positions), [layout.headers[position] for position in positions]
    hint = evident_notation(np.delete(layout.body.cells, positions, axis=1))
    hint = hint or evident_notation(np.array([headers], dtype=object))
    notation = options.notation or block_notation(block, hint, notes)
    spectra = to_floats(block, headers, notation)
    if notation.decimal == "," and not options.decimal:
        notes.append(f"The numbers of {block.source} have decimal commas.")
    if any("%" in "".join(row.tolist()) for row in block.cells):
        notes.append("The spectra have per cent signs; 12.5% was read as 12.5.")
    if len(gaps := np.argwhere(np.isnan(spectra))):
        notes.append(f"The spectra lack {counted(len(gaps), 'value')}, first at {block.place(*gaps[0])}.")
    return spectra


def samples_and_columns(layout: Layout, options: Options, notes: list[str]) -> tuple[Samples, list[Column]]:
    body = layout.body
    indices = sorted(set(range(len(layout.headers))) - set(layout.channels.positions))
    hint = evident_notation(body.cells[:, layout.channels.positions]) or evident_notation(
        body.cells[:, indices]
    )
    columns = make_columns(layout.headers, body, indices, options.notation, hint)
    headers = [layout.headers[index] for index in indices]
    return name_samples(columns, headers, len(body), options.sample_column, body.source, notes)


def assemble(
    layout: Layout, spectra: np.ndarray, samples: Samples, columns: list[Column], notes: list[str]
) -> Table:
    index = pd.Index(samples.names, name="sample")
    columns = with_distinct_names(columns, notes)
    values = {column.name: column.values(notes) for column in columns}
    metadata = pd.DataFrame({name: pd.Series(cells, dtype=cells.dtype) for name, cells in values.items()})
    if samples.column and samples.column.name not in values:
        columns = [samples.column, *columns]
    return Table(
        spectra=pd.DataFrame(spectra, index=index, columns=layout.channels.values),
        unit=next(iter(layout.channels.units), None),
        metadata=metadata.set_axis(index) if values else pd.DataFrame(index=index),
        notes=tuple(dict.fromkeys(notes)),
        _source=layout.body.source,
        _columns=tuple(columns),
    )
