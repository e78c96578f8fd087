"""Writing through the HDF5 library to a disk that may fill."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import RawIOBase
from typing import Any

import h5py

from bri_cli.slabs import SLAB_BYTES
from bri_cli.system import files


class _Guarded(RawIOBase):
    """A file for the library, which crashes if a write fails. The first failure is kept, and raised outside it."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.position = 0
        self.failure: OSError | None = None
        self.lost: list[tuple[int, bytes]] = []  # small writes since then, which the library may read back

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, os.fstat(self.descriptor).st_size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        view[:] = files.bytes_at(self.descriptor, len(view), self.position).ljust(len(view), b"\0")
        for start, data in self.lost:
            first = max(start, self.position)
            stop = min(start + len(data), self.position + len(view))
            if first < stop:
                view[first - self.position : stop - self.position] = data[first - start : stop - start]
        self.position += len(view)
        return len(view)

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        self._attempt(lambda: files.write_at(self.descriptor, view, self.position))
        if self.failure and len(view) < SLAB_BYTES:
            self.lost.append((self.position, bytes(view)))
        self.position += len(view)
        return len(view)

    def truncate(self, size: int | None = None, /) -> int:
        self._attempt(lambda: files.truncate(self.descriptor, size or 0))
        return size or 0

    def _attempt(self, change: Callable[[], None]) -> None:
        try:
            if not self.failure:
                change()
        except OSError as error:
            self.failure = error

    def check(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def writing(descriptor: int, mode: str, **options: Any) -> Iterator[tuple[Any, Callable[[], None]]]:
    """An HDF5 file, and a function that raises if the disk has refused something."""
    guard = _Guarded(descriptor)
    with h5py.File(guard, mode, **options) as file:
        yield file, guard.check
    guard.check()
