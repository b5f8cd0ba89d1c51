"""Renishaw WDF files, through renishaw-wdf."""

from pathlib import Path
from typing import Any

import numpy as np

from ..building.scans import Scans
from ..options import Options
from ..splitting.grid import check_cell_count
from .libraries import StrictStream, import_library
from .recording import recorded_scans

AXIS_UNITS = {
    "RamanShift": "cm-1",
    "Wavenumber": "cm-1",
    "Nanometre": "nm",
    "Micron": "µm",
    "ElectronVolt": "eV",
}
# What the instrument records with each spectrum for its own use.
INTERNAL_ORIGINS = ("Flags", "Checksum")


def read_wdf(path: Path, data: bytes, options: Options, notes: list[str]) -> list[Scans]:
    """Read the spectra that were collected, with the stage position and time of each."""
    source = path.name
    file = import_library("wdf", source, "WDF").Wdf()
    file.open_fd(StrictStream(data))
    count = file.hdr.ncollected
    check_cell_count(source, count * file.hdr.npoints)
    if count < file.hdr.nspectra:
        notes.append(f"The run in {source} was interrupted after {count} of {file.hdr.nspectra} spectra.")
    axis = file.xlist()
    if not len(axis) == file.hdr.npoints > 0:
        raise ValueError("it holds images or several tracks, not spectra")
    spectra = [np.array(file.spectrum(index), dtype=np.float32) for index in range(count)]
    try:
        fields = _origins(file, count)
    except (EOFError, OSError, ValueError, OverflowError):
        fields = {}
        notes.append(f"The positions and times in {source} cannot be read; its spectra are whole.")
    return [recorded_scans(source, axis, spectra, notes, unit=AXIS_UNITS.get(axis.units.name), fields=fields)]


def _origins(file: Any, count: int) -> dict[str, list[Any]]:
    """Give what the instrument logged with each of the first `count` spectra, such as X, Y and the time."""
    fields = {}
    for origin in file.origins.values():
        if origin.datatype.name not in INTERNAL_ORIGINS:
            values = origin[0:count]
            is_time = origin.dataunit.name == "FileTime"
            fields[origin.label or origin.datatype.name] = [
                value.isoformat() if is_time else value for value in values
            ]
    return fields
