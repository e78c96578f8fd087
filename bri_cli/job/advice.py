"""What to do about a matrix that is singular or not positive definite, in figures and labels that work as given."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from bri_cli.algorithms.iterative.extremes import Extremes, extremes
from bri_cli.errors import InputError, NotPositiveDefiniteError, NotSymmetricError, PivotError, SingularError
from bri_cli.job.input.problem import Problem
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.survey import random_probes
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.solver import Solver
from bri_cli.notices import warn
from bri_cli.options import Options
from bri_cli.slabs import widened

_NAMED = 6  # rows
_FEWEST_PASSES, _MOST_PASSES = 12, 80
_ENTRIES = 2e9  # between those, there are as many passes as read so many entries
_TWINS = 1e-10  # how near 1 the correlation of two rows is if they are the same
_SYMMETRIZE = "Check the file, or make it symmetric with --symmetric mean, lower or upper."


def _rounded_up(value: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def _raised(given: float, more: float) -> str:
    """An option's value, with as many digits as the increase needs."""
    return f"{given + _rounded_up(more):.15g}"


@dataclass(frozen=True)
class Case:
    """A job that has met such a matrix."""

    matrix: Matrix | None  # as it was factored
    problem: Problem
    options: Options
    engine: Engine
    remedy: str = ""  # the command's own, if a ridge is not

    def _extremes(self, matrix: Matrix, solver: Solver | None) -> Extremes:
        m = matrix.shape[0]
        times = partial(matrix.as_hermitian().multiply, run=self.engine.run)
        solve = (lambda b: solver.times(b)[0]) if solver else None
        steps = min(m, _MOST_PASSES, max(_FEWEST_PASSES, int(_ENTRIES / m**2)))
        with self.engine.progress.paused():
            return extremes(times, solve, random_probes(m, widened(matrix.dtype))[:, :1], steps)

    def _margin(self, largest: float) -> float:
        """An eigenvalue that is clear of the rounding of the arithmetic and of the input."""
        relative = max(float(np.finfo(self.problem.dtype).eps) ** 0.4, min(30 * self.problem.precision.relative, 0.01))
        return max(relative * (largest or 1.0), 10 * self.problem.precision.absolute)

    def _as_options(self, matrix: Matrix, more: float, largest: float) -> str:
        """The options that add `more` to the diagonal."""
        ridge = self.options.get("ridge", 0.0)
        mean = float(matrix.diagonal().real.mean()) / (1 + ridge)
        shift = f"--shift {_raised(float(np.mean(matrix.ridge)), more)}"
        if ridge:
            shift += " with no ridge"
        if mean <= 1e-6 * largest:  # a ridge is a share of the diagonal
            return shift
        return f"--ridge {_raised(ridge, more / mean)} (or {shift})"

    def ridge_for_definite(self, solver: Solver | None = None) -> str:
        """The option that would make the matrix positive definite. A `solver` for it makes that a small one."""
        if not self.matrix:
            return "--ridge in bri factor"
        found = self._extremes(self.matrix, solver)
        more = 1.1 * max(0.0, found.error - found.least) + self._margin(found.largest)
        return self._as_options(self.matrix, more, found.largest)

    def ridge_for_regular(self) -> str:
        """The option that would make the matrix regular."""
        if not self.matrix:
            return "--ridge in bri factor"
        diagonal = self.matrix.diagonal()
        row = np.empty((1, len(diagonal)), diagonal.dtype)
        self.matrix.read(0, 0, row)
        largest = float(max(np.abs(diagonal).max(), np.abs(row).max()))
        return self._as_options(self.matrix, self._margin(largest), largest)

    def twins(self, suspects: list[int]) -> list[int]:
        """The rows of a covariance that are the same as the first of the `suspects`, if there are others."""
        if not (self.matrix and suspects):
            return []
        diagonal = self.matrix.diagonal().real
        row = np.empty((1, len(diagonal)), widened(self.matrix.dtype))
        self.matrix.read(suspects[0], 0, row)
        if not diagonal.min() > 0:
            return []
        correlations = row[0].real / np.sqrt(diagonal) / math.sqrt(diagonal[suspects[0]])
        same = np.flatnonzero(np.abs(correlations - 1) < _TWINS).tolist()
        return same if len(same) > 1 else []

    def rows(self, numbers: list[int]) -> str:
        """Some rows of the working matrix, as the user knows them."""
        problem = self.problem
        roster = problem.roster
        shown = np.sort(numbers[:_NAMED])
        labels = problem.rows and [problem.rows[i] for i in shown]
        if problem.file_rows_of_records is not None and roster:
            shown = problem.file_rows_of_records[shown]
            labels = [roster.ids[i] for i in shown] if roster.ids and roster.named else None
        elif roster:
            shown = roster.rows[shown]

        first = self.options.get("count_from") or 0
        text = ", ".join(repr(" ".join(label)) for label in labels) if labels else ", ".join(map(str, shown + first))
        if len(numbers) > _NAMED:
            text += f" and {len(numbers) - _NAMED:,} more"
        return text if labels else f"{text} (counting from {first})"


def _for_records(error: SingularError, case: Case) -> str:
    """For a command that has its own remedy."""
    if case.problem.file_rows_of_records is None:
        return f"{case.remedy.capitalize()}."
    twins = case.twins(list(error.rows))
    if twins:
        return f"The records of rows {case.rows(twins)} are at the same point; merge them, or {case.remedy}."
    return f"That is the covariance of the records, with their noise; {case.remedy}."


def _for_indefinite(error: NotPositiveDefiniteError, case: Case) -> str:
    any_matrix = "--method auto takes any matrix."
    if not error.symmetric:
        return any_matrix
    advice = f"If it was meant to be positive definite, {case.ridge_for_definite()} would make it so."
    return f"{advice} {any_matrix}" if "method" in case.options else advice


def _for_singular(error: SingularError, case: Case) -> str:
    found = ""
    if len(error.rows) == 1:
        found = f"Row {case.rows(list(error.rows))} is as good as zero. "
    elif len(error.rows):
        found = f"Rows {case.rows(list(error.rows))} depend on each other. "

    advice = f"{found}Leave out what is redundant with --drop, or give {case.ridge_for_regular()}"
    if "pseudo" in case.options:
        return f"{advice}."
    return f"{advice}, or --pseudo if it is positive semidefinite."


def advised(error: SingularError, case: Case) -> SingularError:
    """The same error, with what to do about it."""
    if error.advised or isinstance(error, PivotError):
        return error
    if case.remedy and isinstance(error, NotPositiveDefiniteError) and not error.symmetric:
        advice = _SYMMETRIZE
    elif case.remedy:
        advice = _for_records(error, case)
    elif isinstance(error, NotPositiveDefiniteError):
        advice = _for_indefinite(error, case)
    else:
        advice = _for_singular(error, case)
    return type(error)(f"{error} {advice}", error.rows, advised=True)


def no_covariance(error: NotSymmetricError) -> InputError:
    """For a command in which no other method would take the matrix."""
    return InputError(f"{error.finding}, so it is no covariance. {_SYMMETRIZE}")


def warn_of_indefinite(negative: int, ridge: str) -> None:
    count = f" ({negative:,} negative eigenvalue(s))" if negative else ""
    warn(
        f"the matrix is symmetric with a positive diagonal, but not positive definite{count}; if it was meant to be, "
        f"{ridge} would make it so."
    )
