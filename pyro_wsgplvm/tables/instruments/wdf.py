"""Renishaw WDF files, through renishaw-wdf."""

from pathlib import Path
from typing import Any

import numpy as np

from ..building.scans import Scans
from ..messages import TableError, listed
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
FLAGS_FOR_SEVERAL_AXES = ("XYXY", "Multitrack")
SPECTRUM_FLAGS = {
    "Saturated": "saturated",
    "Error": "failed",
    "CosmicRay": "hit by a cosmic ray",
    "Masked": "masked",
}
SECTION_HEADER_BYTES = 16


def read_wdf(path: Path, data: bytes, options: Options, notes: list[str]) -> list[Scans]:
    """Read the spectra that were collected, with the stage position and time of each."""
    source = path.name
    library = import_library("wdf", source, "WDF")
    file = library.Wdf()
    file.open_fd(StrictStream(data))
    for flag in FLAGS_FOR_SEVERAL_AXES:
        if file.hdr.flags & library.WdfFlags[flag]:
            raise TableError(
                f"{source} has the flag {flag}, for spectra with axes of their own, which cannot be read. "
                "Export it from WiRE as text."
            )
    count = file.hdr.ncollected
    check_cell_count(source, count * file.hdr.npoints)
    if count < file.hdr.nspectra:
        notes.append(f"The run in {source} was interrupted after {count} of {file.hdr.nspectra} spectra.")
    axis = file.xlist()
    if not len(axis) == file.hdr.npoints > 0:
        raise ValueError("it holds images or several tracks, not spectra")
    _section_start(file, library.WdfBlockId.XLIST, needed=8 + 4 * len(axis))
    start = _section_start(file, library.WdfBlockId.DATA, needed=4 * count * len(axis))
    spectra = np.frombuffer(data, "<f4", count * len(axis), start).reshape(count, len(axis))
    try:
        fields = _origins(file, count)
        _note_flagged(source, file, count, notes)
    except (EOFError, OSError, ValueError, OverflowError):
        fields = {}
        notes.append(f"The positions and times in {source} cannot be read; its spectra are whole.")
    unit = AXIS_UNITS.get(axis.units.name)
    quantity = "counts" if file.hdr.units_ == library.WdfDataUnit.Counts.value else None
    return [recorded_scans(source, axis, spectra, notes, unit=unit, quantity=quantity, fields=fields)]


def _section_start(file: Any, section: Any, needed: int) -> int:
    """Find a section's contents. The library would read on into the next if they were too short."""
    block, position = file.find_section(section)
    if block.size - SECTION_HEADER_BYTES < needed:
        raise ValueError(f"its {section.name} section is shorter than its header says")
    return position + SECTION_HEADER_BYTES


def _note_flagged(source: str, file: Any, count: int, notes: list[str]) -> None:
    """Pass on what the instrument found wrong with single spectra."""
    for origin in file.origins.values():
        if origin.datatype.name != "Flags":
            continue
        flags = origin[0:count]
        for name, meaning in SPECTRUM_FLAGS.items():
            if numbers := [str(at + 1) for at, flag in enumerate(flags) if flag & type(flag)[name]]:
                notes.append(f"{source} marks these spectra as {meaning}, by number: {listed(numbers)}.")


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
