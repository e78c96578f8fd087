"""What the inverse of a matrix has beyond its pseudo-inverse, once the null space has been filled in."""

from dataclasses import dataclass, replace

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array


@dataclass(frozen=True)
class NullPart:
    """Y·Yᴴ + diag(d), or some rows and columns of that.

    Y spans the null space, but for the rows of the matrix that are empty. Those need no vectors: d is positive there.
    """

    y: Array
    d: Array
    w: Array  # the rows of Y that belong to its columns
    rows: Array  # of the whole
    columns: Array

    @classmethod
    def of(cls, y: Array, d: Array | None = None) -> "NullPart":
        everything = np.arange(len(y))
        return cls(y, np.zeros(len(y)) if d is None else d, y, everything, everything)

    @property
    def nullity(self) -> int:
        return int(self.y.shape[1] + np.count_nonzero(self.d))

    @property
    def nbytes(self) -> int:
        return self.y.nbytes + self.d.nbytes

    def part(self, rows: Array | None, columns: Array | None) -> "NullPart":
        """None is all of them."""
        found = self
        if rows is not None:
            found = replace(found, y=self.y[rows], d=self.d[rows], rows=self.rows[rows])
        if columns is not None:
            found = replace(found, w=self.w[columns], columns=self.columns[columns])
        return found

    def add(self, values: Array, row: int, column: int, sign: int) -> None:
        """To a piece of a matrix, from (row, column) on."""
        rows = slice(row, row + len(values))
        columns = slice(column, column + values.shape[1])
        if self.y.size:
            blas.gemm(values, self.y[rows], self.w[columns], sign, ops="NC")
        for i in np.flatnonzero(self.d[rows]).tolist():
            values[i, self.columns[columns] == self.rows[row + i]] += sign * self.d[row + i]

    def diagonal(self, span: slice) -> Array:
        """Of a part whose rows and columns are the same."""
        return np.asarray(np.vecdot(self.w[span], self.y[span]) + self.d[span])
