"""bri solve"""

from collections.abc import Iterable
from typing import TextIO, Unpack

import numpy as np

from bri_cli.formats.writers.result import Result
from bri_cli.job.call import command
from bri_cli.job.input.problem import open_problem, require_k
from bri_cli.job.input.second import is_same, open_rhs
from bri_cli.job.life import Job
from bri_cli.job.output.file import destination
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.methods.common.questions import Solve
from bri_cli.notices import doubt
from bri_cli.options import Options, Path, second_options, validated
from bri_cli.runtime.store.state import digest


@command
def solve(
    matrix: object,
    rhs: object,
    out: Path | TextIO | None = None,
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
    rhs_entries: str | None = None,
    **options: Unpack[Options],
) -> Report:
    """Solve M·X = `rhs`, for a vector or any number of columns, given as a path or an array.

    Labelled rows are matched as `match` says. The `rhs_` options do for the right-hand side what their namesakes do
    for the matrix. `out` may also be a text stream. Otherwise as `invert`.
    """
    layout = {"dataset": rhs_dataset, "header_rows": rhs_header_rows, "label_columns": rhs_label_columns}
    rest = {"columns": rhs_columns, "transposed": rhs_transposed or None, "raw_dtype": rhs_raw_dtype}
    rest |= {"delimiter": rhs_delimiter, "decimal": rhs_decimal, "encoding": rhs_encoding, "entries": rhs_entries}
    parameters: tuple[object, ...] = *layout.values(), *(f"{name}={x}" for name, x in rest.items() if x is not None)
    reading = second_options("rhs", {f"rhs_{name}": x for name, x in (layout | rest).items()})
    options = validated(options)
    shared = "kernel" in options and "columns" not in options and options.get("dataset") == reading.get("dataset")
    apart = (
        (("--rhs-columns", str(reading["columns"])),)
        if shared and "columns" in reading and is_same(matrix, rhs)
        else ()
    )
    if apart:
        doubt(f"{apart[0][1]} is the right-hand side, so it is taken as no coordinate; say which are with --columns.")
    problem, right, rows = open_rhs(rhs, reading, open_problem(matrix, options, paired=True, apart=apart), options)
    require_k(options, problem.m)
    parameters += (digest(rows.tolist()),) * (not np.array_equal(rows, np.arange(problem.m))) + apart
    dtype = np.result_type(problem.dtype, np.complex64) if right.dtype.kind == "c" else problem.dtype
    result = Result(
        "solution", right.shape, dtype, right.vector, problem.columns, None if right.unshown else right.labels()[1]
    )
    output = destination(out, result, problem.files + right.files, options)
    return Job(problem, Request("solve", [Solve(right)], parameters, others=(right,)), options, output).run()
