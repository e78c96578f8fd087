"""A Parquet file's index, cut into parts of a few row groups each.

Arrow parses an index whole, at about 1 KiB for each column of each row group, and a large matrix has millions of
those. The index is a structure in Thrift's compact encoding. Only the lengths of its values are worked out here.
"""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO

from bri_cli.errors import InputError
from bri_cli.system import files

_BYTE, _DOUBLE, _BINARY, _LIST, _SET, _STRUCT = 3, 7, 8, 9, 10, 12
_ROW_GROUPS = 4  # the number of that field
_PART, _LARGEST_VALUE, _DEEPEST = 1 << 19, 1 << 29, 16
_MARK = b"PAR1"


def _number(data: bytes, at: int) -> tuple[int, int]:
    """A number of seven bits a byte, and its end."""
    value = 0
    for shift in range(0, 70, 7):
        value = value | (data[at] & 127) << shift
        at = at + 1
        if data[at - 1] < 128:
            return value, at
    raise ValueError("a number has no end")


def _list_header(data: bytes, at: int) -> tuple[int, int]:
    """Its length, and where its items start."""
    return _number(data, at + 1) if data[at] >= 0xF0 else (data[at] >> 4, at + 1)


def _skip(kind: int, data: bytes, at: int = 0, depth: int = 0) -> int:
    """The end of a value."""
    if depth > _DEEPEST:
        raise ValueError("it is nested too deeply")
    if kind == _STRUCT:
        while header := data[at]:
            at = at + 1 if header > 15 else _number(data, at + 1)[1]
            kind = header & 15
            if _BYTE < kind < _DOUBLE:  # most values, so they get no call of their own
                while data[at] > 127:
                    at += 1
                at += 1
            elif kind >= _BYTE:  # a Boolean is in the header
                at = _skip(kind, data, at, depth + 1)
        return at + 1
    if kind == _BINARY:
        return sum(_number(data, at))
    if kind in (_LIST, _SET):
        kind = data[at] & 15
        count, at = _list_header(data, at)
        if count > len(data):
            raise IndexError
        for _ in range(count):
            at = _skip(kind, data, at, depth + 1)
        return at
    if kind > _STRUCT or kind == _STRUCT - 1:
        raise ValueError("it holds a value of an unknown type")
    return at + 1 if kind <= _BYTE else at + 8 if kind == _DOUBLE else _number(data, at)[1]


class Index:
    def __init__(self, path: str) -> None:
        self.path = path
        self._window = 1 << 12
        self._before = self._after = b""  # all but the list of row groups
        self._parts: list[tuple[int, int, int]] = []  # the start, the bytes and the number of some row groups
        with open(path, "rb") as stream:
            try:
                self._find(stream)
            except ValueError as error:
                raise InputError(f"{path} is a truncated or damaged Parquet file ({error}); copy it again.") from None

    @property
    def largest(self) -> int:
        """The bytes of a part."""
        return len(self._before) + len(self._after) + max((size for _, size, _ in self._parts), default=0)

    def parts(self) -> Iterator[bytes]:
        """Each is a file that has an index and no data. There is at least one."""
        with open(self.path, "rb") as stream:
            for start, size, count in self._parts or [(0, 0, 0)]:
                groups = bytes([count << 4 | _STRUCT]) + files.bytes_at(stream.fileno(), size, start)
                index = self._before + groups + self._after
                yield _MARK + index + len(index).to_bytes(4, "little") + _MARK

    def _find(self, stream: IO[bytes]) -> None:
        end = os.fstat(stream.fileno()).st_size - 8
        last = files.bytes_at(stream.fileno(), 8, max(0, end))
        at = end - int.from_bytes(last[:4], "little")
        if last[4:] != _MARK or at < len(_MARK):
            raise ValueError("it does not end in an index")

        def take(length: Callable[[bytes], int]) -> bytes:
            """The next value, through a window that grows until it holds it."""
            nonlocal at
            while True:
                data = files.bytes_at(stream.fileno(), min(self._window, end - at), at)
                try:
                    size = length(data)
                    if size <= len(data):
                        at = at + size
                        self._window = max(1 << 12, size * 5 // 4)
                        return data[:size]
                except IndexError:
                    pass
                if len(data) < self._window or self._window > _LARGEST_VALUE:
                    raise ValueError("its index is cut short")
                self._window *= 4

        field = 0
        while (header := take(lambda data: 1 if data[0] > 15 or not data[0] else _number(data, 1)[1])) != b"\0":
            field = field + (header[0] >> 4) if header[0] > 15 else _number(header, 1)[0] >> 1
            if field == _ROW_GROUPS and header[0] & 15 == _LIST:
                self._before = self._after + header
                self._after = b""
                for _ in range(_list_header(take(lambda data: _list_header(data, 0)[1]), 0)[0]):
                    self._add(at, len(take(partial(_skip, _STRUCT))))
            else:
                self._after += header + (take(partial(_skip, header[0] & 15)) if header[0] & 15 >= _BYTE else b"")
        if not self._before:
            raise ValueError("its index lists no row groups")
        self._after += header

    def _add(self, start: int, size: int) -> None:
        first, total, count = self._parts[-1] if self._parts else (0, _PART, 0)
        if total + size <= _PART and count < 14:  # the most that a short header of a list counts
            self._parts[-1] = first, total + size, count + 1
        else:
            self._parts.append((start, size, 1))
