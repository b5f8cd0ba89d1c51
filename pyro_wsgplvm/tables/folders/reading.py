"""Read many files as one set of scans, telling stray files from broken ones."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..building.axes import MAX_VALUES
from ..building.columns import recorded_columns
from ..building.merging import merged
from ..building.samples import NAMING_REMEDY
from ..building.scans import Scans
from ..layout.known_forms import KnownForms
from ..layout.signals import SIGNAL_REMEDY
from ..messages import InstrumentFileError, NoSpectraError, TableError, counted, listed
from ..options import Options
from ..sources import named_after_file, read_scans
from .listing import list_files

# After this many files with one ending, their median size says whether the rest would exceed the limit.
FILES_TO_FORESEE = 20
# An error quotes the causes for this many broken files, and names some more.
CAUSES_SHOWN = 3
# Seconds before a progress bar appears, so that small folders show none.
PROGRESS_DELAY = 1.0
# What differs between two notes that say the same of different files.
PARTICULARS = re.compile(r"'[^']*'|\"[^\"]*\"|\d+")


@dataclass(frozen=True)
class ScanFile:
    """A file that was read, with the notes on it."""

    path: Path
    scans: Scans
    notes: list[str]


def read_files(
    paths: list[Path], reference: Path | None, options: Options, notes: list[str], *, progress: bool
) -> Scans:
    """Read files, and the files in folders, as one set, with a column "file" for each spectrum's origin."""
    source = (paths[0].resolve().name or str(paths[0])) if len(paths) == 1 else "the list of files"
    if reference in paths and options.reference_sheet is not None:
        reference = None  # a workbook that was asked for in both roles has its spectra on another sheet
    listing = list_files(source, paths, reference, notes)
    # The names are chosen once all the files are read, so that their column need not be in every one.
    files, failures = _read_each(source, listing, replace(options, sample_column=None), progress=progress)
    _refuse_broken(source, files, failures)
    if failures:
        strays = listed(path.name for path in failures)
        first_cause = str(next(iter(failures.values()))).split(". ")[0].rstrip(".")
        notes.append(
            f"Skipped {counted(len(failures), 'file')} in {source} with no spectra to read: {strays}. "
            f"{first_cause}."
        )

    has_tables = any(len(file.scans) > 1 and file.scans.samples.column for file in files)
    files = [_named(file, keep_own_name=has_tables) for file in files]
    notes.extend(_summarised_notes(files))
    scans = merged(
        source, [file.scans for file in files], notes, in_one_file=False, resample=options.resample
    )
    origins = [file.path.name for file in files for _ in range(len(file.scans))]
    scans = replace(scans, columns=[*recorded_columns(source, {"file": origins}), *scans.columns])
    return scans if options.sample_column is None else scans.named_by(options.sample_column, notes)


def _read_each(
    source: str, listing: list[Path], options: Options, *, progress: bool
) -> tuple[list[ScanFile], dict[Path, TableError]]:
    """Give the files that could be read, and the error for each of the others."""
    files = []
    failures = {}
    axes: dict[bytes, np.ndarray] = {}
    file_counts = Counter(map(_kind, listing))
    sizes: dict[str, list[int]] = defaultdict(list)
    value_count = 0
    forms = KnownForms()
    for path in _with_progress(listing) if progress else listing:
        notes: list[str] = []
        try:
            scans = read_scans(path, options, notes, forms)
        except TableError as error:
            failures[path] = type(error)(str(error))  # without the traceback, which holds the file's cells
            continue
        # One copy of an axis serves all the scans that share it.
        axis = axes.setdefault(scans.wavelengths.tobytes(), scans.wavelengths)
        files.append(ScanFile(path, replace(scans, wavelengths=axis), notes))

        value_count += scans.spectra.size
        kind = _kind(path)
        sizes[kind].append(scans.spectra.size)
        foreseen = np.median(sizes[kind]) * file_counts[kind] if len(sizes[kind]) == FILES_TO_FORESEE else 0
        if max(value_count, foreseen) > MAX_VALUES:
            raise TableError(
                f"There are more than {MAX_VALUES:,} values in {source}, the limit. Read it in parts."
            )
    return files, failures


def _with_progress(listing: list[Path]) -> Iterable[Path]:
    from tqdm import tqdm  # only large folders need it

    return tqdm(listing, desc="Reading", unit=" files", delay=PROGRESS_DELAY, leave=False)


def _kind(path: Path) -> str:
    """Give a file's ending, with all those that only count (.0, .1) as one."""
    suffix = path.suffix.lower()
    return ".0" if suffix[1:].isdecimal() else suffix


def _refuse_broken(source: str, files: list[ScanFile], failures: dict[Path, TableError]) -> None:
    """Broken, not stray, is an instrument's file, or one with the scans' ending and signs of spectra."""
    kinds = {_kind(file.path) for file in files}
    broken = {
        path: error
        for path, error in failures.items()
        if isinstance(error, InstrumentFileError)
        or (_kind(path) in kinds and not isinstance(error, NoSpectraError))
    }
    if not files:
        broken = dict(sorted(failures.items(), key=lambda failure: isinstance(failure[1], NoSpectraError)))
    if not broken:
        return
    causes = [
        str(error) if path.name in str(error) else f"{path.name}: {error}" for path, error in broken.items()
    ]
    names = listed((path.name for path in broken), limit=10)
    summary = f"Cannot read {counted(len(broken), 'file')} in {source}: {names}. Mend or remove each."
    raise TableError("\n".join([summary, *causes[:CAUSES_SHOWN]]))


def _named(file: ScanFile, *, keep_own_name: bool) -> ScanFile:
    """Call a file's one spectrum after the file, and keep the name inside it as a column.

    Spectra in tables keep their names, and with `keep_own_name` so does a table of one row.
    """
    scans = file.scans
    own_names = scans.samples.column
    if scans.samples.files or (own_names and (len(scans) > 1 or keep_own_name)):
        return file
    if own_names:
        header = "name in file" if own_names.name.lower() == "sample" else own_names.name
        scans = replace(scans, columns=[replace(own_names, name=header), *scans.columns])
    notes = [note for note in file.notes if NAMING_REMEDY not in note]
    return ScanFile(file.path, named_after_file(scans, file.path), notes)


def _summarised_notes(files: list[ScanFile]) -> list[str]:
    """Give each kind of note once, with the names of the other files that it applies to."""
    first_notes: dict[str, str] = {}
    names: dict[str, dict[str, None]] = defaultdict(dict)
    for file in files:
        for note in file.notes:
            kind = PARTICULARS.sub("", note.replace(file.path.name, "")).partition(":")[0][:120]
            if SIGNAL_REMEDY in note:  # which column was read is the point of such a note
                kind += "".join(PARTICULARS.findall(note.replace(file.path.name, ""))[:1])
            first_notes.setdefault(kind, note if file.path.name in note else f"{file.path.name}: {note}")
            names[kind][file.path.name] = None
    summaries = []
    for kind, note in first_notes.items():
        others = list(names[kind])[1:]
        summaries.append(f"{note} Likewise in {listed(others, 3)}." if others else note)
    return summaries
