"""A finished factorization P·M̃ = L·U, with what is needed to check any result without M."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.checks.survey import PROBES
from bri_cli.algorithms.factorization.triangle import Triangle, sweep
from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.scaling import Scaling
from bri_cli.blas import Array, DType
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import Record
from bri_cli.runtime.workspace import Workspace


@dataclass(frozen=True)
class Factors:
    method: str  # "lu", or "cholesky" with L = Uᴴ and P = I
    shelf: Shelf
    grid: Grid
    order: Array  # row order[p] of M stands at position p
    diagonal: Array  # of U
    scaling: Scaling
    probed: residuals.Probed
    inverse_norm: float = math.nan  # an estimate of ‖Ñ‖₁
    residual: float = math.nan  # of a solve with the probes

    @property
    def dtype(self) -> DType:
        return self.diagonal.dtype

    @property
    def hermitian(self) -> bool:
        return self.method == "cholesky"

    @property
    def upper(self) -> Triangle:
        return Triangle(self.shelf, self.grid)

    @property
    def lower(self) -> Triangle:
        return self.upper.H if self.hermitian else Triangle(self.shelf, self.grid, stored_lower=True)

    @cached_property
    def position(self) -> Array:
        """Where each row of M stands."""
        return np.argsort(self.order)

    @property
    def rcond(self) -> float:
        return residuals.rcond(self.probed.norm, self.inverse_norm)

    def tiles(self) -> list[Tile]:
        n = len(self.grid)
        return [self.upper(i, j) for i in range(n) for j in range(i if self.hermitian else 0, n)]

    def determinant(self) -> tuple[float, complex | float]:
        """log |det M|, and det M / |det M|."""
        diagonal = self.diagonal.astype(np.result_type(self.dtype, np.float64))
        powers = int(self.scaling.rows.sum(dtype=np.int64) + self.scaling.columns.sum(dtype=np.int64))
        logdet = (2 if self.hermitian else 1) * math.fsum(np.log(np.abs(diagonal))) - powers * math.log(2)
        sign = np.prod(diagonal / np.abs(diagonal)) * _parity(self.order)
        return logdet, (sign / abs(sign)).item()

    def solve(self, workspace: Workspace, b: Array) -> Array:
        """Ñ·B, for a few columns."""
        x = b[self.order]
        sweep(workspace, self.lower, x)
        sweep(workspace, self.upper, x)
        return x

    def solve_adjoint(self, workspace: Workspace, b: Array) -> Array:
        """Ñᴴ·B"""
        x = b.copy()
        sweep(workspace, self.upper.H, x)
        sweep(workspace, self.lower.H, x)
        return x[self.position]

    def solve_checked(self, workspace: Workspace, b: Array) -> tuple[Array, float]:
        """Ñ·B, and its residual against the original matrix."""
        x = self.solve(workspace, b)
        gap = blas.product(self.probed.left, x, "CN") - blas.product(self.probed.probes, b, "CN")
        return x, residuals.solve_residual(gap, np.abs(x).sum(axis=0), self.probed.norm)

    def estimated(self, workspace: Workspace, rough: bool) -> "Factors":
        """With Hager's estimate of ‖Ñ‖₁, started from the probes: three solves with a few columns each.

        A `rough` estimate stops after the first if that already shows the matrix to be far from singular.
        """
        x, residual = self.solve_checked(workspace, self.probed.probes)
        size = np.abs(x)
        start = np.max(size.sum(axis=0) / np.abs(self.probed.probes).sum(axis=0))
        if rough and residuals.rcond(self.probed.norm, 100 * residuals.probe_error(x)) > residuals.epsilon(self.dtype):
            return replace(self, inverse_norm=float(start), residual=residual)
        signs = np.divide(x, size, out=np.ones_like(x), where=size > 0)
        del x, size
        promise = np.abs(self.solve_adjoint(workspace, signs)).max(axis=1)
        best = np.argsort(promise)[-PROBES:]
        signs[...] = 0
        signs[best, np.arange(len(best))] = 1
        largest = np.abs(self.solve(workspace, signs)).sum(axis=0).max()
        return replace(self, inverse_norm=float(np.max([start, largest])), residual=residual)

    def record(self) -> Record:
        numbers = {"tile": self.grid.tile, "inverse_norm": self.inverse_norm, "residual": self.residual}
        fields = {"method": self.method, "order": self.order, "diagonal": self.diagonal, **numbers}
        return {name: np.asarray(value) for name, value in (fields | vars(self.scaling) | vars(self.probed)).items()}

    @classmethod
    def from_record(cls, record: Record, shelf: Shelf) -> "Factors":
        return cls(
            str(record["method"]),
            shelf,
            Grid(len(record["order"]), int(record["tile"])),
            record["order"],
            record["diagonal"],
            Scaling(record["rows"], record["columns"]),
            residuals.Probed(record["probes"], record["right"], record["left"], float(record["norm"])),
            float(record["inverse_norm"]),
            float(record["residual"]),
        )


def _parity(order: Array) -> int:
    remaining, sign = order.copy(), 1
    for i in range(len(remaining)):
        while (j := remaining[i]) != i:
            remaining[i], remaining[j], sign = remaining[j], j, -sign
    return sign
