"""bri verify"""

import os
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks.survey import ENTRY_FLOPS
from bri_cli.algorithms.checks.verification import Verification
from bri_cli.algorithms.recursion.units import tolerance
from bri_cli.commands.factor import factor
from bri_cli.errors import InputError
from bri_cli.formats.matrix import Matrix
from bri_cli.formats.writers.hdf5 import recorded_method
from bri_cli.job.caveats import warn_of_lost_digits
from bri_cli.job.disk import require_disk, scratch_parent
from bri_cli.job.engine import Engine
from bri_cli.job.input.problem import Problem, open_problem
from bri_cli.job.input.second import open_inverse
from bri_cli.runtime.spool import SMALL_SPOOL, spool_bytes, with_random_access
from bri_cli.job.layout import Choice
from bri_cli.job.life import plain_errors
from bri_cli.options import RECURSIONS, Options, Path, validated
from bri_cli.job.plan import base_memory, lay_out
from bri_cli.job.report import Report
from bri_cli.system import machine
from bri_cli.runtime.memory import Footprint, ceil_div
from bri_cli.runtime.meter import Meter
from bri_cli.runtime.progress import Progress


def _tolerance(inverse: Matrix) -> float:
    """The recursions publish less accurate inverses, and an HDF5 output says if it is one."""
    method = recorded_method(inverse.files[0]) if inverse.files else None
    return tolerance(np.result_type(inverse.dtype, np.float32)) if method in RECURSIONS else 0.0


def _against_factors(
    problem: Problem, matrix: Path, inverse: Path, reading: dict[str, Any], options: Options
) -> Report:
    """A pseudo-inverse can be checked only with the null space, which takes a factorization."""
    open_inverse(inverse, reading, problem, options)  # before the long work
    os.makedirs(scratch := scratch_parent(options, ""), exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="bri-verify-", dir=scratch) as folder:
        factor(matrix, factors := os.path.join(folder, "factors"), **options)
        return verify(factors, inverse, reading, options)


@plain_errors()
def verify(matrix: Path, inverse: Path, reading: dict[str, Any], options: Options) -> Report:
    """`reading` has the inverse's own options."""
    began, options = Meter(), validated(options)
    problem = open_problem(matrix, options, "verify")
    if "pseudo" in options and not problem.factors:
        return _against_factors(problem, matrix, inverse, reading, options)
    m, other = problem.m, open_inverse(inverse, reading, problem, options)
    if other.dtype.kind == "c" and problem.dtype.kind != "c":
        if problem.factors:
            raise InputError(f"{other.name} is complex and the factors are real; verify it against the matrix.")
        problem = replace(problem, dtype=np.result_type(problem.dtype, np.complex64))
    inputs, scratch = [x for x in (problem.matrix, other) if x], scratch_parent(options, "")
    spools = [spool_bytes(x) for x in inputs]
    require_disk([(scratch, "scratch", sum(spool for spool in spools if spool > SMALL_SPOOL), 0)])
    reader = max(x.storage.base.memory for x in inputs)
    footprint = Footprint(m, problem.dtype.itemsize, base_memory(), reader, sum(min(s, SMALL_SPOOL) for s in spools))
    threads = options.get("threads") or machine.cores()
    layout, bound = lay_out(options, Choice(footprint, threads, resident=False), options.get("k"))
    with ExitStack() as stack:
        stack.enter_context(blas.threads(1))
        engine = Engine(m, problem.dtype, layout, Progress(visible=not options.get("quiet", True)))
        stack.callback(engine.close)
        other = with_random_access(other, scratch, SMALL_SPOOL, engine.progress)
        given = problem.matrix and with_random_access(problem.matrix, scratch, SMALL_SPOOL, engine.progress).resolved()
        engine.progress.begin(1.5 * ENTRY_FLOPS * m**2)
        verification = Verification(engine.run, engine.grid, other, problem.dtype, _tolerance(other))
        stored = [(problem.factors.scaling, problem.factors.probed)] if problem.factors else []
        verdict = verification.judge(verification.scalings(given) if given else iter(stored))
    warn_of_lost_digits(verdict, problem, problem.factors.nullity if problem.factors else 0)
    k = options.get("k") or ceil_div(m, layout.tile)
    seconds = began.seconds()
    return Report(
        m,
        k,
        ceil_div(m, k),
        None,
        problem.dtype.name,
        seconds,
        began.peak_rss(),
        bound,
        verdict.residual,
        verdict.rcond,
        threads=layout.threads,
        traffic_bytes=machine.traffic() - began.traffic,
    )
