"""R's saveRDS: a matrix or a named vector, or a list of them. Its bytes are only parsed, and nothing is evaluated.

The libraries for this format hold the whole object. Here a long vector is skipped, and streamed when it is wanted.
"""

import math
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats import conventions
from bri_cli.formats.compression import decoder_memory, unpacked
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.limits import MAX_HEADER, MAX_NESTING, MAX_ORDER
from bri_cli.formats.matrix import SLAB_BYTES, Labels, Matrix, Sink, Storage, spans
from bri_cli.formats.row_writer import RowWriter

_SYMBOL, _PAIRS, _CHARACTERS, _STRINGS, _LIST, _ALTERNATIVE, _NULL, _REFERENCE = 1, 2, 9, 16, 19, 238, 254, 255
_NUMBERS = {10: ">i4", 13: ">i4", 14: ">f8", 15: ">c16"}
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1 = 1 << 9, 1 << 10, 1 << 14
_CONVERT = "in R, write saveRDS(as.matrix(M), 'M.rds')"


class _Unreadable(Exception):
    """An object that is not plain data."""


@dataclass
class _Object:
    items: list[Any] = field(default_factory=list)  # of a list, or of a short vector
    numbers: tuple[int, int, str] | None = None  # where a numeric vector starts, its length and its type
    attributes: dict[str, "_Object"] = field(default_factory=dict)

    def attribute(self, name: str) -> list[Any]:
        return self.attributes.get(name, _Object()).items


class _Parser:
    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, self.position, self.held = stream, 0, 0
        self.symbols: list[str] = []
        if struct.unpack(">i", self.read(14)[2:6])[0] == 3:
            self.read(self._integer())  # the name of the writer's encoding

    def read(self, count: int) -> bytes:
        if not 0 <= count <= MAX_HEADER or len(data := self.stream.read(count)) < count:
            raise EOFError("it holds less than its headers promise")
        self.position += count
        return data

    def _integer(self) -> int:
        return int.from_bytes(self.read(4), signed=True)

    def _length(self) -> int:
        length = self._integer()
        return int.from_bytes(self.read(8)) if length == -1 else length

    def _hold(self, size: int) -> None:
        self.held += 64 + size
        if self.held > 256 * MAX_ORDER:
            raise EOFError("its names and lists are over the limit")

    def _pairs(self, flags: int, depth: int) -> _Object:
        """A pair list: its values in order, and by tag."""
        found = _Object()
        while flags & 0xFF == _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self.object(depth)
            tag = self.object(depth).items[0] if flags & _HAS_TAG else ""
            found.items.append(value := self.object(depth))
            found.attributes[tag], flags = value, self._integer()
        if flags & 0xFF != _NULL:
            found.items.append(self._rest(flags, depth))
        return found

    def _alternative(self, depth: int) -> _Object:
        """R's compact forms of a vector."""
        kind, state, attributes = self.object(depth).items[0].items[0], self.object(depth), self.object(depth)
        if kind.startswith("wrap_"):
            found: _Object = state.items[0]
        elif kind == "deferred_string":
            found = _Object([f"{value:.15g}" for value in state.items[0].items])
        elif kind.startswith("compact_") and state.items[0] <= MAX_ORDER:
            self._hold(32 * int(state.items[0]))
            found = _Object([int(state.items[1] + i * state.items[2]) for i in range(int(state.items[0]))])
        else:
            raise _Unreadable
        found.attributes |= attributes.attributes
        return found

    def object(self, depth: int = 0) -> _Object:
        return self._rest(self._integer(), depth + 1)

    def _rest(self, flags: int, depth: int) -> _Object:
        kind, found = flags & 0xFF, _Object()
        self._hold(0)
        if depth > 4 * MAX_NESTING:
            raise EOFError("it is nested too deeply")
        if kind == _NULL:
            return found
        if kind == _REFERENCE:
            return _Object([self.symbols[(flags >> 8 or self._integer()) - 1]])
        if kind == _SYMBOL:
            self.symbols.append(self.object(depth).items[0])
            return _Object(self.symbols[-1:])
        if kind in (_PAIRS, _ALTERNATIVE):
            return self._pairs(flags, depth) if kind == _PAIRS else self._alternative(depth)
        if kind == _CHARACTERS:
            self._hold(length := self._integer())
            return _Object(
                [
                    "NA"
                    if length == -1
                    else self.read(length).decode("latin-1" if flags & _LATIN_1 else "utf-8", "replace")
                ]
            )
        if kind in _NUMBERS:
            length, dtype = self._length(), np.dtype(_NUMBERS[kind])
            found.numbers = self.position, length, _NUMBERS[kind]
            # Beyond the top, a vector may be the numbers behind some labels.
            kept = length <= 3 or (depth > 4 and length <= MAX_ORDER)
            self._hold(32 * length * kept)
            for part in spans(0, length * dtype.itemsize, SLAB_BYTES):
                data = self.read(part.stop - part.start)
                found.items += np.frombuffer(data, dtype).tolist() if kept else ()
        elif kind in (_STRINGS, _LIST):
            items = (self.object(depth) for _ in range(self._length()))
            found.items = [item.items[0] if kind == _STRINGS else item for item in items]
        else:
            raise _Unreadable
        if flags & _HAS_ATTRIBUTES:
            found.attributes = self.object(depth).attributes
        return found


class _Columns(Storage):
    """It holds the transpose: R goes down the columns."""

    sequential, seconds_per_entry = True, 5e-8

    def __init__(self, path: str, numbers: tuple[int, int, str], shape: tuple[int, int]) -> None:
        self.path, (self.start, _, kind), self.shape = path, numbers, (shape[1], shape[0])
        self.stored, self.memory = np.dtype(kind), 8 * SLAB_BYTES + decoder_memory(path)
        self.dtype = np.result_type(self.stored, float)

    def stream(self, sink: Sink) -> None:
        writer, size = RowWriter(sink, self.shape[1]), self.stored.itemsize
        with unpacked(self.path) as stream:
            for part in spans(0, self.start, SLAB_BYTES):
                stream.read(part.stop - part.start)
            for part in spans(0, math.prod(self.shape), SLAB_BYTES // size):
                values = np.frombuffer(stream.read((part.stop - part.start) * size), self.stored)
                writer.write(
                    np.where(values == conventions.R_INTEGER_NA, np.nan, values) if self.stored.kind == "i" else values
                )


def _labels(names: list[Any]) -> Labels | None:
    return [(str(name),) for name in names] or None


def _open(path: str, value: _Object, shape: tuple[int, ...]) -> Matrix:
    assert value.numbers
    sides = [_labels(side.items) for side in value.attribute("dimnames")] or [_labels(value.attribute("names"))]
    sides += [None]
    storage = _Columns(path, value.numbers, (shape[0], math.prod(shape[1:])))
    return Matrix(storage, path, transposed=True, vector=len(shape) == 1, labels=lambda: (sides[0], sides[1]))


def _entries(path: str, name: str, value: _Object) -> Iterator[Entry]:
    if kinds := {"data.frame", "factor", "dist", "integer64"} & set(value.attribute("class")):
        yield Entry.refused(name, f"an R {min(kinds)}; {_CONVERT}")
    elif value.numbers:
        shape = tuple(map(int, value.attribute("dim"))) or (value.numbers[1],)
        if math.prod(shape) != value.numbers[1]:
            raise EOFError("its dimensions do not fit its length")
        yield Entry(
            name, shape, np.dtype(value.numbers[2]).name, "RDS, column-major", partial(_open, path, value, shape)
        )
    elif value.items and isinstance(value.items[0], str):
        words = partial(_labels, value.items)
        yield Entry(
            name, (len(value.items),), "character", "RDS", partial(_open, path, value, ()), numeric=False, words=words
        )
    else:
        names = value.attribute("names")
        for i, item in enumerate(value.items):
            if isinstance(item, _Object):
                yield from _entries(path, names[i] if i < len(names) and names[i] else str(i + 1), item)


def entries(path: str, hints: Hints) -> list[Entry]:
    try:
        with unpacked(path) as stream:
            try:
                value = _Parser(stream).object()
            except (IndexError, AttributeError, TypeError) as error:
                raise EOFError("an object is malformed") from error
            stream.read(1)  # reaches the checksum
            return list(_entries(path, os.path.basename(path), value))
    except _Unreadable:
        raise InputError(f"{path} is an RDS file of another R object than a plain matrix; {_CONVERT}.") from None
