"""A preconditioner for kernels in few dimensions (Vecchia 1988; Schäfer, Katzfuss and Owhadi 2021).

Each point is regressed on some earlier ones. That gives one row of a sparse G with Gᵀ·G ≈ H⁻¹. The rows of a supernode
have the same columns, so they are held as one small dense matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from threading import Lock

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.iterative.operator import Operator
from bri_cli.algorithms.vecchia import local, search, supernodes
from bri_cli.blas import Array
from bri_cli.matrices.kernel import Points
from bri_cli.matrices.matrix import Matrix
from bri_cli.runtime.memory import ceil_div
from bri_cli.runtime.tasks import Each, for_each
from bri_cli.slabs import spans
from bri_cli.units import MIB

_DIMENSIONS, _LEAST_ORDER = 5, 500
_FEWEST, _USUAL, _MOST = 32, 160, 248  # neighbours
_A_THREAD = 5 * MIB  # a task's small systems
_ENTRY = np.dtype(np.float32)  # of G. Its rounding makes G a little less apt, and the solution no less exact.
_ENTRIES, _VECTORS = 1 << 17, 8  # so much of G is multiplied by so many vectors at once
_SAMPLE, _TRIED = 1500, 100  # points of a trial Nyström approximation, and those on which it is tried


@dataclass(frozen=True)
class Neighbours:
    sets: Array  # the columns of G in which each supernode has entries
    entries: Array  # by supernode, member and column
    each: Each
    name = "neighbours"

    def applied(self, r: Array) -> Callable[[slice], Array]:
        z = np.zeros_like(r)
        lock = Lock()

        def apply(part: slice) -> None:
            sets = self.sets[part].astype(np.intp)
            g = self.entries[part].astype(float)
            for some in spans(0, len(r), _VECTORS):
                known = r[some].take(sets, axis=1).transpose(1, 0, 2)
                shares = (known @ g.transpose(0, 2, 1) @ g).astype(z.dtype, copy=False)  # R·Gᵀ·G
                with lock:
                    for vector, share in zip(z[some], shares.transpose(1, 0, 2)):
                        np.add.at(vector, sets.ravel(), share.ravel())

        self.each(apply, list(spans(0, len(self.sets), _ENTRIES // self.entries[0].size)))
        return lambda columns: z[:, columns]


@dataclass(frozen=True)
class _Cloud:
    """The points in units of σ, and H's diagonal beyond the kernel's 1, in units of its scale."""

    kind: str
    x: Array
    ridges: Array
    scale: float

    def left_by_nystrom(self, count: int) -> float:
        """The variance that so many random points leave unexplained, over the ridge."""
        chosen = search.shuffled(len(self.x))
        some = self.x[chosen[:count]]
        tried = self.x[chosen[count:][:_TRIED]]
        core = np.empty((count, count))
        cross = np.empty((count, len(tried)))
        for rows in spans(0, count, 32):
            core[rows] = local.kernel_between(self.kind, some[rows], some)
            cross[rows] = local.kernel_between(self.kind, some[rows], tried)

        ridge = float(self.ridges.mean())
        core[np.diag_indices(count)] += ridge / 1000 + count * local.JITTER
        if ridge <= 0 or blas.potrf(core):
            return np.inf
        blas.trsm(cross, core, "L", op="C")
        return float(1 - (cross**2).sum(axis=0).mean()) / ridge


def _factor(h: Operator, cloud: _Cloud, count: int) -> Neighbours:
    each = partial(for_each, h.run, "prepare")
    sets = supernodes.sets_of(cloud.x, count, each)
    members = supernodes.members(count)
    entries = np.empty((len(sets), members, sets.shape[1]), _ENTRY)

    def regress(part: slice) -> None:
        some = sets[part]
        rows = local.whitenings(local.covariances(cloud.kind, cloud.x[some], cloud.ridges, some), members)
        units = np.ldexp(cloud.scale**-0.5, -h.scaling.rows[some])
        entries[part] = rows * np.where(some == search.ABSENT, 0, units)[:, None]

    local.in_batches(regress, len(sets), sets.shape[1], each)
    return Neighbours(sets, entries, partial(for_each, h.run, "cg"))


def _points(matrix: Matrix) -> Points | None:
    """Those of a matrix for which this preconditioner serves."""
    points = matrix.structure()
    if not isinstance(points, Points) or points.kind == "linear" or points.scale <= 0:
        return None
    count, dimensions = points.coordinates.shape
    return points if count >= _LEAST_ORDER and dimensions <= _DIMENSIONS else None


def _wanted(matrix: Matrix) -> int:
    """More neighbours save a few passes, which pays only when passes are long."""
    if matrix.has_own_product:
        return _USUAL
    return min(_MOST, max(_USUAL // 2, matrix.shape[0] // 100))


def _bytes(matrix: Matrix, count: int, vectors: int, threads: int) -> int:
    """With `count` neighbours.

    It is made in the room of the iteration's vectors. It is applied between passes, and can use what a pass has freed.
    """
    m = matrix.shape[0]
    members = supernodes.members(count)
    factor = ceil_div(m, members) * (count + members) * (4 + members * _ENTRY.itemsize)
    applying = 8 * vectors * m + threads * _A_THREAD
    freed = matrix.freed_after_product(vectors, threads)
    return search.LIBRARIES + max(0, applying - freed) + factor


def room(matrix: Matrix, vectors: int, threads: int) -> tuple[int, int]:
    """The fewest and the most bytes that it can use, with so many `vectors` in a pass. 0 if it does not apply."""
    if not _points(matrix):
        return 0, 0
    return _bytes(matrix, _FEWEST, vectors, threads), _bytes(matrix, _wanted(matrix), vectors, threads)


def if_better(h: Operator, rank: int, spare: int, vectors: int, threads: int) -> Neighbours | None:
    """None if it does not fit in `spare` bytes, or if a Nyström preconditioner of this `rank` would be as good."""
    m = h.grid.m
    points = _points(h.matrix)
    counts = range(_FEWEST, _wanted(h.matrix) + 1)
    fitting = [count for count in counts if _bytes(h.matrix, count, vectors, threads) <= spare]
    if not points or not fitting:
        return None

    ridges = (np.zeros(m) + points.ridge) / points.scale
    cloud = _Cloud(points.kind, local.in_widths(points), ridges, points.scale)
    if not np.isfinite((cloud.x**2).sum()):
        return None

    # What Nyström's leaves is shared by the m/rank points between two of its own, so this is about its condition.
    good_enough = 3 if cloud.x.shape[1] <= 3 else 100
    if rank and cloud.left_by_nystrom(min(rank, _SAMPLE)) * m / rank < good_enough:
        return None
    return _factor(h, cloud, fitting[-1])
