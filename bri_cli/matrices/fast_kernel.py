"""A radial kernel in one or two dimensions, whose product takes O(m) steps. Each product is checked."""

import logging
from collections.abc import Callable
from typing import Protocol

import numpy as np

from bri_cli.blas import Array
from bri_cli.matrices import products
from bri_cli.matrices.grouped import Grouped
from bri_cli.matrices.kernel import Kernel
from bri_cli.matrices.matrix import Matrix, ProductCost
from bri_cli.matrices.shifted import Shifted
from bri_cli.runtime.tasks import Run
from bri_cli.slabs import spans
from bri_cli.units import MIB

log = logging.getLogger("bri")

_AT_ONCE = 16  # vectors
_AT_NODES = 1 << 18  # points times vectors, whose weights are held at the nodes of the boxes
_CHECKED = 16  # entries of each product, other ones each time
_TOLERANCE = 2e-11  # of the sum of a vector's magnitudes; so much may the worst entry be off
# Of one core, for a point: in each sum, and for each vector of it. And for an operation of the plain product.
_POINT_SECONDS = 4e-6
_VECTOR_SECONDS = 1.2e-6
_FLOP_SECONDS = 2.5e-11
_FEWEST_POINTS = 2000
_POINT_BYTES = 40  # a point in the order of its box, and its share of the pairs of boxes
_NODE_BYTES = 60  # a point's share of the nodes, for one vector
_ENTRY_BYTES = 80  # a thread's temporaries, for each entry that it computes at once


class Summation(Protocol):
    def times(self, weights: Array, run: Run) -> Array:
        """For each row of `weights`, which has one for each source, Σ weight·k(target, source) at each target."""


# Is given the kind, σ, the sources, and the targets unless they are the same. None if it cannot take those points.
Prepare = Callable[[str, Array, Array, Array | None], Summation | None]


def vectors_at_nodes(points: int) -> int:
    """How many go through the boxes together. That saves time if the points are few, and costs memory if not."""
    return max(1, _AT_NODES // points)


def entries_at_once(points: int) -> int:
    """How many a thread computes together. More are faster, but a small job may have little memory."""
    return min(max(2 * points, 1 << 14), 1 << 17)


def _coordinates(points: Matrix) -> Array:
    values = points.window(slice(0, points.shape[0]), slice(0, points.shape[1]), np.dtype(float))
    points.require_finite(0, 0, values)
    return values


class FastKernel(Kernel):
    """Any part of it is a plain kernel, whose products go entry by entry."""

    has_own_product = True

    def __init__(self, kernel: Kernel, prepare: Prepare) -> None:
        super().__init__(kernel.points, kernel.kind, kernel.sigma, kernel.others)
        self.plain = kernel
        self.prepare = prepare
        self._summation: Summation | None = None
        self._is_usable = True
        self._random = np.random.default_rng(0)

    @property
    def T(self) -> Matrix:
        turned = self.plain.T
        assert isinstance(turned, Kernel)
        return FastKernel(turned, self.prepare) if self.others else self

    def _fast_cost(self, columns: int) -> ProductCost:
        points = sum(self.shape) if self.others else self.shape[0]
        each = _POINT_SECONDS * -(-columns // _AT_ONCE) + _VECTOR_SECONDS * columns
        vectors = min(columns, _AT_ONCE)
        a_point = _POINT_BYTES + 16 * vectors + _NODE_BYTES * min(vectors, vectors_at_nodes(points))
        a_thread = 3 * MIB + _ENTRY_BYTES * entries_at_once(points)
        return ProductCost(0, points * each, 4 * MIB + points * a_point, a_thread)

    def is_faster(self, columns: int) -> bool:
        plain = self.plain.product_cost(columns)
        return self._fast_cost(columns).seconds < plain.seconds + _FLOP_SECONDS * plain.flops

    def product_cost(self, columns: int) -> ProductCost:
        return self._fast_cost(columns) if self.is_faster(columns) else self.plain.product_cost(columns)

    def _prepared(self) -> Summation | None:
        if self._is_usable and not self._summation:
            widths = np.zeros(self.points.shape[1]) + self.sigma
            targets = _coordinates(self.points) if self.others else None
            self._summation = self.prepare(self.kind, widths, _coordinates(self.others or self.points), targets)
            self._is_usable = self._summation is not None
        return self._summation

    def _is_right(self, p: Array, found: Array) -> bool:
        """Whether some entries of P·M are those that the kernel's own entries give."""
        chosen = np.sort(self._random.choice(self.shape[1], min(_CHECKED, self.shape[1]), replace=False))
        expected = np.zeros((len(p), len(chosen)))
        part = self.plain.take(None, chosen).T
        for rows in spans(0, self.shape[0], 4096):
            expected += p[:, rows] @ part.window(slice(0, len(chosen)), rows).T
        sizes = np.array([np.abs(vector).sum() for vector in p])
        return bool((np.abs(found[:, chosen] - expected) <= _TOLERANCE * sizes[:, None]).all())

    def _real_product(self, p: Array, run: Run, tile: int) -> Array:
        summation = self._prepared()
        if summation:
            found = summation.times(p, run)
            if self._is_right(p, found) or not np.isfinite(p).all():
                return found
            log.info("the fast product is not exact enough for these points; going on entry by entry, which is slower")
            self._summation = None
            self._is_usable = False

        found = np.empty((len(p), self.shape[1]))
        self.plain.multiply_rows(p, found, run, tile)
        return found

    def multiply_rows(self, p: Array, out: Array, run: Run, tile: int = products.TILE) -> None:
        if p.dtype.kind == "c" or not (self._is_usable and self.is_faster(len(p))):
            return self.plain.multiply_rows(p, out, run, tile)
        for some in spans(0, len(p), _AT_ONCE):
            out[some] = self._real_product(np.ascontiguousarray(p[some], float), run, tile)


def accelerated(matrix: Matrix, prepare: Prepare) -> Matrix:
    """The same matrix, with the fast product if that applies. It is right to about twelve digits."""
    if isinstance(matrix, Shifted):
        inner = accelerated(matrix.inner, prepare)
        return matrix if inner is matrix.inner else Shifted(inner, matrix.scale, matrix.ridge)
    if isinstance(matrix, Grouped):
        inner = accelerated(matrix.inner, prepare)
        return matrix if inner is matrix.inner else Grouped(inner, matrix.effects)

    if type(matrix) is not Kernel or matrix.kind == "linear" or matrix.points.shape[1] > 2:
        return matrix
    fast = FastKernel(matrix, prepare)
    return fast if min(matrix.shape) >= _FEWEST_POINTS and fast.is_faster(1) else matrix
