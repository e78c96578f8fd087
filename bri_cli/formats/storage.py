"""Numbers as a file lays them out."""

from typing import Protocol

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import InputError
from bri_cli.slabs import SLAB_BYTES, bands, spans


def require_numeric(dtype: DType, name: str) -> None:
    if dtype.kind not in "biufc":
        raise InputError(f"{name} holds {dtype} values, not numbers; save it as a numeric array.")


class Sink(Protocol):
    """Somewhere to put numbers. It starts as zeros."""

    def write(self, row: int, column: int, values: Array) -> None: ...

    def add(self, rows: Array, columns: Array, values: Array) -> bool:
        """Add to scattered entries. Was one of them given before?"""


class Storage:
    """A 2-D array as its file lays it out. A format implements `read`, or sets `sequential` and `stream`."""

    shape: tuple[int, int]
    dtype: DType
    sequential = False  # worth reading only from start to end
    memory = 0  # bytes that reading needs, beyond a few slabs
    seconds_per_entry = 0.0  # rough cost of decoding, for time estimates
    listed = 0  # entries that `stream` sends, if not all of them
    by_rows = False  # long runs of a few rows cost much less than squares

    def announce(self, rows: slice, columns: slice) -> None:
        """These entries will be read soon."""

    def note_repeat(self) -> None:
        """Its list has turned out to give an entry twice. Unless this raises, the two are added."""

    def read(self, row: int, column: int, out: Array) -> None:
        """Fill `out` with the entries from (row, column) on."""
        out[...] = 0
        self.stream(Held(out, row, column))

    def stream(self, sink: Sink) -> None:
        """Send every entry to `sink`, in the order that the file likes."""
        for columns in spans(0, self.shape[1], SLAB_BYTES // 8):
            width = columns.stop - columns.start
            for rows in bands(self.shape[0], width * self.dtype.itemsize):
                slab = np.empty((rows.stop - rows.start, width), self.dtype)
                self.read(rows.start, columns.start, slab)
                sink.write(rows.start, columns.start, slab)

    @property
    def seekable(self) -> bool:
        """Can a window be read without a pass over everything?"""
        return type(self).read is not Storage.read

    @property
    def base(self) -> "Storage":
        """The stored numbers from which the entries come."""
        return self

    def rebased(self, base: "Storage") -> "Storage":
        """The same entries, from a copy of `self.base`."""
        return base


class Held(Storage):
    """An array in memory that holds the entries from (row, column) on, and ignores the others."""

    def __init__(self, values: Array, row: int = 0, column: int = 0) -> None:
        self.values = values
        self.row = row
        self.column = column
        self.shape = (values.shape[0], values.shape[1])
        self.dtype = values.dtype

    def read(self, row: int, column: int, out: Array) -> None:
        out[...] = self.values[row - self.row :, column - self.column :][: out.shape[0], : out.shape[1]]

    def write(self, row: int, column: int, values: Array) -> None:
        row = row - self.row
        column = column - self.column
        values = values[max(0, -row) :, max(0, -column) :]
        target = self.values[max(0, row) :, max(0, column) :][: values.shape[0], : values.shape[1]]
        target[...] = values[: target.shape[0], : target.shape[1]]

    def add(self, rows: Array, columns: Array, values: Array) -> bool:
        rows = rows - self.row
        columns = columns - self.column
        inside = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        at = rows[inside], columns[inside]
        repeated = self.values[at].any() or (np.diff(np.sort(at[0] * self.shape[1] + at[1])) == 0).any()
        np.add.at(self.values, at, values[inside])
        return bool(repeated)
