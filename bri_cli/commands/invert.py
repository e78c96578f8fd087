"""bri invert"""

from dataclasses import replace
from typing import Unpack

from bri_cli.errors import InputError, SingularError
from bri_cli.formats.sparse import rows_of, tidied
from bri_cli.formats.writers.result import Result
from bri_cli.job.call import command
from bri_cli.job.input.problem import Problem, open_problem
from bri_cli.job.life import Job
from bri_cli.job.output.file import destination
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.matrices.sparse import entries_of
from bri_cli.methods.common.questions import Pattern, Whole
from bri_cli.options import Options, Path, validated


def _on_pattern(problem: Problem, result: Result) -> tuple[Result, Pattern]:
    entries = entries_of(problem.matrix)
    if entries is None:
        raise InputError("--pattern needs the matrix itself, not its points or its factors; give that.")
    order = problem.file_order
    written = entries if order is None else tidied(entries[:, order])
    columns = written.indices if order is None else order[written.indices]
    if not written.nnz:
        raise SingularError("the matrix is all zeros; check the file.", advised=True)
    return replace(result, shape=(written.nnz, 1), pattern=written), Pattern(rows=rows_of(written), columns=columns)


@command
def invert(matrix: object, out: Path | None = None, *, pattern: bool = False, **options: Unpack[Options]) -> Report:
    """Invert `matrix`, check the inverse, and write it to `out`.

    `matrix` is the path of a file or a factor folder, or any sliceable 2-D array. Without `out` the inverse is
    returned in memory, as the report's `result`. With `pattern` it has only the entries where the matrix has one, and
    is a sparse array. The options are those of the command line, with underscores. Raises a `BriError` whose message
    names the cause.
    """
    options = validated(options)
    problem = open_problem(matrix, options, sparse=pattern)
    result = Result("inverse", (problem.m, problem.m), problem.dtype, rows=problem.columns, columns=problem.file_rows)
    if pattern:
        result, entries = _on_pattern(problem, result)
        request = Request("invert", [entries], ("pattern",))
        return Job(problem, request, options, destination(out, result, problem.files, options)).run()

    output = destination(out, result, problem.files, options, bare=True)
    # One triangle stands for both only if its sides have the same order.
    question = Whole(None if output.one_triangle else problem.file_order)
    return Job(problem, Request("invert", [question]), options, output).run()
