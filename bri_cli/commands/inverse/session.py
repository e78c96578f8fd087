"""The open job behind an `Inverse`, which it shares with its transpose."""

import os
import secrets
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.storage import Held
from bri_cli.job.call import plain_errors
from bri_cli.job.life import Job
from bri_cli.matrices.survey import random_probes
from bri_cli.methods.common.questions import Factorization, Question, Solve, Target
from bri_cli.slabs import widened
from bri_cli.system import process

_UNCHANGED = 1e-11  # of a row's largest product with the probes: what the order of a sum may change


def _close(stack: ExitStack, owner: int) -> None:
    """A forked child must not clean up, since its parent still needs the scratch folder."""
    if os.getpid() == owner:
        stack.close()
    else:
        process.never_collect(stack)


class Session:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.token = secrets.token_hex(16)
        self._process = os.getpid()
        self._lock = threading.RLock()
        self._has_factors = Factorization in job.method.takes
        with ExitStack() as stack:
            stack.enter_context(job.opened())
            with job.working():
                self._solver = job.work.solver()
                self._first_products = None if self._has_factors else self._products()
            self._finish = weakref.finalize(self, _close, stack.pop_all(), self._process)

        self.report = job.report((Verdict(0.0, None), self._solver.facts()))
        self.report.residual = None
        if self._has_factors:
            self.ask(Factorization(), (0, 0))

    @contextmanager
    def in_use(self) -> Iterator[None]:
        if os.getpid() != self._process:
            raise InputError(
                "an Inverse works only in the process that made it, since its threads do not survive a fork; call "
                "bri_cli.factor once, and open Inverse(folder) in each process."
            )
        with self._lock:
            if not self._finish.alive:
                raise InputError("this Inverse is closed; use it inside its with block.")
            with plain_errors(), self.job.working():
                yield

    def _products(self) -> Array:
        """Of the matrix as it is now, with the probes."""
        matrix = self.job.work.posed
        assert matrix
        with self.job.work.engine.progress.paused():
            return matrix.multiply(random_probes(matrix.shape[0], widened(matrix.dtype)), self.job.work.engine.run)

    def _require_unchanged(self) -> None:
        """A method without factors reads the matrix again for each answer."""
        if self._first_products is None:
            return
        changes = np.abs(self._products() - self._first_products).max(axis=1)
        if not (changes <= _UNCHANGED * np.abs(self._first_products).max(axis=1)).all():
            raise InputError(
                f"the matrix has changed since this Inverse was made, and --method {self.report.method} reads it for "
                "each answer; make a new Inverse."
            )

    def ask(self, question: Question, shape: tuple[int, int]) -> Array:
        with self.in_use():
            self._require_unchanged()
            dtype = self._solver.dtype
            if isinstance(question, Solve) and question.rhs.dtype.kind == "c":
                dtype = np.result_type(dtype, np.complex64)
            answer = Held(np.zeros(shape, dtype))
            outcome = self._solver.answer(question, Target(answer)), self._solver.facts()

            is_first = self.report.residual is None
            if is_first or not self._has_factors:
                self.report = self.job.report(outcome)
                self.job.work.comment(outcome)
            return answer.values

    def close(self) -> None:
        if os.getpid() != self._process:
            return
        with self._lock:
            self._finish()
            vars(self).pop("_solver", None)
            vars(self).pop("job", None)
