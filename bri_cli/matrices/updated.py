"""A matrix plus one of low rank."""

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array
from bri_cli.formats.source import Precision
from bri_cli.matrices import products
from bri_cli.matrices.matrix import Matrix, ProductCost
from bri_cli.runtime.tasks import Run
from bri_cli.slabs import bands, widened


class Updated(Matrix):
    """M + left·rightᴴ"""

    has_own_product = True

    def __init__(self, inner: Matrix, left: Array, right: Array) -> None:
        self.inner = inner
        self.left = left
        self.right = right
        self.shape = inner.shape
        self.dtype = np.result_type(widened(inner.dtype), left, right)
        self.name = inner.name
        self.access = inner.access

    @property
    def precision(self) -> Precision:
        return self.inner.precision

    def announce(self, lines: slice, along: slice) -> None:
        self.inner.announce(lines, along)

    def labels_of(self, row: int, column: int) -> list[str]:
        return self.inner.labels_of(row, column)

    def read(self, row: int, column: int, out: Array) -> None:
        right = np.ascontiguousarray(self.right[column : column + out.shape[1]], self.dtype)
        for part in bands(len(out), out.shape[1] * self.dtype.itemsize):
            slab = np.empty(out[part].shape, self.dtype)
            self.inner.read(row + part.start, column, slab)
            blas.gemm(slab, np.ascontiguousarray(self.left[row:][part], self.dtype), right, ops="NC")
            out[part] = slab

    def multiply_rows(self, p: Array, out: Array, run: Run, tile: int = products.TILE) -> None:
        self.inner.multiply_rows(p, out, run, tile)
        out += (p @ self.left) @ self.right.conj().T

    def product_cost(self, columns: int) -> ProductCost:
        inner = self.inner.product_cost(columns)
        return ProductCost(inner.flops + 2 * columns * (self.left.size + self.right.size), inner.seconds)

    @property
    def T(self) -> Matrix:
        return Updated(self.inner.T, self.right.conj(), self.left.conj())
