"""Thermo OMNIC files (.spa, .spg and .srs), through spectrochempy-omnic."""

import struct
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..building.scans import Scans
from ..messages import TableError, listed
from ..options import Options
from .libraries import StrictStream, import_library
from .recording import TITLE, recorded_scans


def read_omnic(path: Path, data: bytes, options: Options, notes: list[str]) -> list[Scans]:
    """Read a single spectrum, a group or a series."""
    source = path.name
    library = import_library("spectrochempy_omnic", source, "OMNIC")
    is_series = data.startswith(b"Spectral Exte File")
    if path.suffix.lower() == ".map":
        raise TableError(
            f"{source} is an OMNIC map, which cannot be read. Split it into .spa files in OMNIC."
        )
    # Groups and single spectra start alike, so only the ending tells them apart.
    suffix = ".spg" if path.suffix.lower() == ".spg" else ".spa"
    if is_series:
        suffix = ".srs"
    elif suffix != path.suffix.lower():
        raise TableError(f"{source} is an OMNIC file. Give it back its ending, .spa or .spg.")
    # The library is given bytes, as it would download a name that looks like a URL.
    file = _strict_reader(library.OMNICReader)(data, suffix=suffix)
    if file.x_title == "data points":
        notes.append(f"{source} holds an interferogram, not a spectrum; its points stand in for wavelengths.")
    else:
        notes.append(f"Read {source} as {file.title}.")
    if len({header["title"] for header in file.headers}) > 1 and suffix == ".spg":
        titles = listed(dict.fromkeys(header["title"] for header in file.headers))
        raise TableError(f"The spectra in {source} have different quantities: {titles}. Save them all alike.")
    spectra = file.data
    if is_series:
        # A series is stored from its lowest x up, whichever end its header names first.
        spectra = spectra[:, ::-1] if file.x[0] > file.x[-1] else spectra
        fields = {"time (min)": _minutes(file.headers[0])}
    else:
        fields = {TITLE: file.y_labels[1]}
    quantity = f"{file.title} %" if file.units == "percent" else file.title
    return [
        recorded_scans(source, file.x, spectra, notes, unit=file.x_units, quantity=quantity, fields=fields)
    ]


def _minutes(header: dict[str, Any]) -> np.ndarray:
    """Give the times of a series. The library takes the first for a duration, and the step for the first."""
    first = header["collection_length"] / 60
    return np.linspace(first, header["lasty"], header["ny"], dtype=np.float32)


@cache
def _strict_reader(reader: Any) -> Any:
    """Extend the library's reader, which hangs on a header that is cut short and trusts any stated length."""

    class StrictReader(reader):
        def __init__(self, data: bytes, suffix: str) -> None:
            self._history: list[Any] = []  # the library's own list is shared by all files, and grows for ever
            self.headers: list[dict[str, Any]] = []
            self._points = 0
            super().__init__(data, suffix=suffix)

        def _openfid(self, source: bytes, **options: Any) -> tuple[StrictStream, str]:
            return StrictStream(source), "file"

        def _read_header(self, stream: StrictStream, *arguments: Any, **options: Any) -> dict[str, Any]:
            header = super()._read_header(stream, *arguments, **options)
            self.headers.append(header)
            # Many headers may point at the same bytes, so their counts are added up.
            self._points += header["nx"] * header.get("ny", 1)
            if self._points > len(stream.getvalue()):
                raise ValueError("it states more points than it has bytes")
            return header

        @staticmethod
        def _getintensities(stream: StrictStream, key_position: int) -> np.ndarray:
            stream.seek(key_position + 2)
            start, size = struct.unpack("<II", stream.read(8))
            stream.seek(start)
            return np.frombuffer(stream.read(size), "<f4", count=size // 4)

    return StrictReader
