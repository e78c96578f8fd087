"""What stands between a computed result and its publication. All of it concerns the scaled matrix M̃."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from threading import Lock

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks.survey import ENTRY_FLOPS, Readable
from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.scaling import Scaling
from bri_cli.blas import Array, DType
from bri_cli.errors import CheckError, SingularError
from bri_cli.formats.matrix import spans
from bri_cli.runtime.tasks import Phase, Run, Task
from bri_cli.runtime.workspace import Workspace

LAPACK_RATIO = 30
NO_DIGITS = 0.5  # a probe that comes back this wrong shows that no digit is right, whatever the norms say


@dataclass(frozen=True)
class Probed:
    """All that the checks keep of the original matrix."""

    probes: Array  # X, Gaussian
    right: Array  # M̃·X
    left: Array  # M̃ᴴ·X
    norm: float  # ‖M̃‖₁


@dataclass(frozen=True)
class Verdict:
    residual: float
    rcond: float | None


def rcond(norm: float, inverse_norm: float) -> float:
    return min(1.0, 1 / norm / inverse_norm) if 0 < norm * inverse_norm < math.inf else 0.0


def limit(m: int, eps: float) -> float:
    """LAPACK's acceptance test, as a bound on a residual."""
    return LAPACK_RATIO * m * eps / 2


def epsilon(dtype: DType) -> float:
    return float(np.finfo(dtype).eps)


def require_regular(value: float, dtype: DType) -> None:
    if not value >= epsilon(dtype):
        wider = "use --dtype float64 or complex128, or " if epsilon(dtype) > 1e-10 else ""
        raise SingularError(
            f"the matrix is singular to {dtype} precision (rcond {value:.1e} after scaling); "
            f"{wider}add a ridge with --shift."
        )


def require_small(residual: float, m: int, dtype: DType, what: str) -> None:
    if not math.isfinite(residual):
        raise CheckError(f"{what} overflows {dtype} or is not a number; try --scale, or a wider --dtype.")
    if residual >= (bound := limit(m, epsilon(dtype))):
        raise CheckError(
            f"{what} failed its check against the input (residual {residual:.1e}, limit {bound:.1e}), as when "
            "pivots grow; try reordering the rows and columns, or --shift."
        )


def require_digits(error: float, what: str) -> None:
    if not error < NO_DIGITS:
        raise CheckError(
            f"{what} failed its check against the input: a probe came back with relative error {error:.1e}; "
            "add a ridge with --shift, or use a wider --dtype."
        )


def solve_residual(gap: Array, sizes: Array, norm: float) -> float:
    """The largest ‖M·x − b‖₂/(‖M‖₁·‖x‖₁) of any column, from gap = Xᴴ·(M·x − b) and sizes = ‖x‖₁."""
    scaled = np.abs(gap) / np.where(sizes > 0, sizes, 1) / norm
    return float(np.sqrt(np.mean(scaled**2, axis=0)).max()) if np.isfinite(sizes).all() else math.nan


def probe_error(gap: Array) -> float:
    """The mean of ‖E·x‖₁. Its expectation is about Σ_i ‖row i of E‖₂, which is at least ‖E‖₁."""
    return float(np.abs(gap).sum(dtype=np.float64) / gap.shape[1])


@dataclass(frozen=True)
class Applied:
    product: Array  # A·V
    adjoint: Array | None  # Aᴴ·W
    norm: float  # ‖A‖₁


def apply_inverse(
    run: Run, inverse: Readable, scaling: Scaling, grid: Grid, v: Array, w: Array | None = None
) -> Applied:
    """Read a written inverse N back, and multiply by Ñ."""
    m, lock = grid.m, Lock()
    product, sums = np.zeros_like(v), np.zeros(m)
    adjoint = None if w is None else np.zeros_like(w)

    def strip(i: int, workspace: Workspace) -> None:
        for rows in spans(grid.start(i), grid.span(i).stop, max(1, min(workspace.slot_size, 1 << 18) // m)):
            slab = workspace.temporary(rows.stop - rows.start, m)
            inverse.read(rows.start, 0, slab)
            scaling.reapply(slab, rows.start, 0)
            blas.gemm(product[rows], slab, v)
            size = np.abs(slab, out=workspace.temporary(len(slab), m, blas.real_type(slab.dtype)))
            column_sums = size.sum(axis=0)
            with lock:
                sums[...] += column_sums
                if adjoint is not None and w is not None:
                    blas.gemm(adjoint, slab, w[rows], ops="CN")

    def tasks() -> Iterator[Task]:
        for i in range(len(grid)):
            yield Task(partial(strip, i), flops=ENTRY_FLOPS / 2 * m * grid.size(i), here=True)

    run(Phase("check", tasks()))
    return Applied(product, adjoint, float(sums.max()))


def check_inverse(run: Run, inverse: Readable, scaling: Scaling, grid: Grid, probed: Probed) -> Verdict:
    """Hold Ñ·(M̃·X) against X."""
    dtype = probed.probes.dtype
    applied = apply_inverse(run, inverse, scaling, grid, probed.right)
    error = probe_error(applied.product - probed.probes)
    residual = error / applied.norm / probed.norm if applied.norm else math.inf
    require_small(residual, grid.m, dtype, "the inverse")
    require_regular(rcond(probed.norm, applied.norm), dtype)
    require_digits(error / probe_error(probed.probes), "the inverse")
    return Verdict(residual, rcond(probed.norm, applied.norm))
