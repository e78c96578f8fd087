"""A written inverse, read back and held against probes of the scaled matrix M̃."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from threading import Lock

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.checks.residuals import Probed, Verdict
from bri_cli.algorithms.null_part import NullPart
from bri_cli.blas import Array
from bri_cli.errors import CheckError
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.scaling import Scaling
from bri_cli.matrices.survey import ENTRY_FLOPS, Readable
from bri_cli.runtime.tasks import Phase, Run, Task
from bri_cli.runtime.workspace import Workspace
from bri_cli.slabs import spans

SINGLE = float(np.finfo(np.float32).eps)
_STORED = 6  # times the typical effect of rounding each entry


@dataclass
class Applied:
    """Of A = Ñ."""

    product: Array  # A·V
    adjoint: Array | None  # Aᴴ·W
    norm: float  # ‖A‖₁
    rows: Array  # the 2-norm of each
    columns: Array  # likewise; with W only
    single: bool = True  # every entry is a number of single precision; with W only


def apply_inverse(
    run: Run,
    inverse: Readable,
    scaling: Scaling,
    grid: Grid,
    v: Array,
    w: Array | None = None,
    less: NullPart | None = None,
) -> Applied:
    """`inverse` holds N − `less`."""
    m = grid.m
    lock = Lock()
    sums = np.zeros(grid.m)
    found = Applied(np.zeros_like(v), None if w is None else np.zeros_like(w), 0.0, np.zeros(m), np.zeros(m))

    def strip(i: int, workspace: Workspace) -> None:
        for rows in spans(grid.start(i), grid.span(i).stop, max(1, min(workspace.slot_size, 1 << 18) // m)):
            slab = workspace.temporary(rows.stop - rows.start, m)
            inverse.read(rows.start, 0, slab)
            if w is not None and found.single:
                parts = slab.view(blas.real_type(slab.dtype))
                found.single = found.single and np.array_equal(parts, parts.astype(np.float32))
            if less:
                less.add(slab, rows.start, 0, +1)
            scaling.reapply(slab, rows.start, 0)
            blas.gemm(found.product[rows], slab, v)
            size = np.abs(slab, out=workspace.temporary(len(slab), m, blas.real_type(slab.dtype)))
            column_sums = size.sum(axis=0)
            if w is not None or size.itemsize < 8:
                found.rows[rows] = np.sqrt(np.einsum("ij,ij->i", size, size, dtype=float))
            with lock:
                sums[...] += column_sums
                if found.adjoint is not None and w is not None:
                    blas.gemm(found.adjoint, slab, w[rows], ops="CN")
                    found.columns += np.einsum("ij,ij->j", size, size, dtype=float)

    def tasks() -> Iterator[Task]:
        for i in range(len(grid)):
            yield Task(partial(strip, i), flops=ENTRY_FLOPS / 2 * m * grid.size(i), here=True)

    run(Phase("check", tasks()))
    found.norm = float(sums.max())
    found.columns = np.sqrt(found.columns)
    return found


def by_row(probed: Array) -> Array:
    """From A·X, an estimate of the 2-norm of each row of A."""
    return np.asarray(np.sqrt(np.mean(np.abs(probed).astype(float) ** 2, axis=1)))


def explained(rows: Array, probed: Array, stored: float, computed: float) -> Array:
    """How far rounding moves each row of Ñ·(M̃·X), given the norms of Ñ's `rows` and M̃·X.

    The entries are `stored` with one relative precision, and were `computed` with another. LAPACK's test adds up
    every error at its worst, which in single precision lets an inverse pass that is wrong in its second digit.
    """
    growth = 32 + len(rows) / 8
    return np.asarray((_STORED * stored * rows + growth * computed * np.sqrt(rows * rows.max())) * by_row(probed).max())


def check_inverse(
    run: Run, inverse: Readable, scaling: Scaling, grid: Grid, probed: Probed, less: NullPart | None = None
) -> Verdict:
    """Hold Ñ·(M̃·X) against X."""
    dtype = probed.probes.dtype
    applied = apply_inverse(run, inverse, scaling, grid, probed.right, less=less)
    gap = applied.product - probed.probes
    error = residuals.probe_error(gap)
    residual = error / applied.norm / probed.norm if applied.norm else math.inf
    residuals.require_small(residual, grid.m, dtype, "the inverse")
    rcond = residuals.rcond(probed.norm, applied.norm)
    residuals.require_regular(rcond, dtype)
    residuals.require_digits(error / residuals.probe_error(probed.probes), "the inverse")
    if (
        residuals.epsilon(dtype) == SINGLE
        and (by_row(gap) > explained(applied.rows, probed.right, SINGLE, SINGLE)).any()
    ):
        raise CheckError(
            f"the inverse failed its check against the input: its rows are further off than rounding to {dtype} "
            "explains, as when pivots grow; use a wider --dtype."
        )
    return Verdict(residual, rcond)
