"""bri invert"""

from typing import Unpack

import numpy as np

from bri_cli.algorithms.checks.inverses import check_inverse
from bri_cli.algorithms.inverse import whole
from bri_cli.blas import Array
from bri_cli.formats.writers.result import Result
from bri_cli.job.engine import Engine
from bri_cli.job.input.problem import open_problem
from bri_cli.job.life import Outcome, plain_errors
from bri_cli.options import RECURSIONS, Options, Path, validated
from bri_cli.job.output.file import destination
from bri_cli.job.plan import FactorUse, Work
from bri_cli.job.report import Report
from bri_cli.job.resumable import RESULT, Resumable
from bri_cli.job.scratch_free.gradients import Columns, run_gradients
from bri_cli.job.scratch_free.recursion import run_recursion
from bri_cli.runtime.meter import Meter
from bri_cli.runtime.store.receipts import require_as_written


@plain_errors()
def invert(matrix: object, out: Path | None = None, **options: Unpack[Options]) -> Report:
    """Invert `matrix`, check the inverse, and write it to `out`.

    `matrix` is the path of a file or a factor folder, or any sliceable 2-D array. Without `out` the inverse is
    returned in memory, as the report's `result`. The options are those of the command line, with underscores.
    Raises a `BriError` whose message names the cause.
    """
    began, options = Meter(), validated(options)
    problem = open_problem(matrix, options, "invert")
    m = problem.m
    result = Result("inverse", (m, m), problem.dtype, rows=problem.columns, columns=problem.file_rows)
    output = destination(out, result, problem.files, options.get("force", False))
    order = problem.column_order(one_triangle=output.one_triangle)

    def write_rows(rows: slice, _: slice, x: Array) -> None:
        """Solutions serve as rows, which keeps I − N·M small."""
        for i, row in enumerate(x, rows.start):
            output.values.write(i, 0, (row if order is None else row[order])[None])

    if options.get("method") == "cg":
        return run_gradients(
            problem,
            Work("invert"),
            options,
            output,
            began,
            Columns(m, write_rows, lambda _: slice(0, m), m, units=np.arange(m)),
        )
    if options.get("method") in RECURSIONS:
        return run_recursion(problem, options, output, began)
    work = Work(
        "invert",
        lambda hermitian: whole.flops(m, hermitian),
        traffic=lambda traffic, _: traffic.inverse(),
        factors=FactorUse.INVERT_IF_HERMITIAN,
        incremental=True,
        measures_rcond=True,
    )
    job = Resumable(problem, work, options, output, began)

    def compute(engine: Engine) -> Outcome:
        found = job.factors(engine)
        factors = found.with_rows(order)
        shelf = engine.shelf(RESULT)
        engine.run(whole.inversion(factors, shelf, engine.blocking, output.values, consume=not problem.factors))
        if job.resumed:
            require_as_written(whole.receipts(factors.grid, shelf), output.values)
        verdict = check_inverse(engine.run, output.values, factors.scaling, factors.grid, factors.probed)
        return Outcome.of(verdict, found)

    return job.run(compute)
