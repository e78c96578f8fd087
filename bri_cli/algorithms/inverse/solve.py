"""M·X = B for any number of columns: L·Y = P·R·B, U·X̃ = Y, X = C·X̃, a tile column at a time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.checks.survey import ENTRY_FLOPS, PROBES, Readable
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.factorization.gathering import gathering
from bri_cli.algorithms.factorization.substitution import System, substitute
from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.inverse.right_side import RightSide
from bri_cli.algorithms.scaling import scale
from bri_cli.blas import Array
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.matrix import Matrix, Sink, Window, bands
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.receipts import Receipt, require_as_written
from bri_cli.runtime.tasks import Boundary, Free, Phase, Run, Step, Task
from bri_cli.runtime.workspace import Workspace


def flops(m: int, columns: int) -> float:
    return 2.0 * m * columns * (m + ENTRY_FLOPS)


def _tile(shelf: Shelf, letter: str, c: int, i: int) -> Tile:
    return shelf(letter, i, c)


class Solve:
    """With real factors, a complex B is solved as real columns: its two parts side by side."""

    def __init__(self, factors: Factors, shelf: Shelf, rhs: Matrix, blocking: Blocking) -> None:
        self.factors, self.shelf, self.rhs, self.blocking = factors, shelf, rhs, blocking
        self.split = 2 if rhs.dtype.kind == "c" and factors.dtype.kind != "c" else 1
        self.dtype = np.result_type(factors.dtype, np.complex64) if self.split == 2 else factors.dtype
        count = rhs.shape[1]
        chunk = min(max(1, factors.grid.tile // self.split), max(256, -(-count // blocking.threads)))
        self.columns = Grid(count, min(count, chunk))
        self.right = RightSide(rhs, factors.scaling, self.dtype)

    def _read(self, workspace: Workspace, source: Readable, i: int, c: int) -> Array:
        grid = self.factors.grid
        values = workspace.temporary(grid.size(i), self.columns.size(c), self.dtype)
        source.read(grid.start(i), self.columns.start(c), values)
        return values

    def _right_side(self, workspace: Workspace, i: int, c: int) -> Array:
        """A tile of R·B."""
        return self._read(workspace, self.right, i, c).view(self.factors.dtype)

    def _powers(self, c: int) -> Array:
        return np.repeat(self.right.powers[self.columns.span(c)], self.split)

    def _copy_in(self, c: int, workspace: Workspace) -> None:
        for i in range(len(self.factors.grid)):
            workspace.save(self.shelf("B", i, c), self._right_side(workspace, i, c))

    def _copy_out(self, out: Sink, c: int, workspace: Workspace) -> None:
        grid, receipt = self.factors.grid, Receipt(out)
        for i in range(len(grid)):
            values = workspace.change(self.shelf("X", i, c))
            scale(values, self.factors.scaling.columns[grid.span(i)], self._powers(c))
            receipt.write(grid.start(i), self.columns.start(c), values.view(self.dtype))
        receipt.save(self.shelf("receipt", c))

    def _steps(self, out: Sink) -> Iterator[Step]:
        factors, shelf, grid = self.factors, self.shelf, self.factors.grid
        rows = range(len(grid))
        for group in self.blocking.groups(len(self.columns)):
            breadth = {c: self.columns.size(c) * self.split for c in group}
            for c in group:
                copied = {i: shelf("B", i, c) for i in rows}
                work = ENTRY_FLOPS * grid.m * breadth[c]
                yield Task(partial(self._copy_in, c), writes=list(copied.values()), flops=work, here=True)
                for i in rows:
                    yield gathering(grid, shelf("PB", i, c), breadth[c], factors.order[grid.span(i)], copied)
                yield Free(list(copied.values()))
            for triangle, given, found in ((factors.lower, "PB", "Y"), (factors.upper, "Y", "X")):
                tiles = {c: (partial(_tile, shelf, found, c), partial(_tile, shelf, given, c)) for c in group}
                yield from substitute([System(triangle, "L", breadth[c], *tiles[c]) for c in group], self.blocking)
            for c in group:
                solution = [shelf("X", i, c) for i in rows]
                yield Task(partial(self._copy_out, out, c), solution, here=True)
                yield Free(solution)
            yield Boundary()

    def run(self, run: Run, out: RawFile | Window) -> residuals.Verdict:
        factors, grid = self.factors, self.factors.grid
        run(Phase("solve", self._steps(out), self.shelf))
        found: list[float] = []
        probes = factors.probed.left_probes

        def check(c: int, workspace: Workspace) -> None:
            """Xᴴ·(M̃·X̃ − R·B), with the solution read back from the output."""
            require_as_written([self.shelf("receipt", c)], out)
            breadth = self.columns.size(c) * self.split
            gap, sizes = np.zeros((PROBES, breadth), factors.dtype), np.zeros(breadth)
            largest = np.zeros(self.columns.size(c))
            for i in range(len(grid)):
                blas.gemm(gap, probes[grid.span(i)], self._right_side(workspace, i, c), -1, ops="CN")
                x = self._read(workspace, out, i, c)
                for part in bands(len(x), x[0].nbytes):
                    np.maximum(largest, np.abs(x[part]).max(axis=0), out=largest)
                x = x.view(factors.dtype)
                scale(x, -factors.scaling.columns[grid.span(i)], -self._powers(c))
                blas.gemm(gap, factors.probed.left[grid.span(i)], x, ops="CN")
                sizes += np.abs(x, out=workspace.temporary(len(x), breadth, blas.real_type(x.dtype))).sum(axis=0)
            self.right.require_normal(self.columns.span(c), largest)
            found.append(residuals.solve_residual(gap, sizes, factors.probed.norm))

        tasks = (Task(partial(check, c), here=True) for c in range(len(self.columns)))
        run(Phase("check", tasks))
        residuals.require_small(residual := float(np.max(found)), grid.m, factors.dtype, "the solution")
        return residuals.Verdict(residual, factors.rcond)
