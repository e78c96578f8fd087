"""The factors of a sparse matrix, and the walks that use them: solves, and the entries of the inverse on its fronts."""

import math
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from bri_cli.algorithms.checks.residuals import Probed
from bri_cli.algorithms.sparse import fronts, store
from bri_cli.algorithms.sparse.elimination import Walker
from bri_cli.algorithms.sparse.ordering import inverted
from bri_cli.algorithms.sparse.sizes import Sizes, front_seconds
from bri_cli.algorithms.sparse.tree import by_front
from bri_cli.blas import Array, DType
from bri_cli.formats.sparse import Csr
from bri_cli.matrices.scaling import Scaling
from bri_cli.matrices.survey import random_probes
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import Record


@dataclass(frozen=True)
class Walked:
    """The tree of M[rows, columns], and how its fronts lie on disk."""

    rows: Array
    columns: Array
    starts: Array
    parents: Array
    batches: Array  # how many
    definite: Array  # whether they are Cholesky's


@dataclass(frozen=True)
class SparseFactors:
    """Of the scaled matrix M̃, which is kept for the checks. `found` is what the solver has learnt of it."""

    shelf: Shelf
    matrix: Csr
    scaling: Scaling
    walked: Walked
    found: Record = field(default_factory=dict)
    method = "sparse"

    @property
    def m(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def dtype(self) -> DType:
        dtype: DType = self.matrix.dtype
        return dtype

    @property
    def rcond(self) -> float:
        return float(self.found["rcond"])

    @property
    def layout(self) -> str:
        return f"{len(self.walked.parents):,} front(s)"

    def surveyed(self) -> tuple[Scaling, Probed]:
        probes = random_probes(self.m, self.dtype)
        left = (self.matrix.T @ probes.conj()).conj()
        return self.scaling, Probed(probes, self.matrix @ probes, left, self.norm)

    @cached_property
    def norm(self) -> float:
        """‖M̃‖₁"""
        return float(np.bincount(self.matrix.indices, np.abs(self.matrix.data), self.m).max())

    def sizes(self) -> Sizes:
        return Sizes(store.sizes(self.shelf, int(self.walked.batches)), self.walked.parents.tolist())

    def tiles(self) -> list[Tile]:
        return store.tiles_of(self.shelf, int(self.walked.batches))

    def record(self) -> Record:
        matrix = {"data": self.matrix.data, "indices": self.matrix.indices, "indptr": self.matrix.indptr}
        powers = {"row_powers": self.scaling.rows, "column_powers": self.scaling.columns}
        return matrix | powers | vars(self.walked) | self.found

    @classmethod
    def from_record(cls, record: Record, shelf: Shelf) -> "SparseFactors":
        rest = dict(record)
        m = len(record["rows"])
        matrix = scipy.sparse.csr_array((rest.pop("data"), rest.pop("indices"), rest.pop("indptr")), (m, m))
        scaling = Scaling(rest.pop("row_powers"), rest.pop("column_powers"))
        walked = Walked(**{each.name: rest.pop(each.name) for each in fields(Walked)})
        return cls(shelf, matrix, scaling, walked, rest)

    def determinant(self) -> tuple[float, complex | float]:
        """log |det M|, and det M over its magnitude."""
        rows, columns, pivots = store.pivots(self.shelf, int(self.walked.batches))
        sizes = np.abs(pivots).astype(float)
        powers = int(self.scaling.rows.sum(dtype=np.int64)) + int(self.scaling.columns.sum(dtype=np.int64))
        if self.walked.definite:
            return 2 * float(np.log(sizes).sum()) - powers * math.log(2), 1.0

        places = self.walked.rows[rows], self.walked.columns[columns]
        cycles = csgraph.connected_components(scipy.sparse.csr_array((np.ones(self.m), places)), directed=False)[0]
        phase = (-1) ** (self.m - cycles) * np.prod(pivots / sizes)
        return float(np.log(sizes).sum()) - powers * math.log(2), (phase / abs(phase)).item()

    def residuals(self, r: Array, x: Array) -> Array:
        """‖r‖₁/(‖M̃‖₁·‖x‖₁) for each column."""
        misses = np.abs(r).sum(axis=0, dtype=float)
        sizes = self.norm * np.abs(x).sum(axis=0, dtype=float)
        return np.asarray(np.divide(misses, sizes, out=np.zeros(len(misses)), where=misses != 0))

    def solve(self, b: Array, walker: Walker, *, adjoint: bool = False) -> Array:
        """Ñ·B or Ñᴴ·B, unchecked."""
        walked = self.walked
        given, found = (walked.columns, walked.rows) if adjoint else (walked.rows, walked.columns)
        b = b.take(given, axis=0)
        x = b if walked.definite else np.empty_like(b)
        with walker.cores_for(b.shape[1], 1000):
            for front in store.read(self.shelf, int(walked.batches)):
                if len(front.top):
                    fronts.forward(front, b, adjoint=adjoint)
            for front in store.read(self.shelf, int(walked.batches), backwards=True):
                if len(front.top):
                    fronts.backward(front, b, x, adjoint=adjoint)
        return x.take(inverted(found), axis=0)

    def selected(self, rows: Array, columns: Array, walker: Walker) -> Array | None:
        """Ñ[rows, columns], entry by entry, in one walk down the tree. None if some entry lies on no front."""
        walked = self.walked
        rows = inverted(walked.columns)[rows]  # the inverse has the matrix's columns as its rows
        columns = inverted(walked.rows)[columns]
        order, edges = by_front(rows, columns, walked.starts)
        values = np.empty(len(order), self.dtype)

        walk = _Descent(self.m, walked.parents.tolist(), walker)
        numbers = reversed(range(len(walked.parents)))
        for number, front in zip(numbers, store.read(self.shelf, int(walked.batches), backwards=True)):
            n = walk.inverse_on(number, front)
            wanted = order[edges[number] : edges[number + 1]]
            down = walk.places(front.columns, rows.take(wanted))
            across = walk.places(front.rows, columns.take(wanted))
            if (front.columns.take(down, mode="clip") != rows.take(wanted)).any():
                return None
            if (front.rows.take(across, mode="clip") != columns.take(wanted)).any():
                return None
            values[wanted] = n[down, across]
            del n
        return values


class _Descent:
    """Holds the inverse on each front until the last of its children has taken its part."""

    def __init__(self, m: int, parents: list[int], walker: Walker) -> None:
        self.parents = parents
        self.walker = walker
        self.last_child = {parent: front for front, parent in reversed(list(enumerate(parents)))}
        self.held: dict[int, tuple[Array, Array, Array]] = {}
        self.held_bytes = 0
        self.at = np.zeros(m, np.intp)

    def places(self, among: Array, wanted: Array) -> Array:
        self.at[among] = np.arange(len(among))
        return self.at.take(wanted)

    def _from_parent(self, number: int, front: fronts.Front, out: Array) -> None:
        parent = self.parents[number]
        rows, columns, n = self.held[parent]
        pivots = len(front.top)
        down = self.places(columns, front.columns[pivots:])
        across = down if front.side is None else self.places(rows, front.rows[pivots:])
        fronts.gather(n, down, across, out)
        if self.last_child[parent] == number:
            del self.held[parent]
            self.held_bytes -= n.nbytes

    def inverse_on(self, number: int, front: fronts.Front) -> Array:
        """Ñ[front.columns, front.rows]"""
        pivots, order = front.top.shape
        stored = store.stored_entries(pivots, order - pivots, hermitian=front.side is None)
        self.walker.require_bytes(self.held_bytes + (order * order + stored) * front.top.itemsize)
        n = np.empty((order, order), front.top.dtype)
        if self.parents[number] >= 0:
            self._from_parent(number, front, n[pivots:, pivots:])
        if pivots:
            with self.walker.cores_for(pivots, order):
                fronts.invert(front, n)

        if number in self.last_child:
            self.held[number] = front.rows.copy(), front.columns.copy(), n
            self.held_bytes += n.nbytes
        self.walker.advance(front_seconds(pivots, order - pivots))
        return n
