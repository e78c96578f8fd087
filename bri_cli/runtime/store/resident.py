"""The tiles that are in memory, shared by all threads, within a fixed number of bytes."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from bri_cli.blas import DType
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.system.pages import Pages, new_pages

T = TypeVar("T")
LARGE = 1 << 18  # bytes; smaller tiles are not worth mapping or fetching early
_BOOKKEEPING = 1024  # bytes charged for a small buffer, or for a tile of zeros
_MOST_PARSED = 16


@dataclass(eq=False, slots=True)
class Buffer:
    """Memory that a task holds, that holds a tile, or both."""

    charge: int
    pages: Pages | None = None  # None for a tile of zeros
    mapped: bool = False  # it is the tile's file, read-only
    tile: Tile | None = None
    shape: tuple[int, int] = (0, 0)
    pins: int = 1
    dirty: bool = False  # the disk does not have this tile
    loading: bool = False
    writing: bool = False

    @property
    def data(self) -> memoryview:
        return memoryview(self.pages or b"")[tiles.HEADER.size if self.mapped else 0 :]


class Resident:
    """When room is needed, the tile goes that is wanted last. One that the disk lacks is written first."""

    def __init__(self, capacity: int, slot_size: int, dtype: DType) -> None:
        """There is room for `capacity` tiles of `slot_size` numbers."""
        self.capacity = capacity
        self.slot_size = slot_size
        self.dtype = dtype
        self.slot = slot_size * dtype.itemsize
        self.write_back = False  # saved tiles reach the disk only for lack of room, or at a checkpoint
        self.overflowed = False
        self.wanted: Mapping[Tile, Sequence[int]] = {}  # the coming tasks that use each tile
        self._limit = capacity * max(self.slot, _BOOKKEEPING)
        self._used = 0
        self._writers = 0
        self._tiles: dict[Tile, Buffer] = {}  # least recently used first
        self._spare: list[Pages] = []
        self._parsed: dict[Tile, Any] = {}
        self._mapping = self.slot >= LARGE and tiles.CAN_MAP
        self._changed = threading.Condition(threading.Lock())
        self.unsettled: dict[Tile, bool] = {}  # saved since the last checkpoint; True once it is on disk

    def __contains__(self, tile: Tile) -> bool:
        return tile in self._tiles

    def new(self, size: int) -> Buffer:
        """At least `size` bytes, pinned."""
        size = self.slot if self.slot // 4 < size <= self.slot else size
        with self._changed:
            charge = max(size, _BOOKKEEPING)
            pages = self._make_room(charge, reuse=size == self.slot)
        return Buffer(charge, pages or new_pages(size))

    def _make_room(self, charge: int, reuse: bool) -> Pages | None:
        while not (reuse and self._spare):
            if self._used + charge <= self._limit:
                break
            if self._spare:
                self._spare.pop()
                self._used -= max(self.slot, _BOOKKEEPING)
            elif victim := self._victim():
                self.overflowed = True
                self._evict(victim)
            elif self._writers:
                self._changed.wait()
            else:  # tasks hold everything, and none could end without more
                break
        else:
            return self._spare.pop()
        self._used += charge
        return None

    def _victim(self) -> Buffer | None:
        best = None
        rank = (2, 0)
        for tile, buffer in self._tiles.items():
            if not buffer.pins:
                users = self.wanted.get(tile, ())[:1]
                if not users and not buffer.dirty:
                    return buffer
                own = (1, -users[0]) if users else (0, 0)
                if own < rank:
                    best = buffer
                    rank = own
        return best

    def _evict(self, buffer: Buffer) -> None:
        assert buffer.tile
        if not buffer.dirty:
            return self._unlist(buffer.tile)
        tile = buffer.tile
        self._hold_for_writing(buffer)
        if tile in self.unsettled:
            self.unsettled[tile] = True
        self._changed.release()
        try:
            self.write_out(tile, buffer)
        finally:
            self._changed.acquire()

    def _hold_for_writing(self, buffer: Buffer) -> None:
        buffer.pins = buffer.pins + 1
        buffer.writing = True
        self._writers += 1

    def write_out(self, tile: Tile, buffer: Buffer, wanted: bool = True) -> None:
        """Put a buffer on disk that is held for that, and let go of it."""
        try:
            if wanted:
                tiles.write(tile, *buffer.shape, self._contents(buffer))
                buffer.dirty = False
        finally:
            with self._changed:
                buffer.writing = False
                self._writers -= 1
                self._unpin(buffer)
                self._changed.notify_all()

    def _contents(self, buffer: Buffer) -> memoryview:
        return buffer.data[: buffer.shape[0] * buffer.shape[1] * self.dtype.itemsize]

    def _unlist(self, tile: Tile) -> None:
        buffer = self._tiles.pop(tile, None)
        if buffer:
            buffer.tile = None
            buffer.pins = buffer.pins + 1
            self._unpin(buffer)

    def _unpin(self, buffer: Buffer) -> None:
        buffer.pins -= 1
        if buffer.pins or buffer.tile:
            return
        if buffer.pages is not None and not buffer.mapped and len(buffer.pages) == self.slot:
            self._spare.append(buffer.pages)
        else:
            self._used -= buffer.charge
        buffer.pages = None

    def unpin(self, buffer: Buffer) -> None:
        with self._changed:
            self._unpin(buffer)

    def pin(self, tile: Tile) -> Buffer | None:
        """The tile, if it is in memory."""
        with self._changed:
            return self._pin(tile)

    def _pin(self, tile: Tile) -> Buffer | None:
        while (buffer := self._tiles.get(tile)) and buffer.loading:
            self._changed.wait()
        if buffer:
            buffer.pins += 1
            self._tiles[tile] = self._tiles.pop(tile)
        return buffer

    def get(self, tile: Tile) -> Buffer:
        """The tile, pinned, to be read only."""
        with self._changed:
            buffer = self._pin(tile)
            if buffer:
                return buffer
            waiting = self._tiles[tile] = Buffer(0, tile=tile, loading=True)
        try:
            buffer = self._load(tile, self._mapping)
            return buffer
        finally:
            with self._changed:
                if self._tiles.get(tile) is waiting:
                    del self._tiles[tile]
                    if buffer:
                        buffer.tile = tile
                        self._tiles[tile] = buffer
                self._changed.notify_all()

    def _load(self, tile: Tile, mapping: bool) -> Buffer:
        rows, columns, size = tiles.header(tile)
        with self._changed:
            if not size or (mapping and size >= LARGE):
                charge = max(size, _BOOKKEEPING)
                self._make_room(charge, reuse=False)
                buffer = Buffer(charge, mapped=bool(size))
        if size and not (mapping and size >= LARGE):
            buffer = self.new(size)
        try:
            if buffer.mapped:
                buffer.pages = tiles.map_whole(tile)
            else:
                tiles.read(tile, buffer.data)
        except BaseException as error:
            self.unpin(buffer)
            if not (buffer.mapped and isinstance(error, OSError)):
                raise
            self._mapping = False
            return self._load(tile, mapping=False)
        buffer.shape = rows, columns
        return buffer

    def take(self, tile: Tile) -> Buffer:
        """The tile's numbers, to be changed. No later task may read it, so its own memory serves if it can."""
        with self._changed:
            source = self._pin(tile)
            while source and source.writing:
                self._changed.wait()
            if source and source.pins == 1 and not source.mapped:
                self._unlist(tile)
                source.dirty = False
                return source
        if source is None:
            return self._load(tile, mapping=False)
        try:
            contents = self._contents(source)
            size = len(contents)
            copy = self.new(size or source.shape[0] * source.shape[1] * self.dtype.itemsize)
            copy.shape = source.shape
            flat = np.frombuffer(copy.data, np.uint8)
            flat[: size or None] = np.frombuffer(contents, np.uint8) if size else 0
            return copy
        finally:
            self.unpin(source)

    def put(self, tile: Tile, buffer: Buffer | None, shape: tuple[int, int], lazily: bool) -> None:
        """A pinned buffer becomes a tile. None is a tile of zeros."""
        kept = buffer or Buffer(_BOOKKEEPING, pins=0)
        kept.shape = shape
        kept.dirty = lazily
        if not lazily:
            tiles.write(tile, *shape, self._contents(kept))
        with self._changed:
            if buffer is None:
                self._make_room(_BOOKKEEPING, reuse=False)
            self._unlist(tile)
            kept.tile = tile
            self._tiles[tile] = kept
            if lazily:
                self.unsettled[tile] = False

    def forget(self, tile: Tile) -> None:
        """Out of memory; its file stays."""
        with self._changed:
            buffer = self._tiles.get(tile)
            if buffer and not buffer.dirty:
                self._unlist(tile)

    def release(self, tile: Tile) -> bool:
        """Drop a tile that no task needs. False if a checkpoint may need its file, which is then left."""
        with self._changed:
            while (buffer := self._tiles.get(tile)) and buffer.writing and tile in self.unsettled:
                self._changed.wait()
            self._unlist(tile)
            written = self.unsettled.pop(tile, None)
        if written:
            tiles.release(tile)
        return written is not None

    def settle(self) -> list[tuple[Tile, Buffer]]:
        """For a checkpoint: every tile that the disk lacks, held until `write_out`."""
        with self._changed:
            while self._writers:
                self._changed.wait()
            dirty = [(tile, buffer) for tile, buffer in self._tiles.items() if buffer.dirty]
            for _, buffer in dirty:
                self._hold_for_writing(buffer)
            self.unsettled = {}
        return dirty

    def parsed(self, tile: Tile, parse: Callable[[Tile], T]) -> T:
        """A record that many tasks use, read once."""
        found = self._parsed.get(tile)
        if found is None:
            if len(self._parsed) >= _MOST_PARSED:
                self._parsed = {}
            found = self._parsed[tile] = parse(tile)
        result: T = found
        return result

    def clear(self, shelf: Shelf | None = None) -> None:
        """Lose the tiles of a shelf, or all."""
        with self._changed:
            for tile in [tile for tile in self._tiles if shelf is None or shelf.holds(tile)]:
                self._unlist(tile)
            self.unsettled = {tile: on for tile, on in self.unsettled.items() if shelf and not shelf.holds(tile)}
            self._parsed = {}

    def trim(self) -> None:
        """Give back what can be read again, before something else needs the memory."""
        with self._changed:
            for tile in [tile for tile, buffer in self._tiles.items() if not buffer.dirty and not buffer.pins]:
                self._unlist(tile)
            self._used -= len(self._spare) * max(self.slot, _BOOKKEEPING)
            self._spare = []
