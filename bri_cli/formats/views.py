"""A file's array as it is meant to be read, with no copy of it: some of its rows, one triangle, or a packed one."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.formats.source import Sides, Source, picked
from bri_cli.formats.storage import Held, Storage
from bri_cli.slabs import SLAB_BYTES, bands, spans, widened

_SKIPPED_BYTES = 1 << 14  # of unwanted rows, that are cheaper to read than to skip
_FAR = 1024  # unwanted columns, likewise


class View(Storage):
    def __init__(self, inner: Source) -> None:
        self.inner = inner.bare()
        self.shape = inner.shape
        self.dtype = inner.dtype
        self.by_rows = inner.storage.by_rows
        self.seconds_per_entry = inner.storage.seconds_per_entry

    @property
    def base(self) -> Storage:
        return self.inner.storage.base

    def rebased(self, base: Storage) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), inner=self.inner.rebased(base))
        other.by_rows = other.inner.storage.by_rows and self.by_rows == self.inner.storage.by_rows
        return other

    def over(self, source: Source, **facts: Any) -> Source:
        """`source` with its entries from this view, and with these `facts` about them."""
        plain = replace(source, storage=self, transposed=False, mirror=None, side=None, cheaper=None)
        return replace(plain, **facts)


def _as_stored(matrix: Source) -> Source:
    return matrix.flipped() if matrix.transposed else matrix


def _runs(indices: Array, gap: int, longest: int) -> list[tuple[slice, Array]]:
    """Spans that cover `indices`, each with the places of those that it covers."""
    order = np.argsort(indices, kind="stable")
    ordered = indices[order]
    breaks = (np.diff(ordered) > gap + 1) | (np.diff((ordered - ordered[0]) // longest) > 0)
    edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(order)]
    return [(slice(int(ordered[a]), int(ordered[b - 1]) + 1), order[a:b]) for a, b in pairwise(edges)]


def are_all(indices: Array | None, count: int) -> bool:
    """Whether these are all of `count` rows, in their order."""
    return indices is None or np.array_equal(indices, np.arange(count))


def _is_run(indices: Array) -> bool:
    return len(indices) > 0 and bool((np.diff(indices) == 1).all())


class _Selection(View):
    def __init__(self, inner: Source, rows: Array, columns: Array) -> None:
        super().__init__(inner)
        self.rows = rows
        self.columns = columns
        self.shape = (len(rows), len(columns))

    def announce(self, rows: slice, columns: slice) -> None:
        wanted = self.columns[columns]
        for span, _ in _runs(self.rows[rows], 4, len(self.rows)):
            self.inner.storage.announce(span, slice(int(wanted.min()), int(wanted.max()) + 1))

    def read(self, row: int, column: int, out: Array) -> None:
        rows = self.rows[row : row + len(out)]
        columns = self.columns[column : column + out.shape[1]]
        if _is_run(rows) and _is_run(columns):
            return self.inner.read(int(rows[0]), int(columns[0]), out)
        for across, to_columns in _runs(columns, _FAR, SLAB_BYTES // 16):
            row_bytes = (across.stop - across.start) * out.itemsize
            places = columns[to_columns] - across.start
            whole = len(to_columns) == len(columns)
            for down, to_rows in _runs(rows, max(2, _SKIPPED_BYTES // row_bytes), max(1, SLAB_BYTES // row_bytes)):
                slab = np.empty((down.stop - down.start, across.stop - across.start), out.dtype)
                self.inner.read(down.start, across.start, slab)
                if whole:
                    out[to_rows] = slab[rows[to_rows] - down.start].take(columns - across.start, axis=1)
                else:
                    out[np.ix_(to_rows, to_columns)] = slab[np.ix_(rows[to_rows] - down.start, places)]


def selected(source: Source, rows: Array | None, columns: Array | None) -> Source:
    """These rows and columns, in this order. None is all of them."""
    if are_all(rows, source.shape[0]) and are_all(columns, source.shape[1]):
        return source

    def labels() -> Sides:
        down, across = source.labels()
        return picked(down, rows), picked(across, columns)

    down = np.arange(source.shape[0]) if rows is None else rows
    across = np.arange(source.shape[1]) if columns is None else columns
    is_hermitian = source.hermitian and np.array_equal(down, across)
    keeps_triangles = is_hermitian and (np.diff(down) > 0).all()
    if source.transposed:
        view = _Selection(source.flipped(), across, down)
    else:
        view = _Selection(source, down, across)
    return view.over(
        source,
        transposed=source.transposed,
        labels=labels,
        hermitian=is_hermitian,
        cheaper=source.side if keeps_triangles else None,
    )


class _Triangle(View):
    """Zeros in place of the other one."""

    def __init__(self, inner: Source, side: str) -> None:
        super().__init__(inner)
        self.side = side

    def announce(self, rows: slice, columns: slice) -> None:
        self.inner.storage.announce(rows, columns)

    def read(self, row: int, column: int, out: Array) -> None:
        self.inner.read(row, column, out)
        for part in bands(len(out), out.shape[1]):
            right_of_diagonal = (
                np.arange(column, column + out.shape[1]) - np.arange(part.start, part.stop)[:, None] - row
            )
            out[part][right_of_diagonal > 0 if self.side == "lower" else right_of_diagonal < 0] = 0


class _Mean(View):
    def __init__(self, inner: Source) -> None:
        super().__init__(inner)
        self.by_rows = False
        self.dtype = widened(inner.dtype)

    def read(self, row: int, column: int, out: Array) -> None:
        for rows in spans(0, len(out), 256):
            for columns in spans(0, out.shape[1], 256):
                a = np.empty(out[rows, columns].shape, self.dtype)
                b = np.empty(out[rows, columns].T.shape, self.dtype)
                self.inner.read(row + rows.start, column + columns.start, a)
                self.inner.read(column + columns.start, row + rows.start, b)
                out[rows, columns] = a / 2 + b.conj().T / 2


def from_triangle(matrix: Source, side: str, mirror: str, *, alone: bool = False) -> Source:
    """The matrix that mirrors one triangle. `alone` says that the other already reads as zeros."""
    side = side if not matrix.transposed else "lower" if side == "upper" else "upper"
    if not alone:
        matrix = _Triangle(_as_stored(matrix), side).over(matrix, transposed=matrix.transposed)
    # A complex diagonal need not be real, so only a real matrix is known to be Hermitian.
    return replace(matrix, mirror=mirror, side=side, hermitian=matrix.dtype.kind != "c")


class _Picked:
    """A sink that keeps the start of some columns, or of some rows if the storage is `turned`."""

    def __init__(self, values: Array, columns: Array, *, turned: bool) -> None:
        pairs = zip(values.T, columns.tolist())
        self.sinks = [Held(x[None], j, 0) if turned else Held(x[:, None], 0, j) for x, j in pairs]

    def write(self, row: int, column: int, values: Array) -> None:
        for sink in self.sinks:
            sink.write(row, column, values)

    def add(self, rows: Array, columns: Array, values: Array) -> bool:
        repeated = [sink.add(rows, columns, values) for sink in self.sinks]
        return any(repeated)


def columns_in_one_pass(matrix: Source, columns: Array, count: int, dtype: DType) -> Array:
    """The first `count` entries of some columns, of a matrix that can only be read in order."""
    values = np.zeros((count, len(columns)), dtype)
    matrix.storage.stream(_Picked(values, columns, turned=matrix.transposed))
    return values


def symmetrized(matrix: Source, how: str) -> Source:
    """From its "lower" or "upper" triangle alone, or as the "mean" (M + Mᴴ)/2."""
    if matrix.hermitian:
        return matrix
    if how == "mean":
        return _Mean(matrix).over(matrix, hermitian=True, precision=matrix.precision.stored_as(matrix.dtype))
    return from_triangle(matrix, how, "hermitian")


def packed_order(count: int) -> int | None:
    """The order whose triangle has `count` entries."""
    order = math.isqrt(2 * count)
    return order if order * (order + 1) == 2 * count else None


class Packed(View):
    """A triangle by rows, from a single row of numbers; zeros beyond it. With `padded`, each row is whole there."""

    def __init__(self, inner: Source, order: int, side: str, *, padded: bool = False) -> None:
        super().__init__(inner)
        self.shape = (order, order)
        self.lower = side == "lower"
        self.padded = padded
        self.by_rows = True

    def _run(self, i: int, columns: slice) -> tuple[int, int, int]:
        """Of row i: the first and the last of `columns` that it has, and where its column 0 is or would be."""
        order = self.shape[0]
        before = i * (i + 1) // 2
        origin = i * order if self.padded else before if self.lower else i * order - before
        return max(columns.start, 0 if self.lower else i), min(columns.stop, i + 1 if self.lower else order), origin

    def announce(self, rows: slice, columns: slice) -> None:
        whole = columns.start == 0 and 2 * columns.stop > rows.start
        for run in [rows] if whole else spans(rows.start, rows.stop, 1):
            first, _, start = self._run(run.start, columns)
            _, stop, end = self._run(run.stop - 1, columns)
            if end + stop > start + first:
                self.inner.storage.announce(slice(0, 1), slice(start + first, end + stop))

    def read(self, row: int, column: int, out: Array) -> None:
        inner = self.inner
        columns = slice(column, column + out.shape[1])
        line = np.empty((1, out.shape[1]), self.dtype)
        read = inner.read if inner.transposed else inner.storage.read
        out[...] = 0
        for i in range(row, row + len(out)):
            first, stop, origin = self._run(i, columns)
            if stop > first:
                part = line[:, : stop - first]
                read(0, origin + first, part)
                out[i - row, first - column : stop - column] = part


def unpacked(vector: Source, order: int, side: str, *, padded: bool = False) -> Source:
    view = Packed(vector if vector.shape[0] == 1 else vector.flipped(), order, side, padded=padded)
    return from_triangle(view.over(vector, vector=False, labels=lambda: (None, None)), side, "hermitian", alone=True)
