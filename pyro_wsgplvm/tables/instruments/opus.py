"""Bruker OPUS files, through brukeropus."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..building.scans import Scans
from ..messages import TableError, option, quoted
from ..options import Options
from ..vocabulary import folded
from .libraries import import_library
from .recording import recorded_scans

# The library's keys for finished spectra, in order of preference: absorbance, reflectance, transmittance,
# Kubelka-Munk, log reflectance, ATR, photoacoustic, Raman, emission, and two results of arithmetic.
FINISHED_KEYS = ("a", "r", "t", "km", "logr", "atr", "pas", "ra", "rasm", "e", "aria", "arit")
# The library adds these to the key of a block that is compact, or that is an earlier version of another.
KEY_ENDING = re.compile(r"(_c)?(_\d+)?$")
AXIS_UNITS = {"WN": "cm-1", "MI": "µm", "NM": "nm"}


def read_opus(path: Path, data: bytes, options: Options, notes: list[str]) -> list[Scans]:
    """Read the finished spectrum, or the block that `signal` names."""
    source = path.name
    file = import_library("brukeropus", source, "OPUS").read_opus(str(path))
    # In a file that is cut short the library drops blocks silently, and an older one would stand in.
    if max(entry["start"] + entry["size"] for entry in file.directory.toc) > len(data):
        raise ValueError("its last block is incomplete")
    blocks = {key: getattr(file, key) for key in file.all_data_keys}
    if not blocks:
        raise ValueError("it holds no spectrum")
    key = _chosen_key(source, blocks, options.signal)
    block = blocks[key]
    note = f"Read the block {_described(key, block)} of {source}"
    if others := [_described(other, blocks[other]) for other in blocks if other != key]:
        note += f"; {option('signal', 'NAME')} picks another: {', '.join(others)}"
    notes.append(f"{note}.")

    spectra = np.atleast_2d(block.y)
    if key in file.series_keys:  # the library scales single spectra only
        spectra = spectra * getattr(block.params, "csf", 1.0)
    fields = {"name in file": [str(getattr(file.params, "snm", ""))] * len(spectra)}
    unit = AXIS_UNITS.get(getattr(block.params, "dxu", ""))
    quantity = block.label.replace("(Series)", "")
    return [recorded_scans(source, block.x, spectra, notes, unit=unit, quantity=quantity, fields=fields)]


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
