"""A preconditioner for kernels in few dimensions (Vecchia 1988; Schäfer, Katzfuss and Owhadi 2021).

The points are taken in random order, and each is regressed on its q nearest earlier ones. That gives one row of a
sparse G with Gᵀ·G ≈ H⁻¹.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bri_cli import blas
from bri_cli.algorithms import nearest
from bri_cli.algorithms.iterative.operator import Operator
from bri_cli.algorithms.nearest import Each
from bri_cli.blas import Array
from bri_cli.matrices.kernel import Points
from bri_cli.matrices.matrix import Matrix
from bri_cli.runtime.tasks import for_each
from bri_cli.slabs import spans
from bri_cli.units import MIB

_DIMENSIONS, _LEAST_ORDER = 5, 500
_FEWEST, _MOST = 15, 100  # neighbours
_A_THREAD = 5 * MIB  # a task's small systems
_ENTRY = 12  # bytes of G
_POINT = 24  # bytes, beside those of the iteration's vectors, whose room the search for neighbours uses first
_LONG, _VECTORS = 50_000, 4  # below that order, so many vectors are multiplied by G at once
_SAMPLE, _TRIED = 1500, 100  # points of a trial Nyström approximation, and those on which it is tried


@dataclass(frozen=True)
class Neighbours:
    factor: Any  # G
    each: Each
    name = "neighbours"

    def applied(self, r: Array) -> Callable[[slice], Array]:
        z = np.empty_like(r)
        step = 1 if r.shape[1] > _LONG else _VECTORS

        def apply(rows: slice) -> None:
            z[rows] = (self.factor.T @ (self.factor @ r[rows].T)).T

        self.each(apply, list(spans(0, len(r), step)))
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
        chosen = np.random.default_rng(0).permutation(len(self.x))
        some = self.x[chosen[:count]]
        tried = self.x[chosen[count:][:_TRIED]]
        core = np.empty((count, count))
        cross = np.empty((count, len(tried)))
        for rows in spans(0, count, 32):
            core[rows] = nearest.kernel_between(self.kind, some[rows], some)
            cross[rows] = nearest.kernel_between(self.kind, some[rows], tried)

        ridge = float(self.ridges.mean())
        core[np.diag_indices(count)] += ridge / 1000 + count * nearest.JITTER
        if ridge <= 0 or blas.potrf(core):
            return np.inf
        blas.trsm(cross, core, "L", op="C")
        return float(1 - (cross**2).sum(axis=0).mean()) / ridge

    def rows_of_factor(self, sets: Array) -> Array:
        """For the first point of each set: its weight, and then those of its neighbours."""
        h = nearest.local_covariances(self.kind, self.x[sets], self.ridges, sets)
        first = np.arange(sets.shape[1])[:, None] == 0
        g = np.linalg.solve(h, np.broadcast_to(first, (*sets.shape, 1)))[..., 0]  # H·g = e₀
        return np.asarray(g / np.sqrt(np.abs(g[:, :1])))


def _factor(h: Operator, cloud: _Cloud, count: int) -> Neighbours:
    from scipy.sparse import csr_array

    m = len(cloud.x)
    each = partial(for_each, h.run, "prepare")
    sets = nearest.with_earlier_neighbours(cloud.x, count, each)
    units = np.ldexp(1 / cloud.scale**0.5, -h.scaling.rows)
    values = np.empty(sets.shape)

    def regress(rows: slice) -> None:
        values[rows] = cloud.rows_of_factor(sets[rows]) * units[sets[rows]]

    nearest.in_batches(regress, m, sets.shape[1], each)
    edges = np.arange(0, values.size + 1, sets.shape[1], dtype=sets.dtype)
    return Neighbours(csr_array((values.ravel(), sets.ravel(), edges), shape=(m, m)), partial(for_each, h.run, "cg"))


def _points(matrix: Matrix) -> Points | None:
    """Those of a matrix for which this preconditioner serves."""
    points = matrix.structure()
    if not isinstance(points, Points) or points.kind == "linear" or points.scale <= 0:
        return None
    count, dimensions = points.coordinates.shape
    return points if count >= _LEAST_ORDER and dimensions <= _DIMENSIONS else None


def _wanted(matrix: Matrix, kind: str) -> int:
    """More neighbours save a few passes, which pays only when passes are long. A smooth kernel needs more of them."""
    if matrix.has_own_product:
        return 2 * _FEWEST if kind in ("exponential", "spherical") else 4 * _FEWEST
    return min(_MOST, max(2 * _FEWEST, matrix.shape[0] // 300))


def _bytes(matrix: Matrix, count: int, vectors: int, threads: int) -> int:
    """With `count` neighbours. It is applied between passes, and so can use what their threads have freed."""
    m = matrix.shape[0]
    a_thread = max(_A_THREAD, 24 * (m if m > _LONG else m * _VECTORS))
    applying = 8 * vectors * m + threads * a_thread
    freed = threads * matrix.product_cost(1).memory_a_thread
    return nearest.LIBRARIES + max(0, applying - freed) + m * (_POINT + _ENTRY * (count + 1))


def room(matrix: Matrix, vectors: int, threads: int) -> tuple[int, int]:
    """The fewest and the most bytes that it can use, with so many `vectors` in a pass. 0 if it does not apply."""
    points = _points(matrix)
    if not points:
        return 0, 0
    return _bytes(matrix, _FEWEST, vectors, threads), _bytes(matrix, _wanted(matrix, points.kind), vectors, threads)


def if_better(h: Operator, rank: int, spare: int, vectors: int, threads: int) -> Neighbours | None:
    """None if it does not fit in `spare` bytes, or if a Nyström preconditioner of this `rank` would be as good."""
    m = h.grid.m
    points = _points(h.matrix)
    fitting = (spare - _bytes(h.matrix, 0, vectors, threads)) // (_ENTRY * m)
    if not points or fitting < _FEWEST:
        return None

    ridges = (np.zeros(m) + points.ridge) / points.scale
    cloud = _Cloud(points.kind, nearest.in_widths(points), ridges, points.scale)
    if not np.isfinite((cloud.x**2).sum()):
        return None

    # What Nyström's leaves is shared by the m/rank points between two of its own, so this is about its condition.
    good_enough = 3 if cloud.x.shape[1] <= 3 else 100
    if rank and cloud.left_by_nystrom(min(rank, _SAMPLE)) * m / rank < good_enough:
        return None
    return _factor(h, cloud, min(fitting, _wanted(h.matrix, points.kind)))
