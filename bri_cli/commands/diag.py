"""bri diag"""

from collections.abc import Callable
from typing import TextIO, Unpack

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.grid import overlap, shifted
from bri_cli.algorithms.inverse import delivery
from bri_cli.algorithms.inverse.parts import Diagonal
from bri_cli.blas import Array
from bri_cli.commands.block import partition
from bri_cli.formats.matrix import Sink
from bri_cli.formats.writers.result import Result
from bri_cli.job.engine import Engine
from bri_cli.job.input.problem import open_problem
from bri_cli.job.life import Outcome, plain_errors
from bri_cli.options import RECURSIONS, Options, Path, validated
from bri_cli.job.output.file import destination
from bri_cli.job.plan import FactorUse, Work
from bri_cli.job.report import Report
from bri_cli.job.resumable import RESULT, Resumable
from bri_cli.job.scratch_free.gradients import WIDEST, Columns, run_gradients
from bri_cli.job.scratch_free.recursion import run_recursion
from bri_cli.runtime.meter import Meter
from bri_cli.runtime.store.names import Shelf


def diagonal_flops(m: int, b: int, hermitian: bool) -> float:
    return (1 if hermitian else 2) * m**2 * (m / 3 + b / 2)


def write_diagonal(
    engine: Engine, factors: Factors, shelf: Shelf, edges: Array | None, out: Sink, *, consume: bool
) -> Verdict:
    """The diagonal of N as a column, or its diagonal blocks one under another."""

    def deliver(row: int, column: int, values: Array) -> None:
        if edges is None:
            return out.write(row, 0, values)
        for block in range(np.searchsorted(edges, row, "right") - 1, np.searchsorted(edges, row + len(values))):
            span = slice(int(edges[block]), int(edges[block + 1]))
            rows = overlap(span, slice(row, row + len(values)))
            columns = overlap(span, slice(column, column + values.shape[1]))
            if columns.stop > columns.start:
                out.write(rows.start, columns.start - span.start, values[shifted(rows, row), shifted(columns, column)])

    chosen = Diagonal(factors, shelf, edges, engine.blocking, consume=consume)
    known = engine.remember(shelf("reference"), lambda: delivery.reference(chosen, engine.run))
    return delivery.compute(chosen, engine.run, engine.workspace, known, deliver)


def diagonal_columns(m: int, b: int, out: Callable[[], Sink]) -> Columns:
    """For conjugate gradients: the diagonal blocks of order b, one under another."""

    def deliver(columns: slice, rows: slice, x: Array) -> None:
        for start in range(rows.start, rows.stop, b):
            span = slice(start, min(m, start + b))
            part = overlap(span, columns)
            out().write(part.start, 0, x[shifted(part, columns.start), shifted(span, rows.start)])  # N is Hermitian

    def rows(columns: slice) -> slice:
        return slice(columns.start // b * b, min(m, -(-columns.stop // b) * b))

    return Columns(m, deliver, rows, min(m, WIDEST + 2 * b), units=np.arange(m))


@plain_errors()
def diag(
    matrix: object, out: Path | TextIO | None = None, *, blocks: bool = False, **options: Unpack[Options]
) -> Report:
    """Compute the diagonal of the inverse, or with `blocks` its diagonal blocks, without forming the inverse.

    Blocks have order ceil(m/k), `k` defaults to min(8, m), and in memory they come as a list. `out` may also
    be a text stream. Otherwise as `invert`.
    """
    began, options = Meter(), validated(options)
    problem = open_problem(matrix, options, "diag")
    m = problem.m
    k, grid = partition(m, options)
    if blocks:
        edges = (*range(0, m, grid.tile), m)
        result = Result(
            "blocks", (m, grid.tile), problem.dtype, rows=problem.columns, columns=problem.rows, edges=edges
        )
    else:
        result = Result("diagonal", (m, 1), problem.dtype, vector=True, rows=problem.columns or problem.rows)
    output = destination(out, result, problem.files, options.get("force", False))
    if options.get("method") in RECURSIONS:
        wanted = [(i, i) for i in range(len(grid))]
        return run_recursion(problem, options, output, began, k, wanted)
    b = result.shape[1]
    if options.get("method") == "cg":
        work = Work("diag", parameters=(k,) if blocks else (), k=k if blocks else None)
        return run_gradients(problem, work, options, output, began, diagonal_columns(m, b, lambda: output.values))
    work = Work(
        "diag",
        lambda hermitian: diagonal_flops(m, b, hermitian),
        (k,) if blocks else (),
        k if blocks else None,
        scratch=lambda tiles, _: m * min(m, tiles.tile + 2 * b) if blocks else m,
        traffic=lambda traffic, tiles: traffic.diagonal(b / tiles.tile),
        factors=FactorUse.INVERT,
    )
    job = Resumable(problem, work, options, output, began)

    def compute(engine: Engine) -> Outcome:
        factors, cuts = job.factors(engine), np.array(result.edges) if blocks else None
        verdict = write_diagonal(
            engine, factors, engine.shelf(RESULT), cuts, output.values, consume=not problem.factors
        )
        return Outcome.of(verdict, factors)

    return job.run(compute)
