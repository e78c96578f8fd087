"""scale·M + diag(ridge), as --scale, --shift, --ridge and the noise of a model make it."""

from dataclasses import replace

import numpy as np

from bri_cli.blas import Array
from bri_cli.formats.source import Precision
from bri_cli.matrices import products
from bri_cli.matrices.matrix import Matrix, ProductCost, Ridge, Structure, are_same
from bri_cli.matrices.sparse import SparseMatrix
from bri_cli.runtime.tasks import Run
from bri_cli.slabs import bands, on_diagonal, widened


class _Scaled(Matrix):
    """scale·M, and then `_add_ridge`."""

    def __init__(self, inner: Matrix, scale: float) -> None:
        self.inner = inner
        self.scale = scale
        self.shape = inner.shape
        self.dtype = inner.dtype
        self.name = inner.name
        self.access = inner.access

    @property
    def precision(self) -> Precision:
        own = self.inner.precision
        return replace(own, absolute=own.absolute * abs(self.scale))

    def announce(self, lines: slice, along: slice) -> None:
        self.inner.announce(lines, along)

    def given_entry(self, row: int, column: int) -> complex:
        return self.inner.given_entry(row, column)

    def labels_of(self, row: int, column: int) -> list[str]:
        return self.inner.labels_of(row, column)

    def read(self, row: int, column: int, out: Array) -> None:
        wide = np.result_type(widened(self.dtype), out.dtype)
        if out.dtype != wide:  # round last
            for part in bands(len(out), out.shape[1] * wide.itemsize):
                exact = np.empty(out[part].shape, wide)
                self.read(row + part.start, column, exact)
                out[part] = exact
            return

        self.inner.read(row, column, out)
        if self.scale != 1:
            out *= self.scale
        self._add_ridge(row, column, out)

    def _add_ridge(self, row: int, column: int, out: Array) -> None:
        raise NotImplementedError


class Shifted(_Scaled):
    def __init__(self, inner: Matrix, scale: float, ridge: Ridge) -> None:
        super().__init__(inner, scale)
        self.ridge = ridge
        self.hermitian = inner.hermitian
        self.has_own_product = inner.has_own_product

    def _add_ridge(self, row: int, column: int, out: Array) -> None:
        if np.ndim(self.ridge) or self.ridge:
            on = on_diagonal(row, column, out.shape)
            out[on - row, on - column] += self._ridges[on]

    @property
    def _ridges(self) -> Array:
        return np.broadcast_to(self.ridge, self.shape[0])

    def diagonal(self) -> Array:
        diagonal = self.scale * self.inner.diagonal() + self.ridge
        return diagonal if np.isfinite(diagonal).all() else super().diagonal()  # which names the entry

    def structure(self) -> Structure | None:
        inner = self.inner.structure()
        return inner and inner.shifted(self.scale, self.ridge)

    def multiply_rows(self, p: Array, out: Array, run: Run, tile: int = products.TILE) -> None:
        if not self.has_own_product:  # entry by entry, the scale and the ridge are applied before rounding
            return super().multiply_rows(p, out, run, tile)
        self.inner.multiply_rows(p, out, run, tile)
        out *= self.scale
        if np.any(self.ridge):
            for vector, product in zip(p, out):
                product += vector * self.ridge

    def product_cost(self, columns: int) -> ProductCost:
        return self.inner.product_cost(columns) if self.has_own_product else super().product_cost(columns)

    @property
    def T(self) -> Matrix:
        return Shifted(self.inner.T, self.scale, self.ridge)

    def _take(self, rows: Array | None, columns: Array | None) -> Matrix:
        part = self.inner.take(rows, columns)
        if not np.any(self.ridge):
            return shifted(part, scale=self.scale)

        rows = np.arange(self.shape[0]) if rows is None else rows
        columns = np.arange(self.shape[1]) if columns is None else columns
        if are_same(rows, columns) and len(np.unique(rows)) == len(rows):
            return shifted(part, scale=self.scale, ridge=self._ridges[rows] if np.ndim(self.ridge) else self.ridge)
        return _Part(part, self.scale, np.array(self._ridges), rows, columns)


class _Part(_Scaled):
    """Any rows and columns of a shifted matrix. An entry has the ridge wherever its row and column were the same."""

    def __init__(self, inner: Matrix, scale: float, ridges: Array, rows: Array, columns: Array) -> None:
        super().__init__(inner, scale)
        self.ridges = ridges
        self.rows = rows
        self.columns = columns
        self.hermitian = inner.hermitian and are_same(rows, columns)

    def _add_ridge(self, row: int, column: int, out: Array) -> None:
        rows = self.rows[row : row + len(out)]
        columns = self.columns[column : column + out.shape[1]]
        for j in np.flatnonzero(np.isin(columns, rows)).tolist():
            out[rows == columns[j], j] += self.ridges[columns[j]]

    @property
    def T(self) -> Matrix:
        return _Part(self.inner.T, self.scale, self.ridges, self.columns, self.rows)


def shifted(matrix: Matrix, *, scale: float = 1.0, ridge: Ridge = 0.0) -> Matrix:
    """scale·M + diag(ridge). It keeps the structure of M."""
    if scale == 1 and not np.any(ridge):
        return matrix
    if isinstance(matrix, SparseMatrix):
        entries = matrix.structure().shifted(scale, ridge).entries
        return SparseMatrix(entries, shifted(matrix.plain, scale=scale, ridge=ridge))
    if not isinstance(matrix, Shifted):
        return Shifted(matrix, scale, ridge)
    merged = Shifted(matrix.inner, scale * matrix.scale, scale * matrix.ridge + ridge)
    merged.hermitian = matrix.hermitian
    return merged
