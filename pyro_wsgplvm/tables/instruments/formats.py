"""Recognise an instrument's file by its first bytes, and hand it to the reader for its format."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..building.merging import merged
from ..building.scans import Scans
from ..messages import InstrumentFileError, NoSpectraError, TableError, listed
from ..options import Options
from .asp import is_asp, read_asp
from .envi import read_envi
from .jcamp_dx import is_jcamp, read_jcamp
from .libraries import guarded
from .matlab import read_matlab
from .omnic import read_omnic
from .opus import read_opus
from .recording import TITLE
from .spc import read_spc
from .wdf import read_wdf

# The options that settle something in a table only, unless a format lists them as its own.
TABLE_OPTIONS = (
    "orientation",
    "channels",
    "delimiter",
    "decimal",
    "encoding",
    "sheet",
    "header_row",
    "signal",
)


@dataclass(frozen=True)
class InstrumentFormat:
    """A format of instruments' files.

    Attributes:
        name: What users call it.
        read: Takes a file's path, its bytes, the options and the notes. Gives scans for each of its axes.
        options: Those of `TABLE_OPTIONS` that it follows.
    """

    name: str
    read: Callable[[Path, bytes, Options, list[str]], list[Scans]]
    options: tuple[str, ...] = ()


ASP = InstrumentFormat("Agilent ASP", read_asp)
ENVI = InstrumentFormat("ENVI", read_envi)
JCAMP_DX = InstrumentFormat("JCAMP-DX", read_jcamp, ("encoding", "signal"))
MAT = InstrumentFormat("MAT", read_matlab, ("orientation", "signal"))
OMNIC = InstrumentFormat("OMNIC", read_omnic)
OPUS = InstrumentFormat("OPUS", read_opus, ("signal",))
SPC = InstrumentFormat("SPC", read_spc)
WDF = InstrumentFormat("WDF", read_wdf)
SIGNATURES = {
    re.compile(rb"\n\n\xfe\xfe"): OPUS,
    re.compile(rb"Spectral (Data|Exte) File\r?\n?\0"): OMNIC,
    re.compile(rb"WDF1.\0\0\0", re.DOTALL): WDF,
    re.compile(rb"MATLAB \d\.\d MAT-file"): MAT,
}


def find_format(path: Path, data: bytes) -> InstrumentFormat | None:
    """Give the format of a file, or None if it is no instrument's. ENVI is known by its header instead."""
    for signature, instrument_format in SIGNATURES.items():
        if signature.match(data):
            return instrument_format
    # SPC has one byte to know it by, and the oldest MAT files none, so their endings must agree.
    suffix = path.suffix.lower()
    is_binary = b"\0\0" in data[:64]
    if suffix == ".spc" and is_binary and data[1:2] in (b"K", b"L", b"M"):
        return SPC
    if suffix == ".mat" and is_binary:
        return MAT
    if is_asp(path, data):
        return ASP
    return JCAMP_DX if is_jcamp(data) else None


def read_instrument_file(
    instrument_format: InstrumentFormat, path: Path, data: bytes, options: Options, notes: list[str]
) -> Scans:
    """Read a file's spectra onto one axis. If there are several and each has a title, these name them."""
    given = [name for name in TABLE_OPTIONS if getattr(options, name) is not None]
    if ignored := [name for name in given if name not in instrument_format.options]:
        notes.append(
            f"These options do not apply to {path.name} ({instrument_format.name}): {listed(ignored)}."
        )
    try:
        with guarded(path.name, instrument_format.name):
            parts = instrument_format.read(path, data, options, notes)
        scans = merged(path.name, parts, notes, in_one_file=True, resample=options.resample)
    except (InstrumentFileError, NoSpectraError):
        raise
    except TableError as error:
        raise InstrumentFileError(str(error)) from None
    has_titles = any(column.name == TITLE and all(column.cells) for column in scans.columns)
    return scans.named_by(TITLE, notes) if has_titles and len(scans) > 1 else scans
