"""The order in which the rows of a sparse matrix are eliminated, and the tree that follows from it.

A graph here is the strict lower triangle of the pattern of M + Mᵀ.
"""

import math
from contextlib import nullcontext

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from bri_cli.blas import Array
from bri_cli.formats.sparse import Csr, rows_of
from bri_cli.system import process

_SLOW = 50_000  # rows, from which the search may take minutes if the matrix fills in
_HUB = 10  # times √m neighbours


def graph_of(rows: Array, columns: Array, m: int) -> Csr:
    """Of the entries at these places."""
    is_off = rows != columns
    rows = rows[is_off]
    columns = columns[is_off]
    places = np.maximum(rows, columns), np.minimum(rows, columns)
    return scipy.sparse.csr_array((np.ones(len(rows), bool), places), (m, m))


def inverted(order: Array) -> Array:
    """The place of each number in a permutation."""
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    return places


def reordered(graph: Csr, order: Array) -> Csr:
    places = inverted(order)
    return graph_of(places[rows_of(graph)], places[graph.indices], len(order))


def _by_superlu(graph: Csr) -> Array:
    """Liu's multiple minimum degree. SciPy gives it only with a factorization, so this asks for one that drops all."""
    m = graph.shape[0]
    trivial = graph.astype(np.float32) * np.float32(1e-20) + scipy.sparse.eye_array(m, dtype=np.float32, format="csr")
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    factors = spilu(
        trivial.T,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options=options,
    )
    return inverted(factors.perm_c)


def minimum_degree(graph: Csr) -> Array:
    """An order with little fill. Hubs come last, since they would make the search take m² steps."""
    m = graph.shape[0]
    degrees = np.diff(graph.indptr) + np.bincount(graph.indices, minlength=m)
    is_hub = degrees > _HUB * math.sqrt(m)

    # With neighbours near each other in memory the search is several times as fast, and it breaks ties better.
    others = csgraph.reverse_cuthill_mckee(graph)
    others = others[~is_hub[others]]
    if len(others):
        order = np.concatenate([others, np.flatnonzero(is_hub)])
        with process.ended_by_signals() if m > _SLOW else nullcontext():
            others = others[_by_superlu(reordered(graph, order)[: len(others), : len(others)])]
    return np.concatenate([others, np.flatnonzero(is_hub)]).astype(np.int32)


def elimination_tree(graph: Csr) -> tuple[Array, Array]:
    """The parent of each row, or −1, and the size of its subtree (Liu 1986).

    A row's parent is the first later row that its elimination changes.
    """
    m = graph.shape[0]
    parents = np.full(m, -1, np.int32)
    sizes = np.ones(m, np.int32)
    parent = parents.data
    size = sizes.data
    ancestor = np.full(m, -1, np.int32).data  # the latest that is known, which shortens later climbs

    for row, node in zip(rows_of(graph).data, graph.indices.data):
        above = ancestor[node]
        while 0 <= above < row:
            ancestor[node] = row
            node = above
            above = ancestor[node]
        if above < 0:
            ancestor[node] = parent[node] = row
            size[row] += size[node]
    return parents, sizes
