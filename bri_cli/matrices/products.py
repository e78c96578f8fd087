"""The product with a matrix that is never held: one pass over its entries, or over one triangle of them.

Vectors are rows, since BLAS multiplies a few rows by a tile faster than a tile by a few columns.
"""

from collections.abc import Callable
from functools import partial
from threading import Lock

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array
from bri_cli.matrices.entries import Entries
from bri_cli.matrices.grid import Grid, shifted
from bri_cli.runtime.tasks import Phase, Run, Task
from bri_cli.runtime.workspace import Workspace
from bri_cli.slabs import spans

TILE = 384  # the order of the pieces, unless a plan has room for larger ones
_SLAB = 1 << 17  # entries that are read at once
_RUN = 8192  # entries of a line that a piece has
_STRIP = 1 << 22  # entries of a task


def by_triangle(matrix: Entries, p: Array, out: Array, run: Run, tile: int) -> None:
    """out ← P·M, for a Hermitian M."""
    if matrix.access.by_columns and matrix.dtype.kind != "c":  # it is its own transpose, in the file's order
        matrix = matrix.T
    grid = Grid(matrix.shape[0], min(matrix.shape[0], tile))
    is_lower = matrix.access.cheap_side == "lower"
    locks = [Lock() for _ in range(len(grid))]
    step = blas.band_rows(grid.tile, len(p))

    def strip(i: int, workspace: Workspace) -> None:
        for j in range(i, -1, -1) if is_lower else range(i, len(grid)):
            a = workspace.temporary(grid.size(i), grid.size(j), p.dtype)
            matrix.read(grid.start(i), grid.start(j), a)
            for band in spans(0, len(a), step):
                rows = shifted(band, -grid.start(i))
                with locks[j]:
                    blas.gemm(out[:, grid.span(j)], p[:, rows], a[band])  # out_j += P_i·M_ij
                if i != j:
                    with locks[i]:
                        blas.gemm(out[:, rows], p[:, grid.span(j)], a[band], ops="NC")  # out_i += P_j·M_ijᴴ
            del a

    out[...] = 0
    longest_first = reversed(range(len(grid))) if is_lower else range(len(grid))
    run(Phase("multiply", (Task(partial(strip, i), here=True) for i in longest_first)))


def by_lines(matrix: Entries, p: Array, out: Array, run: Run) -> None:
    """out ← P·M, for any M. It is read in the order of its storage."""
    by_columns = matrix.access.by_columns
    lines = matrix.T if by_columns else matrix
    across = min(lines.shape[1], _SLAB // 4 if matrix.access.in_long_runs else TILE)
    down = max(1, min(_SLAB // across, 4 * TILE))
    lock = Lock()

    def strip(part: slice, workspace: Workspace) -> None:
        slab = np.empty(down * across, p.dtype)
        for band in spans(part.start, part.stop, down):
            workspace.proceed()
            for along in spans(0, lines.shape[1], across):
                height = band.stop - band.start
                a = slab[: height * (along.stop - along.start)].reshape(height, -1)
                lines.read(band.start, along.start, a)
                if by_columns:
                    if a.dtype.kind == "c":
                        np.conjugate(a, out=a)
                    blas.gemm(out[:, band], p[:, along], a, ops="NC")  # no other task has these columns
                else:
                    with lock:
                        blas.gemm(out[:, along], p[:, band], a)

    out[...] = 0
    parts = spans(0, lines.shape[0], down * max(1, _STRIP // (down * lines.shape[1])))
    run(Phase("multiply", (Task(partial(strip, part), here=True) for part in parts)))


def pieces(matrix: Entries) -> list[tuple[slice, slice]]:
    """The rows and the columns of pieces that fit in the cache, in the order of its storage."""
    lines, length = matrix.shape[::-1] if matrix.access.by_columns else matrix.shape
    along = min(length, _RUN)
    found = [(band, run) for band in spans(0, lines, _SLAB // along) for run in spans(0, length, along)]
    return [piece[::-1] for piece in found] if matrix.access.by_columns else found


def piece_of(matrix: Entries, rows: slice, columns: slice) -> Array:
    """As doubles, laid out as its storage has them."""
    shape = rows.stop - rows.start, columns.stop - columns.start
    values = np.empty(shape, order="F" if matrix.access.by_columns else "C")
    matrix.read(rows.start, columns.start, values)
    return values


def by_factors(left: Entries, right: Entries, p: Array, out: Array, run: Run) -> None:
    """out ← (P·L)·Rᵀ, for real L and R. That never computes the entries of L·Rᵀ."""
    inner = np.zeros((len(p), left.shape[1]), np.result_type(p.dtype, float))
    total = out if out.dtype == inner.dtype else np.empty(out.shape, inner.dtype)
    lock = Lock()

    def inward(rows: slice, columns: slice) -> None:
        part = p[:, rows] @ piece_of(left, rows, columns)
        with lock:
            inner[:, columns] += part

    def outward(rows: slice, columns: slice) -> None:
        part = inner[:, columns] @ piece_of(right, rows, columns).T
        with lock:
            total[:, rows] += part

    def some(step: Callable[[slice, slice], None], chosen: list[tuple[slice, slice]], _: Workspace) -> None:
        for rows, columns in chosen:
            step(rows, columns)

    total[...] = 0
    for step, factor in ((inward, left), (outward, right)):
        found = pieces(factor)
        parts = spans(0, len(found), _STRIP // _SLAB)
        run(Phase("multiply", (Task(partial(some, step, found[part]), here=True) for part in parts)))
    if total is not out:
        out[...] = total
