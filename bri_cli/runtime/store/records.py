"""Small named arrays kept as a tile: pivots, norms, verdicts."""

import json
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from bri_cli.blas import Array
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.names import Tile

Record = dict[str, Array]


def packed(record: Mapping[str, ArrayLike]) -> tuple[int, bytearray]:
    """The length of its index, and that index followed by its arrays."""
    arrays = {name: np.asarray(value) for name, value in record.items()}
    index = json.dumps([(name, a.dtype.str, a.shape) for name, a in arrays.items()]).encode()
    data = bytearray(index)
    for array in arrays.values():
        data += array.tobytes()
    return len(index), data


def unpacked(offset: int, data: memoryview) -> Record:
    record = {}
    for name, dtype, shape in json.loads(bytes(data[:offset])):
        record[name] = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += record[name].nbytes
    return record


def save_record(tile: Tile, record: Mapping[str, ArrayLike], suffix: str = "") -> None:
    index, data = packed(record)
    tiles.write(tile, index, 0, memoryview(data), suffix)


def load_record(tile: Tile) -> Record:
    index, _, data = tiles.read(tile)
    return unpacked(index, data)
