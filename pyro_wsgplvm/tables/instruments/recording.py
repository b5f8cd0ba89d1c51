"""Turn the arrays that a library returns into scans."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..building.columns import recorded_columns
from ..building.samples import numbered_samples
from ..building.scans import Scans, tidied
from ..messages import counted
from ..splitting.grid import check_cell_count
from ..vocabulary import unit_in

# The field whose texts name the samples, if a file has several spectra and each has one.
TITLE = "title"


def recorded_scans(
    source: str,
    wavelengths: Any,
    spectra: Any,
    notes: list[str],
    *,
    unit: str | None,
    quantity: str | None = None,
    fields: Mapping[str, Sequence[Any] | np.ndarray] | None = None,
) -> Scans:
    """Check and copy an instrument's arrays. Call it inside `guarded`, which reports its `ValueError`.

    Args:
        source: The file's name.
        wavelengths: Shape (M,).
        spectra: Shape (N, M), or (M,) for one.
        notes: The list to add notes to.
        unit: The file's own words for the unit of the axis.
        quantity: The file's own words for what was measured.
        fields: By name, a text or a number for each spectrum.
    """
    check_cell_count(source, np.size(spectra))
    axis = np.array(wavelengths, dtype=float)
    values = np.array(spectra, dtype=float, ndmin=2)
    if not values.size or values.shape[1:] != axis.shape:
        raise ValueError(f"{values.shape[-1]} values for {axis.size} wavelengths, in {len(values)} spectra")
    if not np.isfinite(axis).all() or (len(axis) > 1 and np.ptp(axis) == 0):
        raise ValueError("the wavelengths are no axis")
    if gaps := int(np.isnan(values).sum()):
        notes.append(f"The spectra of {source} lack {counted(gaps, 'value')}.")
    scans = Scans(
        source=source,
        spectra=values,
        wavelengths=axis,
        unit=unit_in(unit or ""),
        quantity=quantity,
        samples=numbered_samples(len(values)),
        columns=[column for column in recorded_columns(source, fields or {}) if any(column.cells)],
    )
    return tidied(scans, notes)
