"""M = Uᴴ·U, a tile row at a time. Each tile stays resident while its sum streams past.

U_ii = chol(M_ii − Σ_{p<i} U_piᴴ·U_pi),   U_ij = U_ii⁻ᴴ·(M_ij − Σ_{p<i} U_piᴴ·U_pj)
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.factorization.triangle import Triangle, substitution
from bri_cli.algorithms.grid import Grid
from bri_cli.blas import Array
from bri_cli.errors import NotPositiveDefiniteError
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import load_record, save_record
from bri_cli.runtime.tasks import Free, Phase, Run, Task
from bri_cli.runtime.workspace import Workspace


def flops(grid: Grid) -> float:
    return grid.m**3 / 3


def factorize(run: Run, shelf: Shelf, grid: Grid, width: int) -> tuple[Array, Array]:
    """Turn the upper tiles S(0) into F. Returns the order of the rows, unchanged, and U's diagonal."""
    run(Phase("factor", _rows(shelf, grid, width), len(grid) + 4 * width, shelf))
    return np.arange(grid.m), np.concatenate([load_record(shelf("P", i))["diagonal"] for i in range(len(grid))])


def _rows(shelf: Shelf, grid: Grid, width: int) -> Iterator[Task | Free]:
    upper, n = Triangle(shelf, grid), len(grid)
    for i in range(n):
        # The last rows have too few tiles to occupy every lane, so their sums start without waiting for the
        # row above, and only its term is left for the critical path.
        done = i - 1 if i > max(1, n - 2 * width) else 0
        for j in range(i, n) if done else ():
            reads = [shelf("S", 0, i, j), *_terms(upper, i, j, range(done))]
            work = (1 if i == j else 2) * grid.size(i) * grid.size(j) * grid.start(done)
            yield Task(partial(_partial_sum, upper, i, j, done), reads, [shelf("S", done, i, j)], work)
            yield Free([shelf("S", 0, i, j)])
        reads = [shelf("S", done, i, i), *_terms(upper, i, i, range(done, i))]
        work = grid.size(i) ** 2 * (grid.start(i - done) + grid.size(i) // 3)
        yield Task(partial(_diagonal, upper, i, done), reads, [upper(i, i), shelf("P", i)], work)
        yield Free([shelf("S", done, i, i)])
        for j in range(i + 1, n):
            known = [(p, upper(p, j)) for p in range(done, i)]
            yield substitution(upper.H, "L", i, upper(i, j), grid.size(j), shelf("S", done, i, j), known)
            yield Free([shelf("S", done, i, j)])


def _terms(upper: Triangle, i: int, j: int, rows: range) -> list[Tile]:
    return [tile for p in rows for tile in dict.fromkeys((upper(p, i), upper(p, j)))]


def _reduced(upper: Triangle, i: int, j: int, rows: range, workspace: Workspace) -> Array:
    """S(q)_ij = S(p)_ij − Σ U_riᴴ·U_rj over the `rows` r from p to q."""
    s = workspace.load(upper.shelf("S", rows.start, i, j), 0)
    for p in rows:
        if (u := workspace.load_nonzero(upper(p, i), 2)) is None:
            continue
        if i == j:
            blas.herk(s, u, -1, "C")
        elif (other := workspace.load_nonzero(upper(p, j), 3)) is not None:
            blas.gemm(s, u, other, -1, ops="CN")
    return s


def _partial_sum(upper: Triangle, i: int, j: int, rows: int, workspace: Workspace) -> None:
    workspace.save(upper.shelf("S", rows, i, j), _reduced(upper, i, j, range(rows), workspace))


def _diagonal(upper: Triangle, i: int, done: int, workspace: Workspace) -> None:
    s = _reduced(upper, i, i, range(done, i), workspace)
    failed = blas.potrf(s)
    if failed or not np.isfinite(s.diagonal()).all():
        raise NotPositiveDefiniteError(
            f"the matrix is not positive definite: pivot {upper.grid.start(i) + max(failed, 1) - 1} (counting "
            "from 0) is not positive; use --method lu, or add a ridge with --shift."
        )
    workspace.save(upper(i, i), s)
    save_record(upper.shelf("P", i), {"diagonal": s.diagonal()})
