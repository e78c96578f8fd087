"""P·M = L·U: the paper's recursion with each Schur complement formed once and kept, plus row pivoting.

    S(j+1)_il = S(j)_il − L_ij·U_jl,   L_ij = S(j)_ij·U_jj⁻¹,   U_jl = L_jj⁻¹·S(j)_jl,   S(0) = M

Every step rewrites the trailing tiles anyway, so its row exchanges are made on the way and cost no pass of
their own. The columns of L take the later exchanges once, at the end.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.factorization.tournament import tournament
from bri_cli.algorithms.factorization.triangle import gather, gathering
from bri_cli.algorithms.grid import Grid, copy_rows
from bri_cli.blas import Array
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import load_record
from bri_cli.runtime.tasks import Free, Phase, Run, Task
from bri_cli.runtime.workspace import Workspace


def ahead(n: int, width: int) -> int:
    return (width + 3) * n


def flops(grid: Grid) -> float:
    return 2 / 3 * grid.m**3 + 5 / 6 * grid.m**2 * grid.tile


def factorize(run: Run, shelf: Shelf, grid: Grid, width: int) -> tuple[Array, Array]:
    """Turn the tiles S(0) into F. Returns which row of M stands at each position, and U's diagonal."""
    n = len(grid)
    run(Phase("factor", _eliminate(shelf, grid), ahead(n, width), shelf))
    *_, order = _orders(shelf, grid)
    run(Phase("exchange", _sort_lower(shelf, grid, order), ahead(n, width), shelf))
    return order, np.concatenate([load_record(shelf("P", j))["diagonal"] for j in range(n)])


class _Exchange:
    """Step j moves its winners into tile row j; the rows that they displace fill the holes left below."""

    def __init__(self, shelf: Shelf, grid: Grid, j: int) -> None:
        self.grid, self.j = grid, j
        self.winners = load_record(shelf("P", j))["winners"]
        self.holes = np.sort(self.winners[self.winners >= grid.span(j).stop])
        stays = np.zeros(grid.size(j), bool)
        stays[grid.locate(self.winners, j)[1]] = True
        self.displaced = np.flatnonzero(~stays)

    def fill_holes(self, tile: Array, i: int, top: Array) -> None:
        which, where = self.grid.locate(self.holes, i)
        copy_rows(tile, where, top, self.displaced[which])

    def apply(self, order: Array) -> None:
        top, winners = order[self.grid.span(self.j)].copy(), order[self.winners]
        order[self.holes] = top[self.displaced]
        order[self.grid.span(self.j)] = winners


def _orders(shelf: Shelf, grid: Grid) -> Iterator[Array]:
    """The order of the rows after each step, in one array that changes."""
    order = np.arange(grid.m)
    for j in range(len(grid)):
        _Exchange(shelf, grid, j).apply(order)
        yield order


def _eliminate(shelf: Shelf, grid: Grid) -> Iterator[Task | Free]:
    yield from _panel(shelf, grid, 0)
    for j in range(len(grid) - 1):
        below = range(j + 1, len(grid))
        for column in below:
            old = [shelf("S", j, i, column) for i in (j, *below)]
            new = [shelf("F", j, column), *(shelf("S", j + 1, i, column) for i in below)]
            reads = [*old, shelf("F", j, j), *(shelf("L", i, j) for i in below), shelf("P", j)]
            work = grid.size(column) * grid.tile * (grid.tile + 2 * (grid.m - grid.start(j + 1)))
            yield Task(partial(_update, shelf, grid, j, column), reads, new, work)
            yield Free(old)
            if column == j + 1:  # look ahead: the next panel can run beside the other updates
                yield from _panel(shelf, grid, j + 1)


def _panel(shelf: Shelf, grid: Grid, j: int) -> Iterator[Task | Free]:
    yield from tournament(shelf, grid, j)
    for i in range(j + 1, len(grid)):
        reads = [shelf("S", j, i, j), shelf("S", j, j, j), shelf("F", j, j), shelf("P", j)]
        yield Task(partial(_multipliers, shelf, grid, i, j), reads, [shelf("L", i, j)], grid.size(i) * grid.tile**2)
        yield Free([shelf("S", j, i, j)])
    yield Free([shelf("S", j, j, j)])


def _multipliers(shelf: Shelf, grid: Grid, i: int, j: int, workspace: Workspace) -> None:
    s = workspace.load(shelf("S", j, i, j), 0)
    _Exchange(shelf, grid, j).fill_holes(s, i, workspace.load(shelf("S", j, j, j), 2))
    if s[0].any() or s.any():
        # L_ij = S_ij·U_jj⁻¹
        blas.trsm(s, workspace.load(shelf("F", j, j), 2), "R")
    workspace.save(shelf("L", i, j), s)


def _update(shelf: Shelf, grid: Grid, j: int, column: int, workspace: Workspace) -> None:
    exchange, below = _Exchange(shelf, grid, j), range(j + 1, len(grid))
    old = {i: shelf("S", j, i, column) for i in (j, *below)}
    u = gather(workspace, grid, grid.size(column), exchange.winners, old)
    if nonzero := u[0].any() or u.any():
        # U_jl = L_jj⁻¹·S_jl
        blas.trsm(u, workspace.load(shelf("F", j, j), 2), "L", lower=True, unit=True)
    workspace.save(shelf("F", j, column), u)
    workspace.expect([old[j], *(tile for i in below for tile in (old[i], shelf("L", i, j)))])
    top = workspace.load(old[j], 2)
    for i in below:
        s = workspace.load(old[i], 1)
        exchange.fill_holes(s, i, top)
        if nonzero and (multipliers := workspace.load_nonzero(shelf("L", i, j), 3)) is not None:
            # S_il ← S_il − L_ij·U_jl
            blas.gemm(s, multipliers, u, -1)
        workspace.save(shelf("S", j + 1, i, column), s)


def _sort_lower(shelf: Shelf, grid: Grid, final: Array) -> Iterator[Task | Free]:
    for j, order in enumerate(_orders(shelf, grid)):
        position = np.argsort(order)
        column = {i: shelf("L", i, j) for i in range(j + 1, len(grid))}
        for i in column:
            yield gathering(grid, shelf("F", i, j), grid.tile, position[final[grid.span(i)]], column)
        yield Free(list(column.values()))
