"""Which tasks are finished: a byte a task, written when it ends."""

import os
from collections.abc import Sequence

from bri_cli.formats.binary.raw import write_at

_DONE = b"\xa5"


class Journal:
    def __init__(self, descriptor: int | None, offset: int = 0) -> None:
        """The marks start at `offset` in an open file. Without a file, nothing is remembered."""
        self._descriptor, self._offset, self._marks = descriptor, offset, b""
        if descriptor is not None:
            self._marks = os.pread(descriptor, max(0, os.fstat(descriptor).st_size - offset), offset)

    def __contains__(self, index: int) -> bool:
        return self._marks[index : index + 1] == _DONE

    def add(self, index: int) -> None:
        if self._descriptor is not None:
            os.pwrite(self._descriptor, _DONE, self._offset + index)


def marked(path: str) -> Journal:
    """The marks that are in the file `path` now."""
    try:
        with open(path, "rb", buffering=0) as stream:
            return Journal(stream.fileno())
    except FileNotFoundError:
        return Journal(None)


def mark(path: str, indices: Sequence[int]) -> None:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        first, count = min(indices), max(indices) + 1 - min(indices)
        marks = bytearray(os.pread(descriptor, count, first).ljust(count, b"\0"))
        for index in indices:
            marks[index - first] = _DONE[0]
        write_at(descriptor, bytes(marks), first)
    finally:
        os.close(descriptor)
