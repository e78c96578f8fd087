"""One tile column of LU: its pivot rows, its diagonal tile F_jj and its multipliers L_ij.

Partial pivoting down the whole column is the least work, but is one task and needs the column in memory. Otherwise
a tournament (CALU) chooses: tiles meet in pairs, partial pivoting on each stacked pair picks the rows that go on
to the next round, and the factors of the last round's winners are the diagonal tile.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.factorization.gathering import gather
from bri_cli.blas import Array
from bri_cli.matrices.grid import Grid, copy_rows, copy_transposed, shifted
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import load_record, save_record
from bri_cli.runtime.tasks import Free, Step, Task, run_in_turn
from bri_cli.runtime.workspace import Workspace, is_zero
from bri_cli.slabs import bands


class Exchange:
    """Step j moves its winners into tile row j; the rows that they displace fill the holes left below."""

    def __init__(self, grid: Grid, j: int, winners: Array) -> None:
        self.top = grid.span(j)
        self.winners = winners
        self.holes = np.sort(winners[winners >= self.top.stop])
        stays = np.zeros(grid.size(j), bool)
        stays[grid.locate(winners, j)[1]] = True
        self.displaced = np.flatnonzero(~stays)
        self.sources = grid.sort(winners)
        self._holes = grid.sort(self.holes)

    @classmethod
    def load(cls, grid: Grid, j: int, record: Tile) -> "Exchange":
        return cls(grid, j, load_record(record)["winners"])

    @classmethod
    def of(cls, workspace: Workspace, shelf: Shelf, grid: Grid, j: int) -> "Exchange":
        return workspace.resident.parsed(shelf("P", j), partial(cls.load, grid, j))

    def fill_holes(self, workspace: Workspace, tile: Array, i: int, top: Tile) -> None:
        if i in self._holes:
            which, where = self._holes[i]
            copy_rows(tile, where, workspace.read(top), self.displaced[which])

    def apply(self, order: Array) -> None:
        top = order[self.top].copy()
        winners = order[self.winners]
        order[self.holes] = top[self.displaced]
        order[self.top] = winners


def pivoted_column(shelf: Shelf, grid: Grid, j: int, *, tournament: bool) -> Iterator[Step]:
    """Write F_jj, each L_ij, and the record P_j of the pivot rows' positions and of U's diagonal."""
    below = range(j + 1, len(grid))
    if not tournament:
        column = [shelf("S", j, i, j) for i in (j, *below)]
        results = [shelf("F", j, j), *(shelf("L", i, j) for i in below)]
        work = (grid.m - grid.start(j) - grid.size(j) / 3) * grid.size(j) ** 2
        yield Task(partial(_whole_column, shelf, grid, j, results), column, results, work, critical=True)
        yield Free(column)
        return
    yield from _tournament(shelf, grid, j)
    for i in below:
        reads = [shelf("S", j, i, j), shelf("S", j, j, j), shelf("F", j, j)]
        work = grid.size(i) * grid.tile**2
        yield Task(partial(_multipliers, shelf, grid, i, j), reads, [shelf("L", i, j)], work, critical=True)
        yield Free([shelf("S", j, i, j)])
    yield Free([shelf("S", j, j, j)])


def _eliminate(stack: Array) -> Array:
    """Partial pivoting on rows that are held transposed, as LAPACK wants them. Returns their new order."""
    swaps, _ = blas.getrf(stack)
    seats = np.arange(stack.shape[1])
    for i, other in enumerate((swaps - 1).tolist()):
        seats[i], seats[other] = seats[other], seats[i]
    return seats


def _save_diagonal(workspace: Workspace, shelf: Shelf, j: int, stack: Array, winners: Array) -> None:
    factors = workspace.temporary(len(stack), len(stack))
    copy_transposed(factors, stack[:, : len(stack)])
    save_record(shelf("P", j), {"winners": winners, "diagonal": factors.diagonal()})
    # The record keeps a zero pivot, and the tile gets a tiny one, so that a solve shows which rows are dependent.
    zeros = np.flatnonzero(factors.diagonal() == 0)
    factors[zeros, zeros] = np.finfo(factors.dtype).eps
    workspace.save(shelf("F", j, j), factors)


def _whole_column(shelf: Shelf, grid: Grid, j: int, results: Sequence[Tile], workspace: Workspace) -> None:
    rows = range(j, len(grid))
    first = grid.start(j)
    width = grid.size(j)
    if len(rows) + 2 > workspace.room_alone:  # the job is being continued with less memory
        return run_in_turn(partial(pivoted_column, shelf, grid, j, tournament=True), results, workspace)
    stack = workspace.temporary(width, grid.m - first)
    height = width  # below it are only zeros, which win nothing
    for i in rows:
        tile = workspace.change(shelf("S", j, i, j))
        copy_transposed(stack[:, shifted(grid.span(i), first)], tile)
        height = height if is_zero(tile) else grid.span(i).stop - first
        del tile
    seats = _eliminate(stack[:, :height])
    _save_diagonal(workspace, shelf, j, stack, first + seats[:width])
    # LAPACK has filled the holes with the displaced rows in an order of its own.
    exchange = Exchange(grid, j, first + seats[:width])
    holes = exchange.holes - first
    displaced = np.argsort(seats)[exchange.displaced]
    for part in bands(width, 2 * len(holes) * stack.itemsize):
        stack[part, holes] = stack[part, displaced]
    for i in rows[1:]:
        tile = workspace.temporary(grid.size(i), width)
        copy_transposed(tile, stack[:, shifted(grid.span(i), first)])
        workspace.save(shelf("L", i, j), tile)
        del tile


@dataclass(frozen=True)
class _Player:
    """Candidate rows, with their positions in the matrix: a range, or a record of earlier winners."""

    values: Tile
    positions: range | Tile

    @property
    def tiles(self) -> list[Tile]:
        return [self.values] if isinstance(self.positions, range) else [self.values, self.positions]

    def rows(self) -> Array:
        if isinstance(self.positions, range):
            return np.arange(self.positions.start, self.positions.stop)
        return load_record(self.positions)["winners"]


def _tournament(shelf: Shelf, grid: Grid, j: int) -> Iterator[Step]:
    players = [_Player(shelf("S", j, i, j), range(grid.start(i), grid.span(i).stop)) for i in range(j, len(grid))]
    level = 0
    while True:
        final = len(players) <= 2
        promoted = []
        for seat in range(0, len(players), 2):
            pair = players[seat : seat + 2]
            if len(pair) == 1 and not final:
                promoted += pair
                continue
            winner = _Player(shelf("F", j, j) if final else shelf("W", j, level, seat), shelf("P", j, level, seat))
            match = partial(_match, shelf, grid, j, pair, winner)
            work = (len(pair) - 1 / 3) * grid.size(j) ** 3
            reads = [tile for player in pair for tile in player.tiles]
            yield Task(match, reads, winner.tiles[: 1 if final else 2], work, critical=True)
            yield Free([x for player in pair if isinstance(player.positions, str) for x in player.tiles])
            promoted.append(winner)
        if final:
            return
        players = promoted
        level = level + 1


def _match(shelf: Shelf, grid: Grid, j: int, pair: list[_Player], winner: _Player, workspace: Workspace) -> None:
    assert isinstance(winner.positions, str)
    width = grid.size(j)
    final = winner.values == shelf("F", j, j)
    if len(pair) == 2 and workspace.read_nonzero(pair[1].values) is None:
        pair = pair[:1]  # zeros win nothing
    positions = np.concatenate([player.rows() for player in pair])
    best = np.arange(width)
    if final or len(pair) == 2:
        stack = workspace.temporary(width, len(positions))
        for seat, player in enumerate(pair):
            copy_transposed(stack[:, seat * width : (seat + 1) * width], workspace.read(player.values))
        seats = _eliminate(stack)
        best = seats[:width]
        if final:
            return _save_diagonal(workspace, shelf, j, stack, positions[best])
        del stack
    sources = {seat: player.values for seat, player in enumerate(pair)}
    save_record(winner.positions, {"winners": positions[best]})
    workspace.save(winner.values, gather(workspace, (width, width), Grid(2 * width, width).sort(best), sources))


def _multipliers(shelf: Shelf, grid: Grid, i: int, j: int, workspace: Workspace) -> None:
    s = workspace.change(shelf("S", j, i, j))
    Exchange.of(workspace, shelf, grid, j).fill_holes(workspace, s, i, shelf("S", j, j, j))
    if not is_zero(s):
        # L_ij = S_ij·U_jj⁻¹
        blas.trsm(s, workspace.read(shelf("F", j, j)), "R")
    workspace.save(shelf("L", i, j), s)
