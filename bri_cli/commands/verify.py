"""bri verify"""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.checks.survey import ENTRY_FLOPS, Pass, equilibrate, random_probes
from bri_cli.algorithms.scaling import Scaling
from bri_cli.errors import CheckError, InputError
from bri_cli.formats.matrix import Hints, Matrix
from bri_cli.job.engine import Engine
from bri_cli.job.layout import Choice
from bri_cli.job.life import plain_errors, warn_of_lost_digits
from bri_cli.job.options import Options, Path, validated
from bri_cli.job.plan import SMALL_SPOOL, base_memory, lay_out, require_disk, scratch_parent, spool_bytes
from bri_cli.job.problem import Problem, open_problem, open_second
from bri_cli.job.report import Report
from bri_cli.job.scratch_free.recursion import with_random_access
from bri_cli.runtime import machine
from bri_cli.runtime.memory import Footprint, ceil_div
from bri_cli.runtime.meter import Meter
from bri_cli.runtime.progress import Progress


def _probed(engine: Engine, problem: Problem, scratch: str) -> tuple[Scaling, residuals.Probed]:
    if problem.factors:
        return problem.factors.scaling, problem.factors.probed
    assert problem.matrix
    matrix = with_random_access(problem.matrix, scratch, SMALL_SPOOL)
    probes = random_probes(problem.m, problem.dtype, stream=3)
    scaling, survey = equilibrate(
        lambda scaling, keep: Pass(matrix, engine.grid, scaling, probes).run(engine.run, None), Scaling.none(problem.m)
    )
    return scaling, residuals.Probed(probes, survey.right, survey.left, survey.norm)


def _judge(
    engine: Engine, inverse: Matrix, scaling: Scaling, probed: residuals.Probed, eps: float
) -> residuals.Verdict:
    """A stable method makes either I − N·M or I − M·N small, and other tools differ in which."""
    applied = residuals.apply_inverse(engine.run, inverse, scaling, engine.grid, probed.right, probed.left)
    assert applied.adjoint is not None
    error = min(residuals.probe_error(side - probed.probes) for side in (applied.product, applied.adjoint))
    residual, limit = (
        error / applied.norm / probed.norm if applied.norm else np.inf,
        residuals.limit(engine.grid.m, eps),
    )
    relative = error / residuals.probe_error(probed.probes)
    if not np.isfinite(applied.norm):
        raise CheckError(f"{inverse.name} is not an inverse: it holds NaN, infinity or overflowing entries.")
    if not (residual < limit and relative < residuals.NO_DIGITS):
        raise CheckError(
            f"{inverse.name} is not an accurate inverse of this matrix (residual {residual:.1e}, limit {limit:.1e}; "
            f"relative error of a probe {relative:.1e}); check --transposed, --scale and --shift, or invert again."
        )
    residuals.require_regular(rcond := residuals.rcond(probed.norm, applied.norm), engine.dtype)
    return residuals.Verdict(residual, rcond)


@plain_errors()
def verify(matrix: Path, inverse: Path, inverse_dataset: str | None, options: Options) -> Report:
    began, options = Meter(), validated(options)
    problem = open_problem(matrix, options)
    m = problem.m
    other = open_second(inverse, Hints(rows=m, dataset=inverse_dataset, flag="--inverse-"), options)
    if other.shape != (m, m):
        raise InputError(f"{other.name} has order {other.shape[0]} and the matrix has {m}; give its own inverse.")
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
        engine.progress.begin(1.5 * ENTRY_FLOPS * m**2)
        scaling, probed = _probed(engine, problem, scratch)
        eps = max(residuals.epsilon(problem.dtype), other.rounding)
        verdict = _judge(engine, with_random_access(other, scratch, SMALL_SPOOL), scaling, probed, eps)
    warn_of_lost_digits(verdict.rcond, problem)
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
