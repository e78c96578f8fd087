"""Anything that slices like an array: NumPy, h5py and Zarr."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import BriError, InputError
from bri_cli.formats import conventions
from bri_cli.formats.source import Precision, Source
from bri_cli.formats.storage import Sink, Storage
from bri_cli.formats.views import View
from bri_cli.notices import doubt
from bri_cli.slabs import SLAB_BYTES, spans
from bri_cli.system import heap

Decoder = Callable[[Array, int, int], Array]  # stored values at (row, column) → numbers
_CHUNKS_PER_READ = 256  # HDF5 keeps kilobytes of bookkeeping for each chunk in a selection
_PIECE_BYTES = 4 * SLAB_BYTES  # small chunks are read together up to this, and a large one is decoded in such parts


def _as_rows(shape: tuple[int, ...]) -> tuple[int, int]:
    """A 1-D array counts as one row."""
    if len(shape) == 1:
        return 1, int(shape[0])
    return int(shape[0]), int(shape[1])


class Sliced(Storage):
    """A chunked array is streamed in whole chunks, so each is decompressed once.

    One with tall chunks presents its transpose (`turned`), which keeps the pieces wide.
    """

    def __init__(
        self, array: Any, name: str, dtype: DType | None = None, decode: Decoder | None = None, copies: float = 2.5
    ) -> None:
        self.array = array
        self.name = name
        self.decode = decode
        self.dtype = np.dtype(array.dtype if dtype is None else dtype)
        self.flat = len(array.shape) == 1
        self.stored_shape = _as_rows(array.shape)
        self.chunks = (1, 1)
        self.turned = False

        chunks = getattr(array, "chunks", None)
        self.sequential = isinstance(chunks, tuple) and all(isinstance(side, int) for side in chunks)
        if self.sequential and chunks:
            self._go_by_chunks(_as_rows(chunks), copies)
        rows, columns = self.stored_shape
        self.shape = (columns, rows) if self.turned else (rows, columns)

    def _go_by_chunks(self, chunk: tuple[int, int], copies: float) -> None:
        """An array with tall chunks is `turned`, so that it is read along them."""
        rows, columns = self.stored_shape
        self.chunks = min(chunk[0], rows), min(chunk[1], columns)
        self.turned = not self.flat and self.chunks[0] > 4 * self.chunks[1] and columns > 1
        self.seconds_per_entry = 5e-8 if getattr(self.array, "compression", True) else 1e-8

        # Each step from the stored chunk to its numbers holds its input and its output.
        self.memory = int(copies * chunk[0] * chunk[1] * self.array.dtype.itemsize)
        if self.decode:
            self.memory += 2 * _PIECE_BYTES

    def _get(self, rows: slice, columns: slice) -> Array:
        try:
            values = np.asanyarray(self.array[columns])[None] if self.flat else self.array[rows, columns]
        except (BriError, MemoryError):
            raise
        except Exception as error:  # each codec has exceptions of its own
            raise InputError(f"{self.name} is damaged and cannot be read ({error}); copy it again.") from error
        if hasattr(values, "mask") and hasattr(values, "filled"):  # a masked entry is missing, not a number
            values = values.astype(np.result_type(values.dtype, np.float32)).filled(np.nan)
        return np.asarray(values)

    def _deliver(self, rows: slice, columns: slice, write: Callable[[int, int, Array], None]) -> None:
        """Pass on a rectangle as numbers, with its place in the stored orientation."""
        values = self._get(rows, columns)
        if not self.decode:
            return write(rows.start, columns.start, values)
        for part in spans(0, len(values), max(1, _PIECE_BYTES // (values.shape[1] * self.dtype.itemsize))):
            row = rows.start + part.start
            write(row, columns.start, self.decode(values[part], row, columns.start))

    def read(self, row: int, column: int, out: Array) -> None:
        if self.turned:
            row, column, out = column, row, out.T
        height, width = out.shape
        step = self.chunks[0] * max(1, SLAB_BYTES // (self.chunks[0] * width * 8))

        def write(first: int, _: int, values: Array) -> None:
            out[first - row : first - row + len(values)] = values

        for part in spans(row - row % self.chunks[0], row + height, step):
            self._deliver(slice(max(row, part.start), part.stop), slice(column, column + width), write)

    def stream(self, sink: Sink) -> None:
        if not self.sequential:
            return super().stream(sink)
        heap.return_large_buffers()
        height, width = self.chunks
        shape = self.stored_shape
        count = max(1, min(_CHUNKS_PER_READ, _PIECE_BYTES // (height * width * self.dtype.itemsize)))
        across = min(count, -(-shape[1] // width))
        write = (lambda row, column, values: sink.write(column, row, values.T)) if self.turned else sink.write
        for rows in spans(0, shape[0], height * (count // across)):
            for columns in spans(0, shape[1], width * across):
                self._deliver(rows, columns, write)

    def matrix(self, **facts: Any) -> Source:
        """The array in its own orientation; a 1-D one is a column."""
        return Source(self, self.name, transposed=self.turned or self.flat, vector=self.flat, **facts)


class Decoded(View):
    """Numbers in a file that can be read in place, but are not stored as themselves."""

    def __init__(self, stored: Source, decode: Decoder, dtype: DType) -> None:
        super().__init__(stored)
        self.decode = decode
        self.dtype = dtype

    def announce(self, rows: slice, columns: slice) -> None:
        self.inner.storage.announce(rows, columns)

    def read(self, row: int, column: int, out: Array) -> None:
        for part in spans(0, len(out), max(1, SLAB_BYTES // 8 // out.shape[1])):
            values = np.empty(out[part].shape, self.inner.dtype)
            self.inner.read(row + part.start, column, values)
            out[part] = self.decode(values, row + part.start, column)


def decoded(stored: Source, decode: conventions.Decoder | None) -> Source:
    return (
        Decoded(stored, decode, decode.dtype).over(stored, precision=Precision(decode.precision)) if decode else stored
    )


def warn_of_unwritten(name: str, written: int, expected: int, fill: Any) -> None:
    """The library gives the fill value for them, and no error."""
    if written < expected and not (isinstance(fill, float | np.floating) and np.isnan(fill)):
        doubt(
            "%s of the %s chunks of %s were never written, and are read as its fill value %s; unless that is meant, "
            "the file is unfinished.", f"{expected - written:,}", f"{expected:,}", name, fill,
        )  # fmt: skip
