"""bri factor"""

import os
from typing import Unpack

from bri_cli.errors import InputError
from bri_cli.formats.writers.result import Result
from bri_cli.job.call import command
from bri_cli.job.factor_folder import Contents
from bri_cli.job.input.problem import open_problem
from bri_cli.job.life import Job
from bri_cli.job.output.folder import Folder
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.job.work import Outcome, Work
from bri_cli.methods.common.questions import Factorization
from bri_cli.options import Options, Path, defining, validated


@command
def factor(matrix: object, out: Path, **options: Unpack[Options]) -> Report:
    """Factor `matrix` into the new folder `out`, which then serves the other jobs as their matrix.

    The folder is self-contained and movable, and many processes may read it at once. Otherwise as `invert`.
    """
    options = validated(options)
    problem = open_problem(matrix, options)
    if problem.factors:
        raise InputError(f"{problem.files[0]} is a factor folder already; copy it to have another.")
    question = Factorization(kept=True)
    result = Result("factors", (problem.m, problem.m), problem.dtype)
    output = Folder(result, os.fspath(out), problem.files, options.get("force", False))

    def compute(work: Work) -> Outcome:
        solver = work.solver()
        factors, null = solver.kept_factors()
        output.stored = Contents(
            factors=factors,
            rows=problem.rows,
            columns=problem.columns,
            precision=problem.precision,
            roster=problem.roster,
            options=defining(options),
            null=null,
        )
        return solver.answer(question, work.target), solver.facts()

    return Job(problem, Request("factor", [question], compute=compute), options, output).run()
