"""A piece of a radial kernel, from the points of its rows and of its columns.

In a few dimensions the points are subtracted. In more, their distances come from one matrix product.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array
from bri_cli.matrices import radial
from bri_cli.slabs import bands, spans

Pair = Callable[[slice], tuple[Array, Array]]  # gives some features of the rows' points and of the columns'
_PIECE = 1 << 16  # entries that are computed at once: they stay in the cache, and threads seldom meet at the GIL
_thread = threading.local()


def _room(shape: tuple[int, ...]) -> Array:
    """This thread's temporaries. New ones for each tile would cost a page fault every 512 entries."""
    if len(getattr(_thread, "room", ())) < math.prod(shape):
        _thread.room = np.empty(math.prod(shape))
    room: Array = _thread.room[: math.prod(shape)].reshape(shape)
    return room


def _gap(x: Array, y: Array, widths: Array) -> Array:
    """(x − y)/σ. Whole numbers too long for a double are subtracted before they are rounded."""
    whole = [side.dtype for side in (x, y) if side.dtype.kind in "iu"]
    if whole and all(side.dtype == whole[0] or np.array_equal(side, side.astype(whole[0])) for side in (x, y)):
        x = x.astype(whole[0])
        y = y.astype(whole[0])
        gap = np.where(x >= y, (x - y).view(np.uint64), -(y - x).view(np.uint64).astype(float))
        return np.asarray(gap / widths)
    return np.asarray((x - y) / widths, float)


class Differences:
    """The kernel between the points `x` and `y`, in up to three dimensions."""

    def __init__(self, kind: str, widths: Array, x: Array, y: Array) -> None:
        self.kind = kind
        self.widths = widths
        self.x = x
        self.y = y

        # Dividing by a power of two is exact, so only σ's fraction is left until after the subtraction.
        self.fractions, powers = np.frexp(widths)
        self.left = left = np.ldexp(np.ascontiguousarray(x.T, float), -powers[:, None])
        self.right = right = np.ldexp(np.ascontiguousarray(y.T, float), -powers[:, None])
        reach = np.maximum(left.max(axis=1) - right.min(axis=1), right.max(axis=1) - left.min(axis=1))
        farthest = float(np.linalg.norm(reach / self.fractions))
        self.is_plain = x.dtype == y.dtype == float and math.isfinite(farthest)
        self.farthest = farthest if self.is_plain else math.inf

    def _subtract(self, rows: slice, columns: slice, gaps: Array) -> None:
        """Along each axis, in units of its σ's power of two."""
        if self.is_plain:
            np.subtract(self.left[:, rows, None], self.right[:, None, columns], out=gaps)
            return
        for axis, gap in enumerate(gaps):
            in_widths = _gap(self.x[rows, axis, None], self.y[columns, axis], self.widths[axis : axis + 1])
            gap[...] = self.fractions[axis] * in_widths

    def _evaluate(self, room: Array, out: Array) -> None:
        """out ← the kernel, from the gaps at the start of `room`, which is used up. `out` may be the first of them."""
        gaps = room[: len(self.widths)]
        for gap, fraction in zip(gaps[1:], self.fractions[1:]):
            if fraction != self.fractions[0]:
                gap *= self.fractions[0] / fraction

        np.square(gaps[0], out=out)
        for gap in gaps[1:]:
            out += np.square(gap, out=gap)
        radial.evaluate(self.kind, out, self.fractions[0] ** -2, room[1:], self.farthest)

    def fill(self, out: Array) -> None:
        """out ← k(x_i, y_j)"""
        height, width = out.shape
        in_place = out.dtype == float and out.flags.c_contiguous
        for rows in spans(0, height, max(1, _PIECE // width)):
            room = _room((1 + radial.SPARES, rows.stop - rows.start, width))
            self._subtract(rows, slice(None), room[: len(self.widths)])
            self._evaluate(room, out[rows] if in_place else room[0])
            if not in_place:
                out[rows] = room[0]

    def pieces(self, places: Sequence[tuple[slice, slice]]) -> list[Array]:
        """The entries in these rows and columns. They last until this thread computes others.

        Small pieces are evaluated together, since threads that make many short calls mostly wait for the GIL.
        """
        shapes = [(rows.stop - rows.start, columns.stop - columns.start) for rows, columns in places]
        edges = [0, *accumulate(map(math.prod, shapes))]
        room = _room((1 + radial.SPARES, edges[-1]))
        found = []
        for (rows, columns), shape, (start, stop) in zip(places, shapes, pairwise(edges)):
            gaps = room[: len(self.widths), start:stop].reshape(-1, *shape)
            self._subtract(rows, columns, gaps)
            found.append(gaps[0])
        self._evaluate(room, room[0])
        return found


@dataclass(frozen=True)
class _Factors:
    """left·right = −r²/2 over some features: [x, −‖x‖²/2, 1]·[y, 1, −‖y‖²/2], about a nearby centre."""

    left: Array
    right: Array

    @classmethod
    def of(cls, x: Array, y: Array, widths: Array) -> "_Factors":
        centre = x.mean(axis=0) if x.dtype.kind == y.dtype.kind == "f" else x[:1]
        left = np.ones((len(x), x.shape[1] + 2))
        right = np.ones((x.shape[1] + 2, len(y)))
        left[:, :-2] = _gap(x, centre, widths)
        right[:-2] = _gap(y, centre, widths).T
        left[:, -2] = -0.5 * np.einsum("ij,ij->i", left[:, :-2], left[:, :-2])
        right[-1] = -0.5 * np.einsum("ij,ij->j", right[:-2], right[:-2])
        return cls(left, right)


def _too_close(e: Array, close: Array) -> tuple[Array, Array]:
    """The places of the entries of e = −r²/2 that lie above `close` in their row, or are NaN."""
    rows = np.flatnonzero(close != np.inf)
    if 4 * len(rows) > len(e):
        rows = np.flatnonzero(~(e.max(axis=1) <= close))
    if not len(rows):
        return rows, rows
    i, j = np.divmod(np.flatnonzero(~(e[rows] <= close[rows, None])), e.shape[1])
    return rows[i], j


def _evaluate(kind: str, e: Array, farthest: float) -> None:
    """e ← k(r), from e = −r²/2."""
    step = max(1, _PIECE // e.shape[1])
    room = _room((radial.SPARES, min(step, len(e)), e.shape[1]))
    for rows in spans(0, len(e), step):
        part = e[rows]
        spares = room[:, : len(part)]
        if kind == "rbf":
            radial.decay(part, -1.0, spares, farthest**2 / 2)
        else:
            radial.evaluate(kind, np.abs(part, out=part), 2.0, spares, farthest)


def by_products(kind: str, widths: Array, pair: Pair, groups: Sequence[slice], out: Array) -> None:
    """out ← k(x_i, y_j), from the features in `groups`, which are read one after another.

    The product is wrong by some ε·‖x‖². Where that would show in the entry, the points themselves are subtracted.
    """
    height, width = out.shape
    is_one_group = len(groups) == 1  # so the product can be taken band by band, in the cache
    step = max(1, 2 * _PIECE // width) if is_one_group else height
    in_place = out.dtype == float and out.strides[1] == out.itemsize
    exponents = out if in_place else np.empty((min(step, height), width))

    row_sizes = np.zeros(height)  # ‖x‖²/2
    column_sizes = np.zeros(width)
    for features in groups:
        x, y = pair(features)
        factors = _Factors.of(x, y, widths[features])
        row_sizes -= factors.left[:, -2]
        column_sizes -= factors.right[-1]
        if not is_one_group:
            blas.gemm(exponents, factors.left, factors.right, beta=1 if features.start else 0)
    turned = factors.left.T.copy()  # which BLAS multiplies faster
    close = radial.close(kind, row_sizes) - 1e-12 * row_sizes
    farthest = (2 * row_sizes.max()) ** 0.5 + (2 * column_sizes.max()) ** 0.5

    def subtract(e: Array, first: int, i: Array, j: Array) -> None:
        e[i, j] = 0
        for features in groups:
            rows, columns = (x, y) if is_one_group else pair(features)
            for some in bands(len(i), 4 * rows[0].nbytes):
                gap = _gap(rows[first + i[some]], columns[j[some]], widths[features])
                e[i[some], j[some]] -= 0.5 * np.einsum("ij,ij->i", gap, gap)

    for rows in spans(0, height, step):
        e = out[rows] if in_place else exponents[: rows.stop - rows.start]
        if is_one_group:
            blas.gemm(e, turned[:, rows], factors.right, beta=0, ops="CN")
        i, j = _too_close(e, close[rows])
        if len(i):
            subtract(e, rows.start, i, j)
        _evaluate(kind, e, farthest)
        if not in_place:
            out[rows] = e
