"""Parts of the inverse, without the rest: one block, the diagonal, or the diagonal blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.checks.survey import PROBES
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.factorization.triangle import gathering, sweep
from bri_cli.algorithms.grid import Grid, overlap, shifted
from bri_cli.algorithms.inverse import strips
from bri_cli.algorithms.inverse.strips import Strip, inverse_rows, whole_inverse, whole_strip
from bri_cli.blas import Array
from bri_cli.formats.matrix import spans
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import load_record, save_record
from bri_cli.runtime.tasks import Free, Task
from bri_cli.runtime.workspace import Workspace


@dataclass(frozen=True)
class Piece:
    """Entries of Ñ from (row, column) on, in one tile."""

    tile: Tile
    row: int
    column: int
    mirrored: bool = False  # its conjugate transpose is wanted too
    diagonal: bool = False  # a single row, that holds entries along the diagonal


def _product(grid: Grid, v: Strip, g: Strip, rows: slice, columns: slice, out: Tile) -> Task:
    work = (rows.stop - rows.start) * (columns.stop - columns.start) * strips.product_flops(grid, v, g)
    return Task(partial(_multiply, grid, v, g, rows, columns, out), strips.product_reads(grid, v, g), [out], work)


def _multiply(grid: Grid, v: Strip, g: Strip, rows: slice, columns: slice, out: Tile, workspace: Workspace) -> None:
    workspace.save(out, strips.multiply(workspace, grid, v, g, rows, columns))


def _diagonal(grid: Grid, v: Strip, g: Strip, out: Tile, workspace: Workspace) -> None:
    total = np.zeros((1, v.height), workspace.dtype)
    for p in range(max(v.first, g.first), len(grid)):
        if (a := workspace.load_nonzero(v(p), 2)) is not None:
            b = a if v == g else workspace.load(g(p), 3)
            total += np.einsum("ij,ij->i", a, np.conjugate(b, out=workspace.slot(0, *b.shape)))
    workspace.save(out, total.real.astype(total.dtype) if v == g else total)


class Block:
    """Ñ[rows, columns], from those rows of V and of G."""

    def __init__(self, factors: Factors, shelf: Shelf, rows: slice, columns: slice, width: int) -> None:
        self.factors, self.shelf, self.width = factors, shelf, width
        self.samples = [(rows, columns)] * PROBES
        self.same = factors.hermitian and rows == columns
        self.v = self._strips("V", rows, np.arange(factors.grid.m))
        self.g = self.v if self.same else self._strips("G", columns, factors.position)
        self.checked: list[Tile] = []

    def _strips(self, letter: str, span: slice, position: Array) -> list[tuple[Strip, int, Array]]:
        """Cut into enough strips to occupy every lane, but not so thin that BLAS slows."""
        tile, count = self.factors.grid.tile, span.stop - span.start
        parts = max(-(-count // tile), min(self.width, count // 256))
        return [
            (Strip(self.shelf, f"{letter}{part.start}", len(rows), int(rows.min()) // tile), part.start, rows)
            for part in spans(span.start, span.stop, -(-count // parts))
            for rows in [position[part]]
        ]

    def _pairs(self) -> Iterator[tuple[Strip, Strip, Piece]]:
        for v, row, _ in self.v:
            for g, column, _ in self.g:
                if not self.same or column >= row:
                    yield v, g, Piece(self.shelf("N", row, column), row, column, self.same and column > row)

    def pieces(self) -> Iterator[Piece]:
        return (piece for _, _, piece in self._pairs())

    def prepare(self, workspace: Workspace) -> None:
        """The samples cover a block, so it needs no other check."""

    def steps(self) -> Iterator[Task | Free]:
        work = [(self.factors.upper, strip, rows) for strip, _, rows in self.v]
        if not self.same:
            work += [(self.factors.lower.H, strip, rows) for strip, _, rows in self.g]
        yield from inverse_rows(work)
        for v, g, piece in self._pairs():
            yield _product(self.factors.grid, v, g, slice(0, v.height), slice(0, g.height), piece.tile)


class Diagonal:
    """The diagonal blocks of Ñ between `edges`; without edges, its diagonal. Needs all of V and G."""

    def __init__(self, factors: Factors, shelf: Shelf, edges: Array | None, width: int, consume: bool) -> None:
        self.factors, self.shelf, self.edges, self.width, self.consume = factors, shelf, edges, width, consume
        cuts = np.arange(factors.grid.m + 1) if edges is None else edges
        chosen = np.linspace(0, len(cuts) - 2, PROBES).round().astype(int)
        self.samples = [(slice(int(cuts[i]), int(cuts[i + 1])),) * 2 for i in chosen]
        self.checked = [shelf("gap", side, i) for side in self._sides for i in range(len(factors.grid))]

    @property
    def _sides(self) -> str:
        return "V" if self.factors.hermitian else "VG"

    def _regions(self, j: int) -> Iterator[tuple[int, slice, slice, Piece]]:
        """For tile column j, each tile row that holds wanted entries, and the rectangle around them."""
        grid, hermitian = self.factors.grid, self.factors.hermitian
        if self.edges is None:
            whole = slice(0, grid.size(j))
            yield j, whole, whole, Piece(self.shelf("N", j, j), grid.start(j), grid.start(j), diagonal=True)
            return
        reach = self._reach(j)
        for i in range(reach.start // grid.tile, j + 1 if hermitian else -(-reach.stop // grid.tile)):
            rows, columns = overlap(reach, grid.span(i)), overlap(self._reach(i), grid.span(j))
            piece = Piece(self.shelf("N", i, j), rows.start, columns.start, hermitian and i < j)
            yield i, shifted(rows, grid.start(i)), shifted(columns, grid.start(j)), piece

    def _reach(self, i: int) -> slice:
        """The blocks that meet tile i."""
        assert self.edges is not None
        span = self.factors.grid.span(i)
        first, last = (np.searchsorted(self.edges, span.start, "right") - 1, np.searchsorted(self.edges, span.stop))
        return slice(int(self.edges[first]), int(self.edges[last]))

    def pieces(self) -> Iterator[Piece]:
        return (piece for j in range(len(self.factors.grid)) for *_, piece in self._regions(j))

    def prepare(self, workspace: Workspace) -> None:
        """Samples cannot cover a diagonal, so every row is checked: V·(L⁻¹·P·M̃·X) = X = G·(U⁻ᴴ·M̃ᴴ·X)."""
        factors, probed = self.factors, self.factors.probed
        for side in self._sides:
            q = probed.right[factors.order] if side == "V" else probed.left.copy()
            sweep(workspace, factors.lower if side == "V" else factors.upper.H, q)
            save_record(self.shelf("probes", side), {"q": q, "x": probed.probes})

    def _checking(self, side: str, strip: Strip, i: int) -> Task:
        grid, out = self.factors.grid, self.shelf("gap", side, i)
        return Task(partial(_gap, grid, strip, i, self.shelf("probes", side), out), strip.tiles(grid), [out])

    def steps(self) -> Iterator[Task | Free]:
        factors, grid, n = self.factors, self.factors.grid, len(self.factors.grid)
        v, w = ([whole_strip(self.shelf, letter, grid, i) for i in range(n)] for letter in "VW")
        yield from whole_inverse(factors.upper, v, self.width, self.consume)
        if not factors.hermitian:
            yield from whole_inverse(factors.lower.H, w, self.width, self.consume)
        for j in range(n):
            g = v[j]
            yield self._checking("V", g, j)
            if not factors.hermitian:
                rows = factors.position[grid.span(j)]
                g = Strip(self.shelf, f"G{j}", len(rows), int(rows.min()) // grid.tile)
                for p in range(g.first, n):
                    yield gathering(grid, g(p), grid.size(p), rows, {i: w[i](p) for i in range(p + 1)})
                yield self._checking("G", g, j)
            for i, part, columns, piece in self._regions(j):
                if piece.diagonal:
                    reads = strips.product_reads(grid, v[i], g)
                    yield Task(partial(_diagonal, grid, v[i], g, piece.tile), reads, [piece.tile])
                else:
                    yield _product(grid, v[i], g, part, columns, piece.tile)
            yield Free([] if factors.hermitian else g.tiles(grid))


def _gap(grid: Grid, strip: Strip, i: int, probes: Tile, out: Tile, workspace: Workspace) -> None:
    record = load_record(probes)
    gap = record["x"][grid.span(i)].copy()
    for p in range(strip.first, len(grid)):
        if (a := workspace.load_nonzero(strip(p), 2)) is not None:
            blas.gemm(gap, a, record["q"][grid.span(p)], -1)
    save_record(out, {"error": residuals.probe_error(gap)})
