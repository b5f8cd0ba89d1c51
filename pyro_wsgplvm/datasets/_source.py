"""Read a published data set's files, with errors that say where to get good ones."""

import codecs
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat


@dataclass(frozen=True)
class Source:
    """A folder of downloaded files, and the address that they come from."""

    folder: Path
    url: str

    def find(self, *names: str) -> Path:
        """Return the first of the named files that exists."""
        folder = self.folder.expanduser()
        for name in names:
            if (folder / name).is_file():
                return folder / name
        raise FileNotFoundError(
            f"There is no {' or '.join(names)} in {folder}. Get the data from {self.url} "
            "and pass the folder that holds the unpacked files."
        )

    def damaged(self, path: Path, problem: str) -> ValueError:
        """Make the error for a file that differs from the published one."""
        return ValueError(f"{path} is not as published: {problem}. Get it again from {self.url}")

    def read_text(self, path: Path, *, columns: int) -> NDArray[np.float64]:
        """Read N x `columns` finite numbers, separated by blanks, tabs, commas or semicolons."""
        lines = enumerate(_decode(path.read_bytes()).splitlines(), start=1)
        try:
            rows = [_parse(line, number, columns) for number, line in lines if line.strip()]
        except ValueError as error:
            raise self.damaged(path, str(error)) from None
        if not rows:
            raise self.damaged(path, "it is empty")
        return np.array(rows)

    def read_matlab(self, path: Path, names: list[str]) -> dict[str, NDArray[np.float64]]:
        """Read the named matrices of finite numbers."""
        with path.open("rb") as file:
            try:
                stored = loadmat(file, variable_names=names)
                matrices = {name: stored[name].astype(np.float64) for name in names if name in stored}
            except Exception as error:  # SciPy raises errors of many types for a corrupt file.
                raise self.damaged(path, f"it cannot be read as a MATLAB file ({error})") from error
        for name in names:
            if name not in matrices or not np.isfinite(matrices[name]).all():
                raise self.damaged(path, f"{name} is missing or not finite")
        return matrices


def _decode(content: bytes) -> str:
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Undecodable bytes are reported later, as a field that is no number, with their line.
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def _parse(line: str, number: int, columns: int) -> list[float]:
    # Only one separator counts, so that a decimal comma never splits a number in two.
    separator = ";" if ";" in line else "," if len(line.split()) == 1 else None
    fields = line.strip().rstrip(",;").split(separator)
    values = [_number(field.strip('"'), number) for field in fields]
    if len(values) != columns:
        raise ValueError(f"line {number} has {len(values)} numbers, not {columns}")
    return values


def _number(field: str, line: int) -> float:
    try:
        value = float(field)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"line {line} has {field[:30]!r} where a finite number belongs")
    return value
