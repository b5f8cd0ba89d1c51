"""Thermo OMNIC files (.spa, .spg and .srs), through spectrochempy-omnic."""

from functools import cache
from pathlib import Path
from typing import Any

from ..building.scans import Scans
from ..messages import TableError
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
    fields = {"time (min)": file.y} if is_series else {TITLE: file.y_labels[1]}
    return [
        recorded_scans(
            source, file.x, file.data, notes, unit=file.x_units, quantity=file.title, fields=fields
        )
    ]


@cache
def _strict_reader(reader: Any) -> Any:
    """Extend the library's reader, which hangs on a header that is cut short and trusts any stated length."""

    class StrictReader(reader):
        def __init__(self, data: bytes, suffix: str) -> None:
            self._history: list[Any] = []  # the library's own list is shared by all files, and grows for ever
            super().__init__(data, suffix=suffix)

        def _openfid(self, source: bytes, **options: Any) -> tuple[StrictStream, str]:
            return StrictStream(source), "file"

        def _read_header(self, stream: StrictStream, *arguments: Any, **options: Any) -> dict[str, Any]:
            header = super()._read_header(stream, *arguments, **options)
            if header["nx"] > len(stream.getvalue()):
                raise ValueError("it states more points than it has bytes")
            return header

    return StrictReader
