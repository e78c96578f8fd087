"""The whole inverse from its factors, written a tile row at a time."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.factorization.substitution import System, substitute
from bri_cli.algorithms.inverse.strips import Product, Strip, multiply, whole_inverse, whole_strips
from bri_cli.algorithms.null_part import NullPart
from bri_cli.blas import Array
from bri_cli.matrices import views
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.survey import ENTRY_FLOPS
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.receipts import Receipt, Staged
from bri_cli.runtime.tasks import Boundary, Free, Phase, Step, Steps, Task
from bri_cli.runtime.workspace import Workspace
from bri_cli.slabs import spans

_SLAB = 1 << 19  # numbers that are assembled and written at once, if a tile has room for them


def flops(m: int, hermitian: bool) -> float:
    return (2 if hermitian else 4) / 3 * m**3 + ENTRY_FLOPS * m**2


def inversion(
    factors: Factors, shelf: Shelf, blocking: Blocking, out: Staged, less: NullPart | None, *, consume: bool
) -> Phase:
    """Write N − `less`. With `consume`, the factors may be used up."""
    writing = partial(_writing, factors, shelf, out, less, max(1, blocking.threads // 2))
    if factors.hermitian:
        return Phase("invert", _by_product(factors, shelf, blocking, writing, consume), shelf)
    return Phase("invert", _by_rows(factors, shelf, blocking, writing), shelf)


def receipts(grid: Grid, shelf: Shelf) -> list[Tile]:
    return [shelf("receipt", i) for i in range(len(grid))]


def _stored(strip: Strip, j: int) -> Tile | None:
    return strip(j) if j >= strip.first else None


def _by_rows(factors: Factors, shelf: Shelf, blocking: Blocking, writing: Callable[[int], Steps]) -> Iterator[Step]:
    """V·U = E_i, then X·L = V, and Ñ's rows are X·P. Solving from the right keeps I − N·M small."""
    grid = factors.grid
    upper = factors.upper
    lower = factors.lower
    v = whole_strips(shelf, "V", upper)
    for group in blocking.groups(len(grid)):
        yield from substitute([v[i].as_rows_of_inverse(upper, grid.indices(i)) for i in group], blocking)
        rows = [System(lower, "R", grid.size(i), partial(shelf, "X", i), partial(_stored, v[i])) for i in group]
        yield from substitute(rows, blocking)
        for i in group:
            yield from writing(i)
        yield Boundary()


def _by_product(
    factors: Factors, shelf: Shelf, blocking: Blocking, writing: Callable[[int], Steps], consume: bool
) -> Iterator[Step]:
    """Ñ = V·J·Vᴴ with V = U⁻¹. A tile above the diagonal is computed once and serves below it too."""
    grid = factors.grid
    n = len(factors.grid)
    v = whole_strips(shelf, "V", factors.upper)
    yield from whole_inverse(factors.upper, v, blocking, consume=consume)
    for band in blocking.bands(n):
        products = [
            Product.whole(v[i], v[j], shelf("X", i, j), shelf("X", j, i) if i < j else None)
            for j in range(band.start, n)
            for i in band
            if i <= j
        ]
        yield from multiply(products, factors.lower, blocking)
        for i in band:
            yield Free(v[i].tiles(grid))
            yield from writing(i)
        yield Boundary()


def _writing(
    factors: Factors, shelf: Shelf, out: Staged, less: NullPart | None, writers: int, i: int
) -> Iterator[Step]:
    """Writers to one file take turns in the kernel, so only some threads write at a time while others multiply."""
    grid = factors.grid
    row = [shelf("X", i, j) for j in range(len(grid))]

    def write(workspace: Workspace) -> None:
        receipt = Receipt(out)
        sources = [workspace.in_bands(tile) for tile in row]
        step = min(grid.size(i), max(1, min(workspace.slot_size, max(_SLAB, 16 * grid.m)) // grid.m))
        assembled, permuted = (workspace.temporary(step, grid.m) for _ in range(2))
        for rows in spans(0, grid.size(i), step):
            workspace.proceed()
            slab = assembled[: rows.stop - rows.start]
            for j, fill in enumerate(sources):
                fill(slab[:, grid.span(j)])
            if factors.permutes:
                slab = np.take(slab, factors.position, axis=1, out=permuted[: len(slab)], mode="wrap")
            factors.scaling.restore(slab, grid.start(i) + rows.start, 0)
            if less:
                less.add(slab, grid.start(i) + rows.start, 0, -1)
            tiles.drop_spare(row[0])  # the output grows as scratch shrinks
            receipt.write(grid.start(i) + rows.start, 0, slab)
        receipt.save(shelf("receipt", i))

    before, after = (Tile(f"written {x}") for x in (i - writers, i))  # names that only order the tasks
    yield Task(write, [*row, before], [after], flops=ENTRY_FLOPS / 2 * grid.m * grid.size(i), here=True)
    yield Free(row)


def symmetrize(out: Staged, order: Array | None, height: int) -> None:
    """Make a written inverse exactly Hermitian, `height` rows at a time. Its columns stand in `order`."""
    m = out.shape[0]
    places = None if order is None else np.argsort(order)
    working = views.of_values(out, "the inverse").take(None, places)
    for rows in spans(0, m, height):
        band, mirror = np.empty((2, rows.stop - rows.start, m), out.dtype)
        working.read(rows.start, 0, band)
        working.read(0, rows.start, mirror.T)
        np.conjugate(mirror, out=mirror)
        band[:, : rows.start] = mirror[:, : rows.start]  # those rows are finished
        band[:, rows.start :] = band[:, rows.start :] / 2 + mirror[:, rows.start :] / 2
        out.write(rows.start, 0, band if order is None else band[:, order])
