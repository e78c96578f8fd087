"""A piece of a radial kernel, from the points of its rows and of its columns.

In a few dimensions the points are subtracted. In more, their distances come from one matrix product.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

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


def by_differences(kind: str, widths: Array, x: Array, y: Array, out: Array) -> None:
    """out ← k(x_i, y_j)"""
    height, width = out.shape
    # Dividing by a power of two is exact, so only σ's fraction is left until after the subtraction.
    fractions, powers = np.frexp(widths)
    left = np.ascontiguousarray(np.ldexp(x, -powers).T, float)
    right = np.ascontiguousarray(np.ldexp(y, -powers).T, float)
    reach = np.maximum(left.max(axis=1) - right.min(axis=1), right.max(axis=1) - left.min(axis=1))
    farthest = float(np.linalg.norm(reach / fractions))
    is_plain = x.dtype == y.dtype == float and np.isfinite(farthest)

    def subtract(rows: slice, axis: int, gap: Array) -> None:
        """In units of the first coordinate's power of two."""
        if not is_plain:
            gap[...] = fractions[0] * _gap(x[rows, axis, None], y[:, axis], widths[axis : axis + 1])
            return
        np.subtract(left[axis, rows, None], right[axis], out=gap)
        if fractions[axis] != fractions[0]:
            gap *= fractions[0] / fractions[axis]

    step = max(1, _PIECE // width)
    in_place = out.dtype == float and out.flags.c_contiguous
    room = _room((1 + radial.SPARES, min(step, height), width))
    for rows in spans(0, height, step):
        spares = room[:, : rows.stop - rows.start]
        squares = out[rows] if in_place else spares[0]
        subtract(rows, 0, squares)
        np.square(squares, out=squares)
        for axis in range(1, len(widths)):
            subtract(rows, axis, spares[1])
            squares += np.square(spares[1], out=spares[1])

        radial.evaluate(kind, squares, fractions[0] ** -2, spares[1:], farthest if is_plain else np.inf)
        if not in_place:
            out[rows] = squares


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
