"""bri diag"""

from typing import TextIO, Unpack

import numpy as np

from bri_cli.commands.block import partition
from bri_cli.formats.writers.result import Result
from bri_cli.job.call import command
from bri_cli.job.input.problem import open_problem
from bri_cli.job.life import Job
from bri_cli.job.output.file import destination
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.methods.common.questions import Diagonal
from bri_cli.options import Options, Path, validated


@command
def diag(
    matrix: object, out: Path | TextIO | None = None, *, blocks: bool = False, **options: Unpack[Options]
) -> Report:
    """Compute the diagonal of the inverse, or with `blocks` its diagonal blocks, without forming the inverse.

    Blocks have order ceil(m/k), `k` defaults to min(8, m), and in memory they come as a list. `out` may also
    be a text stream. Otherwise as `invert`.
    """
    options = validated(options)
    problem = open_problem(matrix, options)
    m = problem.m
    k, grid = partition(problem.m, options)
    if blocks:
        edges = (*range(0, m, grid.tile), m)
        result = Result(
            "blocks", (m, grid.tile), problem.dtype, rows=problem.columns, columns=problem.rows, edges=edges
        )
        request = Request("diag", [Diagonal(np.array(edges))], (k,), k)
    else:
        result = Result("diagonal", (m, 1), problem.dtype, vector=True, rows=problem.columns or problem.rows)
        request = Request("diag", [Diagonal()])
    return Job(problem, request, options, destination(out, result, problem.files, options, bare=True)).run()
