"""Products with a matrix that is never held: one pass over it, or over one triangle of a Hermitian one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from threading import Lock

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.scaling import Scaling
from bri_cli.blas import Array
from bri_cli.formats.matrix import Matrix, spans
from bri_cli.runtime.tasks import Phase, Run, Task
from bri_cli.runtime.workspace import Workspace

_SLAB, _SIDE, _STRIP = 1 << 17, 384, 1 << 22  # entries that are read at once, their order, and those of a task


@dataclass
class Operator:
    matrix: Matrix
    scaling: Scaling
    grid: Grid
    run: Run
    passes: int = 0

    def __post_init__(self) -> None:
        if self.matrix.transposed and self.matrix.dtype.kind != "c":  # its own transpose, in the file's order
            self.matrix = self.matrix.flipped()

    def read(self, row: int, column: int, out: Array) -> None:
        """A piece of M̃."""
        self.matrix.read(row, column, out)
        self.scaling.apply(out, row, column)

    def multiply(self, p: Array, out: Array) -> None:
        """out ← P·M̃"""
        grid, n, lower = self.grid, len(self.grid), "lower" in (self.matrix.side, self.matrix.cheaper)
        locks = [Lock() for _ in range(n)]
        step = blas.band_rows(grid.tile, len(p))

        def strip(i: int, workspace: Workspace) -> None:
            for j in range(i, -1, -1) if lower else range(i, n):
                self.read(grid.start(i), grid.start(j), a := workspace.temporary(grid.size(i), grid.size(j), p.dtype))
                for band in spans(0, len(a), step):
                    rows = slice(grid.start(i) + band.start, grid.start(i) + band.stop)
                    with locks[j]:
                        blas.gemm(out[:, grid.span(j)], p[:, rows], a[band])
                    if i != j:
                        with locks[i]:
                            blas.gemm(out[:, rows], p[:, grid.span(j)], a[band], ops="NC")
                del a

        def tasks() -> Iterator[Task]:
            return (Task(partial(strip, i), here=True) for i in (reversed(range(n)) if lower else range(n)))

        out[...] = 0
        self.passes += 1
        self.run(Phase("cg", tasks()))


def product(run: Run, matrix: Matrix, x: Array) -> Array:
    """M·X for a few columns, in their precision. M may be oblong, and is read in the order of its storage."""
    (height, width), rows, lock = matrix.shape, np.ascontiguousarray(x.T), Lock()
    out = np.zeros((len(rows), height), x.dtype)
    if matrix.hermitian and height == width:
        grid = Grid(height, min(height, _SIDE))
        Operator(matrix, Scaling.none(height), grid, run).multiply(rows.conj(), out)
        return np.conjugate(out.T, order="C")
    stored = matrix.flipped() if matrix.transposed else matrix
    across = min(stored.shape[1], _SLAB // 4 if stored.storage.by_rows else _SIDE)
    down = max(1, min(_SLAB // across, 4 * _SIDE))

    def strip(part: slice, workspace: Workspace) -> None:
        slab = np.empty(down * across, x.dtype)
        for band in spans(part.start, part.stop, down):
            workspace.proceed()
            for columns in spans(0, stored.shape[1], across):
                a = slab[: (band.stop - band.start) * (columns.stop - columns.start)].reshape(
                    band.stop - band.start, -1
                )
                stored.read(band.start, columns.start, a)
                if matrix.transposed:
                    with lock:
                        blas.gemm(out[:, columns], rows[:, band], a)
                else:
                    blas.gemm(
                        out[:, band], rows[:, columns], np.conjugate(a, out=a) if a.dtype.kind == "c" else a, ops="NC"
                    )

    parts = spans(0, stored.shape[0], down * max(1, _STRIP // (down * stored.shape[1])))
    run(Phase("multiply", (Task(partial(strip, part), here=True) for part in parts)))
    return np.ascontiguousarray(out.T)
