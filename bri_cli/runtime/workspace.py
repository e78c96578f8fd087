"""What a task asks for: a tile to read, a tile to change, or a temporary.

An array is the task's for as long as the task refers to it. A task holds at most `TILES_A_TASK` tiles at once,
or what `room` allows.
"""

import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.formats.binary.raw import as_bytes
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.names import Tile
from bri_cli.runtime.store.resident import LARGE, Buffer, Resident

TILES_A_TASK = 4
_READ_AHEAD = 2  # tiles


class Stopped(Exception):
    """The job is ending, so the task was abandoned."""


def is_zero(values: Array) -> bool:
    return not (values[0].any() or values.any())


class Workspace:
    def __init__(self, resident: Resident, threads: int = 1, stop: threading.Event | None = None) -> None:
        self.resident = resident
        self.slot_size = resident.slot_size
        self.dtype = resident.dtype
        self.room = resident.capacity // threads  # tiles that every running task may hold
        self.room_alone = resident.capacity - TILES_A_TASK * (threads - 1)  # and that one of them may
        self.stop = stop or threading.Event()
        self._held: list[tuple[weakref.ref[Array], Buffer]] = []
        self._coming: deque[Tile] = deque()
        self._transient: Sequence[Tile] = ()

    def run(self, work: Callable[["Workspace"], None], reads: Sequence[Tile], transient: Sequence[Tile] = ()) -> None:
        """Run a task. The tiles `transient` need not reach the disk."""
        self._coming = deque(reads if self.resident.slot >= LARGE else ())
        self._transient = transient
        for _ in range(_READ_AHEAD):
            self._fetch_next()
        try:
            # Overflow and NaN reach the checks, which say more about them than a NumPy warning does.
            with np.errstate(all="ignore"):
                work(self)
        finally:
            self.let_go()

    def let_go(self) -> None:
        while self._held:
            self.resident.unpin(self._held.pop()[1])

    def proceed(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def _fetch_next(self) -> None:
        while self._coming:
            tile = self._coming.popleft()
            if tile not in self.resident:
                return tiles.read_ahead(tile)

    def _before_request(self) -> None:
        self.proceed()
        held = self._held
        self._held = []
        for lease, buffer in held:
            if lease() is None:
                self.resident.unpin(buffer)
            else:
                self._held.append((lease, buffer))

    def _lend(self, buffer: Buffer, rows: int, columns: int, dtype: DType) -> Array:
        lease = np.frombuffer(buffer.data, dtype, rows * columns)  # every view of it keeps it alive
        self._held.append((weakref.ref(lease), buffer))
        return lease.reshape(rows, columns)

    def temporary(self, rows: int, columns: int, dtype: DType | None = None) -> Array:
        """With any contents."""
        self._before_request()
        dtype = dtype or self.dtype
        return self._lend(self.resident.new(rows * columns * dtype.itemsize), rows, columns, dtype)

    def zeros(self, rows: int, columns: int) -> Array:
        values = self.temporary(rows, columns)
        values[...] = 0
        return values

    def _opened(self, tile: Tile, fetch: Callable[[Tile], Buffer]) -> tuple[Array | None, tuple[int, int]]:
        self._before_request()
        if tile not in self.resident:
            self._fetch_next()
        buffer = fetch(tile)
        if buffer.pages is not None:
            return self._lend(buffer, *buffer.shape, self.dtype), buffer.shape
        self.resident.unpin(buffer)
        return None, buffer.shape

    def read_nonzero(self, tile: Tile) -> Array | None:
        """As `read`, but None for a tile of zeros, whose products can be skipped."""
        return self._opened(tile, self.resident.get)[0]

    def read(self, tile: Tile) -> Array:
        """A tile that must not be changed."""
        values, shape = self._opened(tile, self.resident.get)
        return self.zeros(*shape) if values is None else values

    def change(self, tile: Tile) -> Array:
        """A tile to work on and save under a new name. Every other task that reads it must be over."""
        values, shape = self._opened(tile, self.resident.take)
        return self.zeros(*shape) if values is None else values

    def copy(self, tile: Tile) -> Array:
        """A tile to work on, which others may still read."""
        source = self.read(tile)
        values = self.temporary(*source.shape)
        np.copyto(values, source)
        return values

    def in_bands(self, tile: Tile) -> Callable[[Array], None]:
        """A function that fills an array with the next rows of a tile, which need not fit in memory."""
        if tile in self.resident:
            return self._copier(tile)
        reader = tiles.Reader(tile)

        def fill(out: Array) -> None:
            band = np.empty(out.shape, self.dtype)
            if not reader.read(as_bytes(band)):
                band[...] = 0
            out[...] = band

        return fill

    def _copier(self, tile: Tile) -> Callable[[Array], None]:
        first = 0

        def fill(out: Array) -> None:
            nonlocal first
            buffer = self.resident.pin(tile)
            if buffer is None:  # it has left memory meanwhile, for the disk
                out[...] = self.read(tile)[first : first + len(out)]
            else:
                rows = np.frombuffer(buffer.data, self.dtype, out.size, first * out[0].nbytes) if buffer.pages else None
                out[...] = 0 if rows is None else rows.reshape(out.shape)
                self.resident.unpin(buffer)
            first += len(out)

        return fill

    def _own(self, values: Array) -> Iterator[Buffer]:
        """The buffer of which `values` is the whole array, if no tile has it yet."""
        for reference, buffer in self._held:
            lease = reference()
            whole = lease is not None and values.base is lease and values.nbytes == lease.nbytes
            if whole and values.flags.c_contiguous and buffer.tile is None and not buffer.mapped and buffer.pins == 1:
                yield buffer

    def save(self, tile: Tile, values: Array) -> None:
        """After this, `values` must not be changed."""
        shape = (len(values), values.shape[1])
        buffer = None
        if not is_zero(values) and (buffer := next(self._own(values), None)) is None:
            copy = self.temporary(*shape)
            np.copyto(copy, values)
            buffer = next(self._own(copy))
        self.resident.put(tile, buffer, shape, lazily=self.resident.write_back or tile in self._transient)
