"""Galactic SPC files, through spcfile."""

from pathlib import Path

import numpy as np

from ..building.scans import Scans
from ..messages import TableError
from ..options import Options
from .libraries import import_library
from .recording import recorded_scans


def read_spc(path: Path, data: bytes, options: Options, notes: list[str]) -> list[Scans]:
    """Read every subfile. Each has its own scans if the subfiles have axes of their own."""
    source = path.name
    if data[1:2] == b"M":
        raise TableError(f"{source} is in the SPC format from before 1996. Save it again as SPC, or as text.")
    spcfile = import_library("spcfile", source, "SPC")
    # The library makes an axis of the stated length before it looks for the values.
    if int.from_bytes(data[4:8], "little" if data[1:2] == b"K" else "big") > len(data):
        raise ValueError("it states more points than it has bytes")
    file = spcfile.SPCFile(path)
    subfiles = list(file)
    groups = [subfiles] if file.has_shared_x else [[subfile] for subfile in subfiles]
    parts = []
    for group in groups:
        fields: dict[str, list] = {"comment": [file.header["comment"]] * len(group)}
        if len(subfiles) > 1:
            fields["z" if file.z_unit == "Arbitrary" else file.z_unit] = [np.float32(sub.z) for sub in group]
        spectra = [subfile.y for subfile in group]
        parts.append(
            recorded_scans(
                source, group[0].x, spectra, notes, unit=file.x_unit, quantity=file.y_unit, fields=fields
            )
        )
    return parts
