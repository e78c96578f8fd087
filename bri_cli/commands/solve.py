"""bri solve"""

from collections.abc import Iterable
from typing import Unpack

import numpy as np

from bri_cli.algorithms.inverse import solve as algorithm
from bri_cli.formats.matrix import widened
from bri_cli.formats.writers.result import Result
from bri_cli.job import pseudo
from bri_cli.job.engine import Engine
from bri_cli.job.input.problem import open_problem, require_k
from bri_cli.job.input.second import open_rhs, require_finite
from bri_cli.job.life import Outcome, plain_errors
from bri_cli.options import Options, Path, require_factoring, validated
from bri_cli.job.output.file import destination
from bri_cli.job.plan import Work
from bri_cli.job.report import Report
from bri_cli.job.resumable import RESULT, Resumable
from bri_cli.job.scratch_free.gradients import Columns, run_gradients, write_columns
from bri_cli.runtime.meter import Meter
from bri_cli.runtime.store.state import digest


@plain_errors()
def solve(
    matrix: object,
    rhs: object,
    out: Path | None = None,
    *,
    rhs_dataset: str | None = None,
    rhs_header_rows: int | None = None,
    rhs_label_columns: int | None = None,
    rhs_columns: str | Iterable[str | int] | None = None,
    rhs_transposed: bool = False,
    rhs_raw_dtype: str | None = None,
    rhs_delimiter: str | None = None,
    rhs_decimal: str | None = None,
    rhs_encoding: str | None = None,
    **options: Unpack[Options],
) -> Report:
    """Solve M·X = `rhs`, for a vector or any number of columns, given as a path or an array.

    Labelled rows are matched as `match` says. The `rhs_` options do for the right-hand side what their namesakes do
    for the matrix.
    Otherwise as `invert`.
    """
    began, options = Meter(), validated(options)
    require_factoring(options, "solve")
    layout = {"dataset": rhs_dataset, "header_rows": rhs_header_rows, "label_columns": rhs_label_columns}
    reading = {"columns": rhs_columns, "transposed": rhs_transposed or None, "raw_dtype": rhs_raw_dtype}
    reading |= {"delimiter": rhs_delimiter, "decimal": rhs_decimal, "encoding": rhs_encoding}
    problem, right, rows = open_rhs(rhs, layout | reading, open_problem(matrix, options, "solve"), options)
    require_k(options, problem.m)
    parameters: tuple[object, ...] = *layout.values(), *(f"{name}={x}" for name, x in reading.items() if x is not None)
    if not np.array_equal(rows, np.arange(problem.m)):
        parameters += (digest(rows.tolist()),)
    columns = None if right.unshown else right.labels()[1]
    dtype = np.result_type(problem.dtype, np.complex64) if right.dtype.kind == "c" else problem.dtype
    result = Result("solution", right.shape, dtype, right.vector, problem.columns, columns)
    output = destination(out, result, problem.files + right.files, options.get("force", False))
    if options.get("method") == "cg":
        wanted = Columns(right.shape[1], write_columns(output), lambda _: slice(0, problem.m), problem.m, right)
        return run_gradients(
            problem, Work("solve", parameters=parameters, others=(right,)), options, output, began, wanted
        )
    count = right.shape[1] * (dtype.itemsize // problem.dtype.itemsize)
    work = Work(
        "solve",
        lambda _: algorithm.flops(problem.m, count),
        parameters,
        others=(right,),
        scratch=lambda grid, blocking: 2 * problem.m * min(count, blocking.patches * blocking.rows * grid.tile),
        traffic=lambda traffic, grid: traffic.solve(count / grid.tile),
        incremental=True,
    )
    job = Resumable(problem, work, options, output, began)

    def compute(engine: Engine) -> Outcome:
        b = engine.spooled(right, "rhs")
        require_finite(b, widened(dtype))  # before the long work
        factors = job.factors(engine)
        solver = algorithm.Solve(factors, engine.shelf(RESULT), pseudo.in_range(b, factors), engine.blocking)
        return Outcome.of(solver.run(engine.run, output.values), factors)

    return job.run(compute)
