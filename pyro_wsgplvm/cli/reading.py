"""Read the user's spectra, and find the columns and samples that the flags name."""

import csv
import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from pyro_wsgplvm.cli.console import Console, Refusal
from pyro_wsgplvm.cli.options import reader_flags
from pyro_wsgplvm.tables import Cube, Table, counted, folded, is_cube, listed, open_cube, read_table


@dataclass(frozen=True)
class Scans:
    """The N spectra that a command was given, and the name to call them by in a title."""

    table: Table
    source: str

    @property
    def samples(self) -> np.ndarray:
        return self.table.spectra.index.to_numpy(dtype=object)

    @property
    def row_numbers(self) -> np.ndarray:
        """Each spectrum's place in the order of reading, from 1."""
        return 1 + np.arange(len(self.table.spectra))

    def has_column(self, name: Any) -> bool:
        return isinstance(name, str) and folded(name) in map(folded, self.table.metadata.columns)

    def columns_named(self, lists: Iterable[str]) -> list[str]:
        """Split a flag's lists of columns into names."""
        return split_names(lists, self.table.metadata.columns)

    def kept_rows(self, excluded: Iterable[str], console: Console) -> np.ndarray:
        """Mark the N rows that the lists of --exclude do not name."""
        kept = np.ones(len(self.samples), dtype=bool)
        for name in split_names(excluded, self.samples):
            kept[self._rows_named(name)] = False
        if not kept.any():
            raise Refusal("--exclude names every spectrum, so none is left.")
        if not kept.all():
            names = listed(dict.fromkeys(self.samples[~kept]), len(kept))
            console.note(f"--exclude left out {(~kept).sum()} of the {len(kept)} spectra: {names}.")
        return kept

    def _rows_named(self, name: str) -> np.ndarray:
        """Mark the rows of a sample, or the row that "row:12" names. An exact name comes first."""
        candidates = [self.samples == name, np.array([folded(one) == folded(name) for one in self.samples])]
        if number := re.fullmatch(r"row ?[: ] ?(\d{1,9})", folded(name)):
            candidates.append(self.row_numbers == int(number[1]))
        for rows in candidates:
            if rows.any():
                return rows
        similar = get_close_matches(name, list(dict.fromkeys(self.samples)))
        hint = f"The nearest names are {listed(similar)}." if similar else f"They are {listed(self.samples)}."
        raise Refusal(f"--exclude names {name!r}, but none of the {len(self.samples)} spectra is so. {hint}")


def read(paths: Sequence[Path], reader: dict[str, Any], console: Console) -> Scans:
    """Read files and folders with the given options of ``read_table``, and show its notes."""
    table = read_table(list(paths), progress=sys.stderr.isatty(), **reader)
    for note in table.notes:
        console.note(note)
    source = paths[0].name or paths[0].resolve().name
    if len(paths) > 1:
        source += f" and {counted(len(paths) - 1, 'other')}"
    return Scans(table, source)


def given_cube(paths: Sequence[Path], flags: dict[str, Any], console: Console) -> Cube | None:
    """Open the paths as an ENVI cube, if they are one. Of ``flags``, a cube can use only --resample."""
    if not all(map(is_cube, paths)):
        return None
    cube, *others = map(open_cube, paths)
    if not all(other.header_path.samefile(cube.header_path) for other in others):
        raise Refusal("These are several cubes. Give one at a time.")
    if unusable := reader_flags(flags | {"resample": None}):
        raise Refusal(f"{cube.header_path.name} is an image cube, so it has no use for {unusable}.")
    for note in cube.notes:
        console.note(note)
    return cube


def split_names(lists: Iterable[str], existing: Iterable[str]) -> list[str]:
    """Split lists at their commas, except within quotes or within an existing name, such as "Fat, %"."""

    def key(text: str) -> tuple[str, ...]:
        return tuple(map(folded, text.split(",")))

    with_commas = {key(name): name for name in existing if "," in name}
    names = []
    for text in lists:
        pieces = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
        while pieces:
            lengths = range(len(pieces), 1, -1)
            length = next((n for n in lengths if tuple(map(folded, pieces[:n])) in with_commas), 1)
            names.append(with_commas.get(tuple(map(folded, pieces[:length])), pieces[0]).strip())
            del pieces[:length]
    return [name for name in names if name]


def channel_range(wavelengths: Iterable[float], unit: str | None) -> str:
    """Describe channels, as in "100 channels from 850 to 1048 nm"."""
    values = np.array(list(wavelengths), dtype=float)
    return f"{counted(len(values), 'channel')} from {values[0]:.7g} to {values[-1]:.7g} {unit or ''}".strip()
