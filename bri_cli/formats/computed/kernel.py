"""The kernel of a table of points, computed on demand and never stored."""

import math
import threading
from dataclasses import dataclass, replace

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats import views
from bri_cli.formats.computed import radial
from bri_cli.formats.limits import check_order
from bri_cli.formats.matrix import Labels, Matrix, Storage, bands, spans, widened
from bri_cli.notices import warn

Widths = float | tuple[float, ...]  # σ, or one for each coordinate
_PIECE = 1 << 16  # entries that are computed at once: they stay in the cache, and threads seldom meet at the GIL
_UNBUFFERED = 64  # NumPy would copy rows shorter than its buffer before it broadcasts them
_HELD = 1 << 16  # coordinates of each side
_SIDES = 192, 1024  # the fewest and the most points of each side
_SPATIAL = 3  # dimensions, up to which subtracting the points is as fast as multiplying them


_thread = threading.local()


def _room(shape: tuple[int, ...]) -> Array:
    """This thread's temporaries. New ones for each tile would cost a page fault every 512 entries."""
    if len(getattr(_thread, "room", ())) < math.prod(shape):
        _thread.room = np.empty(math.prod(shape))
    room: Array = _thread.room[: math.prod(shape)].reshape(shape)
    return room


@dataclass(eq=False)
class Kernel(Storage):
    """K_ij = k(x_i, x_j), or with γ the paper's A_γ = [[0, 1ᵀ], [1, K + I/γ]]."""

    points: Matrix
    kind: str
    sigma: Widths
    gamma: float | None = None
    others: Matrix | None = None  # the points of its rows, if those are not the same

    def __post_init__(self) -> None:
        (count, features), border = self.points.shape, self.gamma is not None
        self.dtype, self.shape = np.dtype(float), ((self.others or self.points).shape[0] + border, count + border)
        self.seconds_per_entry = {"linear": 5e-10, "rbf": 2e-9}.get(self.kind, 5e-9) + 6e-11 * features
        self.side = max(_SIDES[0], min(_SIDES[1], _HELD // features))
        self.groups = list(spans(0, features, max(1, _HELD // min(self.side, max(self.shape)))))
        self.widths = np.broadcast_to(np.asarray(self.sigma, float), features)

    @property
    def base(self) -> Storage:
        return self.points.storage.base

    def rebased(self, base: Storage) -> Storage:
        return replace(self, points=self.points.rebased(base).bare())

    def rows(self, chosen: Array) -> Storage:
        """Of a kernel without a border."""
        return replace(self, others=views.selected(self.points, chosen, None))

    def at_points(self, points: Matrix) -> Array:
        """k(x, x) for each of some points."""
        if self.kind != "linear":
            return np.ones(points.shape[0])
        return np.concatenate([np.einsum("ij,ij->i", x, x) for _, x in points.slabs(self.dtype)])

    def read(self, row: int, column: int, out: Array) -> None:
        if self.gamma is not None:
            if row == 0:
                out[0] = 1
            if column == 0:
                out[:, 0] = 1
            if row == column == 0:
                out[0, 0] = 0
            out = out[int(row == 0) :, int(column == 0) :]
            row, column = max(0, row - 1), max(0, column - 1)
        fill = self._products if self.kind == "linear" else self._by_products
        fill = self._by_differences if self.kind != "linear" and self.points.shape[1] <= _SPATIAL else fill
        with np.errstate(all="ignore"):
            np.setbufsize(_UNBUFFERED)
            for rows in spans(0, out.shape[0], self.side):
                for columns in spans(0, out.shape[1], self.side):
                    fill(row + rows.start, column + columns.start, out[rows, columns])
        on = np.arange(max(row, column), min(row + out.shape[0], column + out.shape[1]))
        if self.kind != "linear" and not self.others:
            out[on - row, on - column] = 1
        if self.gamma:
            out[on - row, on - column] += 1 / self.gamma

    def _pair(self, row: int, column: int, shape: tuple[int, ...], features: slice) -> tuple[Array, Array]:
        x = self._features(self.others or self.points, row, shape[0], features)
        return x, self._features(self.points, column, shape[1], features)

    def _features(self, points: Matrix, first: int, count: int, features: slice) -> Array:
        """In their own precision, if that is more than a double's."""
        dtype = points.dtype
        exact = dtype.kind in "iu" and dtype.itemsize == 8 and self.kind != "linear"
        values = np.empty((count, features.stop - features.start), dtype.newbyteorder("=") if exact else widened(dtype))
        points.read(first, features.start, values)
        if not np.isfinite(values.sum()):
            points.require_finite(first, features.start, values)
        return values.astype(float) if exact and -(2**53) < values.min() <= values.max() < 2**53 else values

    def _products(self, row: int, column: int, out: Array) -> None:
        direct = out.dtype == self.dtype and out.strides[1] == out.itemsize
        total = out if direct else np.empty(out.shape)
        for features in self.groups:
            x, y = self._pair(row, column, out.shape, features)
            blas.gemm(
                total, x.astype(float, copy=False), y.astype(float, copy=False), beta=bool(features.start), ops="NC"
            )
        if not direct:
            out[...] = total

    def _gap(self, x: Array, y: Array, features: slice) -> Array:
        """(x − y)/σ, rounded last."""
        whole = [side.dtype for side in (x, y) if side.dtype.kind in "iu"]
        if whole and all(side.dtype == whole[0] or np.array_equal(side, side.astype(whole[0])) for side in (x, y)):
            x, y = x.astype(whole[0]), y.astype(whole[0])
            gap = np.where(x >= y, (x - y).view(np.uint64), -(y - x).view(np.uint64).astype(float))
            return np.asarray(gap / self.widths[features])
        return np.asarray((x - y) / self.widths[features], float)

    def _by_differences(self, row: int, column: int, out: Array) -> None:
        (height, width), [features] = out.shape, self.groups
        x, y = self._pair(row, column, out.shape, features)
        fractions, powers = np.frexp(self.widths)
        left, right = (np.ascontiguousarray(np.ldexp(side, -powers).T, float) for side in (x, y))  # which is exact
        reach = np.maximum(left.max(axis=1) - right.min(axis=1), right.max(axis=1) - left.min(axis=1))
        farthest = float(np.linalg.norm(reach / fractions))
        plain, step = x.dtype == y.dtype == self.dtype and np.isfinite(farthest), max(1, _PIECE // width)
        in_place = out.dtype == self.dtype and out.flags.c_contiguous
        room = _room((1 + radial.SPARES, min(step, height), width))
        for rows in spans(0, height, step):
            spares = room[:, : rows.stop - rows.start]
            squares = out[rows] if in_place else spares[0]
            for axis, ratio in enumerate((fractions[0] / fractions).tolist()):
                gap = spares[1] if axis else squares
                if plain:
                    np.subtract(left[axis, rows, None], right[axis], out=gap)
                    if ratio != 1:
                        gap *= ratio
                else:
                    gap[...] = fractions[0] * self._gap(x[rows, axis, None], y[:, axis], slice(axis, axis + 1))
                np.square(gap, out=gap)
                if axis:
                    squares += gap
            radial.evaluate(self.kind, squares, fractions[0] ** -2, spares[1:], farthest if plain else np.inf)
            if not in_place:
                out[rows] = squares

    def _by_products(self, row: int, column: int, out: Array) -> None:
        """e = −r²/2 comes from x·y − (‖x‖² + ‖y‖²)/2 about a nearby centre, which is wrong by some ε·‖x‖².

        Where that would show in the entry, the points themselves are subtracted.
        """
        (height, width), whole = out.shape, len(self.groups) == 1
        step = max(1, 2 * _PIECE // width) if whole else height
        in_place = out.dtype == self.dtype and out.strides[1] == out.itemsize
        exponents = out if in_place else np.empty((min(step, height), width))
        sizes, reach, piece = np.zeros(height), np.zeros(width), max(1, _PIECE // width)
        spares = _room((radial.SPARES, min(piece, height), width))
        for features in self.groups:
            x, y = self._pair(row, column, out.shape, features)
            centre = x.mean(axis=0) if x.dtype.kind == y.dtype.kind == "f" else x[:1]
            # [x, −‖x‖²/2, 1]·[y, 1, −‖y‖²/2] = e
            left, right = np.ones((height, x.shape[1] + 2)), np.ones((x.shape[1] + 2, width))
            left[:, :-2], right[:-2] = self._gap(x, centre, features), self._gap(y, centre, features).T
            left[:, -2] = -0.5 * np.einsum("ij,ij->i", left[:, :-2], left[:, :-2])
            right[-1] = -0.5 * np.einsum("ij,ij->j", right[:-2], right[:-2])
            sizes, reach = sizes - left[:, -2], reach - right[-1]
            if not whole:
                blas.gemm(exponents, left, right, beta=bool(features.start))
        turned = left.T.copy()  # which BLAS multiplies faster
        close = radial.close(self.kind, sizes) - 1e-12 * sizes
        doubtful, farthest = ~(close == np.inf), (2 * sizes.max()) ** 0.5 + (2 * reach.max()) ** 0.5
        for rows in spans(0, height, step):
            e = out[rows] if in_place else exponents[: rows.stop - rows.start]
            if whole:
                blas.gemm(e, turned[:, rows], right, beta=0, ops="CN")
            i = j = suspects = np.flatnonzero(doubtful[rows])
            if 4 * len(suspects) > len(e):
                suspects = np.flatnonzero(~(e.max(axis=1) <= close[rows]))
            if len(i := suspects):
                i, j = np.divmod(np.flatnonzero(~(e[suspects] <= close[rows][suspects, None])), width)
            if len(i):
                e[i := suspects[i], j] = 0
                for features in self.groups:
                    if not whole:
                        x, y = self._pair(row, column, out.shape, features)
                    for pairs in bands(len(i), 4 * x[0].nbytes):
                        gap = self._gap(x[rows][i[pairs]], y[j[pairs]], features)
                        e[i[pairs], j[pairs]] -= 0.5 * np.einsum("ij,ij->i", gap, gap)
            for part in (e[band] for band in spans(0, len(e), piece)):
                if self.kind == "rbf":
                    radial.decay(part, -1.0, spares[:, : len(part)], farthest**2 / 2)
                else:
                    radial.evaluate(self.kind, np.abs(part, out=part), 2.0, spares[:, : len(part)], farthest)
            if not in_place:
                out[rows] = e


def kernel_matrix(points: Matrix, sigma: Widths, gamma: float | None, kind: str = "rbf") -> Matrix:
    if points.dtype.kind == "c":
        raise InputError(f"{points.name} is complex; kernel points must be real.")
    if isinstance(sigma, tuple) and len(sigma) != points.shape[1]:
        raise InputError(
            f"--sigma has {len(sigma)} widths and {points.name} has {points.shape[1]} coordinate(s); give one width, "
            "or one for each, or choose the coordinates with --columns."
        )
    if kind == "spherical" and points.shape[1] > _SPATIAL:
        raise InputError(
            f"the spherical kernel is no covariance beyond three dimensions, and {points.name} has {points.shape[1]}; "
            "choose the coordinates with --columns, or another --kernel."
        )
    check_order(points.shape[0], name := f"the kernel of {points.name}")

    def labels() -> tuple[Labels | None, Labels | None]:
        names = points.labels()[0]
        if names and gamma is not None:
            names = [("bias",) * len(names[0]), *names]
        return names, names

    kernel = Matrix(Kernel(points, kind, sigma, gamma), name, hermitian=True, labels=labels, unshown=points.unshown)
    origin = "files", "watched", "contents", "entry", "scrutiny", "named_ids", "counts_from_one"
    return replace(kernel, **{name: getattr(points, name) for name in origin})


def of_some_points(matrix: Matrix, chosen: Array) -> Matrix:
    """A principal submatrix of a kernel, which computes nothing for the points that are left out."""
    kernel = matrix.storage
    assert isinstance(kernel, Kernel)
    bordered = kernel.gamma is not None
    if bordered and (chosen[0] or len(chosen) == 1):
        if chosen[0]:
            warn("the rows that are kept do not include row 0, 'bias', so the matrix has no border.")
        return views.selected(matrix, chosen, chosen)
    points = views.selected(kernel.points, chosen[1:] - 1 if bordered else chosen, None)
    return kernel_matrix(points, kernel.sigma, kernel.gamma, kernel.kind)


def between(others: Matrix, matrix: Matrix) -> Matrix:
    """The entries that a kernel matrix would have in the rows of other points."""
    kernel = matrix.storage
    assert isinstance(kernel, Kernel)
    return Matrix(replace(kernel, points=kernel.points.bare(), others=others.bare()), matrix.name, scale=matrix.scale)
