"""bri block"""

import logging
from operator import index
from typing import TextIO, Unpack

import numpy as np

from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.inverse import delivery
from bri_cli.algorithms.inverse.parts import Block
from bri_cli.algorithms.traffic import Traffic
from bri_cli.errors import InputError
from bri_cli.formats.writers.result import Result
from bri_cli.job.engine import Engine
from bri_cli.job.input.problem import open_problem
from bri_cli.job.life import Outcome, plain_errors
from bri_cli.options import RECURSIONS, Options, Path, validated
from bri_cli.job.output.file import destination
from bri_cli.job.plan import Work
from bri_cli.job.report import Report
from bri_cli.job.resumable import RESULT, Resumable
from bri_cli.job.scratch_free.gradients import Columns, run_gradients, write_columns
from bri_cli.job.scratch_free.recursion import run_recursion
from bri_cli.runtime.memory import ceil_div
from bri_cli.runtime.meter import Meter

log = logging.getLogger("bri")
DEFAULT_K = 8


def partition(m: int, options: Options) -> tuple[int, Grid]:
    k = options.get("k") or min(DEFAULT_K, m)
    return k, Grid(m, ceil_div(m, k))


@plain_errors()
def block(matrix: object, row: int, col: int, out: Path | TextIO | None = None, **options: Unpack[Options]) -> Report:
    """Compute N[row·b : (row+1)·b, col·b : (col+1)·b] without forming the inverse N.

    b = ceil(m/k), and `k` defaults to min(8, m). `out` may also be a text stream. Otherwise as `invert`.
    """
    began, options, row, col = Meter(), validated(options), index(row), index(col)
    problem = open_problem(matrix, options, "block")
    m = problem.m
    k, blocks = partition(m, options)
    for flag, value in (("--row", row), ("--col", col)):
        if not 0 <= value < len(blocks):
            why = f"is empty, as blocks of order {blocks.tile} cover all {m}" if 0 <= value < k else "is out of range"
            raise InputError(f"{flag} {value} {why} with --k {k}; give 0 to {len(blocks) - 1}.")
    rows, columns = blocks.span(row), blocks.span(col)
    names = (problem.columns and problem.columns[rows]), ((file_rows := problem.file_rows) and file_rows[columns])
    result = Result("block", (blocks.size(row), blocks.size(col)), problem.dtype, rows=names[0], columns=names[1])
    output = destination(out, result, problem.files, options.get("force", False))

    order = problem.file_order

    def flops(hermitian: bool) -> float:
        below, right = m - rows.start, m - columns.start if hermitian else m
        both = below**2 + (0 if hermitian and row == col else right**2)
        return float(blocks.tile * (both + 2 * blocks.tile * min(below, right)))

    def traffic(model: Traffic, grid: Grid) -> float:
        below, right = (len(grid) - span.start // grid.tile for span in (rows, columns))
        return model.block(blocks.tile / grid.tile, below, right * (row != col) if model.hermitian else len(grid))

    def compute(engine: Engine) -> Outcome:
        factors, shelf = job.factors(engine), engine.shelf(RESULT)
        chosen = Block(factors.with_rows(order), shelf, rows, columns, engine.blocking)
        verdict = delivery.compute(
            chosen,
            engine.run,
            engine.workspace,
            delivery.reference(chosen, engine.run),
            lambda i, j, values: output.values.write(i - rows.start, j - columns.start, values),
        )
        return Outcome.of(verdict, factors)

    if options.get("method") in RECURSIONS:
        report = run_recursion(problem, options, output, began, k, [(row, col)])
    elif options.get("method") == "cg":
        units = (np.arange(m) if order is None else order)[columns]
        wanted = Columns(len(units), write_columns(output, rows.start), lambda _: rows, blocks.tile, units=units)
        report = run_gradients(problem, Work("block", parameters=(k, row, col), k=k), options, output, began, wanted)
    else:
        work = Work(
            "block", flops, (k, row, col), k, scratch=lambda *_: blocks.tile * (2 * m + blocks.tile), traffic=traffic
        )
        job = Resumable(problem, work, options, output, began)
        report = job.run(compute)
    log.info("block (%d, %d) is N[%d:%d, %d:%d]", row, col, rows.start, rows.stop, columns.start, columns.stop)
    return report
