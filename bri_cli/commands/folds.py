"""The held-out function values of an LS-SVM, for one γ and σ and with the points in fold order."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.grid import shifted
from bri_cli.algorithms.inverse import solve
from bri_cli.algorithms.iterative.system import System
from bri_cli.algorithms.lssvm import FoldBlock, Trained, solve_in_memory
from bri_cli.blas import Array
from bri_cli.commands.diag import diagonal_columns, diagonal_flops, write_diagonal
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.computed.kernel import of_some_points
from bri_cli.formats.matrix import Matrix, Held, spans
from bri_cli.job.decomposition import Decomposition
from bri_cli.job.engine import Engine
from bri_cli.job.scratch_free.gradients import Columns, Iterative
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import Record
from bri_cli.runtime.tasks import Phase, Task
from bri_cli.runtime.workspace import Workspace


def _solve(engine: Engine, factors: Factors, shelf: Shelf, b: Array) -> tuple[Array, float]:
    x = Held(np.zeros(b.shape, engine.dtype))
    engine.drop(shelf)  # the solution is in memory, so this short step starts afresh
    solver = solve.Solve(factors, engine.state.make(shelf), Matrix(Held(b), "the response"), engine.blocking)
    return x.values, solver.run(engine.run, x).residual


def _fold_residuals(engine: Engine, shelf: Shelf, block: FoldBlock, alpha: Array) -> Array:
    if block.shape[0] <= engine.grid.tile:
        c = engine.workspace.temporary(*block.shape)
        block.read(0, 0, c)
        return solve_in_memory(c, alpha)
    engine.drop(shelf)
    matrix = Matrix(block, "a fold's block of the inverse", hermitian=True)
    factors = Decomposition(engine, matrix, engine.state.make(shelf), lambda _: 0.0).run("auto")
    residuals, _ = _solve(engine, factors, shelf.part("solve"), alpha)
    engine.drop(shelf)
    return residuals


def by_factors(engine: Engine, shelf: Shelf, h: Matrix, y: Array, edges: Array, method: str) -> Record:
    """From the diagonal blocks of H⁻¹."""
    n, largest = len(y), int(np.diff(edges).max())
    factors = Decomposition(engine, h, engine.state.make(shelf), partial(diagonal_flops, n, largest)).run(method)

    def train() -> Record:
        solution, residual = _solve(engine, factors, shelf.part("solve"), np.column_stack([np.ones(n), y]))
        return {"solution": solution, "residual": np.asarray(residual)}

    known = engine.remember(shelf("trained"), train)
    trained = Trained.from_solution(known["solution"])
    blocks = RawFile.create(shelf("blocks"), (n, largest), engine.dtype)
    parts = engine.state.make(shelf.part("diagonal"))
    verdict = write_diagonal(engine, factors, parts, edges if largest > 1 else None, blocks, consume=True)
    if largest == 1:
        blocks.read(0, 0, diagonal := np.empty((n, 1), engine.dtype))
        residuals = trained.leave_one_out(diagonal[:, 0])
    else:
        residuals = np.empty_like(trained.alpha)
        for fold in (slice(*edge) for edge in pairwise(edges.tolist())):
            block = FoldBlock(blocks, trained, fold)
            residuals[fold] = _fold_residuals(engine, shelf.part("fold"), block, trained.alpha[fold])
    figures = [max(verdict.residual, float(known["residual"])), factors.rcond, factors.determinant()[0]]
    return {"scores": y - residuals, "figures": np.array(figures), "method": np.asarray(factors.method)}


def _train(job: Iterative, engine: Engine, system: System, y: Array) -> Trained:
    n, b = len(y), Matrix(Held(np.column_stack([np.ones(len(y)), y])), "the response")
    x = Held(np.zeros(b.shape, engine.dtype))
    job.solve(
        engine,
        system,
        Columns(b.shape[1], lambda at, _, rows: x.write(0, at.start, rows.T), lambda _: slice(0, n), n, b),
    )
    return Trained.from_solution(x.values)


def _leave_one_out(job: Iterative, engine: Engine, system: System, trained: Trained) -> Array:
    diagonal = Held(np.zeros((len(trained.p), 1), engine.dtype))
    job.solve(engine, system, diagonal_columns(len(trained.p), 1, lambda: diagonal))
    return trained.leave_one_out(diagonal.values[:, 0])


def _rows_times(engine: Engine, h: Matrix, rows: slice, alpha: Array) -> Array:
    """H[rows, :]·α"""
    grid, found = engine.grid, np.zeros((rows.stop - rows.start, alpha.shape[1]), alpha.dtype)

    def strip(band: slice, workspace: Workspace) -> None:
        for j in range(len(grid)):
            h.read(band.start, grid.start(j), a := workspace.temporary(band.stop - band.start, grid.size(j)))
            blas.gemm(found[shifted(band, rows.start)], a, alpha[grid.span(j)])
            del a

    engine.run(Phase("cg", (Task(partial(strip, band), here=True) for band in spans(rows.start, rows.stop, grid.tile))))
    return found


def by_gradients(job: Iterative, engine: Engine, h: Matrix, y: Array, edges: Array) -> Record:
    """A block of H⁻¹ would take a solve for each of its columns, so each fold is trained by itself."""
    n, scores, figures = len(y), np.empty_like(y), []
    one_out = len(edges) == n + 1
    for fold in [slice(0, 0)] if one_out else (slice(*edge) for edge in pairwise(edges.tolist())):
        rest = np.r_[: fold.start, fold.stop : n]
        system = job.system(engine, replace(of_some_points(h, rest), shift=h.shift), engine.dtype)
        trained = _train(job, engine, system, y[rest])
        if one_out:
            scores = y - _leave_one_out(job, engine, system, trained)
        else:
            alpha = np.zeros(y.shape, engine.dtype)
            alpha[rest] = trained.alpha
            scores[fold] = _rows_times(engine, h, fold, alpha) + trained.bias
        figures.append((system.residual, system.rcond))
        job.passes += system.h.passes
        del system
    residual, rcond = max(x for x, _ in figures), min(x for _, x in figures)
    return {"scores": scores, "figures": np.array([residual, rcond, np.nan]), "method": np.asarray("cg")}
