"""bri verify"""

import os
import tempfile
from dataclasses import replace
from typing import Any

import numpy as np

from bri_cli import offers
from bri_cli.algorithms.checks.verification import Verification
from bri_cli.algorithms.recursion.units import tolerance
from bri_cli.commands.factor import factor
from bri_cli.errors import InputError
from bri_cli.formats.source import Source
from bri_cli.formats.writers.hdf5 import recorded_method
from bri_cli.formats.writers.result import Result
from bri_cli.job import call
from bri_cli.job.disk import scratch_parent
from bri_cli.job.input.problem import open_problem
from bri_cli.job.input.second import open_inverse
from bri_cli.job.life import Job
from bri_cli.job.output.staging import Output
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.job.work import Outcome, Work
from bri_cli.matrices.matrix import Matrix, Stored
from bri_cli.matrices.survey import ENTRY_FLOPS
from bri_cli.methods import reading
from bri_cli.methods.common.solver import Facts
from bri_cli.options import METHODS
from bri_cli.runtime.spool import HELD, is_read_in_place, spool_bytes, with_random_access


def _tolerance(inverse: Source) -> float:
    """The relative error to allow. The paper's recursion is less accurate, and an HDF5 output says if it was used."""
    files = inverse.origin.files
    method = recorded_method(files[0]) if files else None
    if METHODS.get(method or "") == "recursion":
        return tolerance(np.result_type(inverse.dtype, np.float32))
    return 0.0


def _compute(work: Work, inverse: Source) -> Outcome:
    problem = work.problem
    engine = work.engine

    def readable(source: Source) -> Source:
        return with_random_access(source, work.keeper.parent, HELD, engine.progress)

    other: Matrix = Stored(readable(inverse))
    if problem.transposed:
        other = other.T
    verification = Verification(engine.run, engine.grid, other, problem.dtype, _tolerance(inverse), problem.null)
    if problem.factors:
        scalings = iter([problem.factors.surveyed()])
    else:
        assert problem.source
        scalings = verification.scalings(work.pose(readable(problem.source)))

    engine.progress.begin(1.5 * ENTRY_FLOPS * problem.m**2)
    return verification.judge(scalings), Facts(None)


@call.command
def verify(matrix: object, inverse: object, **given: Any) -> Report:
    """Check that `inverse`, from any program, is the inverse of `matrix`. Raises `CheckError` if it is not.

    Options such as `inverse_dataset` do for it what their namesakes do for the matrix. Otherwise as `invert`.
    """
    parsed = offers.VERIFY.parse(given)
    options = parsed.options
    problem = open_problem(matrix, options)
    other = open_inverse(inverse, parsed.second["inverse"], problem, options)

    if "pseudo" in options and not problem.factors:  # that takes the null space, and so a factorization
        scratch = scratch_parent(options, "")
        os.makedirs(scratch, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="bri-verify-", dir=scratch) as folder:
            factors = os.path.join(folder, "factors")
            factor(matrix, factors, **(options | {"method": "cholesky"}))
            return verify(factors, inverse, **{name: x for name, x in given.items() if name != "method"})

    if problem.factors and "null_z" in problem.factors.record():
        raise InputError("sparse factors do not serve to verify a pseudo-inverse; give the matrix, with --pseudo.")
    if other.dtype.kind == "c" and problem.dtype.kind != "c":
        if problem.factors:
            raise InputError(f"{other.name} is complex and the factors are real; verify it against the matrix.")
        problem = replace(problem, dtype=np.result_type(problem.dtype, np.complex64))

    # It copies even those inputs that another job without scratch would decode in place.
    sources = [source for source in (problem.source, other) if source]
    request = Request(
        command="verify",
        questions=(),
        others=(other,),
        compute=lambda work: _compute(work, other),
        method=reading.METHOD,
        scratch=sum(spool_bytes(source) for source in sources if is_read_in_place(source)),
    )
    for name in ("workers", "scheduler", "dry_run"):  # which Python lets a caller pass, to no effect
        options.pop(name, None)  # type: ignore[misc]
    report = Job(problem, request, options, Output(Result("nothing", (0, 0), problem.dtype))).run()
    return replace(report, result=None)
