"""The paper's A_γ = [[0, 1ᵀ], [1, H]], where H is a kernel with the ridge 1/γ."""

import numpy as np

from bri_cli.blas import Array
from bri_cli.matrices.matrix import Matrix, are_same
from bri_cli.matrices.shifted import Shifted


class Bordered(Matrix):
    def __init__(self, inner: Matrix) -> None:
        self.inner = inner
        self.shape = inner.shape[0] + 1, inner.shape[1] + 1
        self.dtype = inner.dtype
        self.name = inner.name
        self.hermitian = inner.hermitian
        self.access = inner.access

    def read(self, row: int, column: int, out: Array) -> None:
        if row == 0 and column == 0:
            out[0] = out[:, 0] = 1
            out[0, 0] = 0
            inside = out[1:, 1:]
        elif row == 0:
            out[0] = 1
            inside = out[1:]
        elif column == 0:
            out[:, 0] = 1
            inside = out[:, 1:]
        else:
            inside = out
        if inside.size:
            self.inner.read(max(0, row - 1), max(0, column - 1), inside)

    @property
    def T(self) -> Matrix:
        return Bordered(self.inner.T)

    def _take(self, rows: Array | None, columns: Array | None) -> Matrix:
        """A principal part computes nothing for the points that it leaves out."""
        if rows is not None and are_same(rows, columns):
            if rows.all():
                return self.inner.take(rows - 1, rows - 1)
            if len(rows) > 1 and np.all(rows[1:]):
                return Bordered(self.inner.take(rows[1:] - 1, rows[1:] - 1))
        return super()._take(rows, columns)


def without_border(matrix: Matrix) -> Matrix:
    """H, if the matrix was made as A_γ, and else the matrix itself. It reads nothing."""
    if not isinstance(matrix.inner if isinstance(matrix, Shifted) else matrix, Bordered):
        return matrix
    rest = np.arange(1, matrix.shape[0])
    return matrix.take(rest, rest)
