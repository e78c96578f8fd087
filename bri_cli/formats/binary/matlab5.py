"""MATLAB's v5 format (save -v6 and -v7), streamed. scipy.io.loadmat would hold a whole variable."""

import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import InputError
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.limits import MAX_DEFLATE, MAX_HEADER, MAX_LABEL, MAX_NESTING
from bri_cli.formats.source import Labels, Source
from bri_cli.formats.sparse import by_lines
from bri_cli.formats.storage import Sink, Storage
from bri_cli.slabs import SLAB_BYTES, bands, spans
from bri_cli.system import files

_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TYPES |= {17: "u2", 18: "u4"}  # UTF-16 and UTF-32
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMERIC = {
    _SPARSE: "f8",
    6: "f8",
    7: "f4",
    8: "i1",
    9: "u1",
    10: "i2",
    11: "u2",
    12: "i4",
    13: "u4",
    14: "i8",
    15: "u8",
}
_OTHER = {_CELL: "cell", _STRUCT: "struct", _CHAR: "char"}
_IS_COMPLEX, _IS_LOGICAL = 0x800, 0x200


def _damaged(path: str, why: str = "it holds less than its headers promise") -> InputError:
    return InputError(f"{path} is a truncated or damaged MAT-file: {why}; copy or save it again.")


@dataclass(frozen=True)
class _Variable:
    path: str
    order: str  # of bytes, as struct spells it
    start: int
    size: int
    compressed: bool
    inner: int = 0  # bytes of its contents before a field's own elements


class _Cursor:
    """A position among a variable's elements. Several can walk one variable side by side."""

    def __init__(self, variable: _Variable, skip: int = 0) -> None:
        self.variable = variable
        self.position = variable.start
        self.inflater = zlib.decompressobj() if variable.compressed else None
        self.left = self.padding = 0  # bytes of the current element, and after it
        self.dtype: DType = np.dtype("u1")
        self.done = 0  # bytes of its contents
        for part in spans(0, variable.inner or 8 * variable.compressed, SLAB_BYTES):
            self._read(part.stop - part.start)
        for _ in range(skip):
            self.next_element()

    def _raw(self, count: int) -> bytes:
        with open(self.variable.path, "rb", buffering=0) as stream:
            count = min(count, self.variable.start + self.variable.size - self.position)
            data = files.bytes_at(stream.fileno(), count, self.position)
        self.position += len(data)
        return data

    def _some(self, count: int) -> bytes:
        """Up to `count` bytes; none at the end."""
        if self.inflater is None:
            return self._raw(count)
        while not self.inflater.eof:
            packed = self.inflater.unconsumed_tail or self._raw(1 << 16)
            try:
                data = self.inflater.decompress(packed, count)
            except zlib.error as error:
                raise _damaged(self.variable.path, str(error)) from error
            if data:
                return data
            if not packed:
                raise _damaged(self.variable.path)
        return b""

    def _read(self, count: int) -> bytearray:
        data = bytearray()
        while len(data) < count:
            more = self._some(count - len(data))
            if not more:
                raise _damaged(self.variable.path)
            data += more
        self.done += count
        return data

    def next_element(self) -> "_Cursor":
        for part in spans(0, self.left + self.padding, SLAB_BYTES):
            self._read(part.stop - part.start)
        (word,) = struct.unpack(self.variable.order + "I", self._read(4))
        if word >> 16:  # the small form: size and type share a word, and the data fill the next
            self.left = word >> 16
            self.padding = -(word >> 16) % 4
        else:
            (self.left,) = struct.unpack(self.variable.order + "I", self._read(4))
            self.padding = -self.left % 8
        self.dtype = np.dtype(self.variable.order + _TYPES.get(word & 0xFFFF, "u1"))
        return self

    def entered(self) -> "_Cursor":
        """The current element is an array, whose own elements come next."""
        self.left = self.padding = 0
        return self

    def take(self, count: int) -> Array:
        """The next numbers of the current element. MATLAB stores them in the smallest type that is exact."""
        self.left -= count * self.dtype.itemsize
        if self.left < 0:
            raise _damaged(self.variable.path)
        return np.frombuffer(self._read(count * self.dtype.itemsize), self.dtype)

    def small_element(self) -> Array:
        if self.next_element().left > MAX_HEADER:
            raise _damaged(self.variable.path, f"a header is over the limit of {MAX_HEADER:,} bytes")
        return self.take(self.left // self.dtype.itemsize)

    def finish(self) -> None:
        """Read on to the checksum of a compressed variable."""
        while self.inflater and self._some(SLAB_BYTES):
            pass


class _Columns(Storage):
    """It holds the transpose: MATLAB goes down the columns."""

    sequential = True
    seconds_per_entry = 5e-8
    memory = 16 * SLAB_BYTES

    def __init__(self, variable: _Variable, shape: tuple[int, ...], dtype: DType, flags: int) -> None:
        self.variable = variable
        self.shape = (shape[1], shape[0])
        self.dtype = dtype
        self.sparse = flags & 0xFF == _SPARSE
        self.logical = bool(flags & _IS_LOGICAL)
        room = variable.size * (MAX_DEFLATE if variable.compressed else 1)
        if not self.sparse and shape[0] * shape[1] > room:
            raise _damaged(variable.path)
        if self.sparse:
            indices = _Cursor(variable, 4)
            self.listed = min(room, indices.left) // indices.dtype.itemsize
            self.seconds_per_entry *= self.listed / max(1, shape[0] * shape[1])

    def stream(self, sink: Sink) -> None:
        # The elements are flags, dimensions, name, (row indices, column starts,) real part, imaginary part.
        first = 6 if self.sparse else 4
        parts = [_Cursor(self.variable, first + part) for part in range(2 if self.dtype.kind == "c" else 1)]

        def values(count: int) -> Array:
            real = parts[0].take(count)
            return real + 1j * parts[1].take(count) if len(parts) == 2 else real

        if self.sparse:
            indices = _Cursor(self.variable, 4)
            starts = _Cursor(self.variable, 5).take(self.shape[0] + 1)
            if self.logical and parts[0].left == starts[-1]:  # a logical one holds bytes, whatever its tag says
                parts[0].dtype = np.dtype("u1")
            for columns in by_lines(starts, SLAB_BYTES // 16):
                rows = indices.take(len(columns)).astype(np.int64)
                if min(rows.min(), columns.min()) < 0 or rows.max() >= self.shape[1] or columns.max() >= self.shape[0]:
                    raise _damaged(self.variable.path, "an index is out of range")
                sink.add(columns, rows, values(len(rows)).astype(self.dtype))
        else:
            for run in bands(self.shape[0], self.shape[1] * self.dtype.itemsize):
                sink.write(run.start, 0, values((run.stop - run.start) * self.shape[1]).reshape(-1, self.shape[1]))
        parts[-1].finish()


def _open(variable: _Variable, name: str, shape: tuple[int, ...], dtype: DType, flags: int) -> Source:
    return Source(_Columns(variable, shape, dtype, flags), f"{variable.path}:{name}", transposed=True)


def _heading(cursor: _Cursor) -> tuple[int, tuple[int, ...], str]:
    """An array's flags, shape and name."""
    flags = int(cursor.small_element()[:1].sum())
    shape = () if flags & 0xFF == _OPAQUE else tuple(cursor.small_element().tolist())
    if min(shape, default=0) < 0:
        raise _damaged(cursor.variable.path, "a dimension is negative")
    return flags, shape, cursor.small_element().tobytes().decode("latin-1")


def _strings(cursor: _Cursor, *, nested: bool = False) -> Labels | None:
    """The rows of a char matrix, or the strings in a cell array."""
    flags, shape, _ = _heading(cursor)
    if flags & 0xFF == _CELL and not nested and 1 in shape:
        found = []
        for _ in range(max(shape)):
            if not cursor.next_element().left or len(cell := _strings(cursor.entered(), nested=True) or []) != 1:
                return None
            found += cell
        return found
    if flags & 0xFF != _CHAR or len(shape) != 2 or not 0 < shape[1] <= MAX_LABEL or (nested and shape[0] != 1):
        return None
    if cursor.next_element().left > 4 * shape[0] * shape[1]:
        return None
    units = cursor.take(cursor.left // cursor.dtype.itemsize)
    encoding = {1: "utf-8", 2: "utf-16-le"}.get(units.itemsize, "utf-32-le")
    text = units.astype(units.dtype.newbyteorder("<")).tobytes().decode(encoding, "replace")
    return [(text[i :: shape[0]].rstrip(" \0"),) for i in range(shape[0])]


def _fields(cursor: _Cursor, name: str) -> Iterator[Entry]:
    """Those of a single struct, whose heading has been read."""
    length = max(1, int(cursor.small_element().sum()))
    names = cursor.small_element().tobytes()
    for start in range(0, len(names), length):
        if cursor.next_element().left:
            field = names[start : start + length].partition(b"\0")[0].decode("latin-1")
            yield from _entries(replace(cursor.variable, inner=cursor.done), f"{name}/{field}")


def _entries(variable: _Variable, field: str = "") -> Iterator[Entry]:
    cursor = _Cursor(variable)
    flags, shape, name = _heading(cursor)
    kind = flags & 0xFF
    name = field or name
    if kind == _STRUCT and shape == (1, 1) and name.count("/") < MAX_NESTING:
        yield from _fields(cursor, name)
        return
    if name and (kind in (_STRUCT, _OPAQUE) or (kind == _CELL and _strings(_Cursor(variable)) is None)):
        what = _OTHER.get(kind, "object") + " array"
        yield Entry.refused(name, f"a MATLAB {what}; save the matrix as a variable of its own")
        return

    dtype = np.dtype(_NUMERIC.get(kind, "u1"))
    if flags & _IS_COMPLEX:
        dtype = np.result_type(dtype, np.complex64)
    described = dtype.name if kind in _NUMERIC else _OTHER.get(kind, "object")

    layout = "MATLAB v5"
    if kind == _SPARSE:
        layout += ", sparse"
    if variable.compressed:
        layout += ", compressed"
    layout += ", column-major"

    opener = partial(_open, variable, name, shape, dtype, flags)
    words = (lambda: _strings(_Cursor(variable))) if kind in (_CELL, _CHAR) else None
    numeric = kind in _NUMERIC
    yield Entry(name, shape, described, layout, opener, numeric, auxiliary=not name, words=words, hidden=bool(field))


def entries(path: str, hints: Hints) -> list[Entry]:
    found = list[Entry]()
    end = os.path.getsize(path)
    if end < 128:
        raise _damaged(path)
    with open(path, "rb") as stream:
        order = "<" if stream.read(128)[126:] == b"IM" else ">"
        while tag := stream.read(8):
            kind, size = struct.unpack(order + "II", tag.ljust(8, b"\xff"))
            if stream.tell() + size > end:
                raise _damaged(path)
            if kind in (_MATRIX, _COMPRESSED) and size:
                found += _entries(_Variable(path, order, stream.tell(), size, kind == _COMPRESSED))
            elif not size:
                raise _damaged(path, "a variable is empty")
            stream.seek(size, os.SEEK_CUR)
    return found
