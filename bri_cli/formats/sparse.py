"""A sparse matrix in memory, and how the entries of a file are gathered into one."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.formats.source import Source
from bri_cli.formats.storage import Sink, Storage
from bri_cli.slabs import spans, widened

Csr = Any  # scipy.sparse.csr_array, which is imported only when there is one
_BYTES_BESIDE_VALUES = 16  # an entry's indices as they come, and as they are sorted


def rows_of(matrix: Csr) -> Array:
    """The row of each entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def read_window(matrix: Csr, row: int, column: int, out: Array) -> None:
    """Fill `out` with the entries from (row, column) on."""
    starts = matrix.indptr[row : row + len(out) + 1]
    entries = slice(starts[0], starts[-1])
    rows = np.repeat(np.arange(len(out)), np.diff(starts))
    columns = matrix.indices[entries] - column
    is_inside = (columns >= 0) & (columns < out.shape[1])
    out[...] = 0
    out[rows[is_inside], columns[is_inside]] = matrix.data[entries][is_inside]


def tidied(matrix: Any) -> Csr:
    """With each entry once, in order, and no zeros."""
    matrix = matrix.tocsr()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def mirrored(triangle: Csr, how: str) -> Csr:
    """With the image of its entries across the diagonal: "symmetric", "skew-symmetric" or "hermitian"."""
    image = triangle.T.tocsr()
    image.data[rows_of(image) == image.indices] = 0
    if how == "hermitian":
        np.conjugate(image.data, out=image.data)
    elif how == "skew-symmetric":
        np.negative(image.data, out=image.data)
    return tidied(triangle + image)


class Compressed(Storage):
    """Entries in memory, each once and in order."""

    def __init__(self, matrix: Csr) -> None:
        self.matrix = matrix
        self.shape = matrix.shape
        self.dtype = matrix.dtype
        self.listed = matrix.nnz

    def read(self, row: int, column: int, out: Array) -> None:
        read_window(self.matrix, row, column, out)

    def stream(self, sink: Sink) -> None:
        sink.add(rows_of(self.matrix), self.matrix.indices, self.matrix.data)


def by_lines(starts: Array, count: int) -> Iterator[Array]:
    """For a file that lists its entries line after line, from these `starts`: the lines of each run of `count`."""
    for run in spans(0, int(starts[-1]), count):
        yield np.searchsorted(starts, np.arange(run.start, run.stop), "right") - 1


class _Gathering:
    """A sink that keeps the entries as a list. `require_room` is told how many there are about to be."""

    def __init__(self, expected: int, dtype: DType, require_room: Callable[[int], None]) -> None:
        require_room(expected)
        self.require_room = require_room
        self.lists = [np.empty(expected, np.int32), np.empty(expected, np.int32), np.empty(expected, dtype)]
        self.count = 0

    def write(self, row: int, column: int, values: Array) -> None:
        rows, columns = np.nonzero(values)
        self.add(rows + row, columns + column, values[rows, columns])

    def add(self, rows: Array, columns: Array, values: Array) -> bool:
        stop = self.count + len(values)
        if stop > len(self.lists[0]):
            self.require_room(stop)
            self.lists = [np.resize(each, stop + stop // 4) for each in self.lists]
        for each, new in zip(self.lists, (rows, columns, values)):
            each[self.count : stop] = new
        self.count = stop
        return False  # that shows only at the end

    def matrix(self, shape: tuple[int, int]) -> Csr:
        import scipy.sparse

        rows, columns, values = (each[: self.count] for each in self.lists)
        self.lists = []
        return scipy.sparse.csr_array((values, (rows, columns)), shape)


def gathering_bytes(source: Source, entries: int) -> int:
    """The most memory that it takes to gather so many entries, beside SciPy itself."""
    sides = 2 if source.mirror else 1
    each = _BYTES_BESIDE_VALUES + 2 * widened(source.dtype).itemsize
    return sides * entries * each + 16 * max(source.shape) + source.storage.base.memory


def _from_list(source: Source, sink: _Gathering) -> Csr:
    storage = source.storage
    storage.stream(sink)
    matrix = sink.matrix(storage.shape)
    if matrix.nnz < sink.count:
        storage.note_repeat()

    if source.mirror:
        matrix = mirrored(matrix, source.mirror)
    return tidied(matrix.T if source.transposed else matrix)


def _from_rows(source: Source, sink: _Gathering) -> Csr:
    for rows, values in source.slabs(widened(source.dtype)):
        sink.write(rows.start, 0, values)
    return sink.matrix(source.shape)


def gathered(source: Source, require_bytes: Callable[[int], None]) -> Csr:
    """The entries of a matrix that are not zero. A file that does not list them needs random access."""
    listed = source.storage.listed
    sink = _Gathering(listed, widened(source.dtype), lambda count: require_bytes(gathering_bytes(source, count)))
    return _from_list(source, sink) if listed else _from_rows(source, sink)


def with_entries(source: Source, matrix: Csr) -> Source:
    """With all that `source` says of its matrix, but with these entries."""
    plain = replace(source, transposed=False, mirror=None, side=None, cheaper=None, scrutiny=None)
    return replace(plain, storage=Compressed(matrix), precision=source.precision.stored_as(source.dtype))
