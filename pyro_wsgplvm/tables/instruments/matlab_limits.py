"""Check the stated sizes in a MAT file before SciPy unpacks it.

A small file may unpack to a huge matrix, at any depth within structures and cells, and SciPy lists only
the outermost variables. It also trusts each element's type, and a wrong one ends the whole process. The
layout is that of MathWorks' "MAT-File Format", level 5.
"""

import math
import struct
import zlib
from io import BytesIO

from ..messages import TableError
from ..splitting.grid import check_cell_count

HEADER_BYTES = 128
# The types of elements that hold numbers or text, and of those that hold other elements.
PLAIN_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
ARRAY = 14
COMPRESSED = 15
# The classes of arrays that are more than a block of numbers or text.
CELL = 1
STRUCTURE = 2
OBJECT = 3
SPARSE = 5
FUNCTION = 16
OPAQUE = 17
COMPLEX_FLAG = 0x800
# A cell or a field costs SciPy about 300 bytes, however little it holds.
MAX_ARRAYS = 1_000_000
# The most values that may be read, as complex doubles.
MAX_UNPACKED_BYTES = 800_000_000
MAX_DEPTH = 50
# An array's flags and its shape are a few numbers.
LONGEST_DESCRIPTION = 256
CHUNK_BYTES = 2**20


class _Unpacker:
    """Gives the bytes of one variable, unpacking no more at a time than is asked for."""

    def __init__(self, data: bytes, *, is_compressed: bool) -> None:
        self._stream = BytesIO(data)
        self._inflater = zlib.decompressobj() if is_compressed else None

    def read(self, size: int) -> bytes:
        """Give the next bytes, or fewer at the end."""
        if self._inflater is None:
            return self._stream.read(size)
        data = b""
        while len(data) < size and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._stream.read(4096)
            piece = self._inflater.decompress(packed, size - len(data))
            if not packed and not piece:
                break
            data += piece
        return data


class _Survey:
    """Walks the elements in the order in which SciPy will, and adds up what they state."""

    def __init__(self, source: str, byte_order: str) -> None:
        self._source = source
        self._byte_order = byte_order
        self._values = 0
        self._arrays = 0
        self._bytes = 0

    def array(self, stream: _Unpacker, depth: int = 0) -> None:
        """Pass over one array and all that it holds."""
        kind, size = struct.unpack(f"{self._byte_order}II", stream.read(8))
        if kind != ARRAY or depth > MAX_DEPTH:
            raise ValueError("a variable is no array, or is nested too deeply")
        if not size:
            return
        flags = self._integers(stream, count=2)[0]
        children = self._contents(stream, array_class=flags & 0xFF, is_complex=bool(flags & COMPLEX_FLAG))
        self._arrays += children
        if self._arrays > MAX_ARRAYS:
            raise self._over_limit(f"has more than {MAX_ARRAYS:,} cells and fields")
        for _ in range(children):
            self.array(stream, depth + 1)

    def _contents(self, stream: _Unpacker, array_class: int, is_complex: bool) -> int:
        """Pass over an array's own elements, and give the number of arrays within it."""
        if array_class == OPAQUE:
            self._skip(stream, 3)  # three names
            return 1
        shape = self._integers(stream)
        if min(shape, default=-1) < 0:
            raise ValueError("an array has no shape")
        count = math.prod(shape)
        self._skip(stream, 1)  # the name
        if array_class in (CELL, FUNCTION):
            return count if array_class == CELL else 1
        if array_class in (STRUCTURE, OBJECT):
            self._skip(stream, array_class == OBJECT)  # the name of the class
            [name_length] = self._integers(stream, count=1)
            if name_length < 1:
                raise ValueError("the fields of a structure have no names")
            fields = self._skip(stream, 1) // name_length
            self._arrays += fields
            self._count_values(count)
            return count * fields
        if array_class == SPARSE:
            self._skip(stream, 2)  # the rows and the columns of its entries
        else:
            self._count_values(count)
        self._skip(stream, 1 + is_complex)
        return 0

    def _count_values(self, count: int) -> None:
        self._values += count
        check_cell_count(self._source, self._values)

    def _tag(self, stream: _Unpacker) -> tuple[int, bytes | None]:
        """Give the size of the next element, and its bytes if they are so few as to lie within its tag."""
        tag = stream.read(8)
        kind, size = struct.unpack(f"{self._byte_order}II", tag)
        small_size, kind = divmod(kind, 2**16)
        if kind not in PLAIN_TYPES or small_size > 4:
            raise ValueError(f"an element has the unknown type {kind}")
        return (small_size, tag[4 : 4 + small_size]) if small_size else (size, None)

    def _integers(self, stream: _Unpacker, count: int | None = None) -> tuple[int, ...]:
        size, data = self._tag(stream)
        if size > LONGEST_DESCRIPTION or (count and size != 4 * count):
            raise ValueError("an array is wrongly described")
        data = data or stream.read(size + -size % 8)[:size]
        return struct.unpack(f"{self._byte_order}{size // 4}i", data)

    def _skip(self, stream: _Unpacker, count: int) -> int:
        """Pass over `count` elements, and give the size of the last."""
        size = 0
        for _ in range(count):
            size, data = self._tag(stream)
            self._bytes += size
            if self._bytes > MAX_UNPACKED_BYTES:
                raise self._over_limit(f"unpacks to more than {MAX_UNPACKED_BYTES // 10**6} MB")
            padded = 0 if data else size + -size % 8
            starts = range(0, padded, CHUNK_BYTES)
            found = sum(len(stream.read(min(CHUNK_BYTES, padded - start))) for start in starts)
            if not data and found < size:
                raise ValueError("it ends early")
        return size

    def _over_limit(self, problem: str) -> TableError:
        return TableError(f"{self._source} {problem}, the limit. Save the spectra in a file of their own.")


def check_sizes(source: str, data: bytes) -> None:
    """Raise `TableError` if a file is over a limit, and another error if its elements are malformed."""
    if 0 in data[:4]:  # level 4, which can neither compress nor nest
        return
    byte_order = "<" if data[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">"
    survey = _Survey(source, byte_order)
    start = HEADER_BYTES
    while start < len(data):
        kind, size = struct.unpack_from(f"{byte_order}II", data, start)
        stop = start + 8 + size
        is_compressed = kind == COMPRESSED
        variable = data[start + 8 : stop] if is_compressed else data[start:stop]
        survey.array(_Unpacker(variable, is_compressed=is_compressed))
        start = stop
