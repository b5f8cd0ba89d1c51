"""List the files that may hold scans, without reading them."""

import os
import re
from itertools import islice
from pathlib import Path

from ..instruments.envi import find_header
from ..messages import TableError, counted, listed
from ..vocabulary import natural_key

# Twenty times the largest folder that is benchmarked; the text of so many scans takes some minutes.
MAX_FILES = 100_000
# About what the most values that may be read take as text.
MAX_TOTAL_BYTES = 5_000_000_000
# What Finder, Explorer, Office and editors leave in a folder.
SYSTEM_FILE = re.compile(r"\..*|~\$.*|.*~|thumbs\.db|desktop\.ini", re.IGNORECASE)
# Endings under which no instrument saves spectra.
STRAY_SUFFIXES = frozenset(
    {
        ".pdf",
        ".doc",
        ".docx",
        ".ppt",
        ".pptx",
        ".rtf",
        ".md",
        ".html",
        ".htm",
        ".xml",
        ".json",
        ".ini",
        ".log",
    }
    | {".png", ".jpg", ".jpeg", ".gif", ".bmp", ".tif", ".tiff", ".svg", ".mp4", ".avi"}
    | {".zip", ".7z", ".rar", ".gz", ".bak", ".tmp", ".lnk", ".url", ".exe", ".py", ".ipynb", ".npz"}
)


def list_files(source: str, paths: list[Path], reference: Path | None, notes: list[str]) -> list[Path]:
    """Give the named files in their order, and those of each named folder in the order of their names."""
    entries: list[Path] = []
    for path in paths:
        if not path.exists():
            raise TableError(f"Cannot open {path}: No such file or directory.")
        entries += _entries(path) if path.is_dir() else [path]
        if len(entries) > MAX_FILES:
            raise TableError(
                f"There are more than {MAX_FILES:,} files in {source}, the limit. Read them in parts."
            )

    files = []
    folders = []
    strays = []
    for entry in entries:
        if entry.is_dir():
            folders.append(entry.name)
        elif (
            SYSTEM_FILE.fullmatch(entry.name) or entry.suffix.lower() in STRAY_SUFFIXES or not entry.is_file()
        ):
            strays.append(entry.name)
        else:
            files.append(entry)
    if sum(file.stat().st_size for file in files) > MAX_TOTAL_BYTES:
        raise TableError(
            f"The files in {source} exceed {MAX_TOTAL_BYTES // 10**9} GB, the limit. Read them in parts."
        )
    files = _once_each(files, reference, notes)
    if not files:
        within = f" To read the folders in it ({listed(folders, 3)}), give them as a list." if folders else ""
        raise TableError(f"Found no files of spectra in {source}.{within}")
    if folders:
        notes.append(f"Did not look into {counted(len(folders), 'folder')} in {source}: {listed(folders)}.")
    if strays:
        notes.append(f"Skipped {counted(len(strays), 'file')} of other kinds in {source}: {listed(strays)}.")
    return files


def _entries(folder: Path) -> list[Path]:
    try:
        with os.scandir(folder) as found:
            names = [entry.name for entry in islice(found, MAX_FILES + 1)]
    except OSError as error:
        raise TableError(f"Cannot open {folder}: {error.strerror}.") from None
    return [folder / name for name in sorted(names, key=natural_key)]


def _once_each(files: list[Path], reference: Path | None, notes: list[str]) -> list[Path]:
    """Leave out the reference table, a file named twice, and the second file of an ENVI pair."""
    has_headers = any(file.suffix.lower() == ".hdr" for file in files)
    kept: dict[Path, Path] = {}
    repeated = []
    for file in files:
        header = find_header(file) if has_headers else None
        identity = (header or file).resolve()
        if identity in kept and header is None:
            repeated.append(file.name)
        kept.setdefault(identity, file)
    if repeated:
        notes.append(f"These were given more than once, and read once: {listed(repeated)}.")
    if reference is not None and reference.resolve() in kept:
        del kept[reference.resolve()]
        notes.append(f"{reference.name} was read as the reference table, and not as spectra.")
    return list(kept.values())
