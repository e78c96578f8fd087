"""Choosing a block column's pivot rows when the column does not fit in memory (CALU).

Tiles meet in pairs. Partial pivoting on each stacked pair picks the rows that go on to the next round, and
the factors of the last round's winners are the diagonal tile.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.grid import Grid, copy_rows, copy_transposed
from bri_cli.blas import Array
from bri_cli.errors import SingularError
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import load_record, save_record
from bri_cli.runtime.tasks import Free, Task
from bri_cli.runtime.workspace import Workspace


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


def tournament(shelf: Shelf, grid: Grid, j: int) -> Iterator[Task | Free]:
    """Write F_jj, and the record P_j of its rows' positions and of U's diagonal."""
    players = [_Player(shelf("S", j, i, j), range(grid.start(i), grid.span(i).stop)) for i in range(j, len(grid))]
    level, width = 0, grid.size(j)
    while True:
        final, promoted = len(players) <= 2, []
        for seat in range(0, len(players), 2):
            pair = players[seat : seat + 2]
            if len(pair) == 1 and not final:
                promoted += pair
                continue
            winner = _Player(shelf("W", j, level, seat), shelf("P", j, level, seat))
            if final:
                winner = _Player(shelf("F", j, j), shelf("P", j))
            reads = [tile for player in pair for tile in player.tiles]
            work = (len(pair) - 1 / 3) * width**3
            yield Task(partial(_match, pair, winner, grid.start(j), final), reads, winner.tiles, work)
            yield Free([tile for player in pair if isinstance(player.positions, str) for tile in player.tiles])
            promoted.append(winner)
        if final:
            return
        players, level = promoted, level + 1


def _match(pair: list[_Player], winner: _Player, column: int, final: bool, workspace: Workspace) -> None:
    assert isinstance(winner.positions, str)
    entrants = [(workspace.load(player.values, 2 + seat), player.rows()) for seat, player in enumerate(pair)]
    width = entrants[0][0].shape[1]
    if len(entrants) == 2 and not entrants[1][0][0].any() and not entrants[1][0].any():
        entrants.pop()  # zeros win nothing
    positions = np.concatenate([rows for _, rows in entrants])
    if len(entrants) == 1 and not final:
        workspace.save(winner.values, entrants[0][0])
        return save_record(winner.positions, {"winners": positions})

    stack, first = workspace.slot(0, width, len(positions)), 0  # transposed, as LAPACK wants it
    for values, _ in entrants:
        copy_transposed(stack[:, first : first + len(values)], values)
        first += len(values)
    swaps, zero_pivot = blas.getrf(stack)
    seats = list(range(len(positions)))
    for i, other in enumerate((swaps - 1).tolist()):
        seats[i], seats[other] = seats[other], seats[i]
    best = np.array(seats[:width])

    if final:
        if zero_pivot:
            raise SingularError(
                f"the matrix is singular: column {column + zero_pivot - 1} (counting from 0) depends on those "
                "before it; remove the redundancy, or add a ridge with --shift."
            )
        del entrants, values
        factors = workspace.slot(2, width, width)
        copy_transposed(factors, stack[:, :width])
        workspace.save(winner.values, factors)
        return save_record(winner.positions, {"winners": positions[best], "diagonal": factors.diagonal()})

    chosen = workspace.slot(0, width, width)
    for seat, (values, _) in enumerate(entrants):
        which, where = Grid(2 * width, width).locate(best, seat)
        copy_rows(chosen, which, values, where)
    workspace.save(winner.values, chosen)
    save_record(winner.positions, {"winners": positions[best]})
