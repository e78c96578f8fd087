"""A finished factorization P·M̃ = L·U, with what is needed to check any result without M."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.factorization.substitution import sweep
from bri_cli.algorithms.factorization.triangle import Triangle
from bri_cli.blas import Array, DType
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.scaling import Scaling
from bri_cli.matrices.survey import PROBES
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import Record
from bri_cli.runtime.tasks import Run


class StoredFactors(Protocol):
    """What a factor folder needs to know of factors, whether they are tiles or fronts."""

    @property
    def method(self) -> str: ...

    @property
    def shelf(self) -> Shelf: ...

    @property
    def m(self) -> int: ...

    @property
    def dtype(self) -> DType: ...

    @property
    def rcond(self) -> float: ...

    @property
    def layout(self) -> str:
        """How they lie on disk, for a listing."""

    def surveyed(self) -> tuple[Scaling, residuals.Probed]:
        """The scaling of the matrix and its products with the probes."""

    def tiles(self) -> list[Tile]: ...

    def record(self) -> Record: ...


@dataclass(frozen=True)
class Factors:
    method: str  # "lu"; or with P = I, "cholesky" for L = Uᴴ and "ldl" for L = Uᴴ·J
    shelf: Shelf
    grid: Grid
    order: Array  # row order[p] of M stands at position p
    diagonal: Array  # of U
    scaling: Scaling
    probed: residuals.Probed
    inverse_norm: float = math.nan  # an estimate of ‖Ñ‖₁
    residual: float = math.nan  # of a solve with the probes
    negative: int = 0  # entries of J
    diagonal_sign: int = 0  # of a Hermitian matrix, 1 if its diagonal is positive and else −1; 0 for others

    error: float = 0.0  # of a solve whose answer is known, relative to its largest entry

    @property
    def dtype(self) -> DType:
        return self.diagonal.dtype

    @property
    def m(self) -> int:
        return self.grid.m

    @property
    def layout(self) -> str:
        return f"tiles of order {self.grid.tile}"

    def surveyed(self) -> tuple[Scaling, residuals.Probed]:
        return self.scaling, self.probed

    @property
    def hermitian(self) -> bool:
        return self.method != "lu"

    @property
    def positive_definite(self) -> bool | None:
        """None if the matrix is not known to be Hermitian."""
        return not self.negative if self.hermitian else False if self.diagonal_sign else None

    @cached_property
    def permutes(self) -> bool:
        return bool((np.diff(self.order) != 1).any())

    def with_rows(self, rows: Array | None) -> "Factors":
        """Those of M[rows, :]. Only the permutation changes."""
        if rows is None:
            return self
        order = np.argsort(rows)[self.order]
        return replace(self, order=order, scaling=self.scaling.with_rows(rows), probed=self.probed.with_rows(rows))

    @property
    def upper(self) -> Triangle:
        return Triangle(self.shelf, self.grid, indefinite=self.method == "ldl")

    @property
    def lower(self) -> Triangle:
        if self.hermitian:
            return replace(self.upper.H, signed=self.upper.indefinite)
        return Triangle(self.shelf, self.grid, stored_lower=True)

    @cached_property
    def position(self) -> Array:
        """Where each row of M stands."""
        return np.argsort(self.order)

    @property
    def rcond(self) -> float:
        return residuals.rcond(self.probed.norm, self.inverse_norm) if self.diagonal.all() else 0.0

    def tiles(self) -> list[Tile]:
        n = len(self.grid)
        pivots = [self.shelf("P", i) for i in range(n) if self.upper.indefinite]
        return pivots + [self.upper(i, j) for i in range(n) for j in range(i if self.hermitian else 0, n)]

    def determinant(self) -> tuple[float, complex | float]:
        """log |det M|, and det M / |det M|."""
        diagonal = self.diagonal.astype(np.result_type(self.dtype, np.float64))
        powers = int(self.scaling.rows.sum(dtype=np.int64) + self.scaling.columns.sum(dtype=np.int64))
        logdet = (2 if self.hermitian else 1) * math.fsum(np.log(np.abs(diagonal))) - powers * math.log(2)
        sign = np.prod(diagonal / np.abs(diagonal)) * _parity(self.order) * (-1) ** self.negative
        return logdet, (sign / abs(sign)).item()

    def solve(self, run: Run, b: Array) -> Array:
        """Ñ·B, for a few columns."""
        x = b[self.order]
        sweep(run, self.lower, x)
        sweep(run, self.upper, x)
        return x

    def solve_adjoint(self, run: Run, b: Array) -> Array:
        """Ñᴴ·B"""
        if self.hermitian and not self.permutes:
            return self.solve(run, b)
        x = b.copy()
        sweep(run, self.upper.H, x)
        sweep(run, self.lower.H, x)
        return x[self.position]

    def solve_checked(self, run: Run, b: Array, *, adjoint: bool = False) -> tuple[Array, float]:
        """Ñ·B or Ñᴴ·B, and its residual against the original matrix."""
        x = self.solve_adjoint(run, b) if adjoint else self.solve(run, b)
        return x, (self.probed.H if adjoint else self.probed).residual(x, b)

    def solve_held(self, run: Run, b: Array, *, transposed: bool) -> tuple[Array, residuals.Verdict]:
        """Ñ·B or Ñᵀ·B. Raises unless it passes its check."""
        x, residual = self.solve_checked(run, b.conj() if transposed else b, adjoint=transposed)
        residuals.require_small(residual, self.grid.m, self.dtype, "the solution")
        return x.conj() if transposed else x, residuals.Verdict(residual, self.rcond)

    def estimated(self, run: Run, *, rough: bool) -> "Factors":
        """With Hager's estimate of ‖Ñ‖₁, started from the probes: three solves with a few columns each.

        A `rough` estimate stops after the first if that already shows the matrix to be far from singular.
        """
        probes = self.probed.probes
        x, again = np.hsplit(self.solve(run, np.hstack([probes, self.probed.right])), 2)
        error = float(np.nan_to_num(np.abs(again - probes).max() / np.abs(probes).max(), nan=np.inf))
        size = np.abs(x)
        measured = partial(replace, self, residual=self.probed.residual(x, probes), error=error)
        start = np.max(size.sum(axis=0) / np.abs(self.probed.probes).sum(axis=0))
        if rough and residuals.rcond(self.probed.norm, 100 * residuals.probe_error(x)) > residuals.epsilon(self.dtype):
            return measured(inverse_norm=float(start))
        signs = np.divide(x, size, out=np.ones_like(x), where=size > 0)
        del x, again, size
        promise = np.abs(self.solve_adjoint(run, signs)).max(axis=1)
        best = np.argsort(promise)[-PROBES:]
        signs[...] = 0
        signs[best, np.arange(len(best))] = 1
        largest = np.abs(self.solve(run, signs)).sum(axis=0).max()
        return measured(inverse_norm=float(np.max([start, largest])))

    def record(self) -> Record:
        numbers = {"tile": self.grid.tile, "inverse_norm": self.inverse_norm, "residual": self.residual}
        fields = {
            "method": self.method,
            "order": self.order,
            "diagonal": self.diagonal,
            "negative": self.negative,
            "diagonal_sign": self.diagonal_sign,
            "error": self.error,
            "rows": self.scaling.rows,
            "columns": self.scaling.columns,
            **numbers,
            **{name: getattr(self.probed, name) for name in ("probes", "right", "left", "norm")},
        }
        return {name: np.asarray(value) for name, value in fields.items()}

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
            int(record.get("negative", 0)),
            int(record.get("diagonal_sign", 0)),
            float(record.get("error", 0)),
        )


def _parity(order: Array) -> int:
    remaining = order.copy()
    sign = 1
    for i in range(len(remaining)):
        while (j := remaining[i]) != i:
            remaining[i] = remaining[j]
            remaining[j] = j
            sign = -sign
    return sign
