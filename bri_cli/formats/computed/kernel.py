"""The kernel of a table of points, computed on demand and never stored."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array
from bri_cli.notices import warn
from bri_cli.errors import InputError
from bri_cli.formats import views
from bri_cli.formats.limits import check_order
from bri_cli.formats.matrix import Labels, Matrix, Storage, bands, spans, widened

_SHOWS = 6  # times ε: the error in an entry that is worth a second look
_PIECE = 3 << 15  # entries that are computed at once, which stay in the cache
_HELD = 1 << 16  # coordinates of each side
_SIDES = 192, 1024  # the fewest and the most points of each side
_NEGLIGIBLE = 230.0  # exp of minus this is 1e-100; smaller entries become 0, since denormals are slow


def _gaussian(e: Array, out: Array) -> None:
    np.exp(e, out=out)


def _matern(order: int) -> Callable[[Array, Array], None]:
    """With a = √order·r: e^−a times 1, 1 + a, or 1 + a + a²/3."""

    def evaluate(e: Array, out: Array) -> None:
        a = np.sqrt(np.abs(np.multiply(e, 2 * order, out=e), out=e), out=e)
        decay = np.exp(np.negative(a))
        np.minimum(a, _NEGLIGIBLE, out=a)
        np.multiply(decay, 1 if order == 1 else 1 + a if order == 3 else 1 + a * (1 + a / 3), out=out)

    return evaluate


@dataclass(frozen=True)
class _Radial:
    """A function of e = −r²/2, with r = ‖x − y‖/σ.

    e comes from x·y − (‖x‖² + ‖y‖²)/2 about a nearby centre, which is wrong by some ε·‖x‖². Where that would show
    in the entry, which is for e above `close`(‖x‖²/2), the points themselves are subtracted.
    """

    evaluate: Callable[[Array, Array], None]
    close: Callable[[Array], Array]
    far: float  # below this e, the entry is 0


def _close_matern(size: Array) -> Array:
    return np.where(size > _SHOWS / 2, -0.5 * (1 + np.log(size * 2 / _SHOWS)) ** 2, np.inf)


_RADIAL = {
    "rbf": _Radial(_gaussian, lambda size: np.where(size > _SHOWS, -np.log(size / _SHOWS), np.inf), -_NEGLIGIBLE),
    "exponential": _Radial(
        _matern(1), lambda size: -0.5 * np.minimum(size / 8, 2 + np.log1p(size)) ** 2, -0.5 * _NEGLIGIBLE**2
    ),
    "matern32": _Radial(_matern(3), _close_matern, -(_NEGLIGIBLE**2) / 6),
    "matern52": _Radial(_matern(5), _close_matern, -(_NEGLIGIBLE**2) / 10),
}


class Kernel(Storage):
    """K_ij = k(x_i, x_j), or with γ the paper's A_γ = [[0, 1ᵀ], [1, K + I/γ]]."""

    dtype = np.dtype(np.float64)

    def __init__(self, points: Matrix, kind: str, sigma: float, gamma: float | None) -> None:
        self.points, self.kind, self.sigma, self.gamma = points, kind, sigma, gamma
        self.row_points = points
        count, features = points.shape
        self.shape = count + (gamma is not None), count + (gamma is not None)
        self.seconds_per_entry = {"linear": 5e-10, "rbf": 2e-9}.get(kind, 7e-9) + 6e-11 * features
        self.side = min(count, max(_SIDES[0], min(_SIDES[1], _HELD // features)))
        self.groups = list(spans(0, features, max(1, _HELD // self.side)))

    @property
    def base(self) -> Storage:
        return self.points.storage.base

    def rebased(self, base: Storage) -> Storage:
        return Kernel(self.points.rebased(base).bare(), self.kind, self.sigma, self.gamma)

    def rows(self, chosen: Array) -> Storage:
        """These rows, none of which is the border's, without the ridge."""
        return _SomeRows(self, chosen)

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
        self.evaluate(row, column, out)
        on = np.arange(max(row, column), min(row + out.shape[0], column + out.shape[1]))
        if self.kind != "linear":
            out[on - row, on - column] = 1
        if self.gamma:
            out[on - row, on - column] += 1 / self.gamma

    def evaluate(self, row: int, column: int, out: Array) -> None:
        """k(x_i, y_j) for `row_points` and `points`."""
        fill = self._products if self.kind == "linear" else self._radial
        with np.errstate(all="ignore"):
            for rows in spans(0, out.shape[0], self.side):
                for columns in spans(0, out.shape[1], self.side):
                    fill(row + rows.start, column + columns.start, out[rows, columns])

    def _pair(self, row: int, column: int, shape: tuple[int, ...], features: slice) -> tuple[Array, Array]:
        return self._features(self.row_points, row, shape[0], features), self._features(
            self.points, column, shape[1], features
        )

    def _features(self, points: Matrix, first: int, count: int, features: slice) -> Array:
        """In their own precision, if that is more than a double's."""
        dtype = points.dtype
        exact = dtype.kind in "iu" and dtype.itemsize == 8 and self.kind != "linear"
        values = np.empty((count, features.stop - features.start), dtype.newbyteorder("=") if exact else widened(dtype))
        points.read(first, features.start, values)
        if not np.isfinite(values.sum()):
            points.require_finite(first, features.start, values)
        return values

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

    def _gap(self, x: Array, y: Array) -> Array:
        """(x − y)/σ, rounded last."""
        if x.dtype.kind in "iu":
            return np.where(x >= y, (x - y).view(np.uint64), -(y - x).view(np.uint64).astype(float)) / self.sigma
        return np.asarray((x - y) / self.sigma, float)

    def _radial(self, row: int, column: int, out: Array) -> None:
        radial, (height, width), whole = _RADIAL[self.kind], out.shape, len(self.groups) == 1
        step = max(1, _PIECE // width) if whole else height
        in_place = out.dtype == self.dtype and out.strides[1] == out.itemsize
        exponents = out if in_place else np.empty((min(step, height), width))
        sizes, reach = np.zeros(height), np.zeros(width)
        for features in self.groups:
            x, y = self._pair(row, column, out.shape, features)
            centre = x[:1] if x.dtype.kind in "iu" else x.mean(axis=0)
            # [x, −‖x‖²/2, 1]·[y, 1, −‖y‖²/2] = e
            left, right = np.ones((height, x.shape[1] + 2)), np.ones((x.shape[1] + 2, width))
            left[:, :-2], right[:-2] = self._gap(x, centre), self._gap(y, centre).T
            left[:, -2] = -0.5 * np.einsum("ij,ij->i", left[:, :-2], left[:, :-2])
            right[-1] = -0.5 * np.einsum("ij,ij->j", right[:-2], right[:-2])
            sizes, reach = sizes - left[:, -2], reach - right[-1]
            if not whole:
                blas.gemm(exponents, left, right, beta=bool(features.start))
        turned = left.T.copy()  # which BLAS multiplies faster
        close = radial.close(sizes) - 1e-12 * sizes
        doubtful, underflows = ~(close == np.inf), not (sizes.max() ** 0.5 + reach.max() ** 0.5) ** 2 < -radial.far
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
                        gap = self._gap(x[rows][i[pairs]], y[j[pairs]])
                        e[i[pairs], j[pairs]] -= 0.5 * np.einsum("ij,ij->i", gap, gap)
            if underflows:
                np.copyto(e, -np.inf, where=~(e > radial.far))
            radial.evaluate(e, out[rows])


class _SomeRows(Storage):
    def __init__(self, kernel: Kernel, chosen: Array) -> None:
        self.border, self.shape, self.dtype = (
            int(kernel.gamma is not None),
            (len(chosen), kernel.shape[1]),
            kernel.dtype,
        )
        self.kernel = Kernel(kernel.points, kernel.kind, kernel.sigma, None)
        self.kernel.row_points = views.selected(kernel.points, chosen - self.border, None)

    def read(self, row: int, column: int, out: Array) -> None:
        out[:, : (edge := int(column < self.border))] = 1
        self.kernel.evaluate(row, column + edge - self.border, out[:, edge:])


def kernel_matrix(points: Matrix, sigma: float, gamma: float | None, kind: str = "rbf") -> Matrix:
    if points.dtype.kind == "c":
        raise InputError(f"{points.name} is complex; kernel points must be real.")
    check_order(points.shape[0], name := f"the kernel of {points.name}")

    def labels() -> tuple[Labels | None, Labels | None]:
        names = points.labels()[0]
        if names and gamma is not None:
            names = [("bias",) * len(names[0]), *names]
        return names, names

    kernel = Matrix(Kernel(points, kind, sigma, gamma), name, hermitian=True, labels=labels, unshown=points.unshown)
    return replace(kernel, files=points.files, watched=points.watched, contents=points.contents, entry=points.entry, scrutiny=points.scrutiny)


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
