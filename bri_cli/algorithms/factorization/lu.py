"""P·M = L·U: the paper's recursion with each Schur complement formed once and kept, plus row pivoting.

    S(j+1)_il = S(j)_il − L_ij·U_jl,   L_ij = S(j)_ij·U_jj⁻¹,   U_jl = L_jj⁻¹·S(j)_jl,   S(0) = M

Every step changes the trailing tiles anyway, so its row exchanges are made on the way and cost no pass of their
own. The columns of L take the later exchanges once, at the end.

A panel is a few tile columns. Left-looking, it stays in memory while every earlier step is applied to it.
Right-looking, its steps are applied to all later panels, which separate workers can do side by side.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.factorization.gathering import gather, gathering
from bri_cli.algorithms.factorization.pivoting import Exchange, pivoted_column
from bri_cli.blas import Array
from bri_cli.matrices.grid import Grid
from bri_cli.runtime.blocking import Blocking, cut
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.tasks import Boundary, Free, Phase, Run, Step, Steps, Task, bundled
from bri_cli.runtime.workspace import Workspace, is_zero


def flops(grid: Grid, blocking: Blocking) -> float:
    return 2 / 3 * grid.m**3 + 5 / 6 * grid.m**2 * grid.tile * blocking.tournament


def factorize(run: Run, shelf: Shelf, grid: Grid, blocking: Blocking) -> Array:
    """Turn the tiles S(0) into F, with a record P_j of each step. Returns which row of M stands at each position."""
    run(Phase("factor", Elimination(shelf, grid, blocking).steps(), shelf))
    *_, order = _orders(shelf, grid)
    run(Phase("exchange", _sort_lower(shelf, grid, order), shelf))
    return order


@dataclass(frozen=True)
class Elimination:
    shelf: Shelf
    grid: Grid
    blocking: Blocking

    def steps(self) -> Iterator[Step]:
        panels = cut(range(len(self.grid)), self.blocking.panel)
        if not self.blocking.left_looking:
            yield from self._right_looking(panels, self._factor)
            return
        for panel in panels:
            yield from self._update(range(panel.start), panel)
            yield from self._factor(panel)
            yield Boundary()

    def _right_looking(self, panels: list[range], factor: Callable[[range], Steps]) -> Iterator[Step]:
        yield from factor(panels[0])
        for index, done in enumerate(panels):
            for panel in panels[index + 1 :]:
                update = partial(self._update, done, panel)
                yield from update() if self.blocking.left_looking else (*bundled(update), Boundary())
                if panel.start == done.stop:  # look ahead: the next panel can run beside the other updates
                    yield from factor(panel)

    def _factor(self, panel: range) -> Steps:
        if len(panel) == 1:
            return pivoted_column(self.shelf, self.grid, panel.start, tournament=self.blocking.tournament)
        return self._right_looking(cut(panel, 1), self._factor)

    def _update(self, steps: range, panel: range) -> Iterator[Step]:
        shelf = self.shelf
        grid = self.grid
        for j in steps:
            below = range(j + 1, len(grid))
            for column in panel:
                reads = [*(shelf("S", j, i, column) for i in (j, *below)), shelf("F", j, j)]
                task = partial(_upper, shelf, grid, j, column)
                yield Task(task, reads, [shelf("F", j, column)], grid.size(column) * grid.tile**2, critical=True)
            by_columns = ((i, column) for column, i in product(panel, below))
            for i, column in by_columns if self.blocking.keeps_multipliers else product(below, panel):
                reads = [shelf("S", j, i, column), shelf("S", j, j, column), shelf("L", i, j), shelf("F", j, column)]
                work = 2 * grid.size(i) * grid.size(column) * grid.tile
                yield Task(partial(_schur, shelf, grid, j, i, column), reads, [shelf("S", j + 1, i, column)], work)
                yield Free(reads[: 2 if i == below[-1] else 1])


def _upper(shelf: Shelf, grid: Grid, j: int, column: int, workspace: Workspace) -> None:
    old = {i: shelf("S", j, i, column) for i in range(j, len(grid))}
    u = gather(workspace, (grid.tile, grid.size(column)), Exchange.of(workspace, shelf, grid, j).sources, old)
    if not is_zero(u):
        # U_jl = L_jj⁻¹·S_jl
        blas.trsm(u, workspace.read(shelf("F", j, j)), "L", lower=True, unit=True)
    workspace.save(shelf("F", j, column), u)


def _schur(shelf: Shelf, grid: Grid, j: int, i: int, column: int, workspace: Workspace) -> None:
    s = workspace.change(shelf("S", j, i, column))
    Exchange.of(workspace, shelf, grid, j).fill_holes(workspace, s, i, shelf("S", j, j, column))
    u = workspace.read_nonzero(shelf("F", j, column))
    if u is not None and (multipliers := workspace.read_nonzero(shelf("L", i, j))) is not None:
        # S_il ← S_il − L_ij·U_jl
        blas.gemm(s, multipliers, u, -1)
    workspace.save(shelf("S", j + 1, i, column), s)


def _orders(shelf: Shelf, grid: Grid) -> Iterator[Array]:
    """The order of the rows after each step, in one array that changes."""
    order = np.arange(grid.m)
    for j in range(len(grid)):
        Exchange.load(grid, j, shelf("P", j)).apply(order)
        yield order


def _sort_lower(shelf: Shelf, grid: Grid, final: Array) -> Iterator[Step]:
    position = np.empty_like(final)
    for j, order in enumerate(_orders(shelf, grid)):
        position[order] = np.arange(grid.m)
        column = {i: shelf("L", i, j) for i in range(j + 1, len(grid))}
        for i in column:
            yield gathering(grid, shelf("F", i, j), grid.tile, position[final[grid.span(i)]], column)
        yield Free(list(column.values()))
        yield Boundary()
