"""The memory in which one task runs: four tile buffers, reused for the whole job."""

import mmap
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import DamagedError
from bri_cli.formats.raw import as_bytes
from bri_cli.runtime import tiles
from bri_cli.runtime.tasks import Task, Tile

SLOTS = 4
_READ_AHEAD = 2  # tiles
_WORTH_READING_AHEAD = 1 << 18  # bytes


class Stopped(Exception):
    """The job is ending, so the task was abandoned."""


def allocate(count: int, dtype: DType) -> Array:
    """An array whose pages go back to the system when it is dropped, which malloc does not promise."""
    if count * dtype.itemsize < 1 << 16:
        return np.empty(count, dtype)
    pages = mmap.mmap(-1, count * dtype.itemsize, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype)


class Workspace:
    def __init__(self, slot_size: int, dtype: DType, stop: threading.Event | None = None) -> None:
        self.slot_size, self.dtype = slot_size, dtype
        self.stop = stop or threading.Event()
        self._arena = allocate(SLOTS * slot_size, dtype)
        self._coming: deque[Tile] = deque()

    def run(self, task: Task) -> None:
        self.expect(task.reads)
        # Overflow and NaN reach the checks, which say more about them than a NumPy warning does.
        with np.errstate(all="ignore"):
            task.run(self)

    def proceed(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def expect(self, reads: Sequence[Tile]) -> None:
        """Announce the coming loads, so that each fetches a later one."""
        self._coming.clear()
        if self.slot_size * self.dtype.itemsize >= _WORTH_READING_AHEAD:
            self._coming.extend(reads)
            for _ in range(_READ_AHEAD):
                self._fetch_next()

    def _fetch_next(self) -> None:
        if self._coming:
            tiles.read_ahead(self._coming.popleft())

    def slot(self, index: int, rows: int, columns: int, dtype: DType | None = None) -> Array:
        """A buffer as a matrix. A larger shape runs on into the next buffers."""
        self.proceed()
        flat = self._arena[index * self.slot_size :].view(dtype or self.dtype)
        return flat[: rows * columns].reshape(rows, columns)

    def _read(self, tile: Tile, index: int) -> tuple[Array, bool]:
        self._fetch_next()
        rows, columns, data = tiles.read(tile, as_bytes(self.slot(index, 1, self.slot_size)))
        values = self.slot(index, rows, columns)
        if data and len(data) != values.nbytes:
            raise DamagedError(tile)
        return values, bool(data)

    def load(self, tile: Tile, index: int) -> Array:
        values, nonzero = self._read(tile, index)
        if not nonzero:
            values[...] = 0
        return values

    def load_nonzero(self, tile: Tile, index: int) -> Array | None:
        """None for a tile of zeros, whose products can be skipped."""
        values, nonzero = self._read(tile, index)
        return values if nonzero else None

    def load_rows(self, tile: Tile, first: int, out: Array) -> None:
        """Some rows of a tile, without its checksum."""
        if not tiles.read_part(tile, first * out[0].nbytes, as_bytes(out)):
            out[...] = 0

    def save(self, tile: Tile, values: Array) -> None:
        nonzero = values[0].any() or values.any()
        tiles.write(tile, len(values), values.shape[1], as_bytes(values if nonzero else values[:0]))
