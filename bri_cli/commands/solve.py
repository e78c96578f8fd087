"""bri solve"""

import os
from dataclasses import replace
from typing import Unpack

import numpy as np

from bri_cli.algorithms.inverse import solve as algorithm
from bri_cli.errors import InputError
from bri_cli.formats.matrix import Hints, Matrix, bands
from bri_cli.formats.writers.result import Result
from bri_cli.job.engine import Engine
from bri_cli.job.life import Outcome, plain_errors
from bri_cli.job.options import Options, Path, require_factoring, validated
from bri_cli.job.output.file import destination
from bri_cli.job.plan import Work
from bri_cli.job.problem import Problem, open_problem, open_second
from bri_cli.job.report import Report
from bri_cli.job.resumable import RESULT, Resumable
from bri_cli.runtime.meter import Meter


def _open_rhs(source: object, hints: Hints, problem: Problem, options: Options) -> Matrix:
    rhs = open_second(source, hints, options)
    if rhs.shape == (1, problem.m) and problem.m > 1 and isinstance(source, str | os.PathLike):
        rhs = replace(rhs.flipped(), vector=True)  # a vector saved as a row
    if rhs.shape[0] != problem.m:
        raise InputError(
            f"the right-hand side {rhs.name} has {rhs.shape[0]} rows and the matrix has {problem.m}; "
            "give one row for each row of the matrix."
        )
    return rhs


def _require_finite(rhs: Matrix, dtype: np.dtype[np.generic]) -> None:
    for rows in bands(rhs.shape[0], rhs.shape[1] * dtype.itemsize):
        values = np.empty((rows.stop - rows.start, rhs.shape[1]), dtype)
        rhs.read(rows.start, 0, values)
        rhs.require_finite(rows.start, 0, values)


@plain_errors()
def solve(
    matrix: object,
    rhs: object,
    out: Path | None = None,
    *,
    rhs_dataset: str | None = None,
    rhs_header_rows: int | None = None,
    rhs_label_columns: int | None = None,
    **options: Unpack[Options],
) -> Report:
    """Solve M·X = `rhs`, for a vector or any number of columns, given as a path or an array.

    The `rhs_` options do for the right-hand side what their namesakes do for the matrix. Otherwise as `invert`.
    """
    began, options = Meter(), validated(options)
    require_factoring(options, "solve")
    problem = open_problem(matrix, options)
    layout = rhs_dataset, rhs_header_rows, rhs_label_columns
    hints = Hints(
        False, problem.m, rhs_dataset, header_rows=rhs_header_rows, label_columns=rhs_label_columns, flag="--rhs-"
    )
    right = _open_rhs(rhs, hints, problem, options)
    rows, columns = right.labels()
    if rows and problem.rows and rows != problem.rows and sorted(rows) == sorted(problem.rows):
        raise InputError(f"{right.name} lists its rows in another order than the matrix; sort it to match.")
    dtype = np.result_type(problem.dtype, np.complex64) if right.dtype.kind == "c" else problem.dtype
    result = Result("solution", right.shape, dtype, right.vector, problem.columns, columns)
    output = destination(out, result, problem.files + right.files, options.get("force", False))
    count = right.shape[1] * (dtype.itemsize // problem.dtype.itemsize)
    work = Work(
        "solve",
        lambda _: algorithm.flops(problem.m, count),
        layout,
        others=(right,),
        scratch=lambda grid, blocking: 2 * problem.m * min(count, blocking.patches * blocking.rows * grid.tile),
        traffic=lambda traffic, grid: traffic.solve(count / grid.tile),
        incremental=True,
    )
    job = Resumable(problem, work, options, output, began)

    def compute(engine: Engine) -> Outcome:
        b = engine.spooled(right, "rhs")
        _require_finite(b, dtype)  # before the long work
        factors = job.factors(engine)
        verdict = algorithm.Solve(factors, engine.shelf(RESULT), b, engine.blocking).run(engine.run, output.values)
        return Outcome.of(verdict, factors)

    return job.run(compute)
