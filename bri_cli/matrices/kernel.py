"""The kernel of a table of points, computed on demand and never stored."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.limits import check_order
from bri_cli.matrices import distances, products
from bri_cli.matrices.bordered import Bordered
from bri_cli.matrices.entries import Access
from bri_cli.matrices.genotypes import Standardized
from bri_cli.matrices.matrix import Matrix, ProductCost, Ridge, Structure, are_same
from bri_cli.matrices.shifted import shifted
from bri_cli.runtime.tasks import Run
from bri_cli.slabs import on_diagonal, spans, widened

Widths = float | tuple[float, ...]  # σ, or one for each coordinate
_UNBUFFERED = 64  # NumPy would copy rows shorter than its buffer before it broadcasts them
_HELD = 1 << 16  # coordinates of each side
_FEWEST_POINTS, _MOST_POINTS = 192, 1024  # of each side
_FEWEST_MULTIPLIED = 512  # of each side of a linear kernel, which may have to decode them for each piece
_SPATIAL = 3  # dimensions, up to which subtracting the points is as fast as multiplying them
_ENTRY_SECONDS = {"linear": 5e-10, "rbf": 2e-9}
_OTHER_ENTRY_SECONDS, _FEATURE_SECONDS = 5e-9, 6e-11


@dataclass(frozen=True)
class Points(Structure):
    """M = scale·K + diag(ridge), where K is a kernel of these points."""

    coordinates: Matrix
    kind: str
    sigma: Widths
    scale: float = 1.0
    ridge: Ridge = 0.0

    def shifted(self, scale: float, ridge: Ridge) -> "Points":
        return replace(self, scale=scale * self.scale, ridge=scale * self.ridge + ridge)

    def with_widths(self, sigma: Widths) -> Matrix:
        """M with another σ."""
        return shifted(Kernel(self.coordinates, self.kind, sigma), scale=self.scale, ridge=self.ridge)

    @property
    def are_genotypes(self) -> bool:
        return isinstance(self.coordinates, Standardized)

    def _alike(self, others: Matrix) -> Matrix:
        """Other genotypes are centred by the frequencies of its own."""
        own = self.coordinates
        return Standardized(others, own.frequencies) if isinstance(own, Standardized) else others

    @property
    def per_unit(self) -> float:
        """How much a coordinate grows with the number that its file has."""
        own = self.coordinates
        return own.frequencies.means_and_factor()[1] if isinstance(own, Standardized) else 1.0

    def between(self, others: Matrix, chosen: Array | None = None) -> Matrix:
        """The entries that M would have in the rows of other points, and in its `chosen` columns."""
        kernel = Kernel(self.coordinates.take(chosen, None), self.kind, self.sigma, self._alike(others))
        return shifted(kernel, scale=self.scale)

    def diagonal_at(self, others: Matrix) -> Array:
        """The diagonal entries that M would have for other points."""
        return np.asarray(self.scale * Kernel(self._alike(others), self.kind, self.sigma).diagonal() + self.ridge)


def _finite_piece(points: Matrix, rows: slice, features: slice) -> Array:
    values = products.piece_of(points, rows, features)
    if not np.isfinite(values.sum()):
        points.require_finite(rows.start, features.start, values)
    return values


class Kernel(Matrix):
    """K_ij = k(x_i, x_j). The points of its rows are `others`, if they are not those of its columns."""

    def __init__(self, points: Matrix, kind: str, sigma: Widths, others: Matrix | None = None) -> None:
        count, features = points.shape
        self.points = points
        self.kind = kind
        self.sigma = sigma
        self.others = others
        self.shape = (others or points).shape[0], count
        self.dtype = np.dtype(float)
        self.name = f"the kernel of {points.name}"
        self.hermitian = others is None
        seconds = _ENTRY_SECONDS.get(kind, _OTHER_ENTRY_SECONDS) + _FEATURE_SECONDS * features
        self.access = Access(seconds_per_entry=seconds)

        self._widths = np.broadcast_to(np.asarray(sigma, float), features)
        self._side = max(_FEWEST_POINTS, min(_MOST_POINTS, _HELD // features))
        held = _HELD
        if kind == "linear":
            self.has_own_product = True
            self._side = max(self._side, _FEWEST_MULTIPLIED)
            held = 2 * _HELD
        self._groups = list(spans(0, features, max(1, held // min(self._side, max(self.shape)))))

    def structure(self) -> Points | None:
        return None if self.others else Points(self.points, self.kind, self.sigma)

    def diagonal(self) -> Array:
        if self.others:
            return super().diagonal()
        squares = np.zeros(self.shape[0])
        for rows, columns in products.pieces(self.points):
            x = products.piece_of(self.points, rows, columns)
            squares[rows] += np.einsum("ij,ij->i", x, x)
            if not np.isfinite(squares[rows]).all():
                self.points.require_finite(rows.start, columns.start, x)
        if self.kind != "linear":
            return np.ones(len(squares))
        if not np.isfinite(squares).all():
            row = int(np.isfinite(squares).argmin())
            raise self.not_finite(row, row, self.dtype)
        return squares

    def multiply_rows(self, p: Array, out: Array, run: Run, tile: int = products.TILE) -> None:
        if self.kind != "linear":
            return super().multiply_rows(p, out, run, tile)
        products.by_factors(self.others or self.points, self.points, p, out, run)
        if not np.isfinite(out).all():  # name the point, if that is the cause
            for points in filter(None, (self.points, self.others)):
                Kernel(points, self.kind, self.sigma).diagonal()

    def product_cost(self, columns: int) -> ProductCost:
        if self.kind != "linear":
            return super().product_cost(columns)
        coordinates = sum(self.shape) * self.points.shape[1]
        return ProductCost(2 * coordinates * columns, coordinates * (2e-9 + self.points.access.seconds_per_entry))

    @property
    def T(self) -> Matrix:
        return Kernel(self.others, self.kind, self.sigma, self.points) if self.others else self

    def _take(self, rows: Array | None, columns: Array | None) -> Matrix:
        """It computes nothing for the points that are left out."""
        points = self.points.take(columns, None)
        if are_same(rows, columns) and not self.others:
            return Kernel(points, self.kind, self.sigma)
        return Kernel(points, self.kind, self.sigma, (self.others or self.points).take(rows, None))

    def read(self, row: int, column: int, out: Array) -> None:
        with np.errstate(all="ignore"):
            np.setbufsize(_UNBUFFERED)
            for rows in spans(0, out.shape[0], self._side):
                for columns in spans(0, out.shape[1], self._side):
                    self._fill(row + rows.start, column + columns.start, out[rows, columns])
        if self.kind != "linear" and not self.others:
            on = on_diagonal(row, column, out.shape)
            out[on - row, on - column] = 1

    def _fill(self, row: int, column: int, out: Array) -> None:
        pair = partial(self._pair, row, column, out.shape)
        if self.kind == "linear":
            self._inner_products(row, column, out)
        elif self.points.shape[1] <= _SPATIAL:
            distances.Differences(self.kind, self._widths, *pair(self._groups[0])).fill(out)
        else:
            distances.by_products(self.kind, self._widths, pair, self._groups, out)

    def _pair(self, row: int, column: int, shape: tuple[int, ...], features: slice) -> tuple[Array, Array]:
        x = self._features(self.others or self.points, slice(row, row + shape[0]), features)
        y = self._features(self.points, slice(column, column + shape[1]), features)
        return x, y

    def _features(self, points: Matrix, rows: slice, features: slice) -> Array:
        """As doubles; or as 64-bit whole numbers, if they are such and a double would round them."""
        is_long = points.dtype.kind in "iu" and points.dtype.itemsize == 8
        values = points.window(rows, features, points.dtype.newbyteorder("=") if is_long else widened(points.dtype))
        if not np.isfinite(values.sum()):
            points.require_finite(rows.start, features.start, values)
        if is_long and -(2**53) < values.min() <= values.max() < 2**53:
            return values.astype(float)
        return values

    def _inner_products(self, row: int, column: int, out: Array) -> None:
        in_place = out.dtype == self.dtype and out.strides[1] == out.itemsize
        total = out if in_place else np.empty(out.shape)
        for features in self._groups:
            x = _finite_piece(self.others or self.points, slice(row, row + len(out)), features)
            y = _finite_piece(self.points, slice(column, column + out.shape[1]), features)
            ops = ("N" if x.flags.c_contiguous else "C") + ("C" if y.flags.c_contiguous else "N")
            x, y = (side if side.flags.c_contiguous else side.T for side in (x, y))
            blas.gemm(total, x, y, beta=1 if features.start else 0, ops=ops)
        if not in_place:
            out[...] = total


def kernel_matrix(points: Matrix, kind: str, sigma: Widths, gamma: float | None = None) -> Matrix:
    """The kernel of some points; or with γ, the paper's A_γ = [[0, 1ᵀ], [1, K + I/γ]]."""
    features = points.shape[1]
    if points.dtype.kind == "c":
        raise InputError(f"{points.name} is complex; kernel points must be real.")
    if isinstance(sigma, tuple) and len(sigma) != features:
        raise InputError(
            f"--sigma has {len(sigma)} widths and {points.name} has {features} coordinate(s); give one width, or one "
            "for each, or choose the coordinates with --columns."
        )
    if kind == "spherical" and features > _SPATIAL:
        raise InputError(
            f"the spherical kernel is no covariance beyond three dimensions, and {points.name} has {features}; choose "
            "the coordinates with --columns, or another --kernel."
        )

    kernel = Kernel(Standardized(points), "linear", sigma) if kind == "genomic" else Kernel(points, kind, sigma)
    check_order(kernel.shape[0], kernel.name)
    if gamma is None:
        return kernel
    return Bordered(shifted(kernel, ridge=1 / gamma))
