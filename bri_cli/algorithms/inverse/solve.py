"""M·X = B for any number of columns: L·Y = P·R·B, U·X̃ = Y, X = C·X̃, a tile column at a time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.factorization.gathering import gathering
from bri_cli.algorithms.factorization.substitution import System, substitute, sweep
from bri_cli.algorithms.factorization.triangle import Triangle
from bri_cli.algorithms.inverse.right_side import RightSide
from bri_cli.blas import Array
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling, scale
from bri_cli.matrices.survey import ENTRY_FLOPS, PROBES, Readable
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.receipts import Receipt, Staged, require_as_written
from bri_cli.runtime.store.records import load_record, save_record
from bri_cli.runtime.tasks import Boundary, Free, Phase, Run, Step, Steps, Task
from bri_cli.runtime.workspace import Workspace
from bri_cli.slabs import bands


def flops(m: int, columns: int) -> float:
    return 2.0 * m * columns * (m + ENTRY_FLOPS)


def _tile(shelf: Shelf, letter: str, c: int, i: int) -> Tile:
    return shelf(letter, i, c)


class TiledSolve:
    """With real factors, a complex B is solved as real columns: its two parts side by side."""

    def __init__(self, factors: Factors, shelf: Shelf, rhs: Matrix, blocking: Blocking) -> None:
        self.factors = factors
        self.shelf = shelf
        self.rhs = rhs
        self.blocking = blocking
        self.split = 2 if rhs.dtype.kind == "c" and factors.dtype.kind != "c" else 1
        self.dtype = np.result_type(factors.dtype, np.complex64) if self.split == 2 else factors.dtype
        count = rhs.shape[1]
        chunk = min(max(1, factors.grid.tile // self.split), max(256, -(-count // blocking.threads)))
        self.columns = Grid(count, min(count, chunk))
        self.scaling, self.probed = self._side()
        self.right = RightSide(rhs, self.scaling, self.dtype)

    def _side(self) -> tuple[Scaling, residuals.Probed]:
        return self.factors.scaling, self.factors.probed

    def _turned(self, values: Array) -> Array:
        """A tile of B or X as the factors take it, from what the files hold, or back."""
        return values

    def _read(self, workspace: Workspace, source: Readable, i: int, c: int) -> Array:
        grid = self.factors.grid
        values = workspace.temporary(grid.size(i), self.columns.size(c), self.dtype)
        source.read(grid.start(i), self.columns.start(c), values)
        return values

    def _right_side(self, workspace: Workspace, i: int, c: int) -> Array:
        """A tile of R·B."""
        return self._turned(self._read(workspace, self.right, i, c).view(self.factors.dtype))

    def _powers(self, c: int) -> Array:
        return np.repeat(self.right.powers[self.columns.span(c)], self.split)

    def _copy_in(self, c: int, workspace: Workspace) -> None:
        for i in range(len(self.factors.grid)):
            workspace.save(self.shelf("B", i, c), self._right_side(workspace, i, c))

    def _copy_out(self, out: Staged, c: int, workspace: Workspace) -> None:
        grid = self.factors.grid
        receipt = Receipt(out)
        for i in range(len(grid)):
            values = self._turned(workspace.change(self.shelf("X", i, c)))
            scale(values, self.scaling.columns[grid.span(i)], self._powers(c))
            receipt.write(grid.start(i), self.columns.start(c), values.view(self.dtype))
        receipt.save(self.shelf("receipt", c))

    def _stages(self) -> list[tuple[Triangle, str, str]]:
        """Each triangular system, with the letters of its right-hand side and of its solution."""
        return [(self.factors.lower, "PB", "Y"), (self.factors.upper, "Y", "X")]

    def _permuting(self, c: int, given: str, found: str, order: Array) -> Iterator[Step]:
        grid = self.factors.grid
        breadth = self.columns.size(c) * self.split
        sources = {i: self.shelf(given, i, c) for i in range(len(grid))}
        for i in sources:
            yield gathering(grid, self.shelf(found, i, c), breadth, order[grid.span(i)], sources)
        yield Free(list(sources.values()))

    def _before(self, c: int) -> Steps:
        return self._permuting(c, "B", "PB", self.factors.order)

    def _after(self, c: int) -> Steps:
        return ()

    def _steps(self, out: Staged) -> Iterator[Step]:
        shelf = self.shelf
        grid = self.factors.grid
        rows = range(len(grid))
        for group in self.blocking.groups(len(self.columns)):
            breadth = {c: self.columns.size(c) * self.split for c in group}
            for c in group:
                copied = [shelf("B", i, c) for i in rows]
                work = ENTRY_FLOPS * grid.m * breadth[c]
                yield Task(partial(self._copy_in, c), writes=copied, flops=work, here=True)
                yield from self._before(c)
            for triangle, given, found in self._stages():
                tiles = {c: (partial(_tile, shelf, found, c), partial(_tile, shelf, given, c)) for c in group}
                yield from substitute([System(triangle, "L", breadth[c], *tiles[c]) for c in group], self.blocking)
            for c in group:
                yield from self._after(c)
                solution = [shelf("X", i, c) for i in rows]
                yield Task(partial(self._copy_out, out, c), solution, here=True)
                yield Free(solution)
            yield Boundary()

    def run(self, run: Run, out: Staged) -> residuals.Verdict:
        factors = self.factors
        grid = self.factors.grid
        run(Phase("solve", self._steps(out), self.shelf))
        found: list[float] = []
        probes = self.probed.left_probes

        def check(c: int, workspace: Workspace) -> None:
            """Xᴴ·(M̃·X̃ − R·B), with the solution read back from the output."""
            require_as_written([self.shelf("receipt", c)], out)
            breadth = self.columns.size(c) * self.split
            gap = np.zeros((PROBES, breadth), factors.dtype)
            sizes = np.zeros(breadth)
            largest = np.zeros(self.columns.size(c))
            for i in range(len(grid)):
                blas.gemm(gap, probes[grid.span(i)], self._right_side(workspace, i, c), -1, ops="CN")
                x = self._read(workspace, out, i, c)
                for part in bands(len(x), x[0].nbytes):
                    np.maximum(largest, np.abs(x[part]).max(axis=0), out=largest)
                x = self._turned(x.view(factors.dtype))
                scale(x, -self.scaling.columns[grid.span(i)], -self._powers(c))
                blas.gemm(gap, self.probed.left[grid.span(i)], x, ops="CN")
                sizes += np.abs(x, out=workspace.temporary(len(x), breadth, blas.real_type(x.dtype))).sum(axis=0)
            self.right.require_normal(self.columns.span(c), largest)
            found.append(residuals.solve_residual(gap, sizes, factors.probed.norm))

        tasks = (Task(partial(check, c), here=True) for c in range(len(self.columns)))
        run(Phase("check", tasks))
        residual = float(np.max(found))
        residuals.require_small(residual, grid.m, factors.dtype, "the solution")
        return residuals.Verdict(residual, factors.rcond)


class TransposedSolve(TiledSolve):
    """Mᵀ·X = B, as Mᴴ·conj(X) = conj(B): Uᴴ·Y = C·conj(B), Lᴴ·Z = Y, conj(X) = R·Pᵀ·Z."""

    def _side(self) -> tuple[Scaling, residuals.Probed]:
        return self.factors.scaling.T, self.factors.probed.H

    def _turned(self, values: Array) -> Array:
        return np.asarray(np.conjugate(values, out=values)) if values.dtype.kind == "c" else values

    def _stages(self) -> list[tuple[Triangle, str, str]]:
        return [(self.factors.upper.H, "B", "Y"), (self.factors.lower.H, "Y", "Z")]

    def _before(self, c: int) -> Steps:
        return ()

    def _after(self, c: int) -> Steps:
        return self._permuting(c, "Z", "X", self.factors.position)


class TiledForms(TiledSolve):
    """bᴴ·M⁻¹·b = ‖L⁻¹·R·b‖² for each column b, from Cholesky factors: half the work of a solve.

    With W = L⁻¹·M̃·X, every Y = L⁻¹·R·B has Wᴴ·Y = Xᴴ·R·B, which checks it against the input.
    """

    _residual: float

    def _stages(self) -> list[tuple[Triangle, str, str]]:
        return [(self.factors.lower, "PB", "X")]

    def _copy_in(self, c: int, workspace: Workspace) -> None:
        grid = self.factors.grid
        probed = np.zeros((PROBES, self.columns.size(c)), self.dtype)
        for i in range(len(grid)):
            b = self._right_side(workspace, i, c)
            blas.gemm(probed, self.factors.probed.probes[grid.span(i)], b, ops="CN")
            workspace.save(self.shelf("B", i, c), b)
        save_record(self.shelf("probed", c), {"probed": probed})

    def _copy_out(self, out: Staged, c: int, workspace: Workspace) -> None:
        grid = self.factors.grid
        gap = load_record(self.shelf("probed", c))["probed"]
        squares = np.zeros(self.columns.size(c))
        receipt = Receipt(out)
        for i in range(len(grid)):
            y = workspace.read_nonzero(self.shelf("X", i, c))
            if y is not None:
                blas.gemm(gap, self._witness[grid.span(i)], y, -1, ops="CN")
                squares += np.einsum("ij,ij->j", y, y, dtype=float)
        # W is as sensitive as the square root of the condition, and so is a column that underflows when squared.
        size = (
            np.sqrt(squares * self.factors.probed.norm * grid.m / self.factors.rcond) + np.finfo(self.dtype).tiny ** 0.5
        )
        residual = float((np.abs(gap).max(axis=0) / size).max())
        residuals.require_small(residual, grid.m, self.dtype, "the variances")
        self._residual = max(self._residual, residual)
        receipt.write(self.columns.start(c), 0, np.ldexp(squares, 2 * self._powers(c))[:, None])
        receipt.save(self.shelf("receipt", c))

    def run(self, run: Run, out: Staged) -> residuals.Verdict:
        factors = self.factors
        self._residual = 0.0
        witness = factors.probed.right.copy()
        sweep(run, factors.lower, witness)
        self._witness: Array = witness
        run(Phase("solve", self._steps(out), self.shelf))
        require_as_written((self.shelf("receipt", c) for c in range(len(self.columns))), out)
        return residuals.Verdict(self._residual, factors.rcond)
