"""The tree of fronts of a sparse matrix, from its pattern alone.

A front is the dense matrix on some rows that are eliminated together, its pivots, and on the later rows that they
touch, its boundary. Its Schur complement on that boundary is added to its parent.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from bri_cli.algorithms.sparse.ordering import elimination_tree, inverted, minimum_degree, reordered
from bri_cli.algorithms.sparse.sizes import Sizes, front_seconds
from bri_cli.blas import Array
from bri_cli.formats.sparse import Csr, rows_of

_PIECE = 96  # rows


@dataclass(frozen=True)
class Tree:
    """Each front comes right after its descendants. Rows are numbered by their place in `order`."""

    order: Array
    starts: Array  # front t has the pivots from starts[t] up to starts[t + 1]
    parents: Array  # −1 for a root
    boundaries: list[Array]  # each ascending

    @cached_property
    def sizes(self) -> Sizes:
        fronts = zip(np.diff(self.starts).tolist(), map(len, self.boundaries))
        return Sizes(list(fronts), self.parents.tolist())


def _pieces(parents: Array, sizes: Array) -> Array:
    """Cut the elimination tree into small connected pieces. Returns the last row of each row's piece."""
    m = len(parents)
    rows = np.arange(m, dtype=np.int32)
    above = np.where(parents >= 0, parents, rows)
    is_small = sizes <= _PIECE

    # A small subtree stays whole. The rest is cut where it branches, and at intervals along its chains.
    branches = np.bincount(above[~is_small & (parents >= 0)], minlength=m)
    is_link = ~is_small & (branches[above] == 1) & (sizes // _PIECE == sizes[above] // _PIECE)
    joined = np.where(is_small[above] | is_link, above, rows)
    last = _last_of_components(joined)

    # Small subtrees below the same piece share a front, up to a point. So do those that stand alone.
    tops = np.flatnonzero(is_small & (joined == rows))
    below = np.where(parents[tops] >= 0, last[above[tops]], -1)
    by_piece = np.lexsort((sizes[tops], below))
    tops = tops[by_piece]
    below = below[by_piece]
    totals = np.cumsum(sizes[tops])
    before = (totals - sizes[tops])[np.searchsorted(below, below)]
    bins = (totals - before) // _PIECE
    is_with_next = (np.diff(below) == 0) & (np.diff(bins) == 0)
    joined[tops[:-1][is_with_next]] = tops[1:][is_with_next]
    return _last_of_components(joined)


def _last_of_components(joined: Array) -> Array:
    """Each row is `joined` to one, which may be itself. Returns the last row that each is connected with."""
    m = len(joined)
    links = scipy.sparse.csr_array((np.ones(m), joined, np.arange(m + 1, dtype=np.int32)), (m, m))
    count, labels = csgraph.connected_components(links, directed=False)
    last = np.zeros(count, np.int32)
    np.maximum.at(last, labels, np.arange(m, dtype=np.int32))
    return np.asarray(last[labels])


def _distinct(values: Array) -> Array:
    values.sort()
    is_new = np.ones(len(values), bool)
    is_new[1:] = values[1:] != values[:-1]
    return values[is_new]


class _Fronts:
    """Finds each piece's boundary from those of its children, and merges it with them where that saves time."""

    def __init__(self, graph: Csr, piece_of: Array, parents: Array) -> None:
        count = len(parents)
        self.pivots: list[int] = np.bincount(piece_of).tolist()
        self.children: list[list[int]] = [[] for _ in range(count)]
        self.merged_into = np.arange(count)
        self.boundaries: dict[int, Array] = {}

        later = rows_of(graph)
        earlier = piece_of[graph.indices]
        is_outside = piece_of[later] != earlier
        places = earlier[is_outside], later[is_outside]
        touched = scipy.sparse.csr_array((np.ones(len(places[0]), bool), places), (count, len(piece_of)))

        edges = touched.indptr.tolist()
        for piece, parent in enumerate(parents.tolist()):
            boundary = touched.indices[edges[piece] : edges[piece + 1]]
            if self.children[piece]:
                rows = np.concatenate([boundary, *(self.boundaries[child] for child in self.children[piece])])
                boundary = _distinct(rows[piece_of[rows] != piece])
            self.boundaries[piece] = boundary
            self._merge_children(piece)
            if parent >= 0:
                self.children[parent].append(piece)

    def _merge_children(self, piece: int) -> None:
        boundary = len(self.boundaries[piece])
        kept = []
        for child in sorted(self.children[piece], key=lambda child: -len(self.boundaries[child])):
            apart = front_seconds(self.pivots[piece], boundary) + front_seconds(
                self.pivots[child], len(self.boundaries[child])
            )
            if front_seconds(self.pivots[piece] + self.pivots[child], boundary) < apart:
                self.pivots[piece] += self.pivots[child]
                self.merged_into[child] = piece
                kept += self.children[child]
                del self.boundaries[child]
            else:
                kept.append(child)
        self.children[piece] = kept

    def depth_first(self, roots: list[int]) -> tuple[list[int], list[int]]:
        """The fronts, each after its descendants, and their parents.

        The child with the largest subtree comes first, so that few complements wait at any time.
        """
        weights: dict[int, int] = {}
        for front in self.boundaries:
            weights[front] = self.pivots[front] + sum(weights[child] for child in self.children[front])

        fronts = []
        parents = []
        waiting = [(root, -1) for root in roots]
        while waiting:
            front, parent = waiting.pop()
            fronts.append(front)
            parents.append(parent)
            waiting += [(child, front) for child in sorted(self.children[front], key=weights.__getitem__, reverse=True)]
        return fronts[::-1], parents[::-1]

    def front_of_pieces(self) -> Array:
        found = self.merged_into
        while (found[found] != found).any():
            found = found[found]
        return found


def tree_of(graph: Csr) -> Tree:
    order = minimum_degree(graph)
    graph = reordered(graph, order)
    row_parents, sizes = elimination_tree(graph)

    last, piece_of = np.unique(_pieces(row_parents, sizes), return_inverse=True)
    piece_of = piece_of.astype(np.int32)
    piece_parents = np.where(row_parents[last] >= 0, piece_of[row_parents[last]], -1)
    found = _Fronts(graph, piece_of, piece_parents)
    fronts, parents = found.depth_first(np.flatnonzero(piece_parents < 0).tolist())

    numbers = np.full(len(last) + 1, -1, np.int32)  # the last is that of no parent
    numbers[fronts] = np.arange(len(fronts))
    front_of = numbers[found.front_of_pieces()][piece_of]
    by_front = np.argsort(front_of, kind="stable")
    places = inverted(by_front)
    return Tree(
        order=order[by_front],
        starts=np.concatenate([[0], np.cumsum(np.bincount(front_of))]),
        parents=numbers[parents],
        boundaries=[np.sort(places[found.boundaries.pop(front)]) for front in fronts],
    )


def by_front(rows: Array, columns: Array, starts: Array) -> tuple[Array, list[int]]:
    """An order of some entries by the first front that has their row or their column, and where each front's begin."""
    fronts = np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))[np.minimum(rows, columns)]
    edges = np.concatenate([[0], np.cumsum(np.bincount(fronts, minlength=len(starts) - 1))])
    return np.argsort(fronts), edges.tolist()
