"""bri invert"""

from typing import Unpack

from bri_cli.formats.writers.result import Result
from bri_cli.job.call import command
from bri_cli.job.input.problem import open_problem
from bri_cli.job.life import Job
from bri_cli.job.output.file import destination
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.methods.common.questions import Whole
from bri_cli.options import Options, Path, validated


@command
def invert(matrix: object, out: Path | None = None, **options: Unpack[Options]) -> Report:
    """Invert `matrix`, check the inverse, and write it to `out`.

    `matrix` is the path of a file or a factor folder, or any sliceable 2-D array. Without `out` the inverse is
    returned in memory, as the report's `result`. The options are those of the command line, with underscores.
    Raises a `BriError` whose message names the cause.
    """
    options = validated(options)
    problem = open_problem(matrix, options)
    result = Result("inverse", (problem.m, problem.m), problem.dtype, rows=problem.columns, columns=problem.file_rows)
    output = destination(out, result, problem.files, options, bare=True)
    # One triangle stands for both only if its sides have the same order.
    question = Whole(None if output.one_triangle else problem.file_order)
    return Job(problem, Request("invert", [question]), options, output).run()
