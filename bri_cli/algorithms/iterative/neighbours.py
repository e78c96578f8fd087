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
from bri_cli.algorithms.iterative.operator import Operator
from bri_cli.blas import Array
from bri_cli.matrices import radial
from bri_cli.matrices.kernel import Points
from bri_cli.matrices.matrix import Matrix
from bri_cli.runtime.tasks import Phase, Task
from bri_cli.runtime.workspace import Workspace
from bri_cli.slabs import spans
from bri_cli.units import MIB

_DIMENSIONS, _LEAST_ORDER = 5, 500
_FEWEST, _MOST = 15, 100  # neighbours
_LIBRARIES, _A_THREAD = 25 * MIB, 5 * MIB  # SciPy's trees and sparse arrays; a task's small systems
_ENTRY, _POINT = 12, 240  # bytes: of G; and of a point, with its tree and its share of a product
_BATCH, _ROWS = 1 << 16, 256  # entries of the small systems that are solved at once; points in a task
_SAMPLE, _TRIED = 1500, 100  # points of a trial Nyström approximation, and those on which it is tried
_JITTER = 1e-12


@dataclass(frozen=True)
class Neighbours:
    factor: Any  # G
    name = "neighbours"

    def applied(self, r: Array) -> Callable[[slice], Array]:
        z = np.empty_like(r)
        for rows in spans(0, len(r), 8):
            z[rows] = (self.factor.T @ (self.factor @ r[rows].T)).T
        return lambda columns: z[:, columns]


@dataclass(frozen=True)
class _Cloud:
    """The points in units of σ, and H's diagonal beyond the kernel's 1, in units of its scale."""

    kind: str
    x: Array
    ridges: Array
    scale: float

    def kernel(self, rows: Array, columns: Array) -> Array:
        """Between two sets of points, or between each pair of many sets."""
        squares = np.zeros((*rows.shape, columns.shape[-1]))
        spares = np.empty((radial.SPARES, *squares.shape))
        gap = spares[0]
        for axis in self.x.T:
            squares += np.square(np.subtract(axis[rows][..., None], axis[columns][..., None, :], out=gap), out=gap)
        radial.evaluate(self.kind, squares, 1.0, spares, np.inf)
        return squares

    def left_by_nystrom(self, count: int) -> float:
        """The variance that so many random points leave unexplained, over the ridge."""
        chosen = np.random.default_rng(0).permutation(len(self.x))
        some = chosen[:count]
        tried = chosen[count:][:_TRIED]
        core = np.empty((count, count))
        cross = np.empty((count, len(tried)))
        for rows in spans(0, count, 32):
            core[rows], cross[rows] = self.kernel(some[rows], some), self.kernel(some[rows], tried)
        core[np.diag_indices(count)] += (ridge := float(self.ridges.mean())) / 1000 + count * _JITTER
        if ridge <= 0 or blas.potrf(core):
            return np.inf
        blas.trsm(cross, core, "L", op="C")
        return float(1 - (cross**2).sum(axis=0).mean()) / ridge

    def rows_of_factor(self, own: Array, near: Array) -> Array:
        """For points `own`: their weights, then those of their neighbours. A point stands in for those it lacks."""
        sets = np.column_stack([own, near])
        on = np.arange(1 + near.shape[1])
        h = self.kernel(sets, sets)
        real = np.column_stack([np.ones(len(own), bool), near != own[:, None]])
        if not real.all():
            h *= real[:, None, :] & real[:, :, None]
        h[:, on, on] = 1 + np.maximum(self.ridges[sets], len(on) * _JITTER)
        g = np.linalg.solve(h, np.broadcast_to(on[:, None] == 0, (*sets.shape, 1)))[..., 0]  # H·g = e₀
        return np.asarray(g / np.sqrt(np.abs(g[:, :1])))


def _earlier(tree: Any, x: Array, places: Array, count: int, reach: int) -> Array:
    """The places of the `count` nearest earlier points, among the `reach` nearest of all, or else among more."""
    found = tree.query(x[places], range(1, min(reach, tree.n) + 1))[1]
    found = np.take_along_axis(found, np.argsort(found >= places[:, None], axis=1, kind="stable")[:, :count], axis=1)
    short = np.flatnonzero((found < places[:, None]).sum(axis=1) < np.minimum(count, places))
    for some in spans(0, len(short), max(1, _BATCH // reach)):
        found[short[some]] = _earlier(tree, x, places[short[some]], count, 2 * reach)
    return np.asarray(np.minimum(found, places[:, None]))


def _factor(h: Operator, cloud: _Cloud, count: int) -> Neighbours:
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    m = len(cloud.x)
    order = np.random.default_rng(0).permutation(m)
    x = cloud.x[order]
    units = np.ldexp(1 / cloud.scale**0.5, -h.scaling.rows)
    values = np.empty((m, count + 1))
    columns = np.empty((m, count + 1), np.int32 if m * _MOST < 2e9 else np.int64)

    def regress(tree: Any, part: slice, workspace: Workspace) -> None:
        columns[part, 0] = order[part]
        columns[part, 1:] = order[_earlier(tree, x, np.arange(part.start, part.stop), count, 3 * count // 2)]
        for rows in spans(part.start, part.stop, max(1, _BATCH // count**2)):
            workspace.proceed()
            values[rows] = cloud.rows_of_factor(columns[rows, 0], columns[rows, 1:]) * units[columns[rows]]

    start = 0
    while start < m:  # each tree holds few points beyond those that are earlier
        stop = min(m, max(4 * count, start * 5 // 4))
        tree = KDTree(x[:stop])
        h.run(Phase("prepare", (Task(partial(regress, tree, part), here=True) for part in spans(start, stop, _ROWS))))
        start = stop
    edges = np.arange(0, values.size + 1, count + 1, dtype=columns.dtype)
    return Neighbours(csr_array((values.ravel(), columns.ravel(), edges), shape=(m, m)))


def _points(matrix: Matrix) -> Points | None:
    """Those of a matrix for which this preconditioner serves."""
    points = matrix.structure()
    if not isinstance(points, Points) or points.kind == "linear" or points.scale <= 0:
        return None
    count, dimensions = points.coordinates.shape
    return points if count >= _LEAST_ORDER and dimensions <= _DIMENSIONS else None


def _wanted(m: int) -> int:
    """More neighbours save a few passes, which pays only when passes are long."""
    return min(_MOST, max(2 * _FEWEST, m // 300))


def _bytes(m: int, count: int, threads: int) -> int:
    return _LIBRARIES + threads * _A_THREAD + m * (_POINT + _ENTRY * (count + 1))


def room(matrix: Matrix, vectors: int, threads: int) -> tuple[int, int]:
    """The fewest and the most bytes that it can use, with so many `vectors` in a pass. 0 if it does not apply."""
    if not _points(matrix):
        return 0, 0
    m = matrix.shape[0]
    product = 8 * vectors * m
    return _bytes(m, _FEWEST, threads) + product, _bytes(m, _wanted(m), threads) + product


def if_better(h: Operator, rank: int, spare: int, threads: int) -> Neighbours | None:
    """None if it does not fit in `spare` bytes, or if a Nyström preconditioner of this `rank` would be as good."""
    m = h.grid.m
    points = _points(h.matrix)
    count = min(_wanted(m), (spare - _bytes(m, 0, threads)) // (_ENTRY * m))
    if not points or count < _FEWEST:
        return None

    x = np.empty(points.coordinates.shape)
    points.coordinates.read(0, 0, x)
    ridges = (np.zeros(m) + points.ridge) / points.scale
    cloud = _Cloud(points.kind, (x - x[0]) / points.sigma, ridges, points.scale)
    if not np.isfinite((cloud.x**2).sum()):
        return None

    # What Nyström's leaves is shared by the m/rank points between two of its own, so this is about its condition.
    good_enough = 3 if x.shape[1] <= 3 else 100
    if rank and cloud.left_by_nystrom(min(rank, _SAMPLE)) * m / rank < good_enough:
        return None
    return _factor(h, cloud, count)
