"""A triangular factor in tiles, and the one task that solves with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.grid import Grid, copy_rows, copy_transposed
from bri_cli.blas import Array
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.tasks import Task
from bri_cli.runtime.workspace import Workspace


@dataclass(frozen=True)
class Triangle:
    """U, L or the conjugate transpose of either. L has a unit diagonal and shares its diagonal tiles with U."""

    shelf: Shelf
    grid: Grid
    stored_lower: bool = False
    adjoint: bool = False

    @property
    def H(self) -> "Triangle":
        return replace(self, adjoint=not self.adjoint)

    @property
    def op(self) -> str:
        return "C" if self.adjoint else "N"

    @property
    def is_upper(self) -> bool:
        return self.stored_lower == self.adjoint

    def __call__(self, i: int, j: int) -> Tile:
        """The tile F with T_ij = op(F)."""
        return self.shelf("F", j, i) if self.adjoint else self.shelf("F", i, j)

    def divide(self, b: Array, diagonal: Array, side: str) -> None:
        blas.trsm(b, diagonal, side, self.stored_lower, self.op, unit=self.stored_lower)

    def elimination_order(self) -> Iterator[tuple[int, range]]:
        """For T·X = B: each tile row, with the rows solved before it."""
        n = len(self.grid)
        for i in reversed(range(n)) if self.is_upper else range(n):
            yield i, range(i + 1, n) if self.is_upper else range(i)


@dataclass(frozen=True)
class Ones:
    """A tile of zeros with ones at (rows, columns): part of the identity, or of a permutation."""

    rows: Array
    columns: Array


def substitution(
    triangle: Triangle,
    side: str,
    j: int,
    out: Tile,
    breadth: int,
    start: Tile | Ones | None,
    known: Sequence[tuple[int, Tile]],
    first_is_triangular: bool = False,
) -> Task:
    """One tile of a triangular solve, from its right-hand side `start` and the `known` tiles (p, X_p).

    On side "R", X_j = (B_j − Σ X_p·T_pj)·T_jj⁻¹; on side "L", X_j = T_jj⁻¹·(B_j − Σ T_jp·X_p).
    The tile stays resident while its whole sum streams past, and is written once.
    """
    terms = [(x, triangle(p, j) if side == "R" else triangle(j, p)) for p, x in known]
    order = triangle.grid.size(j)
    shape = (breadth, order) if side == "R" else (order, breadth)
    reads = [*([start] if isinstance(start, str) else []), *(tile for term in terms for tile in term)]
    depth = sum(triangle.grid.size(p) for p, _ in known) - (breadth / 2 if first_is_triangular else 0)
    run = partial(_substitute, triangle, side, j, out, shape, start, terms, first_is_triangular)
    return Task(run, [*reads, triangle(j, j)], [out], breadth * order * (2 * depth + order))


def _substitute(
    triangle: Triangle,
    side: str,
    j: int,
    out: Tile,
    shape: tuple[int, int],
    start: Tile | Ones | None,
    terms: list[tuple[Tile, Tile]],
    first_is_triangular: bool,
    workspace: Workspace,
) -> None:
    c = workspace.slot(0, *shape)
    nonzero = isinstance(start, str) and workspace.load_nonzero(start, 0) is not None
    if not nonzero:
        c[...] = 0
    if isinstance(start, Ones):
        c[start.rows, start.columns] = 1
        nonzero = len(start.rows) > 0
    for index, (x_tile, t_tile) in enumerate(terms):
        x = workspace.load_nonzero(x_tile, 2)
        t = None if x is None else workspace.load_nonzero(t_tile, 3)
        if x is None or t is None:
            continue
        if side == "L":
            blas.gemm(c, t, x, -1, ops=triangle.op + "N")
        elif first_is_triangular and index == 0 and not nonzero:
            if triangle.adjoint:
                copy_transposed(c, t, conjugate=True)
            else:
                np.copyto(c, t)
            blas.trmm(c, x, "L", alpha=-1)  # half the work of a general product
        else:
            blas.gemm(c, x, t, -1, ops="N" + triangle.op)
        nonzero = True
    if nonzero:
        diagonal = workspace.load(triangle(j, j), 2)
        if isinstance(start, Ones) and not terms and triangle.is_upper and side == "R":
            _divide_staircase(triangle, c, diagonal, start)
        else:
            triangle.divide(c, diagonal, side)
    workspace.save(out, c)


def _divide_staircase(triangle: Triangle, c: Array, diagonal: Array, ones: Ones) -> None:
    """A row of E·T⁻¹ is zero left of its one, so each band of rows needs only a trailing triangle."""
    for band in np.array_split(np.arange(len(ones.rows)), 1 + len(ones.rows) // 256):
        if len(band):
            first, rows = int(ones.columns[band].min()), ones.rows[band]
            triangle.divide(c[rows[0] : rows[-1] + 1, first:], diagonal[first:, first:], "R")


def sweep(workspace: Workspace, triangle: Triangle, x: Array) -> None:
    """X ← T⁻¹·X for a few columns held in memory, reading each tile once.

    It works on Xᴴ, because BLAS multiplies a few rows by a tile twice as fast as a tile by a few columns.
    """
    span, rows = triangle.grid.span, np.conjugate(x.T, order="C")
    workspace.expect([triangle(i, p) for i, known in triangle.elimination_order() for p in (*known, i)])
    for i, known in triangle.elimination_order():
        for p in known:
            if (t := workspace.load_nonzero(triangle(i, p), 2)) is not None:
                blas.gemm(rows[:, span(i)], rows[:, span(p)], t, -1, ops="N" + triangle.H.op)
        triangle.H.divide(rows[:, span(i)], workspace.load(triangle(i, i), 2), "R")
    np.conjugate(rows.T, out=x)


def gathering(grid: Grid, out: Tile, width: int, rows: Array, sources: dict[int, Tile]) -> Task:
    """A tile made of the given `rows` of a tile column. Tiles absent from `sources` are zero."""
    needed = {int(i): sources[i] for i in np.unique(rows // grid.tile) if i in sources}

    return Task(partial(_gather_to, grid, out, width, rows, needed), list(needed.values()), [out])


def _gather_to(grid: Grid, out: Tile, width: int, rows: Array, sources: dict[int, Tile], workspace: Workspace) -> None:
    workspace.save(out, gather(workspace, grid, width, rows, sources))


def gather(workspace: Workspace, grid: Grid, width: int, rows: Array, sources: dict[int, Tile]) -> Array:
    """The same rows in buffer 0, by way of buffer 2."""
    out = workspace.slot(0, len(rows), width)
    out[...] = 0
    for i, tile in sources.items():
        which, where = grid.locate(rows, i)
        if len(which) and (source := workspace.load_nonzero(tile, 2)) is not None:
            copy_rows(out, which, source, where)
    return out
