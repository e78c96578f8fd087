"""Triangular systems in tiles.

On side "R", X_j = (B_j − Σ X_p·T_pj)·T_jj⁻¹; on side "L", X_j = T_jj⁻¹·(B_j − Σ T_jp·X_p).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.factorization.triangle import Triangle
from bri_cli.blas import Array
from bri_cli.matrices.grid import copy_transposed
from bri_cli.runtime.blocking import Blocking, cut
from bri_cli.runtime.store.names import Tile
from bri_cli.runtime.tasks import Free, Phase, Run, Step, Task
from bri_cli.runtime.workspace import Workspace, is_zero

_SWEEP = Blocking(depth=4)  # a few columns cost so little that one term would not be worth a task


@dataclass(frozen=True)
class Ones:
    """A tile of zeros with ones at (rows, columns): part of the identity, or of a permutation."""

    rows: Array
    columns: Array


@dataclass(frozen=True)
class System:
    """One row of tiles with X·T = B, or one column with T·X = B."""

    triangle: Triangle
    side: str
    breadth: int  # rows, or columns, of X
    unknown: Callable[[int], Tile]  # X_j
    given: Callable[[int], Tile | None] | Array  # B_j, which is used up, and None for zeros; or rows of I
    first: int = 0  # so many tiles of X, in the order of solving, are zero and are not stored
    triangular: bool = False  # the one after them is upper triangular


def partial_sum(tile: Tile, terms: int) -> Tile:
    return Tile(f"{tile}+{terms}")


def substitute(systems: Sequence[System], blocking: Blocking) -> Iterator[Step]:
    """Solve them side by side. A patch is some tiles of some systems, so those share each tile of T."""
    unknown = range(min(system.first for system in systems), len(systems[0].triangle.grid))
    for block in cut(unknown, blocking.reach(len(systems))):
        for band in blocking.bands(len(systems)):
            active = [systems[i] for i in band if systems[i].first < block.stop]
            if active:
                yield from blocking.patch(partial(_patch, active, block, blocking))


def _patch(systems: Sequence[System], block: range, blocking: Blocking) -> Iterator[Step]:
    """Tiles are counted here in the order of solving."""
    for chunk in blocking.chunks(range(min(system.first for system in systems), block.stop)):
        for at in range(max(block.start, chunk.start), block.stop):
            for system in systems:
                if system.first > min(at, chunk[-1]):
                    continue
                order = system.triangle.order(system.side)
                terms = range(max(chunk.start, system.first), chunk.stop)
                j = order[at]
                known = order[terms.start : min(at, terms.stop)]
                start: Tile | Ones | None = partial_sum(out := system.unknown(j), terms.start)
                if terms.start == system.first:
                    given = system.given
                    start = given(j) if callable(given) else Ones(*system.triangle.grid.locate(given, j))
                yield substitution(system, j, start, known, out if at in chunk else partial_sum(out, terms.stop))
                if isinstance(start, str) or callable(system.given):
                    yield Free([start] if isinstance(start, str) else [])


def substitution(system: System, j: int, start: Tile | Ones | None, known: range, out: Tile) -> Task:
    """Take the terms of the tiles `known` from `start`; and if `out` is X_j itself, divide."""
    triangle = system.triangle
    right = system.side == "R"
    last = out == system.unknown(j)
    terms = [(p, system.unknown(p), triangle(p, j) if right else triangle(j, p)) for p in known]
    reads = [*([start] if isinstance(start, str) else []), *(tile for term in terms for tile in term[1:])]
    order = triangle.grid.size(j)
    depth = sum(map(triangle.grid.size, known))
    depth -= system.breadth // 2 if system.triangular and system.first in known else 0
    flops = system.breadth * order * (2 * depth + order * last)
    return Task(partial(_substitute, system, j, start, terms, out), reads + [triangle(j, j)] * last, [out], flops)


def _substitute(
    system: System,
    j: int,
    start: Tile | Ones | None,
    terms: list[tuple[int, Tile, Tile]],
    out: Tile,
    workspace: Workspace,
) -> None:
    triangle = system.triangle
    side = system.side
    order = system.triangle.grid.size(j)
    shape = (system.breadth, order) if side == "R" else (order, system.breadth)
    c = workspace.change(start) if isinstance(start, str) else workspace.zeros(*shape)
    if isinstance(start, Ones):
        c[start.rows, start.columns] = 1
    for p, x_tile, t_tile in terms:
        x = workspace.read_nonzero(x_tile)
        if x is None or (t := workspace.read_nonzero(t_tile)) is None:
            continue
        if system.triangular and p == system.first:  # C is still zero, and this is half a general product
            if triangle.adjoint:
                copy_transposed(c, t, conjugate=True)
            else:
                np.copyto(c, t)
            blas.trmm(c, x, "L", alpha=-1)
        else:
            triangle.subtract(workspace, c, x, t, p, side)
    x = t = None
    if out == system.unknown(j) and not is_zero(c):
        if isinstance(start, Ones) and not terms and not triangle.indefinite:
            _divide_staircase(triangle, c, workspace.read(triangle(j, j)), start)
        else:
            triangle.divide(workspace, c, j, side)
    workspace.save(out, c)


def _divide_staircase(triangle: Triangle, c: Array, diagonal: Array, ones: Ones) -> None:
    """A row of E·T⁻¹ is zero left of its one, so each band of rows needs only a trailing triangle."""
    for band in np.array_split(np.arange(len(ones.rows)), 1 + len(ones.rows) // 256):
        first = int(ones.columns[band].min())
        rows = ones.rows[band]
        lower = triangle.stored_lower
        blas.trsm(c[rows[0] : rows[-1] + 1, first:], diagonal[first:, first:], "R", lower, triangle.op, unit=lower)


def sweep(run: Run, triangle: Triangle, x: Array) -> None:
    """X ← T⁻¹·X for a few columns held in memory, reading each tile once.

    It works on Xᴴ, because BLAS multiplies a few rows by a tile twice as fast as a tile by a few columns.
    """
    span = triangle.grid.span
    rows = np.conjugate(x.T, order="C")
    turned = triangle.H
    order = triangle.order("L")

    def reduce(j: int, known: range, last: bool, workspace: Workspace) -> None:
        for p in known:
            t = workspace.read_nonzero(turned(p, j))
            if t is not None:
                turned.subtract(workspace, rows[:, span(j)], rows[:, span(p)], t, p, "R")
        if last:
            turned.divide(workspace, rows[:, span(j)], j, "R")

    def tasks() -> Iterator[Task]:
        for chunk in _SWEEP.chunks(range(len(order))):
            for at in range(chunk.start, len(order)):
                j = order[at]
                known = order[chunk.start : min(at, chunk.stop)]
                last = at in chunk
                # Names that only order the tasks: these parts of X are in no tile.
                states = [Tile(f"{j}+{chunk.start}"), *(Tile(str(p)) for p in known)]
                reads = [turned(p, j) for p in known] + [turned(j, j)] * last
                after = Tile(str(j) if last else f"{j}+{chunk.stop}")
                yield Task(partial(reduce, j, known, last), reads + states, [after], here=True, critical=last)

    run(Phase("check", tasks()))
    np.conjugate(rows.T, out=x)
