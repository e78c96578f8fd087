"""Rows of the inverse of an upper triangular factor, and products of two sets of such rows.

With V = U⁻¹ and G = Pᵀ·L⁻ᴴ, the inverse is Ñ = V·Gᴴ, so any part of it needs only the matching rows of each.
For Cholesky, G = V.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.factorization.triangle import Ones, Triangle, substitution
from bri_cli.algorithms.grid import Grid, copy_transposed, mirror_upper
from bri_cli.blas import Array
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.tasks import Free, Task
from bri_cli.runtime.workspace import Workspace


@dataclass(frozen=True)
class Strip:
    """At most a tile's height of rows, as tiles from column `first` on. Left of that they are zero."""

    shelf: Shelf
    name: str
    height: int
    first: int
    triangular: bool = False  # its first tile is square and upper triangular

    def __call__(self, j: int) -> Tile:
        return self.shelf(self.name, j)

    def tiles(self, grid: Grid) -> list[Tile]:
        return [self(j) for j in range(self.first, len(grid))]


def whole_strip(shelf: Shelf, letter: str, grid: Grid, i: int) -> Strip:
    return Strip(shelf, f"{letter}{i}", grid.size(i), i, triangular=True)


def groups(count: int, width: int) -> Iterator[range]:
    """Rows to work on side by side. No group is narrower than `width`, which would leave a lane idle."""
    number = max(1, count // width)
    for group in range(number):
        yield range(group * count // number, (group + 1) * count // number)


def inverse_rows(work: Sequence[tuple[Triangle, Strip, Array]]) -> Iterator[Task]:
    """Each strip becomes the given rows of T⁻¹: X·T = E. The strips advance together, a column at a time."""
    grid = work[0][0].grid
    for j in range(min(strip.first for _, strip, _ in work), len(grid)):
        for triangle, strip, rows in work:
            if j >= strip.first:
                known = [(p, strip(p)) for p in range(strip.first, j)]
                ones = Ones(*grid.locate(rows, j))
                yield substitution(
                    triangle, "R", j, strip(j), strip.height, ones, known, strip.triangular and j > strip.first
                )


def whole_inverse(triangle: Triangle, strips: Sequence[Strip], width: int, consume: bool) -> Iterator[Task | Free]:
    """All of T⁻¹. Row i is the last to read row i of T, so with `consume` it takes that row's place on disk."""
    grid = triangle.grid
    for group in groups(len(grid), width):
        yield from inverse_rows([(triangle, strips[i], grid.indices(i)) for i in group])
        if consume:
            yield Free([triangle(i, j) for i in group for j in range(i + 1, len(grid))])


def product_reads(grid: Grid, v: Strip, g: Strip) -> list[Tile]:
    return [tile for p in range(max(v.first, g.first), len(grid)) for tile in dict.fromkeys((v(p), g(p)))]


def product_flops(grid: Grid, v: Strip, g: Strip) -> float:
    depth = grid.m - grid.start(max(v.first, g.first))
    return (1 if v == g else 2) * depth - (g.height if g.triangular and g.first > v.first else 0)


def multiply(workspace: Workspace, grid: Grid, v: Strip, g: Strip, rows: slice, columns: slice) -> Array:
    """(V·Gᴴ)[rows, columns], in buffer 0. If the two are one, the result is exactly Hermitian."""
    c = workspace.slot(0, rows.stop - rows.start, columns.stop - columns.start)
    c[...] = 0
    hermitian = v == g and rows == columns
    for p in range(max(v.first, g.first), len(grid)):
        if (a := workspace.load_nonzero(v(p), 2)) is None:
            continue
        if hermitian:
            blas.herk(c, a[rows], 1, "N")
        elif (b := workspace.load_nonzero(g(p), 3)) is None:
            continue
        elif g.triangular and p == g.first and c.shape[1] == g.height:
            np.copyto(c, a[rows])
            blas.trmm(c, b, "R", "C")
        else:
            blas.gemm(c, a[rows], b[columns], ops="NC")
    if hermitian:
        mirror_upper(c)
    return c


def adjoint(workspace: Workspace, c: Array) -> Array:
    """Cᴴ, in buffer 1."""
    mirror = workspace.slot(1, *c.shape[::-1])
    copy_transposed(mirror, c, conjugate=True)
    return mirror
