"""Checksums of what tasks wrote to the output, so that a resumed job can trust it.

The final check would find most damage too, but in single precision its tolerance could hide a lost page.
"""

from collections.abc import Iterable

import numpy as np
import xxhash

from bri_cli.blas import Array
from bri_cli.errors import DamagedError
from bri_cli.formats.binary.raw import as_bytes
from bri_cli.formats.matrix import Sink, Storage
from bri_cli.runtime.store.names import Tile
from bri_cli.runtime.store.records import load_record, save_record


class Receipt:
    def __init__(self, out: Sink) -> None:
        self._out = out
        self._items: list[tuple[int, ...]] = []

    def write(self, row: int, column: int, values: Array) -> None:
        """`values` must be contiguous, and no larger than a tile."""
        self._out.write(row, column, values)
        self._items.append((row, column, *values.shape, xxhash.xxh3_64_intdigest(as_bytes(values))))

    def save(self, tile: Tile) -> None:
        save_record(tile, {"items": np.array(self._items, np.uint64)})


def require_as_written(receipts: Iterable[Tile], out: Storage) -> None:
    for tile in receipts:
        for row, column, height, width, checksum in load_record(tile)["items"].tolist():
            out.read(row, column, values := np.empty((height, width), out.dtype))
            if xxhash.xxh3_64_intdigest(as_bytes(values)) != checksum:
                raise DamagedError(tile)
