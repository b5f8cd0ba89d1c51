"""Agilent's ASP files: a number to a line, the first six of which describe the rest."""

from pathlib import Path

import numpy as np

from ..building.scans import Scans
from ..decoding.text import ENCODING_BYTES, decode
from ..options import Options
from ..splitting.grid import check_cell_count
from .recording import recorded_scans

# The count of points, the first and the last wavenumber, and three settings that the values do not need.
HEADER_LINES = 6


def is_asp(path: Path, data: bytes) -> bool:
    """Recognise the ending, together with a count that stands alone on the first line."""
    first_line, *_ = data[:100].translate(None, ENCODING_BYTES).strip().splitlines() or [b""]
    return path.suffix.lower() == ".asp" and first_line.strip().isdigit()


def read_asp(path: Path, data: bytes, options: Options, notes: list[str]) -> list[Scans]:
    """Read the one spectrum, on an even axis."""
    source = path.name
    text = decode(source, data, None, notes)
    check_cell_count(source, text.count("\n"))
    numbers = [float(word) for word in text.replace(",", ".").split()]
    count, first, last = numbers[:3]
    values = numbers[HEADER_LINES:]
    if len(values) != count:
        raise ValueError(f"it has {len(values)} of the {count:g} points that it states")
    return [recorded_scans(source, np.linspace(first, last, len(values)), values, notes, unit=None)]
