"""Small matrices that are made from others as they are read, mostly to serve as right-hand sides."""

from collections.abc import Callable

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.matrices.matrix import Matrix
from bri_cli.runtime.store.receipts import Staged
from bri_cli.slabs import widened

Fill = Callable[[int, int, Array], None]  # as `Matrix.read`


class Computed(Matrix):
    def __init__(self, name: str, shape: tuple[int, int], dtype: DType, fill: Fill) -> None:
        self.name = name
        self.shape = shape
        self.dtype = dtype
        self.fill = fill

    def read(self, row: int, column: int, out: Array) -> None:
        self.fill(row, column, out)


def of_values(values: Staged, name: str) -> Matrix:
    """A result that is being put together."""
    return Computed(name, values.shape, values.dtype, values.read)


def units(m: int, columns: Array) -> Matrix:
    """These columns of the identity."""

    def fill(row: int, column: int, out: Array) -> None:
        out[...] = np.arange(row, row + len(out))[:, None] == columns[column : column + out.shape[1]]

    return Computed("the identity", (m, len(columns)), np.dtype(float), fill)


def run_of_rows(matrix: Matrix, span: slice, *, finite: bool = True) -> Matrix:
    """Some rows that adjoin, at no cost however tall the matrix is. If not `finite`, they may have missing values."""

    def fill(row: int, column: int, out: Array) -> None:
        matrix.read(span.start + row, column, out)
        if finite:
            matrix.require_finite(span.start + row, column, out)

    return Computed(matrix.name, (span.stop - span.start, matrix.shape[1]), matrix.dtype, fill)


def with_zero_rows(matrix: Matrix, is_zero: Array) -> Matrix:
    """With zeros in place of some rows."""
    if not is_zero.any():
        return matrix

    def fill(row: int, column: int, out: Array) -> None:
        matrix.read(row, column, out)
        out[is_zero[row : row + len(out)]] = 0
        matrix.require_finite(row, column, out)

    return Computed(matrix.name, matrix.shape, matrix.dtype, fill)


def mapped(matrix: Matrix, change: Callable[[Array, slice], Array]) -> Matrix:
    """A real matrix, from a `change` of some columns of another."""

    def fill(row: int, column: int, out: Array) -> None:
        values = np.empty(out.shape, widened(matrix.dtype))
        matrix.read(row, column, values)
        matrix.require_finite(row, column, values)
        out[...] = change(values, slice(column, column + out.shape[1]))

    return Computed(matrix.name, matrix.shape, np.dtype(float), fill)


def beside(left: Matrix, right: Matrix) -> Matrix:
    """[left, right]"""
    edge = left.shape[1]

    def fill(row: int, column: int, out: Array) -> None:
        count = min(out.shape[1], max(0, edge - column))  # of the left one's columns
        if count > 0:
            left.read(row, column, out[:, :count])
        if count < out.shape[1]:
            right.read(row, column + count - edge, out[:, count:])

    return Computed(left.name, (left.shape[0], edge + right.shape[1]), np.result_type(left.dtype, right.dtype), fill)
