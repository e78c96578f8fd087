"""The pseudo-inverse of a sparse positive semidefinite M, from an inverse that is as sparse to compute.

Let Z be an orthonormal basis of the null space, and P = I − Z·Zᴴ. Adding a weight to one diagonal entry for each
column of Z, as grounding one node does in a circuit, makes the matrix regular. With G as its inverse, M⁺ = P·G·P.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csgraph

from bri_cli.blas import Array
from bri_cli.formats.sparse import Csr, rows_of

_SUM_ROUNDING = 4  # ε for each entry of a row, times its diagonal


@dataclass(frozen=True)
class NullSpace:
    """The rows fall into groups that M does not connect. The part of a column of `z` in one group is a column of Z.

    So a graph of any number of components needs one column.
    """

    groups: Array
    z: Array
    grounded: Array  # one row for each column of Z
    weights: Array  # that are added to their diagonal entries
    logdet: Array  # what that adds to the logarithm of the product of the nonzero eigenvalues

    @classmethod
    def of_laplacian(cls, matrix: Csr) -> "NullSpace | None":
        """That of a graph's Laplacian is constant on each component. None for any other matrix."""
        diagonal = matrix.diagonal()
        if matrix.dtype.kind == "c" or (matrix.data[rows_of(matrix) != matrix.indices] > 0).any():
            return None
        rounding = _SUM_ROUNDING * np.finfo(float).eps * np.diff(matrix.indptr) * diagonal
        if (np.abs(matrix.sum(axis=1)) > rounding).any():
            return None

        groups = csgraph.connected_components(matrix, directed=False)[1]
        sizes = np.bincount(groups)
        by_degree = np.lexsort((diagonal, groups))
        grounded = by_degree[np.cumsum(sizes) - 1]  # the best connected node of each
        weights = np.where(diagonal[grounded] > 0, diagonal[grounded], 1.0)
        logdet = np.log(weights / sizes).sum()
        return cls(groups, 1 / np.sqrt(sizes[groups, None]), grounded, weights, np.asarray(logdet))

    @classmethod
    def of_basis(cls, basis: Array, empty: Array, weight: float) -> "NullSpace":
        """From orthonormal rows that span it, but for the `empty` rows of M. Each of those is a group."""
        count, m = basis.shape
        groups = np.zeros(m, np.int32)
        groups[empty] = 1 + np.arange(len(empty))
        z = np.zeros((m, max(1, count)), basis.dtype)
        z[:, :count] = basis.conj().T
        z[empty, 0] = 1

        # Pivoting finds rows in which Z is as far from singular as it can be.
        chosen = scipy.linalg.qr(basis, mode="r", pivoting=True)[1][:count] if count else np.zeros(0, int)
        grounded = np.concatenate([chosen, empty])
        logdet = len(grounded) * np.log(weight) + 2 * np.linalg.slogdet(basis[:, chosen])[1]
        return cls(groups, z, grounded, np.full(len(grounded), weight), np.asarray(logdet))

    @property
    def ridges(self) -> Array:
        ridges = np.zeros(len(self.groups))
        ridges[self.grounded] = self.weights
        return ridges

    @cached_property
    def _adding(self) -> Csr:
        """Adds up the rows of each group."""
        m = len(self.groups)
        return scipy.sparse.csr_array((np.ones(m, np.float32), (self.groups, np.arange(m))))

    def along(self, b: Array) -> Array:
        """Z·Zᴴ·B"""
        total = np.zeros(b.shape, np.result_type(b.dtype, self.z.dtype))
        for column in self.z.T[:, :, None]:
            total += column * (self._adding @ (column.conj() * b))[self.groups]
        return total

    def correction(self, solved: Array, rows: Array, columns: Array) -> Array:
        """(G − M⁺)[rows[i], columns[i]] for each i, given G·z. The row and the column must be of one group.

        With V = G·Z − Z·Zᴴ·G·Z/2, that difference is Z·Vᴴ + V·Zᴴ.
        """
        v = solved - self.along(solved) / 2
        total = np.zeros(len(rows), v.dtype)
        for z_column, v_column in zip(self.z.T, v.T):
            total += z_column[rows] * v_column[columns].conj() + v_column[rows] * z_column[columns].conj()
        return total
