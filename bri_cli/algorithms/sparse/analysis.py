"""What is settled about a sparse matrix before any arithmetic: which entries are its pivots, and its tree."""

from dataclasses import dataclass

import numpy as np

from bri_cli.algorithms.sparse.matching import matching
from bri_cli.algorithms.sparse.ordering import graph_of, inverted
from bri_cli.algorithms.sparse.tree import Tree, tree_of
from bri_cli.blas import Array
from bri_cli.formats.sparse import Csr, rows_of

Places = tuple[Array, Array]  # the rows and the columns of some entries


@dataclass(frozen=True)
class Analysis:
    """M[rows, columns] is the matrix that the tree eliminates."""

    tree: Tree
    rows: Array
    hermitian: bool
    surplus: int | None  # a row that finds no column of its own, so that the matrix is singular whatever its values

    @property
    def columns(self) -> Array:
        return self.tree.order


def analysed(matrix: Csr, wanted: Places | None, *, hermitian: bool) -> Analysis:
    """The tree also has room for the `wanted` entries of the inverse."""
    m = matrix.shape[0]
    matched, surplus = (np.arange(m, dtype=np.int32), None) if hermitian else matching(matrix)
    rows = rows_of(matrix)
    columns = matrix.indices
    if wanted and not hermitian:  # N_ij comes from a front that has the place of M_ji
        rows = np.concatenate([rows, wanted[1].astype(rows.dtype)])
        columns = np.concatenate([columns, wanted[0].astype(rows.dtype)])

    graph = graph_of(inverted(matched)[rows], columns, m)
    del rows, columns
    tree = tree_of(graph)
    return Analysis(tree, matched[tree.order], hermitian, surplus)
