"""What stands between a computed result and its publication. All of it concerns the scaled matrix M̃."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array, DType
from bri_cli.errors import CheckError, SingularError
from bri_cli.matrices.scaling import Scaling

LAPACK_RATIO = 30
_INVOLVED = 1e-4  # of the largest weight in a combination of rows
NO_DIGITS = 0.5  # a probe that comes back this wrong shows that no digit is right, whatever the norms say
ONE_DIGIT = 0.1  # the most by which a solve may miss a known answer, in its worst entry


@dataclass(frozen=True)
class Probed:
    """All that the checks keep of the original matrix."""

    probes: Array  # X, Gaussian
    right: Array  # M̃·X
    left: Array  # M̃ᴴ·X
    norm: float  # ‖M̃‖₁
    rows: Array | None = None  # X has its rows in this order in `left`

    @property
    def left_probes(self) -> Array:
        return self.probes if self.rows is None else self.probes[self.rows]

    def with_rows(self, rows: Array) -> "Probed":
        """Of M̃[rows, :]"""
        return replace(self, right=self.right[rows], rows=rows if self.rows is None else self.rows[rows])

    @property
    def H(self) -> "Probed":
        """Of M̃ᴴ, for `residual` alone."""
        return Probed(self.probes, self.left, self.right, self.norm)

    def gap(self, x: Array, b: Array) -> Array:
        """Xᴴ·(M̃·x − b)"""
        return np.asarray(blas.product(self.left, x, "CN") - blas.product(self.left_probes, b, "CN"))

    def residual(self, x: Array, b: Array) -> float:
        return solve_residual(self.gap(x, b), np.abs(x).sum(axis=0), self.norm)


@dataclass(frozen=True)
class Verdict:
    residual: float
    rcond: float | None
    error: float = 0.0  # relative, where a probe has measured it
    inverse_norm: float = 0.0  # about ‖N‖₁, unscaled
    stable: bool = True  # if not, the residual overstates the error, which was measured on the result itself

    def with_units(self, scaling: Scaling, norm: float) -> "Verdict":
        """`norm` is ‖M̃‖₁."""
        if not self.rcond:
            return self
        powers = int(scaling.rows.max()) + int(scaling.columns.max())
        return replace(self, inverse_norm=float(np.ldexp(1 / self.rcond / norm, powers)))


def rcond(norm: float, inverse_norm: float) -> float:
    return min(1.0, 1 / norm / inverse_norm) if 0 < norm * inverse_norm < math.inf else 0.0


def limit(m: int, eps: float) -> float:
    """LAPACK's acceptance test, as a bound on a residual."""
    return LAPACK_RATIO * m * eps / 2


def epsilon(dtype: DType) -> float:
    return float(np.finfo(dtype).eps)


def require_regular(value: float, dtype: DType) -> None:
    if not value >= epsilon(dtype):
        wider = "; --dtype float64 or complex128 may do" * (epsilon(dtype) > 1e-10)
        raise SingularError(f"the matrix is singular to {dtype} precision (rcond {value:.1e} after scaling){wider}.")


def dependent_rows(weights: Array) -> list[int]:
    """From Ñᴴ·x for a random x, which nearly combines the rows to zero. The weightiest come first."""
    sizes = np.abs(weights).ravel()
    rows = np.flatnonzero(sizes > _INVOLVED * sizes.max())
    return [int(row) for row in rows[np.argsort(-sizes[rows], kind="stable")]]


def require_small(residual: float, m: int, dtype: DType, what: str) -> None:
    if not math.isfinite(residual):
        raise CheckError(f"{what} overflows {dtype} or is not a number; try --scale, or a wider --dtype.")
    bound = limit(m, epsilon(dtype))
    if residual >= bound:
        raise CheckError(
            f"{what} failed its check against the input (residual {residual:.1e}, limit {bound:.1e}), as when "
            "pivots grow; try reordering the rows and columns, or --shift."
        )


def require_digits(error: float, what: str, most: float = NO_DIGITS) -> None:
    if not error < most:
        raise CheckError(
            f"{what} failed its check against the input: a probe came back with relative error {error:.1e}, "
            "as when pivots grow or the matrix is nearly singular; use a wider --dtype, or a larger ridge."
        )


def solve_residual(gap: Array, sizes: Array, norm: float) -> float:
    """The largest ‖M·x − b‖₂/(‖M‖₁·‖x‖₁) of any column, from gap = Xᴴ·(M·x − b) and sizes = ‖x‖₁."""
    scaled = np.abs(gap) / np.where(sizes > 0, sizes, 1) / norm
    scaled[:, (sizes == 0) & gap.any(axis=0)] = np.inf
    return float(np.sqrt(np.mean(scaled**2, axis=0)).max()) if np.isfinite(sizes).all() else math.nan


def probe_error(gap: Array) -> float:
    """The mean of ‖E·x‖₁. Its expectation is about Σ_i ‖row i of E‖₂, which is at least ‖E‖₁."""
    return float(np.abs(gap).sum(dtype=np.float64) / gap.shape[1])
