"""The memory in which one task runs: four tile buffers, reused for the whole job."""

import mmap
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.formats.binary.raw import as_bytes
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.names import Tile

SLOTS = 4
_WRITABLE = 2  # the other two map their tiles from the page cache, which saves a copy
_READ_AHEAD = 2  # tiles
_LARGE = 1 << 18  # bytes; smaller tiles are not worth mapping or fetching early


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
        self._arena = allocate(_WRITABLE * slot_size, dtype)
        self._spare: dict[int, Array] = {}
        self._maps: dict[int, mmap.mmap] = {}
        self._large = slot_size * dtype.itemsize >= _LARGE
        self._mapping = self._large and tiles.CAN_MAP
        self._coming: deque[Tile] = deque()

    def run(self, work: Callable[["Workspace"], None], reads: Sequence[Tile]) -> None:
        self.expect(reads)
        # Overflow and NaN reach the checks, which say more about them than a NumPy warning does.
        with np.errstate(all="ignore"):
            work(self)
        for index in list(self._maps):  # its files may be released now
            self._unmap(index)

    def proceed(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def expect(self, reads: Sequence[Tile]) -> None:
        """Announce the coming loads, so that each fetches a later one."""
        self._coming.clear()
        if self._large:
            self._coming.extend(reads)
            for _ in range(_READ_AHEAD):
                self._fetch_next()

    def _fetch_next(self) -> None:
        if self._coming:
            tiles.read_ahead(self._coming.popleft())

    def slot(self, index: int, rows: int, columns: int, dtype: DType | None = None) -> Array:
        """A buffer as a matrix. A larger shape in buffer 0 runs on into buffer 1."""
        self.proceed()
        self._unmap(index)
        if index >= _WRITABLE and index not in self._spare:
            self._spare[index] = allocate(self.slot_size, self.dtype)
        flat = self._spare[index] if index >= _WRITABLE else self._arena[index * self.slot_size :]
        return flat.view(dtype or self.dtype)[: rows * columns].reshape(rows, columns)

    def _unmap(self, index: int) -> None:
        if index in self._maps:  # an array may still refer to it, but its pages leave RSS now
            self._maps.pop(index).madvise(mmap.MADV_DONTNEED)

    def _read(self, tile: Tile, index: int) -> tuple[Array | None, tuple[int, int]]:
        self.proceed()
        self._fetch_next()
        if index >= _WRITABLE and self._mapping:
            self._unmap(index)
            self._spare.pop(index, None)
            try:
                rows, columns, pages = tiles.map_whole(tile)
            except OSError:
                self._mapping = False
            else:
                if pages is None:
                    return None, (rows, columns)
                self._maps[index] = pages
                return np.frombuffer(pages, self.dtype, offset=tiles.HEADER.size).reshape(rows, columns), (0, 0)
        rows, columns, data = tiles.read(tile, as_bytes(self.slot(index, 1, self.slot_size)))
        return self.slot(index, rows, columns) if data else None, (rows, columns)

    def load(self, tile: Tile, index: int) -> Array:
        """A tile, valid until its buffer is next used. In buffers 2 and 3 it must not be changed."""
        values, shape = self._read(tile, index)
        if values is None:
            values = self.slot(index, *shape)
            values[...] = 0
        return values

    def load_nonzero(self, tile: Tile, index: int) -> Array | None:
        """None for a tile of zeros, whose products can be skipped."""
        return self._read(tile, index)[0]

    def load_rows(self, tile: Tile, first: int, out: Array) -> None:
        """Some rows of a tile, without its checksum."""
        if not tiles.read_part(tile, first * out[0].nbytes, as_bytes(out)):
            out[...] = 0

    def save(self, tile: Tile, values: Array) -> None:
        nonzero = values[0].any() or values.any()
        tiles.write(tile, len(values), values.shape[1], as_bytes(values if nonzero else values[:0]))
