"""The container: a zip file of one JSON document and the .npy arrays that it refers to."""

import hashlib
import json
import os
import uuid
import zipfile
import zlib
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from pyro_wsgplvm import __version__
from pyro_wsgplvm.storage.trees import decode, encode

FORMAT, VERSION = "pyro-wsgplvm", 1
DOCUMENT = "model.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
    OSError,
)


class _Arrays:
    """Names arrays, and gives equal ones the same name."""

    def __init__(self) -> None:
        self.names: dict[tuple[Any, ...], str] = {}
        self.members: dict[str, np.ndarray] = {}

    def add(self, array: np.ndarray) -> str:
        # The layout is kept, because a matrix product rounds differently after a transpose.
        by_column = np.isfortran(array)
        flat = (array.T if by_column else array).ravel()
        key = (array.dtype.str, array.shape, by_column, hashlib.sha256(flat.view(np.uint8).data).digest())
        name = self.names.setdefault(key, f"arrays/{len(self.names)}.npy")
        self.members.setdefault(name, array)
        return name


def write(path: str | os.PathLike[str], kind: str, tree: Any) -> None:
    """Store a tree of the values that ``trees.encode`` takes."""
    arrays = _Arrays()
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__, "kind": kind}
    document = json.dumps(header | {"tree": encode(tree, arrays.add)}, allow_nan=False)
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder. Give a file name.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            _write_members(file, document, arrays.members)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _write_members(file: IO[bytes], document: str, arrays: dict[str, np.ndarray]) -> None:
    # A bare ZipInfo has a fixed date, so that equal models give equal files.
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), document, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str]) -> tuple[str, Any]:
    """The kind and the tree. A file that is foreign, damaged or too new raises a ValueError."""
    foreign = f"{path} is not a saved pyro-wsgplvm model. Give a file that save() or `wsgplvm fit` wrote."
    with Path(path).expanduser().open("rb") as file:
        start = file.read(64)
        try:
            with zipfile.ZipFile(file) as archive:
                document = json.loads(archive.read(DOCUMENT)) if DOCUMENT in archive.namelist() else None
                ours = isinstance(document, dict) and document.get("format") == FORMAT
                if document and ours and document["version"] <= VERSION:
                    return str(document["kind"]), _read_tree(archive, document["tree"])
        except _DAMAGE as error:
            if start and not (start.startswith(b"PK") and (len(start) < 64 or DOCUMENT.encode() in start)):
                raise ValueError(foreign) from None
            raise ValueError(f"{path} is truncated or damaged ({error}). Copy or save it again.") from error
    if not document or not ours:
        raise ValueError(foreign)
    raise ValueError(
        f"{path} has format version {document['version']}, from pyro-wsgplvm {document.get('written_by')}. "
        f"This is {__version__}, which reads up to version {VERSION}. Upgrade pyro-wsgplvm."
    )


def _read_tree(archive: zipfile.ZipFile, encoded: Any) -> Any:
    @cache
    def array(name: str) -> np.ndarray:
        with archive.open(name) as member:
            values = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # the checksum is only tested at the end
                raise ValueError(f"{name} is longer than its header says")
            return values

    return decode(encoded, array)
