"""R's serialization. Strings and short vectors are kept; of a long vector, only where it is."""

from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from bri_cli.formats.limits import MAX_HEADER, MAX_NESTING, MAX_ORDER
from bri_cli.slabs import SLAB_BYTES, spans

_SYMBOL, _PAIRS, _ENVIRONMENT, _CHARACTERS, _STRINGS, _RAW, _S4, _ALTERNATIVE, _NULL, _REFERENCE = (
    1, 2, 4, 9, 16, 24, 25, 238, 254, 255,
)  # fmt: skip
_LINKED = (_PAIRS, 3, 5, 6, 17)  # and closures, promises, calls and dots
_LISTS, _BUILT_IN, _PACKAGES, _CONSTANTS = (19, 20), (7, 8), (247, 248, 249), (241, 242, 250, 251, 252, 253, _NULL)
_NUMBERS = {10: ">i4", 13: ">i4", 14: ">f8", 15: ">c16"}
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1 = 1 << 9, 1 << 10, 1 << 14
_SHORT = 8
RUN = SLAB_BYTES // 16  # numbers of a long vector that are read at once


class Unreadable(Exception):
    """An object whose length cannot be told, such as compiled code."""


@dataclass
class Object:
    items: list[Any] = field(default_factory=list)  # of a list, of strings, or of a short vector
    kind: str = ""  # of a vector's numbers
    length: int = 0
    start: int = 0  # where they are in the stream
    range: tuple[float, float] | None = None  # or their first and their step
    is_text: bool = False  # it holds strings, or numbers that stand for them
    attributes: dict[str, "Object"] = field(default_factory=dict)

    def attribute(self, name: str) -> list[Any]:
        return self.attributes.get(name, Object()).items


class Parser:
    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        self.position = 0
        self.held = 0
        self.referred: list[str] = []  # symbols and environments
        if int.from_bytes(self.read(14)[2:6]) == 3:
            self.read(self._integer())  # the name of the writer's encoding

    def read(self, count: int) -> bytes:
        if not 0 <= count <= MAX_HEADER or len(data := self.stream.read(count)) < count:
            raise EOFError("it holds less than its headers promise")
        self.position += count
        return data

    def _skip(self, count: int) -> None:
        for part in spans(0, count, SLAB_BYTES):
            self.read(part.stop - part.start)

    def _integer(self) -> int:
        return int.from_bytes(self.read(4), signed=True)

    def _length(self) -> int:
        length = self._integer()
        return int.from_bytes(self.read(8)) if length == -1 else length

    def _hold(self, size: int) -> None:
        self.held += 64 + size
        if self.held > 32 * MAX_ORDER:
            raise EOFError("its names and lists are over the limit")

    def _pairs(self, flags: int, depth: int) -> Object:
        """A pair list: its values in order, and by tag."""
        found = Object()
        while flags & 0xFF in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                self.object(depth)
            tag = self.object(depth).items[:1] if flags & _HAS_TAG else []
            value = self.object(depth)
            found.items.append(value)
            found.attributes[str(*tag)], flags = value, self._integer()
        if flags & 0xFF != _NULL:
            found.items.append(self._rest(flags, depth))
        return found

    def _alternative(self, depth: int) -> Object:
        """R's compact forms of a vector."""
        kind = self.object(depth).items[0].items[0]
        state = self.object(depth)
        attributes = self.object(depth)
        if kind.startswith("wrap_") or kind == "deferred_string":
            found: Object = state.items[0]
            found.is_text = found.is_text or kind == "deferred_string"
        elif kind.startswith("compact_"):
            length, first, step = state.items
            items = [first + i * step for i in range(int(length))] if length <= _SHORT else []
            found = Object(items, ">i4" if "int" in kind else ">f8", int(length), range=(first, step))
        else:
            raise Unreadable
        found.attributes |= attributes.attributes
        return found

    def _code(self, flags: int, depth: int) -> None:
        """Pass over what is no data."""
        kind = flags & 0xFF
        if kind in _LINKED:
            self._pairs(flags, depth)
        elif kind in _BUILT_IN:
            self._skip(self._integer())
        elif kind == _ENVIRONMENT or kind in _PACKAGES:
            self.referred.append("")
            self._integer()
            for _ in range(4 if kind == _ENVIRONMENT else self._integer()):
                self.object(depth)
        elif kind not in _CONSTANTS:
            raise Unreadable

    def object(self, depth: int = 0) -> Object:
        return self._rest(self._integer(), depth + 1)

    def _rest(self, flags: int, depth: int) -> Object:
        kind = flags & 0xFF
        found = Object()
        self._hold(0)
        if depth > 16 * MAX_NESTING:
            raise EOFError("it is nested too deeply")
        if kind == _REFERENCE:
            return Object([self.referred[(flags >> 8 or self._integer()) - 1]])
        if kind == _SYMBOL:
            self.referred.append(self.object(depth).items[0])
            return Object(self.referred[-1:])
        if kind in (_PAIRS, _ALTERNATIVE):
            return self._pairs(flags, depth) if kind == _PAIRS else self._alternative(depth)
        if kind == _CHARACTERS:
            length = self._integer()
            self._hold(length)
            encoding = "latin-1" if flags & _LATIN_1 else "utf-8"
            return Object(["NA" if length == -1 else self.read(length).decode(encoding, "replace")])
        if kind in _NUMBERS:
            found = Object([], _NUMBERS[kind], self._length(), self.position)
            size = found.length * np.dtype(found.kind).itemsize
            if size and found.length <= _SHORT:
                found.items = np.frombuffer(self.read(size), found.kind).tolist()
            else:
                self._skip(size)
        elif kind == _STRINGS:
            found = Object([self.object(depth).items[0] for _ in range(self._length())], is_text=True)
        elif kind in _LISTS:
            found.items = [self.object(depth) for _ in range(self._length())]
        elif kind == _RAW:
            self._skip(self._length())
        elif kind != _S4:
            self._code(flags, depth)
            return found
        if flags & _HAS_ATTRIBUTES:
            found.attributes = self.object(depth).attributes
        return found
