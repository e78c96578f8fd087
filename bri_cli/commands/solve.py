"""bri solve"""

from collections.abc import Iterable
from typing import TextIO, Unpack

import numpy as np

from bri_cli.formats.entry import Apart
from bri_cli.formats.writers.result import Result
from bri_cli.job.call import command
from bri_cli.job.input.problem import open_problem, require_k
from bri_cli.job.input.roles.stated import Roles
from bri_cli.job.input.second import is_copy, open_rhs
from bri_cli.job.life import Job
from bri_cli.job.output.file import destination
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.methods.common.questions import Solve
from bri_cli.notices import doubt
from bri_cli.options import Options, Path, second_options, validated
from bri_cli.runtime.store.state import digest


def _apart_from_points(matrix: object, rhs: object, reading: Options, options: Options) -> tuple[Apart, ...]:
    """The columns of the right-hand side are no coordinates, in whichever file the points have them."""
    if "kernel" not in options or "columns" in options or "columns" not in reading:
        return ()
    is_one_table = is_copy(matrix, rhs) and options.get("dataset") == reading.get("dataset")
    return (Apart("--rhs-columns", str(reading["columns"]), if_present=not is_one_table),)


@command
def solve(
    matrix: object,
    rhs: object,
    out: Path | TextIO | None = None,
    *,
    id: str | int | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    rhs_dataset: str | None = None,
    rhs_header_rows: int | None = None,
    rhs_label_columns: int | None = None,
    rhs_columns: str | Iterable[str | int] | None = None,
    rhs_transposed: bool = False,
    rhs_raw_dtype: str | None = None,
    rhs_delimiter: str | None = None,
    rhs_decimal: str | None = None,
    rhs_encoding: str | None = None,
    rhs_entries: str | None = None,
    **options: Unpack[Options],
) -> Report:
    """Solve M·X = `rhs`, for a vector or any number of columns, given as a path or an array.

    Labelled rows are matched as `match` says, by the column `id` if that is given. `missing` lists codes for a missing
    value. The `rhs_` options do for the right-hand side what their namesakes do for the matrix.
    `out` may also be a text stream. Otherwise as `invert`.
    """
    layout = {"dataset": rhs_dataset, "header_rows": rhs_header_rows, "label_columns": rhs_label_columns}
    rest = {"columns": rhs_columns, "transposed": rhs_transposed or None, "raw_dtype": rhs_raw_dtype}
    rest |= {"delimiter": rhs_delimiter, "decimal": rhs_decimal, "encoding": rhs_encoding, "entries": rhs_entries}
    parameters: tuple[object, ...] = *layout.values(), *(f"{name}={x}" for name, x in rest.items() if x is not None)
    reading = second_options("rhs", {f"rhs_{name}": x for name, x in (layout | rest).items()})
    options = validated(options)
    roles = Roles.of(id=id, missing=missing)

    apart = _apart_from_points(matrix, rhs, reading, options)
    problem = open_problem(matrix, options, paired=True, apart=apart)
    if problem.points and problem.points.sheet.layout.apart:
        doubt(
            f"{reading['columns']} is the right-hand side, so it is taken as no coordinate; say which are with "
            "--columns."
        )
    else:
        apart = ()
    problem, right, rows = open_rhs(rhs, roles, reading, problem, options)
    require_k(options, problem.m)

    if not np.array_equal(rows, np.arange(problem.m)):
        parameters += (digest(rows.tolist()),)
    parameters += (*((x.option, x.columns) for x in apart), *roles.identity())
    dtype = np.result_type(problem.dtype, np.complex64) if right.dtype.kind == "c" else problem.dtype
    result = Result(
        "solution", right.shape, dtype, right.vector, problem.columns, None if right.unshown else right.labels()[1]
    )
    output = destination(out, result, problem.files + right.files, options)
    return Job(problem, Request("solve", [Solve(right)], parameters, others=(right,)), options, output).run()
