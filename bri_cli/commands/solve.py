"""bri solve"""

from typing import Any, TextIO

import numpy as np

from bri_cli import offers
from bri_cli.blas import Array
from bri_cli.formats.entry import Apart
from bri_cli.formats.source import Source
from bri_cli.formats.writers.result import Result
from bri_cli.job.call import command
from bri_cli.job.input.problem import Problem, open_problem, require_k
from bri_cli.job.input.roles.stated import Roles
from bri_cli.job.input.second import is_copy, open_rhs
from bri_cli.job.life import Job
from bri_cli.job.output.file import destination
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.job.work import Outcome, Work
from bri_cli.matrices import views
from bri_cli.matrices.matrix import Stored
from bri_cli.methods.common.questions import Solve
from bri_cli.notices import doubt
from bri_cli.options import Options, Path
from bri_cli.runtime.store.state import digest
from bri_cli.slabs import widened

_LAYOUT = "dataset", "header_rows", "label_columns"
_OTHER_READING = "columns", "transposed", "raw_dtype", "delimiter", "decimal", "encoding", "entries"


def _open_matrix(matrix: object, rhs: object, reading: Options, options: Options) -> tuple[Problem, tuple[Apart, ...]]:
    """The columns of the right-hand side are no coordinates, in whichever file the points have them."""
    if "kernel" not in options or "columns" in options or "columns" not in reading:
        return open_problem(matrix, options, paired=True), ()

    is_one_table = is_copy(matrix, rhs) and options.get("dataset") == reading.get("dataset")
    apart = (Apart("--rhs-columns", str(reading["columns"]), if_present=not is_one_table),)
    problem = open_problem(matrix, options, paired=True, apart=apart)
    if not (problem.source and problem.source.sheet.layout.apart):
        return problem, ()
    doubt(
        f"{reading['columns']} is the right-hand side, so it is taken as no coordinate; say which are with --columns."
    )
    return problem, apart


def _parameters(given: dict[str, Any], rows: Array, apart: tuple[Apart, ...], roles: Roles) -> tuple[object, ...]:
    """What tells this job from others. Their form and order are part of the stored format."""
    parameters: list[object] = [given.get(f"rhs_{name}") for name in _LAYOUT]
    parameters += [f"{name}={given[f'rhs_{name}']}" for name in _OTHER_READING if given.get(f"rhs_{name}")]
    if not np.array_equal(rows, np.arange(len(rows))):
        parameters.append(digest(rows.tolist()))
    parameters += [(each.option, each.columns) for each in apart]
    return *parameters, *roles.identity()


def _compute(work: Work, rhs: Source, rows: Array) -> Outcome:
    b = views.with_zero_rows(Stored(work.readable(rhs, "rhs")), rows < 0)
    for part, values in b.slabs(widened(work.output.result.dtype)):  # before the long work
        b.require_finite(part.start, 0, values)
    if work.keeper.unproven:  # the factors can be checked against the matrix, but no solution against its old input
        work.engine.drop(work.engine.root.part("result"))
    return work.answer(Solve(b))


@command
def solve(matrix: object, rhs: object, out: Path | TextIO | None = None, **given: Any) -> Report:
    """Solve M·X = `rhs`, for a vector or any number of columns, given as a path or an array.

    Labelled rows are matched as `match` says, by the column `id` if that is given. `missing` lists codes for a missing
    value. Options such as `rhs_columns` do for the right-hand side what their namesakes do for the matrix. `out` may
    also be a text stream. Otherwise as `invert`.
    """
    parsed = offers.SOLVE.parse(given)
    options = parsed.options
    roles = Roles.of(parsed.own)
    problem, apart = _open_matrix(matrix, rhs, parsed.second["rhs"], options)
    problem, right, rows = open_rhs(rhs, roles, parsed.second["rhs"], problem, options)
    require_k(options, problem.m)

    dtype = np.result_type(problem.dtype, np.complex64) if right.dtype.kind == "c" else problem.dtype
    columns = None if right.unshown else right.labels()[1]
    result = Result("solution", right.shape, dtype, right.vector, problem.columns, columns)
    output = destination(out, result, problem.files + right.origin.files, options)
    request = Request(
        command="solve",
        questions=[Solve(Stored(right))],
        parameters=_parameters(given, rows, apart, roles),
        others=(right,),
        compute=lambda work: _compute(work, right, rows),
    )
    return Job(problem, request, options, output).run()
