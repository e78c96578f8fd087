"""The whole inverse from its factors, written a tile row at a time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bri_cli.algorithms.checks.survey import ENTRY_FLOPS
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.factorization.triangle import substitution
from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.inverse import strips
from bri_cli.algorithms.inverse.strips import Strip, groups, inverse_rows, whole_inverse, whole_strip
from bri_cli.formats.matrix import Sink, spans
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.receipts import Receipt
from bri_cli.runtime.tasks import Free, Phase, Task
from bri_cli.runtime.workspace import Workspace


def ahead(n: int, width: int) -> int:
    return n + 4 * width


def flops(m: int, hermitian: bool) -> float:
    return (2 if hermitian else 4) / 3 * m**3 + ENTRY_FLOPS * m**2


def inversion(factors: Factors, shelf: Shelf, width: int, consume: bool, out: Sink) -> Phase:
    steps = (
        _by_product(factors, shelf, width, consume, out) if factors.hermitian else _by_rows(factors, shelf, width, out)
    )
    return Phase("invert", steps, ahead(len(factors.grid), width), shelf)


def receipts(grid: Grid, shelf: Shelf) -> list[Tile]:
    return [shelf("receipt", i) for i in range(len(grid))]


def _by_rows(factors: Factors, shelf: Shelf, width: int, out: Sink) -> Iterator[Task | Free]:
    """V·U = E_i, then X·L = V, and Ñ's rows are X·P. Solving from the right keeps I − N·M small."""
    grid, n = factors.grid, len(factors.grid)
    for group in groups(n, width):
        v = {i: whole_strip(shelf, "V", grid, i) for i in group}
        yield from inverse_rows([(factors.upper, v[i], grid.indices(i)) for i in group])
        for j in reversed(range(n)):
            for i in group:
                known = [(p, shelf("X", i, p)) for p in reversed(range(j + 1, n))]
                start = v[i](j) if j >= i else None
                yield substitution(factors.lower, "R", j, shelf("X", i, j), grid.size(i), start, known)
                yield Free([start] if start else [])
        for i in group:
            yield from _writing(factors, shelf, i, out)


def _by_product(factors: Factors, shelf: Shelf, width: int, consume: bool, out: Sink) -> Iterator[Task | Free]:
    """Ñ = V·Vᴴ with V = U⁻¹. A tile above the diagonal is computed once and serves below it too."""
    grid, n = factors.grid, len(factors.grid)
    v = [whole_strip(shelf, "V", grid, i) for i in range(n)]
    yield from whole_inverse(factors.upper, v, width, consume)
    for i in range(n):
        for j in range(i, n):
            writes = list(dict.fromkeys([shelf("X", i, j), shelf("X", j, i)]))
            work = grid.size(i) * grid.size(j) * strips.product_flops(grid, v[i], v[j])
            yield Task(partial(_product, grid, v[i], v[j]), strips.product_reads(grid, v[i], v[j]), writes, work)
        yield Free(v[i].tiles(grid))
        yield from _writing(factors, shelf, i, out)


def _product(grid: Grid, left: Strip, right: Strip, workspace: Workspace) -> None:
    c = strips.multiply(workspace, grid, left, right, slice(0, left.height), slice(0, right.height))
    workspace.save(left.shelf("X", left.first, right.first), c)
    if left != right:
        workspace.save(left.shelf("X", right.first, left.first), strips.adjoint(workspace, c))


def _writing(factors: Factors, shelf: Shelf, i: int, out: Sink) -> Iterator[Task | Free]:
    grid = factors.grid
    row = [shelf("X", i, j) for j in range(len(grid))]

    def write(workspace: Workspace) -> None:
        receipt = Receipt(out)
        for tile in row:  # checks it, which reading a few rows cannot
            workspace.load_nonzero(tile, 2)
        for rows in spans(0, grid.size(i), workspace.slot_size // grid.m):
            height = rows.stop - rows.start
            slab = workspace.slot(0, height, grid.m)
            for j, tile in enumerate(row):
                piece = workspace.slot(1, height, grid.size(j))
                workspace.load_rows(tile, rows.start, piece)
                slab[:, grid.span(j)] = piece
            if not factors.hermitian:
                slab = np.take(slab, factors.position, axis=1, out=workspace.slot(1, *slab.shape), mode="wrap")
            factors.scaling.restore(slab, grid.start(i) + rows.start, 0)
            tiles.drop_spare(row[0])  # the output grows as scratch shrinks
            receipt.write(grid.start(i) + rows.start, 0, slab)
        receipt.save(shelf("receipt", i))

    yield Task(write, row, flops=ENTRY_FLOPS / 2 * grid.m * grid.size(i), here=True)
    yield Free(row)
