"""Work through spectra a chunk at a time, so that a memory-mapped image is never loaded whole."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pyro_wsgplvm.arrays import ArrayLike, aligned_columns, as_array, refuse_infinite
from pyro_wsgplvm.folds import user_groups
from pyro_wsgplvm.parallel import as_finished, is_serial, num_workers

CHUNK_ROWS = 1024  # enough to spread the cost of each call, with temporaries that mostly stay in the cache
CHUNKS_A_TASK = 8  # a task carries the model to its worker, so it should be worth the trip
Result = TypeVar("Result")


@dataclass(frozen=True)
class SpectraSource:
    """Spectra along the last axis of an array, whatever its leading ``shape``."""

    values: np.ndarray
    name: str

    @classmethod
    def of(cls, name: str, spectra: ArrayLike, channels: int) -> "SpectraSource":
        """Check the argument of this name. A plain numeric array is not copied."""
        plain = (
            isinstance(spectra, np.ndarray)
            and spectra.dtype.kind in "fiub"
            and not np.ma.isMaskedArray(spectra)
        )
        values = np.asarray(spectra) if plain else as_array(name, spectra)
        if values.ndim < 2:
            raise ValueError(
                f"{name} has shape {values.shape}. Reshape your data: one spectrum is {name}[None]."
            )
        if values.shape[-1] != channels:
            raise ValueError(
                f"{name} has {values.shape[-1]} channels, but the model was fitted on {channels}. "
                "Give the same channels along the last axis, NaN where one is missing."
            )
        if not values.size:
            raise ValueError(f"{name} has shape {values.shape}. Give at least one spectrum.")
        return cls(values, name)

    def per_row(self, name: str, values: ArrayLike | None, columns: list[Any]) -> np.ndarray:
        """Return known values with a line for each spectrum and these columns, all NaN if there are none."""
        width = len(columns)
        if values is None:
            return np.broadcast_to(np.nan, (len(self), width))
        if not width:
            raise ValueError(f"{name} were given, but the model was fitted without them. Leave them out.")
        array = as_array(name, aligned_columns(name, values, columns))
        if array.shape not in ((*self.shape, width), self.shape if width == 1 else None):
            raise ValueError(
                f"{name} has shape {array.shape}. It needs {(*self.shape, width)}, NaN where unknown."
            )
        return array.reshape(-1, width)

    def groups(self, labels: ArrayLike | None) -> np.ndarray | None:
        """Number the spectra's groups from 0. For an image, the labels may be an image too."""
        if labels is None:
            return None
        is_image = isinstance(labels, np.ndarray) and labels.shape == self.shape
        return user_groups(labels.ravel() if is_image else labels, len(self))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the rows or the image."""
        return self.values.shape[:-1]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def read(self, rows: slice) -> np.ndarray:
        """A float64 copy. A cube is indexed, since flattening a transposed one would copy all of it."""
        index = (
            rows if self.values.ndim == 2 else np.unravel_index(np.arange(rows.start, rows.stop), self.shape)
        )
        block = np.array(self.values[index], dtype=np.float64, order="C")
        refuse_infinite(self.name, block, rows.start)
        return block


def _slices(start: int, stop: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def _run(work: Callable[..., Result], chunks: list[tuple[np.ndarray, ...]]) -> list[Result]:
    return [work(*chunk) for chunk in chunks]


def _results(
    work: Callable[..., Result],
    read: Callable[[slice], tuple[np.ndarray, ...]],
    chunks: list[slice],
    n_jobs: int | None,
) -> Iterator[tuple[slice, Result]]:
    per_task = 1 if is_serial(n_jobs) else CHUNKS_A_TASK
    for wave in _slices(0, len(chunks), per_task * num_workers(n_jobs)):
        batches = [chunks[part] for part in _slices(wave.start, wave.stop, per_task)]
        tasks = [partial(_run, work, [read(rows) for rows in batch]) for batch in batches]
        for number, results in as_finished(tasks, n_jobs):
            yield from zip(batches[number], results, strict=True)


def _with_room(part: Any, rows: int) -> Any:
    """Return a result like this part, with empty arrays of that many rows."""
    if is_dataclass(part) and not isinstance(part, type):
        return replace(part, **{name: _with_room(values, rows) for name, values in vars(part).items()})
    return None if part is None else np.empty((rows, *part.shape[1:]), part.dtype)


def _write(whole: Any, rows: slice, part: Any) -> None:
    if is_dataclass(part):
        for name, values in vars(part).items():
            _write(getattr(whole, name), rows, values)
    elif part is not None:
        whole[rows] = part


def stream(
    work: Callable[..., Result],
    source: SpectraSource,
    *per_row: np.ndarray,
    n_jobs: int | None = None,
    progress: bool = False,
    chunk_rows: int = CHUNK_ROWS,
) -> Result:
    """Gather ``work(spectra, *per_row)`` over all chunks.

    The result is an array with a row for each spectrum, or a dataclass of such results.
    """

    def read(rows: slice) -> tuple[np.ndarray, ...]:
        return source.read(rows), *(values[rows] for values in per_row)

    if len(source) <= chunk_rows:
        return work(*read(slice(0, len(source))))
    from tqdm import tqdm  # a single chunk starts sooner without it

    whole: Any = None
    chunks = _slices(0, len(source), chunk_rows)
    with tqdm(total=len(source), unit=" spectra", disable=not progress, delay=1) as bar:
        for rows, part in _results(work, read, chunks, n_jobs):
            whole = _with_room(part, len(source)) if whole is None else whole
            _write(whole, rows, part)
            bar.update(rows.stop - rows.start)
    return whole
