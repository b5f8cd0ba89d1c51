"""The matrices and lists of texts in a MATLAB file, out of their structures and objects."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from io import BytesIO
from typing import Any

import numpy as np

from ..layout.channels import Channels
from ..messages import TableError, listed
from ..vocabulary import is_axis_header, letters, mentions_axis
from .matlab_limits import check_sizes
from .recording import TITLE

# Structures within structures are searched to this depth.
DEEPEST_NESTING = 3
# In a DataSet's tables of cells, the index of each side of the data, and of a cell's content and its name.
ROWS = 0
COLUMNS = 1
CONTENT = 0
NAME = 1
# Names for an axis that are too short to mean one in a table's header.
AXIS_NAMES = {"axis", "xaxis", "axisscale", "wav", "waves", "wls", "freq", "shift"}


@dataclass(frozen=True)
class Variable:
    """A matrix of numbers, or a list of texts.

    Attributes:
        name: With the names of the structures around it, as in "calibration.X".
        values: Numbers of shape (rows, columns), or texts of shape (rows, 1).
        is_data_set: Whether it is an Eigenvector DataSet, whose rows are samples. Only that has the rest.
        axis: The scale of its columns, shape (columns,).
        axis_name: The name of that scale, which may give its unit.
        column_names: The labels of its columns.
        row_fields: The labels, scale and classes of its rows, by name.
        excluded_columns: How many of its columns its "include" field leaves out.
    """

    name: str
    values: np.ndarray
    is_data_set: bool = False
    axis: np.ndarray | None = None
    axis_name: str = ""
    column_names: list[str] = field(default_factory=list)
    row_fields: dict[str, Any] = field(default_factory=dict)
    excluded_columns: int = 0

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers."""
        return self.values.dtype.kind == "f"

    @property
    def short_name(self) -> str:
        """Its name within its structure."""
        return self.name.rpartition(".")[2]

    @property
    def could_be_axis(self) -> bool:
        """Whether it is a vector of numbers that mostly rise or mostly fall."""
        if not self.is_numeric or min(self.values.shape) > 1 or self.values.size < 3:
            return False
        return Channels(np.arange(self.values.size), self.values.ravel()).is_mostly_ordered

    @property
    def has_axis_name(self) -> bool:
        """Whether it is called something like "wavelengths"."""
        name = self.short_name
        return is_axis_header(name) or mentions_axis(name) or letters(name) in AXIS_NAMES


def load_variables(source: str, data: bytes, notes: list[str]) -> list[Variable]:
    """Give every real matrix and list of texts in a file, in its order, and note what else it holds."""
    from scipy.io import loadmat  # slow to import, and only MAT files need it

    if data.startswith(b"MATLAB 7.3"):
        raise TableError(f"{source} is a MAT file of version 7.3. Save it in MATLAB with save(..., '-v7').")
    check_sizes(source, data)
    contents = loadmat(BytesIO(data))
    names = [name for name in contents if not name.startswith("__")]
    found = [item for name in names for item in _unpacked(name, contents[name], depth=0)]
    if unread := [item for item in found if isinstance(item, str)]:
        notes.append(f"These variables of {source} are no real matrices or lists of text: {listed(unread)}.")
    return [item for item in found if isinstance(item, Variable)]


def _unpacked(name: str, value: Any, depth: int) -> Iterator[Variable | str]:
    """Give the variables within a value, and the names of those that cannot be used."""
    if not isinstance(value, np.ndarray):
        yield name
        return
    if not value.size:
        return
    parts = value.dtype.names or ()
    if (
        {"data", "axisscale"} <= set(parts)
        and value.size == 1
        and value.flat[0]["axisscale"].dtype.kind == "O"
    ):
        yield _data_set(name, value.flat[0])
    elif parts and value.size == 1 and depth < DEEPEST_NESTING:
        for part in parts:
            yield from _unpacked(f"{name}.{part}", value.flat[0][part], depth + 1)
    elif _is_real_matrix(value):
        yield Variable(name, value.astype(float))
    elif texts := _texts(value):
        yield Variable(name, np.array(texts, dtype=object)[:, None])
    else:
        yield name


def _is_real_matrix(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.ndim == 2


def _texts(value: np.ndarray) -> list[str]:
    """Give the rows of a character matrix, or the cells of a cell array of texts; else nothing."""
    if value.dtype.kind == "U":
        return [str(text).strip() for text in value.flat]
    if value.dtype.kind == "O" and all(np.asarray(cell).dtype.kind == "U" for cell in value.flat):
        return ["".join(np.ravel(cell)).strip() for cell in value.flat]
    return []


def _data_set(name: str, record: Any) -> Variable | str:
    """Unpack an Eigenvector DataSet, or a structure like it, whose scales and labels are tables of cells."""
    if not _is_real_matrix(record["data"]):
        return name
    values = record["data"].astype(float)
    height, width = values.shape
    row_fields: dict[str, Any] = {}
    if len(labels := _texts(_entry(record, "label", ROWS, CONTENT))) == height:
        row_fields[TITLE] = labels
    for kind in ("axisscale", "class"):
        if (numbers := _entry(record, kind, ROWS, CONTENT)).size == height:
            row_fields["".join(_texts(_entry(record, kind, ROWS, NAME))) or kind] = numbers.ravel()
    if 0 < (included := _entry(record, "include", ROWS, CONTENT)).size < height:
        row_fields["included"] = np.isin(np.arange(height) + 1, included).astype(int)
    axis = _entry(record, "axisscale", COLUMNS, CONTENT).ravel()
    if len(axis) not in (0, width):
        raise ValueError(f"the axisscale of {name} has {len(axis)} values for {width} columns")
    included_columns = _entry(record, "include", COLUMNS, CONTENT).size
    return Variable(
        name=name,
        values=values,
        is_data_set=True,
        axis=axis if len(axis) == width else None,
        axis_name="".join(_texts(_entry(record, "axisscale", COLUMNS, NAME))),
        column_names=_texts(_entry(record, "label", COLUMNS, CONTENT)),
        row_fields=row_fields,
        excluded_columns=width - included_columns if included_columns else 0,
    )


def _entry(record: Any, kind: str, side: int, part: int) -> np.ndarray:
    """Give one cell of the first set of a DataSet's labels, scales or classes; empty if it has none."""
    if kind not in record.dtype.names:
        return np.empty(0)
    cells = np.atleast_3d(record[kind])
    if side >= cells.shape[0] or part >= cells.shape[1] or not cells.size:
        return np.empty(0)
    return np.asarray(cells[side, part, 0])
