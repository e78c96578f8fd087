"""Matrices that are read through another, with no copy of it."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array, DType
from bri_cli.formats.matrix import SLAB_BYTES, Held, Labels, Matrix, Storage, bands, spans, widened

_SKIPPED_BYTES = 1 << 14  # of unwanted rows, that are cheaper to read than to skip
_FAR = 1024  # unwanted columns, likewise


class View(Storage):
    def __init__(self, inner: Matrix) -> None:
        self.inner, self.shape, self.dtype = inner.bare(), inner.shape, inner.dtype
        self.by_rows, self.seconds_per_entry = inner.storage.by_rows, inner.storage.seconds_per_entry

    @property
    def base(self) -> Storage:
        return self.inner.storage.base

    def rebased(self, base: Storage) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), inner=self.inner.rebased(base))
        other.by_rows = other.inner.storage.by_rows and self.by_rows == self.inner.storage.by_rows
        return other

    def over(self, matrix: Matrix, **facts: object) -> Matrix:
        """`matrix` with its entries from this view."""
        plain = {
            "transposed": False,
            "mirror": None,
            "side": None,
            "cheaper": None,
            "scale": 1.0,
            "shift": 0.0,
            "ridge": 0.0,
            "ridges": None,
        }
        return replace(matrix, storage=self, **plain | facts)  # type: ignore[arg-type]


def _as_stored(matrix: Matrix) -> Matrix:
    return matrix.flipped() if matrix.transposed else matrix


def _runs(indices: Array, gap: int, longest: int) -> list[tuple[slice, Array]]:
    """Spans that cover `indices`, each with the places of those that it covers."""
    order = np.argsort(indices, kind="stable")
    ordered = indices[order]
    breaks = (np.diff(ordered) > gap + 1) | (np.diff((ordered - ordered[0]) // longest) > 0)
    edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(order)]
    return [(slice(int(ordered[a]), int(ordered[b - 1]) + 1), order[a:b]) for a, b in pairwise(edges)]


def _is_run(indices: Array) -> bool:
    return len(indices) > 0 and bool((np.diff(indices) == 1).all())


class _Selection(View):
    def __init__(self, inner: Matrix, rows: Array, columns: Array) -> None:
        super().__init__(inner)
        self.rows, self.columns, self.shape = rows, columns, (len(rows), len(columns))

    def announce(self, rows: slice, columns: slice) -> None:
        wanted = self.columns[columns]
        for span, _ in _runs(self.rows[rows], 4, len(self.rows)):
            self.inner.storage.announce(span, slice(int(wanted.min()), int(wanted.max()) + 1))

    def read(self, row: int, column: int, out: Array) -> None:
        rows, columns = self.rows[row : row + len(out)], self.columns[column : column + out.shape[1]]
        if _is_run(rows) and _is_run(columns):
            return self.inner.read(int(rows[0]), int(columns[0]), out)
        for across, to_columns in _runs(columns, _FAR, SLAB_BYTES // 16):
            row_bytes = (across.stop - across.start) * out.itemsize
            picked, whole = columns[to_columns] - across.start, len(to_columns) == len(columns)
            for down, to_rows in _runs(rows, max(2, _SKIPPED_BYTES // row_bytes), max(1, SLAB_BYTES // row_bytes)):
                slab = np.empty((down.stop - down.start, across.stop - across.start), out.dtype)
                self.inner.read(down.start, across.start, slab)
                if whole:
                    out[to_rows] = slab[rows[to_rows] - down.start].take(columns - across.start, axis=1)
                else:
                    out[np.ix_(to_rows, to_columns)] = slab[np.ix_(rows[to_rows] - down.start, picked)]


def selected(matrix: Matrix, rows: Array | None, columns: Array | None) -> Matrix:
    """These rows and columns, in this order. None is all of them."""
    if rows is None and (columns is None or np.array_equal(columns, np.arange(matrix.shape[1]))):
        return matrix
    chosen = [np.arange(count) if side is None else side for side, count in zip((rows, columns), matrix.shape)]
    if all(np.array_equal(side, np.arange(count)) for side, count in zip(chosen, matrix.shape)):
        return matrix

    def labels() -> tuple[Labels | None, Labels | None]:
        sides = zip(matrix.labels(), (rows, columns))
        picked = [names if side is None else names and [names[i] for i in side.tolist()] for names, side in sides]
        return picked[0], picked[1]

    principal = np.array_equal(chosen[0], chosen[1])
    view = _Selection(_as_stored(matrix), *chosen[:: -1 if matrix.transposed else 1])
    side = matrix.side if principal and (np.diff(chosen[0]) > 0).all() and matrix.hermitian else None
    return view.over(
        matrix, transposed=matrix.transposed, labels=labels, hermitian=matrix.hermitian and principal, cheaper=side
    )


class _Gapped(View):
    def __init__(self, inner: Matrix, is_gap: Array) -> None:
        super().__init__(inner)
        self.is_gap = is_gap

    def read(self, row: int, column: int, out: Array) -> None:
        self.inner.read(row, column, out)
        out[self.is_gap[row : row + len(out)]] = 0


def rows_or_zeros(matrix: Matrix, rows: Array) -> Matrix:
    """These rows, with a row of zeros for each −1."""
    chosen = selected(matrix, np.maximum(rows, 0), None)
    if rows.min() >= 0:
        return chosen
    return _Gapped(chosen, rows < 0).over(chosen)


class _Rows(View):
    def __init__(self, inner: Matrix, span: slice) -> None:
        super().__init__(inner)
        self.first, self.shape = span.start, (span.stop - span.start, inner.shape[1])

    def read(self, row: int, column: int, out: Array) -> None:
        self.inner.read(self.first + row, column, out)
        self.inner.require_finite(self.first + row, column, out)


def run_of_rows(matrix: Matrix, span: slice) -> Matrix:
    """Without labels, and at no cost however tall the matrix is."""
    return Matrix(_Rows(matrix, span), matrix.name)


class _Triangle(View):
    """Zeros in place of the other one."""

    def __init__(self, inner: Matrix, side: str) -> None:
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
    def __init__(self, inner: Matrix) -> None:
        super().__init__(inner)
        self.by_rows, self.dtype = False, widened(inner.dtype)

    def read(self, row: int, column: int, out: Array) -> None:
        for rows in spans(0, len(out), 256):
            for columns in spans(0, out.shape[1], 256):
                a, b = np.empty(out[rows, columns].shape, self.dtype), np.empty(out[rows, columns].T.shape, self.dtype)
                self.inner.read(row + rows.start, column + columns.start, a)
                self.inner.read(column + columns.start, row + rows.start, b)
                out[rows, columns] = a / 2 + b.conj().T / 2


def from_triangle(matrix: Matrix, side: str, mirror: str, *, alone: bool = False) -> Matrix:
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


def columns_in_one_pass(matrix: Matrix, columns: Array, count: int, dtype: DType) -> Array:
    """The first `count` entries of some columns, of a matrix that can only be read in order."""
    values = np.zeros((count, len(columns)), dtype)
    matrix.storage.stream(_Picked(values, columns, turned=matrix.transposed))
    return values


def symmetrized(matrix: Matrix, how: str) -> Matrix:
    """From its "lower" or "upper" triangle alone, or as the "mean" (M + Mᴴ)/2."""
    if matrix.hermitian:
        return matrix
    if how == "mean":
        return _Mean(matrix).over(matrix, hermitian=True, precision=matrix.rounding)
    return from_triangle(matrix, how, "hermitian")


def packed_order(count: int) -> int | None:
    """The order whose triangle has `count` entries."""
    order = math.isqrt(2 * count)
    return order if order * (order + 1) == 2 * count else None


class Packed(View):
    """A triangle by rows, from a single row of numbers; zeros beyond it. With `padded`, each row is whole there."""

    def __init__(self, inner: Matrix, order: int, side: str, *, padded: bool = False) -> None:
        super().__init__(inner)
        self.shape, self.lower, self.padded, self.by_rows = (order, order), side == "lower", padded, True

    def _run(self, i: int, columns: slice) -> tuple[int, int, int]:
        """Of row i: the first and the last of `columns` that it has, and where its column 0 is or would be."""
        order, before = self.shape[0], i * (i + 1) // 2
        origin = i * order if self.padded else before if self.lower else i * order - before
        return max(columns.start, 0 if self.lower else i), min(columns.stop, i + 1 if self.lower else order), origin

    def announce(self, rows: slice, columns: slice) -> None:
        whole = columns.start == 0 and 2 * columns.stop > rows.start
        for run in [rows] if whole else spans(rows.start, rows.stop, 1):
            (first, _, start), (_, stop, end) = self._run(run.start, columns), self._run(run.stop - 1, columns)
            if end + stop > start + first:
                self.inner.storage.announce(slice(0, 1), slice(start + first, end + stop))

    def read(self, row: int, column: int, out: Array) -> None:
        inner, columns = self.inner, slice(column, column + out.shape[1])
        line, read = np.empty((1, out.shape[1]), self.dtype), inner.read if inner.transposed else inner.storage.read
        out[...] = 0
        for i in range(row, row + len(out)):
            first, stop, origin = self._run(i, columns)
            if stop > first:
                read(0, origin + first, part := line[:, : stop - first])
                out[i - row, first - column : stop - column] = part


def unpacked(vector: Matrix, order: int, side: str, *, padded: bool = False) -> Matrix:
    view = Packed(vector if vector.shape[0] == 1 else vector.flipped(), order, side, padded=padded)
    return from_triangle(view.over(vector, vector=False, labels=lambda: (None, None)), side, "hermitian", alone=True)


class _Updated(View):
    def __init__(self, inner: Matrix, left: Array, right: Array) -> None:
        super().__init__(inner)
        self.left, self.right, self.dtype = left, right, np.result_type(widened(inner.dtype), left, right)

    def announce(self, rows: slice, columns: slice) -> None:
        self.inner.storage.announce(rows, columns)

    def read(self, row: int, column: int, out: Array) -> None:
        right = np.ascontiguousarray(self.right[column : column + out.shape[1]], self.dtype)
        for part in bands(len(out), out.shape[1] * self.dtype.itemsize):
            self.inner.read(row + part.start, column, slab := np.empty(out[part].shape, self.dtype))
            blas.gemm(slab, np.ascontiguousarray(self.left[row:][part], self.dtype), right, ops="NC")
            out[part] = slab


def updated(matrix: Matrix, left: Array, right: Array) -> Matrix:
    """M + left·rightᴴ"""
    view = _Updated(_as_stored(matrix), *((right.conj(), left.conj()) if matrix.transposed else (left, right)))
    return view.over(
        matrix, transposed=matrix.transposed, precision=matrix.rounding, cheaper=matrix.side or matrix.cheaper
    )


class _Computed(Storage):
    def __init__(self, shape: tuple[int, int], dtype: DType, fill: Callable[[int, int, Array], None]) -> None:
        self.shape, self.dtype, self.fill = shape, dtype, fill

    def read(self, row: int, column: int, out: Array) -> None:
        self.fill(row, column, out)


def of_values(values: Any, name: str) -> Matrix:
    """From anything with a shape, a dtype and `read`."""
    return Matrix(_Computed(values.shape, values.dtype, values.read), name)


def units(m: int, columns: Array) -> Matrix:
    """These columns of the identity."""

    def fill(row: int, column: int, out: Array) -> None:
        out[...] = np.arange(row, row + len(out))[:, None] == columns[column : column + out.shape[1]]

    return Matrix(_Computed((m, len(columns)), np.dtype(float), fill), "the identity")


def mapped(matrix: Matrix, change: Callable[[Array, slice], Array]) -> Matrix:
    """A real matrix, from a `change` of some columns of another."""

    def fill(row: int, column: int, out: Array) -> None:
        matrix.read(row, column, values := np.empty(out.shape, widened(matrix.dtype)))
        matrix.require_finite(row, column, values)
        out[...] = change(values, slice(column, column + out.shape[1]))

    return Matrix(_Computed(matrix.shape, np.dtype(float), fill), matrix.name)


def beside(left: Matrix, right: Matrix) -> Matrix:
    """[left, right]"""
    edge = left.shape[1]

    def fill(row: int, column: int, out: Array) -> None:
        if (count := min(out.shape[1], max(0, edge - column))) > 0:
            left.read(row, column, out[:, :count])
        if count < out.shape[1]:
            right.read(row, column + count - edge, out[:, count:])

    return Matrix(
        _Computed((left.shape[0], edge + right.shape[1]), np.result_type(left.dtype, right.dtype), fill), left.name
    )
