"""The inverse as an array: products, indices and the diagonal."""

import copy
from typing import Any, Self, Unpack

import numpy as np

from bri_cli.blas import Array
from bri_cli.commands.inverse.axes import Axes, is_pandas, is_xarray
from bri_cli.commands.inverse.indexing import indexed
from bri_cli.commands.inverse.session import Session
from bri_cli.errors import InputError
from bri_cli.formats.storage import require_numeric
from bri_cli.formats.writers.result import Result
from bri_cli.job.call import command
from bri_cli.job.input.problem import open_problem
from bri_cli.job.life import Job
from bri_cli.job.output.staging import Output
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.matrices import views
from bri_cli.matrices.matrix import held
from bri_cli.methods.common.questions import Diagonal, Part, Solve
from bri_cli.notices import warn
from bri_cli.options import Options, validated

_COLUMNS = 64  # that are solved for at once, by a method that works in groups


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
        options = validated(options)
        if options.get("dry_run"):
            raise InputError("an Inverse has no dry run; call solve with dry_run=True for its plan.")
        problem = open_problem(matrix, options)
        first_columns = views.units(problem.m, np.arange(min(problem.m, _COLUMNS)))
        request = Request("Inverse", [Solve(first_columns)], lasting=True)
        output = Output(Result("nothing", (0, 0), problem.dtype))

        self.shape = problem.m, problem.m
        self.dtype = problem.dtype
        self._session = Session(Job(problem, request, options, output))
        self._axes = Axes.of(problem, matrix, options)
        self._order = problem.file_order
        self._turned = False

    @property
    def report(self) -> Report:
        """Of the factorization; or for a method without one, of the last answer."""
        return self._session.report

    @property
    def T(self) -> Self:
        other = copy.copy(self)
        other._turned = not self._turned
        other._axes = self._axes.T
        return other

    @property
    def loc(self) -> "_ByLabel":
        """`N.loc[rows, columns]` takes ids, lists of them, or `:`."""
        return _ByLabel(self)

    def close(self) -> None:
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<bri_cli.Inverse of order {len(self):,}, {self.dtype}, by {self.report.method}>"

    def __dask_tokenize__(self) -> object:
        return self._session.token, self._turned

    def _times(self, b: Array) -> Array:
        require_numeric(b.dtype, "the operand")
        if b.ndim not in (1, 2) or len(b) != len(self):
            raise InputError(f"an operand of shape {b.shape} does not fit an inverse of order {len(self):,}.")
        if not b.size:
            return np.zeros(b.shape, self.dtype)

        # The columns of N are in the order of the file's rows, which need not be the working order.
        columns = b.reshape(len(b), -1)
        held(columns, "the operand").require_finite(0, 0, columns)
        if self._order is not None and not self._turned:
            columns = columns[np.argsort(self._order)]
        x = self._session.ask(Solve(held(columns, "the operand"), self._turned), columns.shape)
        if self._order is not None and self._turned:
            x = x[self._order]
        return x.reshape(b.shape)

    def __matmul__(self, operand: Any) -> Any:
        if isinstance(operand, Inverse):
            return NotImplemented
        if not (is_pandas(operand) or is_xarray(operand)):
            return self._times(operand.toarray() if hasattr(operand, "toarray") else np.asarray(operand))

        with self._session.in_use():
            if self._axes.is_summed_over_rows(operand):
                if self.report.positive_definite is None:  # so it is not known to be symmetric
                    warn(
                        f"the operand shares only {self._axes.dims[0]!r}, the rows of the inverse, so as in "
                        f"xarray the product is with its transpose; for N·y, name it {self._axes.dims[1]!r}."
                    )
                return self.T @ operand
            operand = self._axes.standing(operand)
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
        if self._turned:
            return self.T._part(columns, rows).T
        if len(rows) < len(columns) and len(rows) <= _COLUMNS:  # a solve for each row
            x = self._session.ask(Solve(views.units(len(self), rows), transposed=True), (len(self), len(rows)))
            return x[columns if self._order is None else self._order[columns]].T
        return self._session.ask(Part(rows, columns, self._order), (len(rows), len(columns)))

    def __getitem__(self, key: Any) -> Any:
        return indexed(self._part, len(self), self.dtype, key)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        with self._session.in_use():
            warn(
                "the whole inverse is formed as a bare array, without any ids. To avoid that in y @ N with a sparse, "
                "pandas or xarray y, write (N.T @ y.T).T; to ask for it, write N[:, :]."
            )
        return np.asarray(self[:, :], dtype)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """NumPy's functions form the inverse only if they need all of it."""
        is_plain = len(args) == 1 and not kwargs
        if is_plain and function in (np.diag, np.diagonal):
            return np.asarray(self.diagonal())
        if is_plain and function is np.trace:
            return np.asarray(self.diagonal()).sum()
        if is_plain and function is np.transpose:
            return self.T
        if function is np.dot and len(args) == 2 and not kwargs and min(map(np.ndim, args)) > 0:
            return self @ args[1] if args[0] is self else self.__rmatmul__(args[0])
        return function._implementation(*args, **kwargs)

    def diagonal(self) -> Any:
        """A Series or a DataArray if the matrix was one of their kind, and otherwise an array."""
        return self._axes.vector(self._session.ask(Diagonal(), (len(self), 1))[:, 0])


class _ByLabel:
    def __init__(self, inverse: Inverse) -> None:
        self._inverse = inverse

    def __getitem__(self, key: Any) -> Any:
        axes = self._inverse._axes
        rows, columns = axes.places(key)
        return axes.part(self._inverse[np.ix_(np.atleast_1d(rows), np.atleast_1d(columns))], rows, columns)
