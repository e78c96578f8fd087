"""The RBF kernel of a table of points, computed on demand and never stored."""

from dataclasses import replace

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.limits import check_order
from bri_cli.formats.matrix import Labels, Matrix, Storage, bands, spans

_SIDE = 192  # points, and features, in one step
_NEGLIGIBLE = -230.0  # exp of this is 1e-100; smaller entries become 0, since denormals are slow


class Kernel(Storage):
    """K_ij = exp(−‖x_i − x_j‖²/2σ²), or with γ the paper's A_γ = [[0, 1ᵀ], [1, K + I/γ]]."""

    dtype = np.dtype(np.float64)

    def __init__(self, points: Matrix, sigma: float, gamma: float | None) -> None:
        self.points, self.sigma, self.gamma = points, sigma, gamma
        order = points.shape[0] + (gamma is not None)
        self.shape = order, order
        self.seconds_per_entry = 1e-8 + 1e-10 * points.shape[1]

    @property
    def base(self) -> Storage:
        return self.points.storage

    def rebased(self, base: Storage) -> Storage:
        return Kernel(self.points.rebased(base).bare(), self.sigma, self.gamma)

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
        for rows in spans(0, out.shape[0], _SIDE):
            for columns in spans(0, out.shape[1], _SIDE):
                part = out[rows, columns]
                part[...] = self._block(row + rows.start, column + columns.start, *part.shape)
        on = np.arange(max(row, column), min(row + out.shape[0], column + out.shape[1]))
        out[on - row, on - column] = 1 + (1 / self.gamma if self.gamma else 0)

    def _features(self, first: int, count: int, features: slice) -> Array:
        values = np.empty((count, features.stop - features.start))
        self.points.read(first, features.start, values)
        self.points.require_finite(first, features.start, values)
        return values

    def _block(self, row: int, column: int, height: int, width: int) -> Array:
        # −‖x − y‖²/2 = x·y − (‖x‖² + ‖y‖²)/2, in units of σ and about a nearby centre
        exponent, size = np.zeros((height, width)), np.zeros((height, width))
        groups = list(spans(0, self.points.shape[1], _SIDE))
        for features in groups:
            x, y = self._features(row, height, features), self._features(column, width, features)
            centre = x.mean(axis=0)
            x, y = (x - centre) / self.sigma, (y - centre) / self.sigma
            blas.gemm(exponent, x, y, ops="NC")
            size += 0.5 * np.einsum("ij,ij->i", x, x)[:, None]
            size += 0.5 * np.einsum("ij,ij->i", y, y)
        exponent -= size
        # That difference is wrong by ε·size. Where this would show in K, subtract the points themselves.
        if not size.max() <= 4:
            i, j = np.nonzero(~(np.exp(np.clip(exponent + 1e-12 * size, _NEGLIGIBLE, 0)) * size <= 4))
            exponent[i, j] = 0
            for features in groups if len(i) else ():
                x, y = self._features(row, height, features), self._features(column, width, features)
                for pairs in bands(len(i), 4 * x[0].nbytes):
                    gap = (x[i[pairs]] - y[j[pairs]]) / self.sigma
                    exponent[i[pairs], j[pairs]] -= 0.5 * np.einsum("ij,ij->i", gap, gap)
            exponent[exponent < _NEGLIGIBLE] = -np.inf
        return np.asarray(np.exp(exponent, out=exponent))


def kernel_matrix(points: Matrix, sigma: float, gamma: float | None) -> Matrix:
    if points.dtype.kind == "c":
        raise InputError(f"{points.name} is complex; kernel points must be real.")
    check_order(points.shape[0], f"the kernel of {points.name}")

    def labels() -> tuple[Labels | None, Labels | None]:
        names = points.labels()[0]
        if names and gamma is not None:
            names = [("bias",) * len(names[0]), *names]
        return names, names

    kernel = Matrix(Kernel(points, sigma, gamma), f"the kernel of {points.name}", hermitian=True, labels=labels)
    return replace(kernel, files=points.files, watched=points.watched)
