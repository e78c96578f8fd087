"""bri_cli.Inverse: the inverse as an array that is never formed."""

import copy
import secrets
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self, Unpack

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.blas import Array
from bri_cli.commands.labelled import Axes, is_labelled, outer_indices
from bri_cli.errors import InputError
from bri_cli.formats import views
from bri_cli.formats.matrix import Held, Matrix, require_numeric
from bri_cli.formats.writers.result import Result
from bri_cli.job.call import command, plain_errors
from bri_cli.job.input.problem import open_problem
from bri_cli.job.life import Job
from bri_cli.job.output.staging import Output
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.methods.common.questions import Diagonal, Factorization, Part, Question, Solve, Target
from bri_cli.notices import warn
from bri_cli.options import Options, validated

_COLUMNS = 64  # that are solved for at once, by a method that works in groups


class _Solving:
    """An open job and its solver, which an inverse shares with its transpose."""

    def __init__(self, job: Job) -> None:
        self.job, self.lock, self.token = job, threading.RLock(), secrets.token_hex(16)
        with ExitStack() as stack:
            stack.enter_context(job.opened())
            with job.working():
                self.solver = job.solver()
            self.finish = weakref.finalize(self, stack.pop_all().close)
        self.report = job.report()
        if Factorization in job.method.takes:
            self.ask(Factorization(), (0, 0))
        else:
            self.report = job.report((Verdict(0.0, None), self.solver.facts()))
            self.report.residual = None

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with self.lock:
            if not self.finish.alive:
                raise InputError("this Inverse is closed; use it inside its with block.")
            with plain_errors(), self.job.working():
                yield

    def ask(self, question: Question, shape: tuple[int, int]) -> Array:
        with self.in_use():
            dtype = self.solver.dtype
            if isinstance(question, Solve) and question.rhs.dtype.kind == "c":
                dtype = np.result_type(dtype, np.complex64)
            answer = Held(np.zeros(shape, dtype))
            verdict = self.solver.answer(question, Target(answer))
            if self.report.residual is None or Factorization not in self.job.method.takes:
                outcome, first = (verdict, self.solver.facts()), self.report.residual is None
                self.report = self.job.report(outcome)
                if first:
                    self.job.comment(outcome)
            return answer.values

    def close(self) -> None:
        with self.lock:
            self.finish()
            vars(self).pop("solver", None)
            vars(self).pop("job", None)


class Inverse:
    """N = M⁻¹, factored once and never formed. `matrix` and the options are as for `invert`.

    It has `N @ y`, `y @ N`, `N.T`, indexing as a NumPy array's, `N.loc[ids, ids]`, `N.diagonal()` and `N.report`.
    Every answer is checked. pandas and xarray operands are matched by their labels, and give the same kind back.
    Its scratch is removed when it is closed, as by a `with` block, or collected.
    """

    ndim = 2
    __array_ufunc__ = None  # so that `array @ N` comes here

    @command
    def __init__(self, matrix: object, **options: Unpack[Options]) -> None:
        if (options := validated(options)).get("dry_run"):
            raise InputError("an Inverse has no dry run; call solve with dry_run=True for its plan.")
        problem = open_problem(matrix, options)
        questions = [Solve(views.units(problem.m, np.arange(min(problem.m, _COLUMNS))))]
        output = Output(Result("nothing", (0, 0), problem.dtype))
        self._solving = _Solving(Job(problem, Request("Inverse", questions, lasting=True), options, output))
        self.shape, self.dtype, self._turned = (problem.m, problem.m), problem.dtype, False
        self._axes, self._order = Axes.of(problem, matrix, options), problem.file_order

    @property
    def report(self) -> Report:
        """Of the factorization; or for a method without one, of the last answer."""
        return self._solving.report

    @property
    def T(self) -> Self:
        other = copy.copy(self)
        other._turned, other._axes = not self._turned, self._axes.T
        return other

    @property
    def loc(self) -> "_ByLabel":
        """`N.loc[rows, columns]` takes ids, lists of them, or `:`."""
        return _ByLabel(self)

    def close(self) -> None:
        self._solving.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<bri_cli.Inverse of order {len(self):,}, {self.dtype}, by {self.report.method}>"

    def __dask_tokenize__(self) -> object:
        return self._solving.token, self._turned

    def _times(self, b: Array) -> Array:
        require_numeric(b.dtype, "the operand")
        if b.ndim not in (1, 2) or len(b) != len(self):
            raise InputError(f"an operand of shape {b.shape} does not fit an inverse of order {len(self):,}.")
        columns, order = b[:, None] if b.ndim == 1 else b, self._order
        if not b.size:
            return np.zeros(b.shape, self.dtype)
        rhs = Matrix(Held(columns if order is None or self._turned else columns[np.argsort(order)]), "the operand")
        rhs.require_finite(0, 0, columns)
        x = self._solving.ask(Solve(rhs, self._turned), rhs.shape)
        return (x[order] if order is not None and self._turned else x).reshape(b.shape)

    def __matmul__(self, operand: Any) -> Any:
        if isinstance(operand, Inverse):
            return NotImplemented
        if not is_labelled(operand):
            return self._times(operand.toarray() if hasattr(operand, "toarray") else np.asarray(operand))
        with self._solving.in_use():
            return self._axes.like(operand, self._times(self._axes.aligned(operand)))

    def __rmatmul__(self, operand: Any) -> Any:
        return (self.T @ (operand if hasattr(operand, "T") else np.asarray(operand)).T).T

    dot = matvec = matmat = __matmul__

    def rmatvec(self, operand: Any) -> Any:
        """Nᴴ·y, as SciPy's operators have it."""
        return np.conj(self.T @ np.conj(operand))

    rmatmat = rmatvec

    def _part(self, rows: Array, columns: Array) -> Array:
        """Both are in ascending order."""
        if not (len(rows) and len(columns)):
            return np.zeros((len(rows), len(columns)), self.dtype)
        if self._turned:
            return self.T._part(columns, rows).T
        if len(rows) < len(columns) and len(rows) <= _COLUMNS:  # a solve for each row
            x = self._solving.ask(Solve(views.units(len(self), rows), transposed=True), (len(self), len(rows)))
            return x[columns if self._order is None else self._order[columns]].T
        return self._solving.ask(Part(rows, columns, self._order), (len(rows), len(columns)))

    def __getitem__(self, key: Any) -> Any:
        rows, columns, within = outer_indices(key, len(self))
        return self._part(rows, columns)[within]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self._axes.named:
            with self._solving.in_use():
                warn("the whole inverse is formed, without its ids; for pandas or xarray, write y @ N as N.T @ y.")
        return np.asarray(self[:, :], dtype)

    def diagonal(self) -> Any:
        """A Series or a DataArray if the matrix was one of their kind, and otherwise an array."""
        return self._axes.vector(self._solving.ask(Diagonal(), (len(self), 1))[:, 0])


class _ByLabel:
    def __init__(self, inverse: Inverse) -> None:
        self._inverse = inverse

    def __getitem__(self, key: Any) -> Any:
        axes = self._inverse._axes
        rows, columns = axes.places(key)
        return axes.part(self._inverse[np.ix_(np.atleast_1d(rows), np.atleast_1d(columns))], rows, columns)
