"""Bruker OPUS files, through brukeropus."""

import re
import struct
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ..building.scans import Scans
from ..messages import TableError, listed, option, quoted
from ..options import Options
from ..vocabulary import folded
from .libraries import import_library
from .recording import recorded_scans

# The library's keys for finished spectra, in order of preference: absorbance, reflectance, transmittance,
# Kubelka-Munk, log reflectance, ATR, photoacoustic, Raman, emission, and two results of arithmetic.
FINISHED_KEYS = ("a", "r", "t", "km", "logr", "atr", "pas", "ra", "rasm", "e", "aria", "arit")
# The library adds these to the key of a block that is compact, or that is an earlier version of another.
KEY_ENDING = re.compile(r"(_c)?(_\d+)?$")
NUMBER_TYPES = {1: "<f4", 2: "<i4"}
# The codes for the unit of the axis (DXU).
LOG_WAVENUMBER = "LGW"
AXIS_UNITS = {"WN": "cm-1", LOG_WAVENUMBER: "cm-1", "MI": "µm", "NM": "nm"}


def read_opus(path: Path, data: bytes, options: Options, notes: list[str]) -> list[Scans]:
    """Read the finished spectrum, or the block that `signal` names."""
    source = path.name
    library = import_library("brukeropus", source, "OPUS")
    _check_directory(data)
    file = library.read_opus(str(path))
    blocks = {key: getattr(file, key) for key in file.all_data_keys}
    if not blocks:
        raise ValueError("it holds no spectrum")
    key = _chosen_key(source, blocks, options.signal)
    block = blocks[key]
    note = f"Read the block {_described(key, block)} of {source}"
    if others := [_described(other, blocks[other]) for other in blocks if other != key]:
        note += f"; {option('signal', 'NAME')} picks another: {', '.join(others)}"
    notes.append(f"{note}.")
    if unmatched := [block.get_label() for block in file.unmatched_data_blocks]:
        notes.append(f"These blocks of {source} have no parameters, and cannot be read: {listed(unmatched)}.")

    spectra = _series_values(block) if key in file.series_keys else _single_values(block, data)
    fields = {"name in file": [str(getattr(file.params, "snm", ""))] * len(spectra)}
    axis_code = getattr(block.params, "dxu", "")
    axis = np.exp(block.x) if axis_code == LOG_WAVENUMBER else block.x
    unit = AXIS_UNITS.get(axis_code)
    quantity = block.label.replace("(Series)", "")
    return [recorded_scans(source, axis, spectra, notes, unit=unit, quantity=quantity, fields=fields)]


def _check_directory(data: bytes) -> None:
    """The library drops a block that is cut short, so that an older one stands in, and copies each block."""
    start, capacity = struct.unpack_from("<2i", data, 12)
    entries = struct.iter_unpack("<3i", data[start : start + 12 * capacity])
    blocks = [(offset, 4 * words) for _, words, offset in takewhile(lambda entry: entry[2] > 0, entries)]
    if max(offset + size for offset, size in blocks) > len(data):
        raise ValueError("its last block is incomplete")
    if sum(abs(size) for _, size in blocks) > 2 * len(data) or min(size for _, size in blocks) < 0:
        raise ValueError("its blocks overlap")


def _number_type(block: Any) -> str:
    """Give the type that the data point format (DPF) states. The library takes every block for floats."""
    code = getattr(block.params, "dpf", 1)
    if code not in NUMBER_TYPES:
        raise ValueError(f"its data point format, DPF, is {code}")
    return NUMBER_TYPES[code]


def _single_values(block: Any, data: bytes) -> np.ndarray:
    """Give a block's one spectrum, shape (1, M), times its scale factor (CSF)."""
    if _number_type(block) == "<f4":
        return np.atleast_2d(block.y)
    stored = np.frombuffer(data, "<i4", count=block.block.size // 4, offset=block.block.start)
    count = block.params.npt
    stored = stored[-count:] if block.block.is_compact_data() else stored[:count]
    return block.params.csf * stored[None]


def _series_values(block: Any) -> np.ndarray:
    """Give the spectra of a series, shape (N, M), each times its own scale factor (CSF)."""
    for name in ("npt", "fxv", "lxv"):
        if np.ptp(getattr(block.params, name)):
            raise ValueError(f"the spectra of its series differ in {name.upper()}")
    factors = np.reshape(block.params.csf, (-1, 1))
    if not factors.all():
        raise ValueError("a scale factor, CSF, is 0")
    return block.y.view(_number_type(block)) * factors


def _described(key: str, block: Any) -> str:
    return f"{quoted(key)} ({block.label})"


def _chosen_key(source: str, blocks: dict[str, Any], signal: str | None) -> str:
    """Choose a block. Of several of one kind, the library lists the latest first."""
    if signal is None:
        keys = [key for wanted in FINISHED_KEYS for key in blocks if KEY_ENDING.sub("", key) == wanted]
        problem = "has no absorbance, reflectance or transmittance"
    else:
        keys = [key for key, block in blocks.items() if folded(signal) in (key, folded(block.label))]
        problem = f"has no block {quoted(signal)}"
    if not keys:
        choices = ", ".join(_described(key, block) for key, block in blocks.items())
        example = option("signal", "sm" if "sm" in blocks else next(iter(blocks)))
        raise TableError(f"{source} {problem}. Choose one of its blocks, as in {example}: {choices}.")
    return keys[0]
