"""bri factor"""

import os
import shutil
import stat
from collections.abc import Callable, Sequence
from typing import Unpack

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.errors import InputError
from bri_cli.formats.writers.result import Result
from bri_cli.job import factor_folder
from bri_cli.job.engine import Engine
from bri_cli.job.life import Outcome, plain_errors
from bri_cli.job.options import Options, Path, require_factoring, validated
from bri_cli.job.output.staging import Named
from bri_cli.job.plan import FactorUse, Work
from bri_cli.job.problem import open_problem
from bri_cli.job.report import Report
from bri_cli.job.resumable import Resumable
from bri_cli.runtime.meter import Meter


class _Folder(Named):
    stored: factor_folder.Stored

    def __init__(self, result: Result, path: str, inputs: Sequence[str], force: bool) -> None:
        super().__init__(result, path, inputs, force)
        self.disk = result.nbytes + 1024 * result.shape[0] + (1 << 16)
        self.old = self.ready + "-replaced"

    def require_free(self) -> None:
        """An empty folder is free, and --force replaces nothing but a factor folder."""
        if os.path.isdir(self.path) and not os.listdir(self.path):
            return
        if os.path.exists(self.path) and not (
            os.path.isdir(self.path) and all(map(factor_folder.is_own, os.listdir(self.path)))
        ):
            raise InputError(f"{self.given} already exists and is not just a factor folder; choose another name.")
        super().require_free()

    def traffic(self, *, read_back: bool) -> int:
        return 0  # the tiles are linked

    def stage(self, scratch: str, resume: bool) -> None:
        self.discard_ready()

    def seal(self, report: Callable[[], Report]) -> Report:
        assert self.lock
        # The partial file was made with the user's umask, and the scratch tiles were not.
        factor_folder.save(self.ready, self.stored, stat.S_IMODE(os.fstat(self.lock.descriptor).st_mode))
        return report()

    def publish(self, report: Report) -> None:
        self.require_free()
        if os.path.isdir(self.path) and os.listdir(self.path):
            shutil.rmtree(self.old, ignore_errors=True)
            os.rename(self.path, self.old)
        os.rename(self.ready, self.path)
        self.sync_parent()
        shutil.rmtree(self.old, ignore_errors=True)


@plain_errors()
def factor(matrix: object, out: Path, **options: Unpack[Options]) -> Report:
    """Factor `matrix` into the new folder `out`, which then serves the other jobs as their matrix.

    The folder is self-contained and movable, and many processes may read it at once. Otherwise as `invert`.
    """
    began, options = Meter(), validated(options)
    require_factoring(options, "factor")
    problem = open_problem(matrix, options)
    if problem.factors:
        raise InputError(f"{problem.files[0]} is a factor folder already; copy it to have another.")
    result = Result("factors", (problem.m, problem.m), problem.dtype)
    output = _Folder(result, os.fspath(out), problem.files, options.get("force", False))
    job = Resumable(problem, Work("factor", factors=FactorUse.KEEP), options, output, began)

    def compute(engine: Engine) -> Outcome:
        factors = job.factors(engine)
        engine.checkpoints.take()
        engine.checkpoints.wait()
        if job.resumed:  # this run may not have read the tiles yet
            factors.solve(engine.run, factors.probed.probes)
        output.stored = factor_folder.Stored(factors, problem.rows, problem.columns, problem.rounding)
        return Outcome.of(Verdict(factors.residual, factors.rcond), factors)

    return job.run(compute)
