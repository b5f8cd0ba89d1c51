"""ENVI cubes and spectral libraries: a text header beside a file of raw numbers."""

import math
import os
import re
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..building.scans import Scans
from ..decoding.text import ENCODING_BYTES, decode
from ..messages import TableError, counted
from ..options import Options
from ..splitting.grid import MAX_CELLS
from .envi_header import band_axis, band_list, calibration, check_storage, scale_factor, stated_number
from .libraries import damaged, guarded, import_library
from .recording import TITLE, recorded_scans

# The endings that cameras and ENVI itself give the file of numbers, the likeliest first.
DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bil", ".bip", ".bsq", ".sli", ".bin", ".hyspex", ".cube")
# For each interleave, the order in the file of the lines (0), the samples (1) and the bands (2).
AXIS_ORDERS = {"bip": (0, 1, 2), "bil": (0, 2, 1), "bsq": (2, 0, 1)}
# A header with ten thousand bands and several lists for each is under 1 MB.
MAX_HEADER_BYTES = 20_000_000
# The library ends a list only at a brace that ends a line, so a remark there would hide the next fields.
LIST_WITH_REMARK = re.compile(r"(= *\{[^{}]*\})[^\n{}]+$", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Cube:
    """An image with a spectrum in each pixel, left on disk until its lines are asked for.

    Attributes:
        header_path: The text header.
        data_path: The file of numbers.
        shape: The numbers of lines, of samples (pixels in a line) and of bands.
        wavelengths: Shape (bands,). The bands are numbered from 1 if the header lists none.
        unit: The unit of the wavelengths if the header states it, spelled as in `Table.unit`.
        header: The header's fields by lower-case name, such as "map info". Each is text, or a list of
            texts where the header has braces.
        good_bands: Shape (bands,), False where the header's bad-band list has a 0.
        notes: Sentences on everything that is blanked or converted.
    """

    header_path: Path
    data_path: Path
    shape: tuple[int, int, int]
    wavelengths: np.ndarray = field(repr=False)
    unit: str | None
    header: dict[str, Any] = field(repr=False)
    good_bands: np.ndarray = field(repr=False)
    notes: tuple[str, ...]
    _dtype: np.dtype = field(repr=False)
    _offset: int = field(repr=False)
    _axis_order: tuple[int, int, int] = field(repr=False)
    _ignored_value: float | None = field(repr=False)
    _gains: np.ndarray = field(repr=False)
    _offsets: np.ndarray = field(repr=False)
    _scale_factor: float = field(repr=False)

    def memory_map(self) -> np.ndarray:
        """Map the numbers as they are stored, read-only, with shape (lines, samples, bands)."""
        stored_shape = tuple(self.shape[axis] for axis in self._axis_order)
        stored = np.memmap(self.data_path, self._dtype, mode="r", offset=self._offset, shape=stored_shape)
        return stored.transpose(np.argsort(self._axis_order))

    def read_lines(self, start: int, stop: int) -> np.ndarray:
        """Read the lines from `start` up to `stop` as float64, with shape (lines, samples, bands).

        Each band's gain and offset are applied, and then the reflectance scale factor. Bad bands, the data
        ignore value and infinities become NaN.
        The map is dropped after each call, so that the pages read do not pile up.
        """
        stored = self.memory_map()[start:stop]
        with np.errstate(all="ignore"):
            values = np.array(stored, dtype=np.float64, order="C")
            if self._ignored_value is not None:
                values[stored == self._ignored_value] = np.nan
            if (self._gains != 1).any() or self._offsets.any():
                values *= self._gains
                values += self._offsets
            values /= self._scale_factor
        values[np.isinf(values)] = np.nan
        values[..., ~self.good_bands] = np.nan
        return values


def is_cube(path: str | PathLike[str]) -> bool:
    """Whether a path is the header or the data file of an ENVI image, and not of a spectral library."""
    header = find_header(Path(path))
    return header is not None and b"envi spectral library" not in _head(header, 100_000).lower()


def open_cube(path: str | PathLike[str]) -> Cube:
    """Open an ENVI image by its header or its data file, reading only the header.

    Raises:
        TableError: If either file is missing or damaged, or the `instruments` extra is not installed.
    """
    given = Path(path)
    header_path = find_header(given)
    if header_path is None:
        raise TableError(f"{given} is not an ENVI header, and has none (.hdr) beside it.")
    source = header_path.name
    envi = import_library("spectral.io.envi", source, "ENVI")
    data_path = given if given != header_path else _find_data(header_path)
    with guarded(source, "ENVI"):
        header = _read_header(envi, header_path)
        check_storage(source, header)
        envi.check_compatibility(header)
        return _described_cube(header_path, data_path, header, envi.gen_params(header))


def read_envi(path: Path, data: bytes, options: Options, notes: list[str]) -> list[Scans]:
    """Read every pixel of a cube, line by line, or every spectrum of a library. `data` is not used."""
    cube = open_cube(path)
    source = cube.header_path.name
    lines, samples, bands = cube.shape
    if math.prod(cube.shape) > MAX_CELLS:
        raise TableError(
            f"{source} has more than {MAX_CELLS:,} values, the limit for a table. "
            "`wsgplvm predict` maps a cube of any size."
        )
    notes.extend(cube.notes)
    titles = cube.header.get("spectra names", [])
    if len(titles) == lines * samples:
        fields = {TITLE: titles}
    else:
        line, pixel = np.indices((lines, samples)).reshape(2, -1) + 1
        fields = {"line": line, "pixel": pixel}
    spectra = cube.read_lines(0, lines).reshape(-1, bands)
    return [recorded_scans(source, cube.wavelengths, spectra, notes, unit=cube.unit, fields=fields)]


def find_header(path: Path) -> Path | None:
    """Give the ENVI header that a path is or belongs to, if there is one."""
    if not path.is_file():
        return None
    suffix = path.suffix.lower()
    candidates = [str(path)] if suffix == ".hdr" else []
    stems = [path.with_suffix(""), path] if suffix in DATA_SUFFIXES else [path]
    candidates += [f"{stem}{ending}" for stem in stems for ending in (".hdr", ".HDR")]
    existing = map(Path, filter(os.path.isfile, candidates))
    return next(filter(_is_header, existing), None)


def _head(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError:
        return b""


def _is_header(path: Path) -> bool:
    return _head(path, 40).translate(None, ENCODING_BYTES).lstrip().upper().startswith(b"ENVI")


def _find_data(header: Path) -> Path:
    for suffix in DATA_SUFFIXES:
        for spelling in (suffix, suffix.upper()):
            candidate = header.with_name(header.stem + spelling)
            if candidate.is_file():
                return candidate
    raise TableError(f"{header.name} is an ENVI header, but its data, such as {header.stem}.img, is missing.")


def _read_header(envi: Any, path: Path) -> dict[str, Any]:
    """Hand the library a tidy copy: it reads only paths, and only in the locale's encoding."""
    if path.stat().st_size > MAX_HEADER_BYTES:
        raise TableError(
            f"{path.name} is larger than {MAX_HEADER_BYTES // 10**6} MB, the limit for a header."
        )
    text = decode(path.name, path.read_bytes(), None, [])
    text = LIST_WITH_REMARK.sub(r"\1", text)
    lines = [line.strip() for line in text.strip().split("\n")]
    with TemporaryDirectory() as folder:
        copy = Path(folder, "copy.hdr")
        copy.write_text("\n".join(["ENVI", *lines[1:], ""]), errors="replace")
        fields = envi.read_envi_header(str(copy))
    header = {" ".join(name.lower().split()): value for name, value in fields.items()}
    if header.get("data type") == "1":  # single bytes have no order, so some programs state none
        header.setdefault("byte order", "0")
    return header


def _described_cube(header_path: Path, path: Path, header: dict[str, Any], storage: Any) -> Cube:
    """Check the header against the data file. `storage` is the library's account of the numbers."""
    source = header_path.name
    dtype = np.dtype(storage.dtype)
    shape = (storage.nrows, storage.ncols, storage.nbands)
    axis_order = AXIS_ORDERS[header["interleave"].lower()]
    if header.get("file type", "").lower() == "envi spectral library":  # a spectrum in each line
        shape = (storage.nrows, 1, storage.ncols)
        axis_order = AXIS_ORDERS["bip"]
    if min(shape) < 1 or storage.offset < 0:
        raise damaged(source, "ENVI", "its lines, samples, bands or header offset are impossible")
    needed = storage.offset + math.prod(shape) * dtype.itemsize
    if path.stat().st_size < needed:
        raise damaged(path.name, "ENVI", f"it has {path.stat().st_size:,} of {needed:,} bytes")

    notes = []
    if path.stat().st_size > needed:
        notes.append(f"{path.name} is longer than {source} says; only its first {needed:,} bytes were read.")
    wavelengths, unit = band_axis(source, header, shape[2], notes)
    band_flags = band_list(source, header, "bbl", shape[2])
    good_bands = np.ones(shape[2], dtype=bool) if band_flags is None else band_flags != 0
    if not good_bands.all():
        notes.append(f"{source} marks {counted(int((~good_bands).sum()), 'band')} as bad, read as missing.")
    ignored_value = stated_number(source, header, "data ignore value")
    if ignored_value is not None:
        notes.append(f"In {path.name}, the value {ignored_value:g} was read as missing, as its header asks.")
    gains, offsets = calibration(source, header, shape[2], notes)
    divisor = scale_factor(source, header, notes)
    return Cube(
        header_path=header_path,
        data_path=path,
        shape=shape,
        wavelengths=wavelengths,
        unit=unit,
        header=header,
        good_bands=good_bands,
        notes=tuple(notes),
        _dtype=dtype,
        _offset=storage.offset,
        _axis_order=axis_order,
        _ignored_value=ignored_value,
        _gains=gains,
        _offsets=offsets,
        _scale_factor=divisor,
    )
