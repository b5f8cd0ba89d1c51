"""Galactic SPC files, through spcfile."""

import struct
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..building.scans import Scans
from ..messages import TableError
from ..options import Options
from .libraries import import_library
from .recording import recorded_scans

HEADER_BYTES = 512
SUBHEADER_BYTES = 32
# Flags in the first byte.
SHORT_VALUES = 0x01
SEVERAL_SUBFILES = 0x04
OWN_AXES = 0x40
# The header's field fcatxt, with the labels of x, y and z. The library stops at the end of the first.
OWN_LABELS = slice(218, 248)
# The exponent that marks values as floats, not scaled integers.
FLOATS = -128


def read_spc(path: Path, data: bytes, options: Options, notes: list[str]) -> list[Scans]:
    """Read every subfile. Each has its own scans if the subfiles have axes of their own."""
    source = path.name
    if data[1:2] == b"M":
        raise TableError(f"{source} is in the SPC format from before 1996. Save it again as SPC, or as text.")
    spcfile = import_library("spcfile", source, "SPC")
    byte_order = "<" if data[1:2] == b"K" else ">"
    [point_count] = struct.unpack_from(f"{byte_order}I", data, 4)
    # The library makes an axis of the stated length before it looks for the values.
    if point_count > len(data):
        raise ValueError("it states more points than it has bytes")
    reader = _without_log(spcfile.SPCFile)
    if data[0] & OWN_AXES:
        with TemporaryDirectory() as folder:  # the library reads only paths
            copy = Path(folder, "copy.spc")
            copy.write_bytes(_with_subfiles_in_order(data, byte_order))
            file = reader(copy)
    else:
        file = reader(path)
    subfiles = list(file)
    _check_exponents(file)
    unit, quantity, z_name = _axis_labels(file, data)
    fields = {"comment": np.full(len(subfiles), file.header["comment"], dtype=object)}
    if len(subfiles) > 1:
        fields |= _coordinates(file, z_name)
    groups = [slice(None)] if file.has_shared_x else [slice(at, at + 1) for at in range(len(subfiles))]
    parts = []
    for group in groups:
        axis = subfiles[group][0].x
        spectra = [subfile.y for subfile in subfiles[group]]
        own_fields = {name: values[group] for name, values in fields.items()}
        parts.append(
            recorded_scans(source, axis, spectra, notes, unit=unit, quantity=quantity, fields=own_fields)
        )
    return parts


def _check_exponents(file: Any) -> None:
    """Refuse a header that announces floats over subfiles of integers: either reading may be nonsense."""
    exponents = [header["exponent"] for header in file.subheaders]
    if file.is_multifile and file.header["exponent"] == FLOATS and FLOATS not in exponents:
        raise ValueError("its exponent fexp says floats, but every subexp says integers")


@cache
def _without_log(reader: Any) -> Any:
    """Extend the library's reader to pass over the log, for which it would reserve any stated size."""

    class Reader(reader):
        def _read_log_block(self, stream: Any) -> None:
            return None

    return Reader


def _with_subfiles_in_order(data: bytes, byte_order: str) -> bytes:
    """Line up subfiles that have axes of their own, checking that each fits in the file.

    An edited subfile is written anew at the end, and only a directory, which the library ignores, says so.
    """
    directory, count = struct.unpack_from(f"{byte_order}I16xI", data, 4)
    has_directory = directory and data[0] & SEVERAL_SUBFILES
    point_bytes = 6 if data[0] & SHORT_VALUES else 8
    pieces = [data[:HEADER_BYTES]]
    total = start = HEADER_BYTES
    for index in range(count):
        if has_directory:
            [start] = struct.unpack_from(f"{byte_order}I", data, directory + 12 * index)
        [points] = struct.unpack_from(f"{byte_order}16xI", data, start)
        size = SUBHEADER_BYTES + point_bytes * points
        total += size
        if max(total, start + size) > len(data):
            raise ValueError(f"subfile {index + 1} does not fit in it")
        pieces.append(data[start : start + size])
        start += size
    return b"".join(pieces)


def _axis_labels(file: Any, data: bytes) -> list[str]:
    """Give the words for x, y and z: the file's own where it has any, else those of its codes."""
    labels = [file.x_unit, file.y_unit, "z" if file.z_unit == "Arbitrary" else file.z_unit]
    if file.custom_axis_labels:
        for index, text in enumerate(data[OWN_LABELS].decode("latin-1").split("\0")[:3]):
            labels[index] = text.strip() or labels[index]
    return labels


def _coordinates(file: Any, z_name: str) -> dict[str, np.ndarray]:
    """Give each subfile's z, and in a map its w. Even ones may be stated only by a start and a step."""
    first = file.subheaders[0]
    planes = max(1, file.w_planes)
    plane, place = np.divmod(np.arange(len(file)), max(1, len(file) // planes))
    z = file.z
    if not (file.ordered_z or file.random_z or z[1:].any()):
        step = file.header["z_increment"] or (first["z_next"] and first["z_next"] - first["z_value"])
        z = first["z_value"] + step * place
    coordinates = {z_name: z.astype(np.float32)}
    if file.w_planes:
        step = file.header["w_increment"]
        w = first["w_value"] + step * plane if step else file.w[plane * (len(file) // planes)]
        coordinates["w"] = w.astype(np.float32)
    return coordinates
