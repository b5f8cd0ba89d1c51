"""The container: a zip file of one JSON document and the .npy arrays that it refers to."""

import hashlib
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from pyro_wsgplvm import __version__
from pyro_wsgplvm.storage.trees import decode, encode, with_tensors

FORMAT = "pyro-wsgplvm"
VERSION = 3
DOCUMENT = "model.json"
OPENING_BYTES = 64  # hold the zip signature and the first member's name, even in a truncated file
GREATEST_COMPRESSION = 1032  # that deflate can reach, in case the user has zipped the members again


class Header(NamedTuple):
    """What a file says of itself.

    Attributes:
        kind: "posterior" or "estimator".
        version: Of the format.
        written_by: The release of pyro-wsgplvm.
    """

    kind: str
    version: int
    written_by: str


class _UnreadableFile(ValueError):
    """The file is whole, but foreign or too new."""


class _Arrays:
    """Names arrays, and gives equal ones the same name."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}  # by digest
        self.members: dict[str, np.ndarray] = {}  # by name

    def add(self, array: np.ndarray) -> str:
        name = self.names.setdefault(_array_digest(array), f"arrays/{len(self.names)}.npy")
        self.members.setdefault(name, array)
        return name


def write(path: str | os.PathLike[str], kind: str, tree: Any) -> None:
    """Store a tree of the values that ``trees.encode`` takes. An old file is replaced whole or not at all."""
    arrays = _Arrays()
    encoded = encode(tree, arrays.add)
    digests = {name: digest for digest, name in arrays.names.items()}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "kind": kind,
        "tree": encoded,
        "digests": digests | {"tree": _tree_digest(encoded)},
    }
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder. Give a file name.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():  # the file holds the training data, so it must not become more readable
                shutil.copymode(target, draft)
            _write_members(file, json.dumps(document, allow_nan=False), arrays.members)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[Header, Any]:
    """Return the header and the tree. A file that is foreign, damaged or too new raises a ValueError.

    Equal arrays share their memory, and tensors are left as ``StoredTensor``: see ``trees.with_tensors``.
    """
    with _opened(path) as reader:
        return reader.header, reader.decode(reader.tree)


def read_notes(path: str | os.PathLike[str]) -> tuple[Header, dict[str, Any]]:
    """Return the header and an estimator's notes, without reading the model or importing torch."""
    with _opened(path) as reader:
        return reader.header, dict(with_tensors(reader.decode(reader.tree.get("notes", {}))))


def _write_members(file: IO[bytes], document: str, arrays: dict[str, np.ndarray]) -> None:
    # A bare ZipInfo has a fixed date, so that equal models give equal files.
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), document, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _array_digest(array: np.ndarray) -> str:
    # The layout counts, because a matrix product rounds differently after a transpose.
    by_column = bool(np.isfortran(array))
    digest = hashlib.sha256(f"{array.dtype.str} {array.shape} {by_column}".encode())
    digest.update((array.T if by_column else array).ravel().view(np.uint8).data)
    return digest.hexdigest()


def _tree_digest(encoded: Any) -> str:
    return hashlib.sha256(json.dumps(encoded).encode()).hexdigest()


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator["_Reader"]:
    """Open a file, and turn whatever goes wrong in reading it into a ValueError that says what to do."""
    with Path(path).expanduser().open("rb") as file:
        opening = file.read(OPENING_BYTES)
        try:
            with zipfile.ZipFile(file) as archive:
                yield _Reader(path, archive, file_size=os.fstat(file.fileno()).st_size)
        except (_UnreadableFile, MemoryError, ImportError):
            raise
        except Exception as error:  # zipfile, json, NumPy and pandas each have errors of their own
            names_document = DOCUMENT.encode() in opening or len(opening) < OPENING_BYTES
            if opening and not (opening.startswith(b"PK") and names_document):
                raise _foreign(path) from None
            raise ValueError(f"{path} is truncated or damaged ({error}). Copy or save it again.") from error


def _foreign(path: str | os.PathLike[str]) -> ValueError:
    return _UnreadableFile(
        f"{path} is not a saved pyro-wsgplvm model. Give a file that save() or `wsgplvm fit` wrote."
    )


class _Reader:
    """An open archive of a version that this release reads. ``tree`` is still encoded."""

    def __init__(self, path: str | os.PathLike[str], archive: zipfile.ZipFile, file_size: int) -> None:
        self.archive = archive
        self.largest_member = GREATEST_COMPRESSION * file_size
        document = json.loads(archive.read(DOCUMENT)) if DOCUMENT in archive.namelist() else None
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise _foreign(path)
        version = document["version"]
        written_by = str(document.get("written_by"))
        if type(version) is not int or version < 1:
            raise ValueError(f"its format version is {version!r}")
        if version > VERSION:
            raise _UnreadableFile(
                f"{path} has format version {version}, from pyro-wsgplvm {written_by}. "
                f"This is {__version__}, which reads up to version {VERSION}. Upgrade pyro-wsgplvm."
            )
        self.header = Header(str(document["kind"]), version, written_by)
        self.tree = document["tree"]
        self.digests = document["digests"] if version > 1 else {}
        self._verify("tree", _tree_digest(self.tree))

    def decode(self, encoded: Any) -> Any:
        return decode(encoded, cache(self._array))

    def _verify(self, name: str, digest: str) -> None:
        if self.header.version > 1 and self.digests[name] != digest:
            raise ValueError(f"its {name} has changed since it was saved")

    def _array(self, name: str) -> np.ndarray:
        size = self.archive.getinfo(name).file_size
        with self.archive.open(name) as member:
            # NumPy would allocate whatever the header asks for, before it reads anything.
            first_format = np.lib.format.read_magic(member) == (1, 0)
            formats = np.lib.format
            read_header = formats.read_array_header_1_0 if first_format else formats.read_array_header_2_0
            shape, _, dtype = read_header(member)
            if member.tell() + math.prod(shape) * dtype.itemsize != size or size > self.largest_member:
                raise ValueError(f"{name} has another length than its header says")
        with self.archive.open(name) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # the zip's checksum is only tested at the end
        self._verify(name, _array_digest(array))
        return array
