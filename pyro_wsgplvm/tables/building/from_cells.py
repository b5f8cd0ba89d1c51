"""Turn the cells of a layout into scans."""

import numpy as np

from ..layout.checks import check_channels
from ..layout.layout import Layout
from ..messages import counted
from ..numerals import Notation
from ..options import Options
from .columns import Column, make_columns
from .conversion import block_notation, evident_notation, to_floats
from .samples import Samples, name_samples, numbered_samples
from .scans import Scans, tidied


def scans_from_cells(layout: Layout, options: Options, notes: list[str]) -> Scans:
    """Check the channels, convert the spectra, and name the samples."""
    check_channels(layout, notes)
    evident = evident_notation(layout.body.cells[:, layout.channels.positions])
    spectra = _spectra(layout, evident, options, notes)
    samples, columns = _samples_and_columns(layout, evident, options, notes)
    scans = Scans(
        source=layout.body.source,
        spectra=spectra,
        wavelengths=layout.channels.values,
        unit=next(iter(layout.channels.units), None),
        quantity=layout.quantity,
        samples=samples,
        columns=columns,
        has_gaps=bool((np.diff(layout.body.row_numbers) > 1).any()),
    )
    return tidied(scans, notes)


def _spectra(layout: Layout, evident: Notation | None, options: Options, notes: list[str]) -> np.ndarray:
    """Convert the cells under the channels. `evident` is the notation that they show, if any."""
    positions = layout.channels.positions
    block = layout.body.columns(positions)
    headers = [layout.headers[position] for position in positions.tolist()]
    notation = options.notation or evident
    if notation is None:
        hint = evident_notation(np.delete(layout.body.cells, positions, axis=1))
        hint = hint or evident_notation(np.array([headers], dtype=object))
        notation = block_notation(block, hint, notes)
    spectra = to_floats(block, headers, notation)
    if notation.decimal == "," and not options.decimal:
        notes.append(f"The numbers of {block.source} have decimal commas.")
    if any("%" in "".join(row.tolist()) for row in block.cells):
        notes.append("The spectra have per cent signs; 12.5% was read as 12.5.")
    if len(gaps := np.argwhere(np.isnan(spectra))):
        notes.append(f"The spectra lack {counted(len(gaps), 'value')}, first at {block.place(*gaps[0])}.")
    return spectra


def _samples_and_columns(
    layout: Layout, evident: Notation | None, options: Options, notes: list[str]
) -> tuple[Samples, list[Column]]:
    body = layout.body
    indices = np.delete(np.arange(len(layout.headers)), layout.channels.positions).tolist()
    hint = evident or evident_notation(body.cells[:, indices])
    columns = make_columns(layout.headers, body, indices, options.notation, hint)
    if layout.is_nameless_scan and options.sample_column is None:
        # The other columns are the instrument's settings, and none of them names the sample.
        return numbered_samples(1), columns[1:]
    headers = [layout.headers[index] for index in indices]
    return name_samples(columns, headers, len(body), options.sample_column, body.source, notes)
