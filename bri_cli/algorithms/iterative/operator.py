"""A Hermitian matrix that is only ever multiplied by, one triangle of tiles a pass."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from threading import Lock

from bri_cli import blas
from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.scaling import Scaling
from bri_cli.blas import Array
from bri_cli.formats.matrix import Matrix, spans
from bri_cli.runtime.tasks import Phase, Run, Task
from bri_cli.runtime.workspace import Workspace

_FEW, _UNPACKED = 8, 900_000  # vectors, and multiplications that OpenBLAS does without first copying the tile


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
        step = _UNPACKED // (len(p) * grid.tile) if len(p) <= _FEW else grid.tile

        def strip(i: int, workspace: Workspace) -> None:
            for j in range(i, -1, -1) if lower else range(i, n):
                self.read(grid.start(i), grid.start(j), a := workspace.temporary(grid.size(i), grid.size(j)))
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
