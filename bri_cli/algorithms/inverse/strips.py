"""Rows of the inverse of an upper triangular factor, and products of two sets of such rows.

With V = U⁻¹ and G = Pᵀ·L⁻ᴴ, the inverse is Ñ = V·Gᴴ, so any part of it needs only the matching rows of each.
For a Hermitian matrix, G = V·J.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.factorization.substitution import System, partial_sum, substitute
from bri_cli.algorithms.factorization.triangle import Triangle
from bri_cli.blas import Array
from bri_cli.matrices.grid import Grid, adjoint, mirror_upper
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.tasks import Boundary, Free, Step, Task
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

    def as_rows_of_inverse(self, triangle: Triangle, rows: Array) -> System:
        """X·T = E, with these `rows` of the identity."""
        return System(triangle, "R", self.height, self, rows, self.first, self.triangular)


def whole_strips(shelf: Shelf, letter: str, triangle: Triangle) -> list[Strip]:
    """Every tile row of T⁻¹."""
    grid = triangle.grid
    return [Strip(shelf, f"{letter}{i}", grid.size(i), i, not triangle.indefinite) for i in range(len(grid))]


def whole_inverse(triangle: Triangle, strips: Sequence[Strip], blocking: Blocking, *, consume: bool) -> Iterator[Step]:
    """All of T⁻¹. Row i is the last to read row i of T, so with `consume` it takes that row's place."""
    grid = triangle.grid
    for group in blocking.groups(len(grid)):
        yield from substitute([strips[i].as_rows_of_inverse(triangle, grid.indices(i)) for i in group], blocking)
        if consume:
            yield Free([triangle(i, j) for i in group for j in range(i + 1, len(grid))])
        yield Boundary()


@dataclass(frozen=True)
class Product:
    """(V·Gᴴ)[rows, columns]. If the two are one, the result is exactly Hermitian."""

    v: Strip
    g: Strip
    rows: slice
    columns: slice
    out: Tile
    mirror: Tile | None = None  # for its conjugate transpose

    @classmethod
    def whole(cls, v: Strip, g: Strip, out: Tile, mirror: Tile | None = None) -> "Product":
        return cls(v, g, slice(0, v.height), slice(0, g.height), out, mirror)

    @property
    def first(self) -> int:
        return max(self.v.first, self.g.first)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    @property
    def hermitian(self) -> bool:
        return self.v == self.g and self.rows == self.columns


def multiply(products: Sequence[Product], signs: Triangle, blocking: Blocking) -> Iterator[Step]:
    """Neighbours in `products` should share strips. If `signs` has a J, it stands between V and Gᴴ."""
    for first in range(0, len(products), blocking.area):
        yield from blocking.patch(partial(_patch, products[first : first + blocking.area], signs, blocking))


def _patch(products: Sequence[Product], signs: Triangle, blocking: Blocking) -> Iterator[Step]:
    grid = signs.grid
    for chunk in blocking.chunks(range(min(product.first for product in products), len(grid))):
        for product in products:
            terms = range(max(product.first, chunk.start), chunk.stop)
            if not terms:
                continue
            start = [partial_sum(product.out, terms.start)] * (terms.start > product.first)
            reads = start + [tile for p in terms for tile in dict.fromkeys((product.v(p), product.g(p)))]
            writes = [partial_sum(product.out, terms.stop)]
            if terms.stop == len(grid):
                writes = [product.out, *([product.mirror] if product.mirror else [])]
            depth = sum(map(grid.size, terms))
            half = (
                depth if product.hermitian else product.g.height * (product.g.triangular and product.g.first in terms)
            )
            work = product.shape[0] * product.shape[1] * (2 * depth - half)
            yield Task(partial(_multiply, product, signs, terms, writes), reads, writes, work)
            if start:
                yield Free(start)


def _multiply(product: Product, signs: Triangle, terms: range, writes: list[Tile], workspace: Workspace) -> None:
    v = product.v
    g = product.g
    rows = product.rows
    columns = product.columns
    begun = terms.start > product.first
    c = workspace.change(partial_sum(product.out, terms.start)) if begun else workspace.zeros(*product.shape)
    for p in terms:
        a = workspace.read_nonzero(v(p))
        if a is None or (b := workspace.read_nonzero(g(p))) is None:
            continue
        for run, sign in signs.signs(workspace, p):
            if product.hermitian:
                blas.herk(c, a[rows, run], sign, "N")
            elif g.triangular and p == g.first and c.shape[1] == g.height:
                np.copyto(c, a[rows])
                blas.trmm(c, b, "R", "C")
            else:
                blas.gemm(c, a[rows, run], b[columns, run], sign, ops="NC")
    a = b = None
    if product.hermitian and writes[0] == product.out:
        mirror_upper(c)
    workspace.save(writes[0], c)
    if len(writes) == 2:
        workspace.save(writes[1], adjoint(workspace, c))
