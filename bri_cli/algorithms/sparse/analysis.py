"""What is settled about a sparse matrix before any arithmetic: which entries are its pivots, and its tree."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from bri_cli.algorithms.sparse.ordering import graph_of, inverted
from bri_cli.algorithms.sparse.tree import Tree, tree_of
from bri_cli.blas import Array
from bri_cli.formats.sparse import Csr, rows_of

Places = tuple[Array, Array]  # the rows and the columns of some entries
_STRONG = 0.01  # of the largest entry in its row or in its column: a diagonal entry that serves as a pivot
_STEPS = 4  # in a factor of two, to which the matching tells sizes apart


def _has_strong_diagonal(sizes: Csr) -> bool:
    largest = np.minimum(sizes.max(axis=0).toarray().ravel(), sizes.max(axis=1).toarray().ravel())
    return bool((sizes.diagonal() > _STRONG * largest).all())


def _matching(matrix: Csr) -> Array:
    """A row for each column, such that the product of those entries is largest (Duff and Koster 2001).

    Where there is none, some columns have −1.
    """
    m = matrix.shape[0]
    sizes = abs(matrix)
    if _has_strong_diagonal(sizes):
        return np.arange(m, dtype=np.int32)

    some: Array = csgraph.maximum_bipartite_matching(sizes, "row")
    if (some < 0).any():
        return some

    # The costs are whole numbers, since rounding can keep SciPy's search from ending. Ties go to the diagonal.
    rows = rows_of(matrix)
    logs = np.round(_STEPS * np.log2(sizes.data.astype(float)))
    costs = 2 * (np.maximum.reduceat(logs, matrix.indptr[:-1])[rows] - logs) + 1 + (rows != matrix.indices)
    weighted = scipy.sparse.csr_array((costs, matrix.indices, matrix.indptr), matrix.shape)
    return inverted(csgraph.min_weight_full_bipartite_matching(weighted)[1])


@dataclass(frozen=True)
class Analysis:
    """M[rows, columns] is the matrix that the tree eliminates."""

    tree: Tree
    rows: Array
    hermitian: bool
    surplus: Array  # rows that find no column of their own, so that the matrix is singular whatever its values

    @property
    def columns(self) -> Array:
        return self.tree.order


def analysed(matrix: Csr, wanted: Places | None, *, hermitian: bool) -> Analysis:
    """The tree also has room for the `wanted` entries of the inverse."""
    m = matrix.shape[0]
    matched = np.arange(m, dtype=np.int32) if hermitian else _matching(matrix)
    surplus = np.zeros(0, int)
    if (matched < 0).any():
        surplus = np.setdiff1d(np.arange(m), matched)
        matched = np.arange(m, dtype=np.int32)

    rows = rows_of(matrix)
    columns = matrix.indices
    if wanted and not hermitian:  # N_ij comes from a front that has the place of M_ji
        rows = np.concatenate([rows, wanted[1].astype(rows.dtype)])
        columns = np.concatenate([columns, wanted[0].astype(rows.dtype)])

    graph = graph_of(inverted(matched)[rows], columns, m)
    del rows, columns
    tree = tree_of(graph)
    return Analysis(tree, matched[tree.order], hermitian, surplus)
