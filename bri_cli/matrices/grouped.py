"""A covariance with further random effects: M + Σ variance·Z·Zᵀ, where each Z puts the rows into groups."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bri_cli.blas import Array
from bri_cli.formats.sparse import tidied
from bri_cli.matrices import products
from bri_cli.matrices.matrix import Matrix, ProductCost
from bri_cli.matrices.sparse import SparseMatrix
from bri_cli.runtime.tasks import Run
from bri_cli.slabs import bands

_MOST_PAIRS = 1 << 22  # that may be added to a sparse matrix, or as many as it has entries


class Effect(NamedTuple):
    groups: Array  # the number of each row's group, from 0
    variance: float

    def times(self, x: Array) -> Array:
        """variance·Z·Zᵀ·X"""
        sums = np.zeros((int(self.groups.max()) + 1, *x.shape[1:]), x.dtype)
        np.add.at(sums, self.groups, x)
        return np.asarray(self.variance * sums[self.groups])


class Grouped(Matrix):
    def __init__(self, inner: Matrix, effects: Sequence[Effect]) -> None:
        self.inner = inner
        self.effects = effects
        self.shape = inner.shape
        self.dtype = np.result_type(inner.dtype, float)
        self.name = inner.name
        self.hermitian = inner.hermitian
        self.access = inner.access
        self.ridge = inner.ridge
        self.has_own_product = inner.has_own_product

    def given_entry(self, row: int, column: int) -> complex:
        return self.inner.given_entry(row, column)

    def labels_of(self, row: int, column: int) -> list[str]:
        return self.inner.labels_of(row, column)

    def read(self, row: int, column: int, out: Array) -> None:
        self.inner.read(row, column, out)
        for part in bands(len(out), out.shape[1] * out.itemsize):
            for groups, variance in self.effects:
                is_shared = groups[row:][part, None] == groups[column : column + out.shape[1]]
                np.add(out[part], variance, out=out[part], where=is_shared)

    def diagonal(self) -> Array:
        return np.asarray(self.inner.diagonal() + sum(effect.variance for effect in self.effects))

    def multiply_rows(self, p: Array, out: Array, run: Run, tile: int = products.TILE) -> None:
        self.inner.multiply_rows(p, out, run, tile)
        for effect in self.effects:
            out += effect.times(p.T).T

    def product_cost(self, columns: int) -> ProductCost:
        return self.inner.product_cost(columns)

    @property
    def T(self) -> Matrix:
        return Grouped(self.inner.T, self.effects)


def grouped(matrix: Matrix, effects: Sequence[Effect]) -> Matrix:
    """A sparse matrix stays so if the groups are small."""
    if not effects:
        return matrix
    pairs = sum(int((np.bincount(effect.groups) ** 2).sum()) for effect in effects)
    if not isinstance(matrix, SparseMatrix) or pairs > max(_MOST_PAIRS, matrix.entries.nnz):
        return Grouped(matrix, effects)

    entries = matrix.entries
    for groups, variance in effects:
        z = type(entries)((np.ones(len(groups)), (np.arange(len(groups)), groups)))
        entries = entries + variance * (z @ z.T)
    return SparseMatrix(tidied(entries), Grouped(matrix.plain, effects))
