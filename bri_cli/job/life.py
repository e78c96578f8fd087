"""The life of every job that has an output: plan, claim, run, check, publish, clean up."""

import errno
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.algorithms.checks.survey import hermitian_diagonal
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.errors import InputError, NotSymmetricError, ResourceError
from bri_cli.formats.matrix import Matrix
from bri_cli.formats.writers.text import not_symmetric
from bri_cli.job.caveats import warn_if_indefinite, warn_of_lost_digits
from bri_cli.job.disk import require_disk, scratch_parent
from bri_cli.job.engine import Engine
from bri_cli.job.input.problem import Problem, fingerprint, identity
from bri_cli.options import Options, defining
from bri_cli.job.output.staging import Named, Output
from bri_cli.job.plan import Plan, Work
from bri_cli.job.report import Report
from bri_cli.job.stage import Stage
from bri_cli.system import machine
from bri_cli.runtime.memory import ceil_div
from bri_cli.runtime.meter import Meter
from bri_cli.runtime.progress import Progress
from bri_cli.runtime.store.state import digest, disk_usage
from bri_cli.units import memory_flag, size

log = logging.getLogger("bri")
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    method: str | None
    factors: Factors | None = None  # of the matrix, for its determinant
    details: dict[str, Any] = field(default_factory=dict)
    logdet: float | None = None  # of a matrix whose factors are gone
    positive_definite: bool | None = None  # likewise

    @classmethod
    def of(cls, verdict: Verdict, factors: Factors) -> "Outcome":
        verdict = replace(verdict, error=factors.error).with_units(factors.scaling, factors.probed.norm)
        return cls(verdict, factors.method, factors)


@contextmanager
def plain_errors() -> Iterator[None]:
    """The system's failures as bri's own."""
    try:
        with np.errstate(all="ignore"):
            yield
    except BrokenPipeError:
        raise
    except (OSError, MemoryError) as cause:
        error: Exception
        if isinstance(cause, MemoryError) or cause.errno == errno.ENOMEM:
            error = ResourceError("the system ran out of memory; set a smaller --memory.")
        elif cause.errno in _FULL:
            error = ResourceError(f"the disk is full ({os.strerror(cause.errno)}); make room and run again.")
        else:
            where = f"{cause.filename}: " if cause.filename else ""
            error = InputError(f"{where}{cause.strerror or cause}; check the path, its permissions and the disk.")
        for note in getattr(cause, "__notes__", ()):
            error.add_note(note)
        raise error from cause


class Job:
    """What the jobs with and without a scratch folder share."""

    plan: Plan

    def __init__(self, problem: Problem, work: Work, options: Options, output: Output, began: Meter) -> None:
        self.problem, self.work, self.options, self.output, self.began = problem, work, options, output, began
        self.scratch = scratch_parent(options, output.path)
        files = [file for matrix in (problem.matrix, *work.others) if matrix for file in matrix.files]
        self._fingerprints = {file: fingerprint((file,)) for file in files}
        self.recipe = digest([work.command, work.parameters, defining(options), problem.dtype.name])
        self.identity = digest([self.recipe, identity(problem, work.others)])
        self.resumed = False
        self.stage = Stage.EMPTY
        self.remote_traffic = 0

    @property
    def repeatable(self) -> bool:
        return self.is_watched

    @property
    def is_watched(self) -> bool:
        return all(matrix.watched for matrix in (self.problem.matrix, *self.work.others) if matrix)

    def begin_work(self) -> None:
        self.stage = Stage.WORKING if self.repeatable else Stage.UNREPEATABLE

    def report(self, outcome: Outcome | None = None) -> Report:
        m, plan = self.problem.m, self.plan
        report = Report(m, plan.k, ceil_div(m, plan.k), plan.method, self.problem.dtype.name, resumed=self.resumed)
        report.seconds, report.peak_rss_bytes = self.began.seconds(), self.began.peak_rss()
        report.memory_bound_bytes, report.threads = plan.bound, plan.threads
        report.traffic_bytes = machine.traffic() - self.began.traffic + self.remote_traffic
        if outcome:
            report.method, report.details = outcome.method, outcome.details
            report.residual, report.rcond = outcome.verdict.residual, outcome.verdict.rcond
            if factors := outcome.factors:
                report.logdet, report.sign = factors.determinant()
                report.positive_definite = factors.positive_definite
                if factors.nullity or "pseudo" in self.options:
                    report.details = report.details | {"rank": m - factors.nullity}
            else:
                report.positive_definite = outcome.positive_definite
                report.logdet, report.sign = outcome.logdet, None if outcome.logdet is None else 1.0
        return report

    def _disk_needs(self, state: str, scratch: int) -> list[tuple[str, str, int, int]]:
        output = self.output
        needs = [(self.scratch, "scratch", scratch + output.scratch, disk_usage(state) if state else 0)]
        if isinstance(output, Named):
            used = os.stat(output.partial).st_blocks * 512 if os.path.exists(output.partial) else 0
            needs.append((output.parent, "the output", output.disk, used))
        return needs

    def has_disk(self, state: str, scratch: int) -> bool:
        try:
            require_disk(self._disk_needs(state, scratch))
        except ResourceError:
            return False
        return True

    def require_disk(self, state: str = "", for_lu: int | None = None) -> None:
        """`state` is the job's scratch folder. Until it comes to LU, a job needs only what Cholesky would."""
        require_disk(self._disk_needs(state, for_lu or self.plan.least_scratch))
        scratch = 0 if for_lu else self.plan.least_scratch + self.output.scratch
        if scratch > self.plan.bound and machine.is_ram_backed(self.scratch):
            log.warning(
                "the scratch folder %s is in RAM, where %s of tiles will count as memory; put --scratch on a disk.",
                self.scratch, size(scratch),
            )  # fmt: skip

    def dry_run(self, seconds: Callable[[], float], *checks: Callable[[], None], **details: Any) -> Report:
        """The plan, with a warning for whatever would stop the real run."""
        for check in (*checks, *([self.output.require_free] if isinstance(self.output, Named) else [])):
            try:
                check()
            except (InputError, ResourceError) as error:
                log.warning("a real run would stop: %s", error)
        report, plan = self.report(), self.plan
        report.traffic_bytes = plan.traffic(estimate := seconds())
        self.note_idle_threads()
        report.details = {
            "dry_run": True,
            "tile": plan.layout.tile,
            "memory_bytes": plan.layout.peak,
            "scratch_bytes": plan.scratch_bytes + self.output.scratch,
            "output_bytes": self.output.disk,
            "estimated_seconds": estimate,
            **details,
        }
        return report

    def note_idle_threads(self) -> None:
        if self.plan.idle:
            allowed, memory = self.plan.idle
            instead = " in place of --k" if "k" in self.options else ""
            log.info(
                "the memory bound leaves room for %d of %d threads; %s%s would use them all.",
                self.plan.threads, allowed, memory_flag(memory), instead,
            )  # fmt: skip

    def start_engine(self, stack: ExitStack) -> Engine:
        problem, progress = self.problem, Progress(visible=not self.options.get("quiet", True))
        stack.enter_context(blas.threads(1))
        engine = Engine(problem.m, problem.dtype, self.plan.layout, progress)
        engine.on_work = self.begin_work
        stack.callback(engine.close)
        return engine

    def require_input_at_rest(self) -> None:
        for file, before in self._fingerprints.items():
            if fingerprint((file,)) != before:
                raise InputError(f"{file} changed while bri was reading it; run again when it is at rest.")

    def require_fit_for_output(self, matrix: Matrix) -> None:
        """Before the long work."""
        if self.output.one_triangle:
            try:
                hermitian_diagonal(matrix, self.problem.dtype)
            except NotSymmetricError:
                raise not_symmetric() from None

    def seal(self, engine: Engine, outcome: Outcome) -> Report:
        self.remote_traffic = engine.remote.traffic() if engine.remote else 0
        engine.close()
        self.note_idle_threads()
        self.require_input_at_rest()
        warn_of_lost_digits(outcome.verdict, self.problem, outcome.factors.nullity if outcome.factors else 0)
        if outcome.factors:
            warn_if_indefinite(outcome.factors)
        return self.output.seal(lambda: self.report(outcome))
