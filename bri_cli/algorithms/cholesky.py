"""M = Uᴴ·U, a tile row at a time. Each tile is written once.

U_ii = chol(M_ii − Σ_{p<i} U_piᴴ·U_pi),   U_ij = U_ii⁻ᴴ·(M_ij − Σ_{p<i} U_piᴴ·U_pj)
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.triangle import Triangle, substitution
from bri_cli.blas import Array
from bri_cli.errors import NotPositiveDefiniteError
from bri_cli.runtime.records import load_record, save_record
from bri_cli.runtime.tasks import Free, Phase, Run, Shelf, Task
from bri_cli.runtime.workspace import Workspace


def flops(grid: Grid) -> float:
    return grid.m**3 / 3


def factorize(run: Run, shelf: Shelf, grid: Grid, width: int) -> tuple[Array, Array]:
    """Turn the upper tiles S(0) into F. Returns the order of the rows, unchanged, and U's diagonal."""
    run(Phase("factor", _rows(shelf, grid), max(len(grid), 2 * width), shelf))
    return np.arange(grid.m), np.concatenate(
        [load_record(shelf("P", i))["diagonal"] for i in range(len(grid))]
    )


def _rows(shelf: Shelf, grid: Grid) -> Iterator[Task | Free]:
    upper = Triangle(shelf, grid)
    for i in range(len(grid)):
        reads = [shelf("S", 0, i, i), *(upper(p, i) for p in range(i))]
        work = grid.size(i) ** 2 * (grid.start(i) + grid.size(i) / 3)
        yield Task(partial(_diagonal, upper, i), reads, [upper(i, i), shelf("P", i)], work)
        yield Free([shelf("S", 0, i, i)])
        for j in range(i + 1, len(grid)):
            known = [(p, upper(p, j)) for p in range(i)]
            yield substitution(upper.H, "L", i, upper(i, j), grid.size(j), shelf("S", 0, i, j), known)
            yield Free([shelf("S", 0, i, j)])


def _diagonal(upper: Triangle, i: int, workspace: Workspace) -> None:
    s = workspace.load(upper.shelf("S", 0, i, i), 0)
    for p in range(i):
        if (u := workspace.load_nonzero(upper(p, i), 1)) is not None:
            blas.herk(s, u, -1, "C")
    failed = blas.potrf(s)
    if failed or not np.isfinite(s.diagonal()).all():
        raise NotPositiveDefiniteError(
            f"the matrix is not positive definite: pivot {upper.grid.start(i) + max(failed, 1) - 1} (counting "
            "from 0) is not positive; use --method lu, or add a ridge with --shift."
        )
    workspace.save(upper(i, i), s)
    save_record(upper.shelf("P", i), {"diagonal": s.diagonal()})
