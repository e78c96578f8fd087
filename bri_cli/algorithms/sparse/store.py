"""Factored fronts on disk. They lie in batches, each of one record of indices and one tile of numbers."""

from collections.abc import Iterator

import numpy as np

from bri_cli.algorithms.sparse.fronts import Front
from bri_cli.blas import Array, DType
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import load_record, save_record
from bri_cli.units import MIB

BATCH_BYTES = 4 * MIB  # a larger front is a batch of its own


def stored_entries(pivots: int, boundary: int, *, hermitian: bool) -> int:
    return pivots * (pivots + boundary if hermitian else pivots + 2 * boundary)


def tiles_of(shelf: Shelf, batches: int) -> list[Tile]:
    return [shelf(kind, batch) for batch in range(batches) for kind in ("indices", "numbers")]


class Writer:
    """Adds fronts after so many `batches`."""

    def __init__(self, shelf: Shelf, dtype: DType, batches: int) -> None:
        self.shelf = shelf
        self.batches = batches
        self._usual = self._numbers = np.empty(BATCH_BYTES // dtype.itemsize, dtype)
        self._used = 0
        self._rows: list[Array] = []
        self._columns: list[Array] = []
        self._diagonals: list[Array] = []

    def add(self, front: Front) -> None:
        parts = [front.top] if front.side is None else [front.top, front.side]
        count = sum(part.size for part in parts)
        if self._used + count > len(self._numbers):
            self.flush()
        if count > len(self._numbers):
            self._numbers = np.empty(count, self._usual.dtype)

        for part in parts:
            self._numbers[self._used : self._used + part.size].reshape(part.shape)[...] = part
            self._used += part.size
        self._rows.append(front.rows)
        if front.side is not None:
            self._columns.append(front.columns)
        self._diagonals.append(front.top.diagonal().copy())
        if self._numbers is not self._usual:
            self.flush()

    def flush(self) -> None:
        if not self._rows:
            return
        record = {
            "pivots": np.array([len(diagonal) for diagonal in self._diagonals]),
            "orders": np.array([len(rows) for rows in self._rows]),
            "diagonal": np.concatenate(self._diagonals),
            "rows": np.concatenate(self._rows),
        }
        if self._columns:
            record["columns"] = np.concatenate(self._columns)
        tiles.write(self.shelf("numbers", self.batches), 1, self._used, self._numbers[: self._used].view(np.uint8).data)
        save_record(self.shelf("indices", self.batches), record)

        self.batches += 1
        self._numbers = self._usual
        self._used = 0
        self._rows = []
        self._columns = []
        self._diagonals = []


def _batch(shelf: Shelf, batch: int, room: Array) -> list[Front]:
    record = load_record(shelf("indices", batch))
    size = tiles.header(shelf("numbers", batch))[2]
    room = room[:size] if size <= len(room) else np.empty(size, np.uint8)
    tiles.read(shelf("numbers", batch), room.data)
    numbers = room.view(record["diagonal"].dtype)
    rows = record["rows"].astype(np.intp)
    columns = record["columns"].astype(np.intp) if "columns" in record else rows

    fronts = []
    first = used = 0
    for pivots, order in zip(record["pivots"].tolist(), record["orders"].tolist()):
        top = numbers[used : used + pivots * order].reshape(pivots, order)
        used += top.size
        side = None
        if columns is not rows:
            side = numbers[used : used + pivots * (order - pivots)].reshape(order - pivots, pivots)
            used += side.size
        fronts.append(Front(rows[first : first + order], columns[first : first + order], top, side))
        first += order
    return fronts


def read(shelf: Shelf, batches: int, *, backwards: bool = False) -> Iterator[Front]:
    """Each front. Its numbers may be changed, and last until the next one is asked for."""
    room = np.empty(BATCH_BYTES, np.uint8)
    step = -1 if backwards else 1
    for batch in range(batches)[::step]:
        yield from _batch(shelf, batch, room)[::step]


def pivots(shelf: Shelf, batches: int) -> tuple[Array, Array, Array]:
    """The row, the column and the value of each pivot, as U has it."""
    found = []
    for batch in range(batches):
        record = load_record(shelf("indices", batch))
        orders = record["orders"]
        within = np.arange(orders.sum()) - np.repeat(np.cumsum(orders) - orders, orders)
        is_pivot = within < np.repeat(record["pivots"], orders)
        found.append((record["rows"][is_pivot], record.get("columns", record["rows"])[is_pivot], record["diagonal"]))
    rows, columns, values = map(np.concatenate, zip(*found))
    return rows, columns, values


def sizes(shelf: Shelf, batches: int) -> list[tuple[int, int]]:
    """The pivots and the boundary of each front, as it was factored."""
    found: list[tuple[int, int]] = []
    for batch in range(batches):
        record = load_record(shelf("indices", batch))
        found += zip(record["pivots"].tolist(), (record["orders"] - record["pivots"]).tolist())
    return found
