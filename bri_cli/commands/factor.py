"""bri factor"""

import os
from typing import Unpack

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.errors import InputError
from bri_cli.formats.writers.result import Result
from bri_cli.job import factor_folder
from bri_cli.job.engine import Engine
from bri_cli.job.input.problem import open_problem
from bri_cli.job.life import Outcome, plain_errors
from bri_cli.options import Options, Path, defining, require_factoring, validated
from bri_cli.job.output.folder import Folder
from bri_cli.job.plan import FactorUse, Work
from bri_cli.job.report import Report
from bri_cli.job.resumable import Resumable
from bri_cli.runtime.meter import Meter


@plain_errors()
def factor(matrix: object, out: Path, **options: Unpack[Options]) -> Report:
    """Factor `matrix` into the new folder `out`, which then serves the other jobs as their matrix.

    The folder is self-contained and movable, and many processes may read it at once. Otherwise as `invert`.
    """
    began, options = Meter(), validated(options)
    require_factoring(options, "factor")
    problem = open_problem(matrix, options, "factor")
    if problem.factors:
        raise InputError(f"{problem.files[0]} is a factor folder already; copy it to have another.")
    result = Result("factors", (problem.m, problem.m), problem.dtype)
    output = Folder(result, os.fspath(out), problem.files, options.get("force", False))
    job = Resumable(problem, Work("factor", factors=FactorUse.KEEP), options, output, began)

    def compute(engine: Engine) -> Outcome:
        factors = job.factors(engine)
        engine.checkpoints.take()
        engine.checkpoints.wait()
        if job.resumed:  # this run may not have read the tiles yet
            factors.solve(engine.run, factors.probed.probes)
        output.stored = factor_folder.Stored(
            factors, problem.rows, problem.columns, problem.rounding, problem.quantum, problem.roster, defining(options)
        )
        return Outcome.of(Verdict(factors.residual, factors.rcond), factors)

    return job.run(compute)
