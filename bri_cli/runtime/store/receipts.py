"""Checksums of what was written to an output, by which it is checked as it is read back.

A check against the matrix would find most damage too, but its tolerance could hide a lost page.
"""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
import xxhash

from bri_cli.blas import Array, DType
from bri_cli.errors import DamagedError
from bri_cli.formats.binary.raw import as_bytes
from bri_cli.runtime.store.names import Tile
from bri_cli.runtime.store.records import Record, load_record, save_record
from bri_cli.slabs import bands


class Staged(Protocol):
    """Where a result is put together."""

    shape: tuple[int, int]
    dtype: DType

    def read(self, row: int, column: int, out: Array) -> None: ...

    def write(self, row: int, column: int, values: Array) -> None: ...


class Receipt:
    def __init__(self, out: Staged) -> None:
        self._out = out
        self._items: list[tuple[int, ...]] = []

    def write(self, row: int, column: int, values: Array) -> None:
        for part in bands(len(values), values.shape[1] * values.itemsize // 8):
            band = np.ascontiguousarray(values[part], self._out.dtype)
            self._out.write(row + part.start, column, band)
            self._items.append((row + part.start, column, *band.shape, xxhash.xxh3_64_intdigest(as_bytes(band))))

    @property
    def record(self) -> Record:
        return {"items": np.array(self._items, np.uint64)}

    def save(self, tile: Tile) -> None:
        save_record(tile, self.record)


def is_as_written(receipt: Record, out: Staged) -> bool:
    for row, column, height, width, checksum in receipt["items"].tolist():
        values = np.empty((height, width), out.dtype)
        out.read(row, column, values)
        if xxhash.xxh3_64_intdigest(as_bytes(values)) != checksum:
            return False
    return True


def require_as_written(receipts: Iterable[Tile], out: Staged) -> None:
    for tile in receipts:
        if not is_as_written(load_record(tile), out):
            raise DamagedError(tile)
