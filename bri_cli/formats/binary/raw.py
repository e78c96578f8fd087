"""Row-major numbers at an offset in a file: the body of .npy, contiguous HDF5 and raw binary.

Rows are read and written by position. A memory map would count every touched page as RSS, and would turn a
full disk or a truncated file into SIGBUS.
"""

import os
import threading
import weakref
from contextlib import nullcontext
from typing import Any

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import InputError
from bri_cli.formats.storage import Storage
from bri_cli.slabs import SLAB_BYTES, bands
from bri_cli.system import files

# Two threads that both make a system call per row spend their time handing over the GIL.
_ROW_BY_ROW = threading.Lock()
_GAP = 1 << 14  # bytes between scattered entries that are cheaper to rewrite than to skip


def as_bytes(values: Array) -> memoryview:
    """The memory of a contiguous array."""
    return values.reshape(-1).view(np.uint8).data


class RawFile(Storage):
    by_rows = True

    def __init__(
        self, path: str, shape: tuple[int, int], dtype: DType, offset: int = 0, descriptor: int | None = None
    ) -> None:
        """Read `path`; or read and write a duplicate of `descriptor`."""
        self.path = path
        self.shape = shape
        self.dtype = dtype
        self.offset = offset
        self.descriptor = files.open_file(path, files.READ) if descriptor is None else os.dup(descriptor)
        self.close = weakref.finalize(self, os.close, self.descriptor)
        self.end = offset + shape[0] * shape[1] * dtype.itemsize
        size = os.fstat(self.descriptor).st_size
        if size < self.end and descriptor is None:
            raise InputError(
                f"{path} is truncated: its header promises {self.end:,} bytes and it holds {size:,}; "
                "copy or save it again."
            )

    @classmethod
    def create(cls, path: str, shape: tuple[int, int], dtype: DType) -> "RawFile":
        """A private file of zeros."""
        descriptor = files.open_file(path, files.CREATE)
        try:
            files.truncate(descriptor, 0)
            files.truncate(descriptor, shape[0] * shape[1] * dtype.itemsize)
            return cls(path, shape, dtype, 0, descriptor)
        finally:
            os.close(descriptor)

    def __reduce__(self) -> tuple[Any, ...]:
        return RawFile, (self.path, self.shape, self.dtype, self.offset)

    def _position(self, row: int, column: int) -> int:
        return self.offset + (row * self.shape[1] + column) * self.dtype.itemsize

    def announce(self, rows: slice, columns: slice) -> None:
        size, stride = ((count * self.dtype.itemsize) for count in (columns.stop - columns.start, self.shape[1]))
        first = self._position(rows.start, columns.start)
        end = self._position(rows.stop - 1, columns.stop)
        apart = stride - size > _GAP
        files.read_ahead(
            self.descriptor, [(at, at + size) for at in range(first, end, stride)] if apart else [(first, end)]
        )

    def read(self, row: int, column: int, out: Array) -> None:
        if out.dtype != self.dtype or not out.flags.c_contiguous:
            for part in bands(len(out), out.shape[1] * self.dtype.itemsize):
                slab = np.empty(out[part].shape, self.dtype)
                self.read(row + part.start, column, slab)
                out[part] = slab
            return
        data = as_bytes(out)
        position = self._position(row, column)
        if out.shape[1] == self.shape[1]:
            whole = files.read_at(self.descriptor, data, position)
        else:
            width = out[0].nbytes
            stride = self.shape[1] * out.itemsize
            whole = True
            with _ROW_BY_ROW if width < _GAP else nullcontext():
                for start in range(0, len(data), width):
                    into = data[start : start + width]
                    if files.read_into(self.descriptor, into, position) != width:
                        whole &= files.read_at(self.descriptor, into, position)
                    position += stride
        if not whole:
            raise InputError(f"{self.path} was cut short while bri was reading it; run again when it is whole.")

    def write(self, row: int, column: int, values: Array) -> None:
        if values.dtype != self.dtype or not values.flags.c_contiguous:
            for part in bands(len(values), values.shape[1] * self.dtype.itemsize):
                self.write(row + part.start, column, np.ascontiguousarray(values[part], self.dtype))
        elif values.shape[1] == self.shape[1]:
            files.write_at(self.descriptor, as_bytes(values), self._position(row, 0))
        else:
            with _ROW_BY_ROW:
                for i, line in enumerate(values, row):
                    files.write_at(self.descriptor, as_bytes(line), self._position(i, column))

    def add(self, rows: Array, columns: Array, values: Array) -> bool:
        if not len(values):
            return False
        size = self.dtype.itemsize
        flat = rows * self.shape[1] + columns
        if (np.diff(flat) < 0).any():
            order = np.argsort(flat, kind="stable")
            flat = flat[order]
            values = values[order]
        repeated = bool((np.diff(flat) == 0).any())
        breaks = (np.diff(flat) * size > _GAP) | (np.diff(flat * size // SLAB_BYTES) > 0)
        edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(flat)]
        for start, stop in zip(edges, edges[1:]):  # noqa: RUF007
            first = int(flat[start])
            run = np.empty(flat[stop - 1] - first + 1, self.dtype)
            files.read_at(self.descriptor, as_bytes(run), self.offset + first * size)
            repeated = repeated or bool(run[flat[start:stop] - first].any())
            np.add.at(run, flat[start:stop] - first, values[start:stop])
            files.write_at(self.descriptor, as_bytes(run), self.offset + first * size)
        return repeated
