"""M = Uᴴ·J·U with J = diag(±1), a band of tile rows at a time. For a positive definite matrix J = I: Cholesky.

U_iiᴴ·J_i·U_ii = M_ii − Σ_{p<i} U_piᴴ·J_p·U_pi,   U_ij = J_i·U_ii⁻ᴴ·(M_ij − Σ_{p<i} U_piᴴ·J_p·U_pj)

A diagonal tile that is not definite is split by its eigenvectors, S = Q·Λ·Qᴴ and U_ii = |Λ|^½·Qᴴ, which is stable
whatever its diagonal holds. No pivot is sought outside the tile, so the caller must check the factors.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.factorization.substitution import System, substitution
from bri_cli.algorithms.factorization.triangle import Triangle
from bri_cli.blas import Array
from bri_cli.errors import NotPositiveDefiniteError, UnstableError
from bri_cli.matrices.grid import Grid, copy_transposed
from bri_cli.runtime.blocking import Blocking, cut
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import save_record
from bri_cli.runtime.tasks import Boundary, Free, Phase, Run, Step, Task
from bri_cli.runtime.workspace import Workspace

_SINGULAR_TILE = 64  # ε, of the largest eigenvalue


def flops(grid: Grid) -> float:
    return grid.m**3 / 3


def factorize(run: Run, shelf: Shelf, grid: Grid, blocking: Blocking, *, indefinite: bool) -> None:
    """Turn the upper tiles S(0) into F, with a record P_i of each diagonal tile."""
    upper = Triangle(shelf, grid, indefinite=indefinite, signed=indefinite)
    run(Phase("factor", _bands(upper, blocking), shelf))


def _bands(upper: Triangle, blocking: Blocking) -> Iterator[Step]:
    n = len(upper.grid)
    for band in blocking.bands(n):
        for terms in blocking.stages(band, n):
            for block in (band, *cut(range(band.stop, n), blocking.columns)):
                yield from blocking.patch(partial(_patch, upper, band, block, terms, blocking))
                yield Boundary()


def _patch(upper: Triangle, band: range, block: range, terms: range, blocking: Blocking) -> Iterator[Step]:
    grid = upper.grid
    shelf = upper.shelf
    for chunk in blocking.chunks(terms):
        for j in block:
            column = System(upper.H, "L", grid.size(j), partial(_tile, upper, j), partial(_tile, upper, j))
            for i in range(max(band.start, chunk.start), min(band.stop, j + 1)):
                start = shelf("S", chunk.start, i, j)
                known = range(chunk.start, min(i, chunk.stop))
                out = upper(i, j) if i in chunk else shelf("S", chunk.stop, i, j)
                if i < j:
                    yield substitution(column, i, start, known, out)
                else:
                    work = grid.size(i) ** 2 * (grid.start(len(known)) + grid.size(i) // 3 * (i in chunk))
                    reads = [start, *(upper(p, i) for p in known)]
                    yield Task(partial(_diagonal, upper, i, known, out), reads, [out], work, critical=i in chunk)
                yield Free([start])


def _tile(upper: Triangle, j: int, i: int) -> Tile:
    return upper(i, j)


def _diagonal(upper: Triangle, i: int, known: range, out: Tile, workspace: Workspace) -> None:
    s = workspace.change(upper.shelf("S", known.start, i, i))
    for p in known:
        u = workspace.read_nonzero(upper(p, i))
        if u is not None:
            for run, sign in upper.signs(workspace, p):
                # S_ii ← S_ii − U_piᴴ·J_p·U_pi
                blas.herk(s, u[run], -sign, "C")
    u = None
    if out == upper(i, i):
        save_record(upper.shelf("P", i), _split(s, workspace) if upper.indefinite else _root(s, upper.grid.start(i)))
    workspace.save(out, s)


def _root(s: Array, first: int) -> dict[str, Array]:
    failed = blas.potrf(s)
    if failed or not np.isfinite(s.diagonal()).all():
        pivot = first + max(failed, 1) - 1
        raise NotPositiveDefiniteError(
            f"the matrix is not positive definite: pivot {pivot} (counting from 0) is not positive.", [pivot]
        )
    return {"diagonal": s.diagonal()}


def _split(s: Array, workspace: Workspace) -> dict[str, Array]:
    """Factor S in place, and return its `Pivots` with the square roots of the pivots' sizes."""
    sign = -1 if s[0, 0].real < 0 else 1
    other = workspace.temporary(*s.shape)
    np.multiply(s, sign, out=other)
    if not blas.potrf(other) and np.isfinite(other.diagonal()).all():
        np.copyto(s, other)
        return {"diagonal": s.diagonal(), "negative": np.asarray(len(s) * (sign < 0))}
    np.copyto(other, s)
    values = blas.eigh(other, partial(workspace.temporary, 1))
    sizes = np.abs(values)
    if not sizes.min() > _SINGULAR_TILE * np.finfo(s.dtype).eps * sizes.max():
        raise UnstableError("a diagonal tile is singular")
    # U_ii⁻¹ = Q·|Λ|^−½
    copy_transposed(s, other, conjugate=True)
    s /= np.sqrt(sizes)
    return {
        "diagonal": np.sqrt(sizes).astype(s.dtype),
        "negative": np.asarray(np.sum(values < 0)),
        "rotated": np.asarray(True),
    }
