"""Parts of the inverse, without the rest: one block, the diagonal, or the diagonal blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.factorization.gathering import gathering
from bri_cli.algorithms.factorization.substitution import substitute, sweep
from bri_cli.algorithms.factorization.triangle import Triangle
from bri_cli.algorithms.inverse.strips import Product, Strip, multiply, whole_inverse, whole_strips
from bri_cli.blas import Array
from bri_cli.matrices.grid import Grid, overlap, shifted
from bri_cli.matrices.survey import PROBES
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import load_record, save_record
from bri_cli.runtime.tasks import Boundary, Free, Run, Step, Task
from bri_cli.runtime.workspace import Workspace
from bri_cli.slabs import spans


@dataclass(frozen=True)
class Piece:
    """Entries of Ñ from (row, column) on, in one tile."""

    tile: Tile
    row: int
    column: int
    mirrored: bool = False  # its conjugate transpose is wanted too
    diagonal: bool = False  # a single row, that holds entries along the diagonal


def _diagonal(signs: Triangle, v: Strip, g: Strip, out: Tile, workspace: Workspace) -> None:
    total = np.zeros((1, v.height), workspace.dtype)
    for p in range(max(v.first, g.first), len(signs.grid)):
        a = workspace.read_nonzero(v(p))
        if a is not None and (b := workspace.read_nonzero(g(p))) is not None:
            for run, sign in signs.signs(workspace, p):
                total += sign * np.vecdot(b[:, run], a[:, run])
    workspace.save(out, total.real.astype(total.dtype) if v == g else total)


class BlockOfInverse:
    """Ñ[rows, columns], from those rows of V and of G. Its pieces are placed from its own corner."""

    def __init__(
        self, factors: Factors, shelf: Shelf, rows: Array, columns: Array, blocking: Blocking, origin: tuple[int, int]
    ) -> None:
        """`origin` only goes into the names of tiles."""
        self.factors = factors
        self.shelf = shelf
        self.blocking = blocking
        self.origin = origin
        self.rows = rows
        self.columns = columns
        self.samples = [(slice(0, len(rows)), slice(0, len(columns)))] * PROBES
        self.same = factors.hermitian and np.array_equal(rows, columns) and not factors.permutes
        self.v = self._strips("V", rows, origin[0])
        self.g = self.v if self.same else self._strips("G", factors.position[columns], origin[1])
        self.checked: list[Tile] = []

    def _strips(self, letter: str, places: Array, first: int) -> list[tuple[Strip, int, Array]]:
        """Cut into enough strips to occupy every thread, but not so thin that BLAS slows."""
        tile = self.factors.grid.tile
        count = len(places)
        parts = max(-(-count // tile), min(self.blocking.threads, count // 256))
        return [
            (Strip(self.shelf, f"{letter}{first + part.start}", len(rows), int(rows.min()) // tile), part.start, rows)
            for part in spans(0, count, -(-count // parts))
            for rows in [places[part]]
        ]

    def _pairs(self) -> Iterator[tuple[Strip, Strip, Piece]]:
        for band in self.blocking.bands(len(self.v)):
            for (g, column, _), (v, row, _) in product(self.g, self.v[band.start : band.stop]):
                if not self.same or column >= row:
                    tile = self.shelf("N", self.origin[0] + row, self.origin[1] + column)
                    yield v, g, Piece(tile, row, column, mirrored=self.same and column > row)

    def pieces(self) -> Iterator[Piece]:
        return (piece for _, _, piece in self._pairs())

    def prepare(self, run: Run) -> None:
        """The samples cover a block, so it needs no other check."""

    def steps(self) -> Iterator[Step]:
        factors = self.factors
        systems = [strip.as_rows_of_inverse(factors.upper, rows) for strip, _, rows in self.v]
        if not self.same:
            systems += [strip.as_rows_of_inverse(factors.lower.H, rows) for strip, _, rows in self.g]
        yield from substitute(systems, self.blocking)
        products = [Product.whole(v, g, piece.tile) for v, g, piece in self._pairs()]
        yield from multiply(products, factors.lower if self.same else factors.upper, self.blocking)


class DiagonalOfInverse:
    """The diagonal blocks of Ñ between `edges`; without edges, its diagonal. Needs all of V and G."""

    def __init__(
        self, factors: Factors, shelf: Shelf, edges: Array | None, blocking: Blocking, *, consume: bool
    ) -> None:
        self.factors = factors
        self.shelf = shelf
        self.edges = edges
        self.blocking = blocking
        self.consume = consume
        self.rows = self.columns = np.arange(factors.grid.m)
        self.same = factors.hermitian and not factors.permutes  # G = V·J
        cuts = np.arange(factors.grid.m + 1) if edges is None else edges
        chosen = np.linspace(0, len(cuts) - 2, PROBES).round().astype(int)
        self.samples = [(slice(int(cuts[i]), int(cuts[i + 1])),) * 2 for i in chosen]
        self.checked = [shelf("gap", side, i) for side in self._sides for i in range(len(factors.grid))]

    @property
    def _sides(self) -> str:
        return "V" if self.same else "VG"

    def _regions(self, j: int) -> Iterator[tuple[int, slice, slice, Piece]]:
        """For tile column j, each tile row that holds wanted entries, and the rectangle around them."""
        grid = self.factors.grid
        if self.edges is None:
            whole = slice(0, grid.size(j))
            yield j, whole, whole, Piece(self.shelf("N", j, j), grid.start(j), grid.start(j), diagonal=True)
            return
        reach = self._reach(j)
        for i in range(reach.start // grid.tile, j + 1 if self.same else -(-reach.stop // grid.tile)):
            rows = overlap(reach, grid.span(i))
            columns = overlap(self._reach(i), grid.span(j))
            piece = Piece(self.shelf("N", i, j), rows.start, columns.start, mirrored=self.same and i < j)
            yield i, shifted(rows, grid.start(i)), shifted(columns, grid.start(j)), piece

    def _reach(self, i: int) -> slice:
        """The blocks that meet tile i."""
        assert self.edges is not None
        span = self.factors.grid.span(i)
        first = np.searchsorted(self.edges, span.start, "right") - 1
        last = np.searchsorted(self.edges, span.stop)
        return slice(int(self.edges[first]), int(self.edges[last]))

    def pieces(self) -> Iterator[Piece]:
        return (piece for j in range(len(self.factors.grid)) for *_, piece in self._regions(j))

    def prepare(self, run: Run) -> None:
        """Samples cannot cover a diagonal, so every row is checked: V·(L⁻¹·P·M̃·X) = X = G·(U⁻ᴴ·M̃ᴴ·X)."""
        factors = self.factors
        probed = self.factors.probed
        for side in self._sides:
            q = probed.right[factors.order] if side == "V" else probed.left.copy()
            sweep(run, factors.lower if side == "V" else factors.upper.H, q)
            save_record(self.shelf("probes", side), {"q": q, "x": probed.probes if side == "V" else probed.left_probes})

    def _checking(self, side: str, strip: Strip, i: int) -> Task:
        grid = self.factors.grid
        out = self.shelf("gap", side, i)
        return Task(partial(_gap, grid, strip, i, self.shelf("probes", side), out), strip.tiles(grid), [out])

    def _permuted(self, j: int) -> Strip:
        """Tile row j of G = Pᵀ·L⁻ᴴ."""
        rows = self.factors.position[self.factors.grid.span(j)]
        return Strip(self.shelf, f"G{j}", len(rows), int(rows.min()) // self.factors.grid.tile)

    def steps(self) -> Iterator[Step]:
        factors = self.factors
        grid = self.factors.grid
        n = len(self.factors.grid)
        blocking = self.blocking
        v = whole_strips(self.shelf, "V", factors.upper)
        w = whole_strips(self.shelf, "W", factors.upper)
        yield from whole_inverse(factors.upper, v, blocking, consume=self.consume)
        if not self.same:
            yield from whole_inverse(factors.lower.H, w, blocking, consume=self.consume)
        for band in blocking.bands(n):
            yield from (self._checking("V", v[j], j) for j in band)
            g = {j: v[j] if self.same else self._permuted(j) for j in band}
            if not self.same:
                for p, j in product(range(n), band):
                    if p >= g[j].first:
                        places = factors.position[grid.span(j)]
                        yield gathering(grid, g[j](p), grid.size(p), places, {i: w[i](p) for i in range(p + 1)})
                yield from (self._checking("G", g[j], j) for j in band)
            regions = sorted(((j, *region) for j in band for region in self._regions(j)), key=lambda region: region[1])
            if self.edges is None:
                for j, *_, piece in regions:
                    reads = [tile for p in range(j, n) if p >= g[j].first for tile in (v[j](p), g[j](p))]
                    yield Task(partial(_diagonal, factors.lower, v[j], g[j], piece.tile), reads, [piece.tile])
            else:
                products = [Product(v[i], g[j], rows, columns, piece.tile) for j, i, rows, columns, piece in regions]
                yield from multiply(products, factors.lower, blocking)
            yield Free([] if self.same else [tile for j in band for tile in g[j].tiles(grid)])
            yield Boundary()


def _gap(grid: Grid, strip: Strip, i: int, probes: Tile, out: Tile, workspace: Workspace) -> None:
    record = load_record(probes)
    gap = record["x"][grid.span(i)].copy()
    for p in range(strip.first, len(grid)):
        a = workspace.read_nonzero(strip(p))
        if a is not None:
            blas.gemm(gap, a, record["q"][grid.span(p)], -1)
    save_record(out, {"error": residuals.probe_error(gap)})
