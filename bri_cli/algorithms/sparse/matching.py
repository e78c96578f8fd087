"""A column for each row, such that the product of those entries is largest (Duff and Koster 2001).

SciPy's matchings can take exponential time on a mesh whose rows are shuffled, and cannot be interrupted.
"""

from heapq import heappop, heappush

import numpy as np

from bri_cli.blas import Array
from bri_cli.formats.sparse import Csr, rows_of

_STRONG = 0.01  # of the largest entry in its row or in its column: a diagonal entry that serves as a pivot
_STEPS = 2  # in a factor of two, to which sizes are told apart. Ties keep the searches short.
_GREEDY_ROUNDS = 8


def _has_strong_diagonal(sizes: Csr) -> bool:
    largest = np.minimum(sizes.max(axis=0).toarray().ravel(), sizes.max(axis=1).toarray().ravel())
    return bool((sizes.diagonal() > _STRONG * largest).all())


class _Assignment:
    """An entry's cost less the prices of its row and column is never negative, and is zero where they are matched."""

    def __init__(self, sizes: Csr) -> None:
        m = sizes.shape[0]
        rows = rows_of(sizes)
        self.starts = sizes.indptr
        self.columns = sizes.indices
        self.costs = -2 * np.round(_STEPS * np.log2(sizes.data)).astype(np.int64) + (rows != sizes.indices)

        unpriced = np.iinfo(np.int64).max
        self.row_prices = np.full(m, unpriced)
        self.column_prices = np.full(m, unpriced)
        np.minimum.at(self.row_prices, rows, self.costs)
        excess = self.costs - self.row_prices[rows]
        np.minimum.at(self.column_prices, self.columns, excess)

        self.row_of = np.full(m, -1, np.int32)
        self.column_of = np.full(m, -1, np.int32)
        is_tight = excess == self.column_prices[self.columns]
        self._match_greedily(rows[is_tight], self.columns[is_tight])

    def _match_greedily(self, rows: Array, columns: Array) -> None:
        """Among these entries. In each round every free row asks for one free column, and each grants one wish."""
        for _ in range(_GREEDY_ROUNDS):
            is_open = (self.column_of[rows] < 0) & (self.row_of[columns] < 0)
            rows = rows[is_open]
            columns = columns[is_open]
            asking, first = np.unique(rows, return_index=True)
            granted, chosen = np.unique(columns[first], return_index=True)
            self.row_of[granted] = asking[chosen]
            self.column_of[asking[chosen]] = granted

    def _search(self, root: int) -> tuple[int, dict[int, int], dict[int, int]] | None:
        """Dijkstra's, to the nearest free column. Returns it, the settled distances, and each column's row before."""
        starts, columns, costs = self.starts.data, self.columns.data, self.costs.data
        row_prices, column_prices, row_of = self.row_prices.data, self.column_prices.data, self.row_of.data
        settled: dict[int, int] = {}
        before: dict[int, int] = {}
        waiting: list[tuple[int, bool, int, int, int]] = []  # of columns as near, a free one and then the first seen
        row = root
        distance = seen = 0
        while True:
            base = distance - row_prices[row]
            for entry in range(starts[row], starts[row + 1]):
                column = columns[entry]
                if column not in settled:
                    seen += 1
                    length = base + costs[entry] - column_prices[column]
                    heappush(waiting, (length, row_of[column] >= 0, seen, column, row))

            while waiting and waiting[0][3] in settled:
                heappop(waiting)
            if not waiting:
                return None
            distance, is_taken, _, column, row = heappop(waiting)
            before[column] = row
            settled[column] = distance
            if not is_taken:
                return column, settled, before
            row = row_of[column]

    def add(self, root: int) -> bool:
        """Match one more row, by moving others along the cheapest path. False if there is none."""
        found = self._search(root)
        if not found:
            return False
        column, settled, before = found

        row_prices, column_prices = self.row_prices.data, self.column_prices.data
        row_of, column_of = self.row_of.data, self.column_of.data
        length = settled.pop(column)
        row_prices[root] += length
        for passed, distance in settled.items():
            column_prices[passed] -= length - distance
            row_prices[row_of[passed]] += length - distance

        while column >= 0:
            row = before[column]
            row_of[column] = row
            column, column_of[row] = column_of[row], column
        return True


def matching(matrix: Csr) -> tuple[Array, int | None]:
    """The row of each column. If some row can have no column of its own, that row, with the rows in their order."""
    in_order = np.arange(matrix.shape[0], dtype=np.int32)
    sizes = abs(matrix)
    if _has_strong_diagonal(sizes):
        return in_order, None

    assignment = _Assignment(sizes)
    for row in np.flatnonzero(assignment.column_of < 0).tolist():
        if not assignment.add(row):
            return in_order, row
    return assignment.row_of, None
