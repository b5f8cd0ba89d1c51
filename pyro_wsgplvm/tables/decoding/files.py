"""Read a file's bytes within the limit, and refuse by name the formats that cannot be read."""

import re
from pathlib import Path

from ..messages import InstrumentFileError, NoSpectraError, TableError

# The cells of a text file this large take several GB of memory.
MAX_BYTES = 500_000_000
# The first bytes of files that are not tables.
OTHER_FORMATS = {
    b"\x1f\x8b": "a compressed file",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
}
# Microsoft's old container, which Shimadzu also uses for its spectra.
COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
# The first bytes of instruments' files for which there is no sound library, and the way round each.
UNREADABLE_INSTRUMENTS = {
    re.compile(rb"PEPE[^\n]{0,60}\0"): (
        "a PerkinElmer SP file",
        "Export it from Spectrum as CSV, ASCII or JCAMP-DX",
    ),
    re.compile(rb"(ASD|as\d)[^\n]{0,160}\0\0"): (
        "an ASD file",
        "Export it as text with ViewSpec Pro (Process, ASCII Export)",
    ),
}


def read_bytes(path: Path) -> bytes:
    """Read a whole file or pipe, unless it is over the limit."""
    try:
        if path.is_file() and path.stat().st_size <= MAX_BYTES:
            return path.read_bytes()
        # A pipe has no size to ask for, so the read itself is bounded.
        if path.stat().st_size <= MAX_BYTES:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
            if len(data) <= MAX_BYTES:
                return data
    except OSError as error:
        raise TableError(f"Cannot open {path}: {error.strerror}.") from None
    raise TableError(f"{path.name} is larger than {MAX_BYTES // 10**6} MB, the limit. Split it into parts.")


def refuse_other_formats(source: str, data: bytes) -> None:
    """Name a format that is known by its first bytes and cannot be read, and say what to do instead."""
    for signature, (kind, remedy) in UNREADABLE_INSTRUMENTS.items():
        if signature.match(data):
            raise InstrumentFileError(f"{source} is {kind}, which cannot be read. {remedy}.")
    if data.startswith(COMPOUND_FILE):
        if source.lower().endswith(".spc"):
            raise InstrumentFileError(
                f"{source} is a Shimadzu SPC file, which cannot be read. Export it as text."
            )
        raise not_a_table(source, "an old Excel file (.xls) or a workbook with a password")
    for start, kind in OTHER_FORMATS.items():
        if data.startswith(start):
            raise not_a_table(source, kind)


def not_a_table(source: str, kind: str) -> TableError:
    """Make the error for a file of another kind, such as "a PDF document"."""
    return NoSpectraError(f"{source} is {kind}. Save the table as plain .xlsx or CSV.")
