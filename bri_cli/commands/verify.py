"""bri verify"""

import os
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from bri_cli import notices
from bri_cli.algorithms.checks.survey import ENTRY_FLOPS
from bri_cli.algorithms.checks.verification import Verification
from bri_cli.algorithms.recursion.units import tolerance
from bri_cli.commands.factor import factor
from bri_cli.errors import InputError
from bri_cli.formats.matrix import Matrix
from bri_cli.formats.writers.hdf5 import recorded_method
from bri_cli.job import call
from bri_cli.job.caveats import warn_of_lost_digits
from bri_cli.job.disk import require_disk, scratch_parent
from bri_cli.job.input.problem import open_problem
from bri_cli.job.input.second import open_inverse
from bri_cli.job.plan import inputs_of, needs_of, within_bounds
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.solver import Facts
from bri_cli.methods.factoring.cost import tiling_for
from bri_cli.options import METHODS, second_options, validated
from bri_cli.runtime.memory import ceil_div
from bri_cli.runtime.progress import Progress
from bri_cli.runtime.spool import SMALL_SPOOL, spool_bytes, with_random_access
from bri_cli.system import blas_threads


def _tolerance(inverse: Matrix) -> float:
    """The relative error to allow. The paper's recursion is less accurate, and an HDF5 output says if it was used."""
    method = recorded_method(inverse.files[0]) if inverse.files else None
    return tolerance(np.result_type(inverse.dtype, np.float32)) if METHODS.get(method or "") == "recursion" else 0.0


@call.command
def verify(matrix: object, inverse: object, **given: Any) -> Report:
    """Check that `inverse`, from any program, is the inverse of `matrix`. Raises `CheckError` if it is not.

    Options such as `inverse_dataset` do for it what their namesakes do for the matrix. Otherwise as `invert`.
    """
    reading, options = second_options("inverse", rest := dict(given)), validated(rest)
    problem, scratch = open_problem(matrix, options), scratch_parent(options, "")
    m, other = problem.m, open_inverse(inverse, reading, problem, options)
    if "pseudo" in options and not problem.factors:  # that takes the null space, and so a factorization
        os.makedirs(scratch, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="bri-verify-", dir=scratch) as folder:
            factor(matrix, factors := os.path.join(folder, "factors"), **options)
            return verify(factors, inverse, **given)
    if other.dtype.kind == "c" and problem.dtype.kind != "c":
        if problem.factors:
            raise InputError(f"{other.name} is complex and the factors are real; verify it against the matrix.")
        problem = replace(problem, dtype=np.result_type(problem.dtype, np.complex64))
    request = Request("verify", (), others=(other,))
    require_disk(
        [(scratch, "scratch", sum(x for x in map(spool_bytes, inputs_of(problem, request)) if x > SMALL_SPOOL), 0)]
    )
    tiling, bound = within_bounds(replace(needs_of(problem, request, options), lean=True, factors=None), tiling_for)
    with ExitStack() as stack:
        stack.enter_context(blas_threads.limited(1))
        engine = Engine(m, problem.dtype, tiling, Progress(visible=not options.get("quiet", True)))
        stack.callback(engine.close)
        other = with_random_access(other, scratch, SMALL_SPOOL, engine.progress)
        read = problem.matrix and with_random_access(problem.matrix, scratch, SMALL_SPOOL, engine.progress).resolved()
        engine.progress.begin(1.5 * ENTRY_FLOPS * m**2)
        other = other.flipped() if problem.transposed else other
        verification = Verification(engine.run, engine.grid, other, problem.dtype, _tolerance(other), problem.null)
        stored = [(problem.factors.scaling, problem.factors.probed)] if problem.factors else []
        verdict = verification.judge(verification.scalings(read) if read else iter(stored))
    nullity = 0 if problem.null is None else problem.null.nullity
    warn_of_lost_digits(verdict, Facts(None, details={"rank": m - nullity}), problem)
    k, meter = options.get("k") or ceil_div(m, tiling.tile), call.meter()
    report = Report(m, k, ceil_div(m, k), None, problem.dtype.name, meter.seconds(), meter.peak_rss(), bound)
    report.residual, report.rcond, report.threads = verdict.residual, verdict.rcond, tiling.threads
    report.traffic_bytes, report.warnings = meter.traffic(), notices.current().warnings
    return report
