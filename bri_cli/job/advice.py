"""What to do about a matrix that is singular or not positive definite, in figures and labels that work as given."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bri_cli.algorithms.checks.survey import random_probes
from bri_cli.algorithms.iterative.lanczos import spectrum
from bri_cli.algorithms.iterative.operator import product
from bri_cli.errors import NotPositiveDefiniteError, PivotError, SingularError
from bri_cli.formats.matrix import Matrix, widened
from bri_cli.job.input.problem import Problem
from bri_cli.methods.common.engine import Engine
from bri_cli.notices import warn
from bri_cli.options import Options

_NAMED = 6  # rows
_PASSES, _ENTRIES = (12, 80), 2e9  # the fewest and the most; between them, as many as read so many entries


@dataclass(frozen=True)
class Case:
    matrix: Matrix | None  # as it was factored
    problem: Problem
    options: Options
    engine: Engine

    def _least_eigenvalue(self, matrix: Matrix) -> tuple[float, float]:
        """From below, and the largest in size."""
        m, times = matrix.shape[0], partial(product, self.engine.run, replace(matrix, hermitian=True))
        steps = min(m + 2, _PASSES[1], max(_PASSES[0], int(_ENTRIES / m**2)))
        with self.engine.progress.paused():
            seen = spectrum(times, random_probes(m, widened(matrix.dtype))[:, :2], steps)
        return float((seen.nodes - seen.errors)[:, 0].min()), float(np.abs(seen.nodes).max())

    def ridge(self, *, definite: bool) -> str:
        """The option that would make the matrix regular, or positive `definite`."""
        if not (matrix := self.matrix):
            return "--ridge in bri factor"
        given, diagonal = self.options.get("ridge", 0.0), matrix.diagonal().real
        mean, small = float(diagonal.mean()) / (1 + given), float(np.finfo(self.problem.dtype).eps) ** 0.4
        if definite:
            least, largest = self._least_eigenvalue(matrix)
        else:
            matrix.read(0, 0, row := np.empty((1, len(diagonal)), widened(matrix.dtype)))
            least, largest = 0.0, max(np.abs(diagonal).max(), np.abs(row).max())
        more = 1.1 * max(0.0, -least) + small * (largest or 1.0)
        more = more if definite else max(more, 9 * abs(matrix.shift))
        shift = f"--shift {_rounded_up(matrix.shift + more)}" + " with no ridge" * bool(given)
        return f"--ridge {_rounded_up(given + more / mean)} (or {shift})" if mean > small * largest else shift

    def rows(self, numbers: list[int]) -> str:
        labels, roster, shown = self.problem.rows, self.problem.roster, sorted(numbers[:_NAMED])
        names = [repr(" ".join(labels[i])) if labels else str(roster.rows[i] if roster else i) for i in shown]
        more = f" and {len(numbers) - _NAMED:,} more" * (len(numbers) > _NAMED)
        return ", ".join(names) + more + " (counting from 0)" * (not labels)


def _rounded_up(value: float) -> str:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(abs(value) or 1)) - 1)
    return f"{math.ceil(value / unit) * unit:.2g}"


def advised(error: SingularError, case: Case, remedy: str) -> SingularError:
    if error.advised or isinstance(error, PivotError):
        return error
    if not remedy and isinstance(error, NotPositiveDefiniteError):
        remedy = f"If it was meant to be positive definite, {case.ridge(definite=True)} would make it so."
        remedy += " --method auto takes any matrix." * ("--method auto" not in str(error) and "method" in case.options)
    elif not remedy:
        rows, one = case.rows(list(error.rows)), len(error.rows) == 1
        found = f"Row {rows} is as good as zero. " if one else f"Rows {rows} depend on each other. " * bool(error.rows)
        remedy = f"{found}Leave out what is redundant with --drop, or give {case.ridge(definite=False)}"
        remedy += "." if "pseudo" in case.options else ", or --pseudo if it is positive semidefinite."
    return type(error)(f"{error} {remedy}", error.rows, advised=True)


def warn_of_indefinite(negative: int, case: Case) -> None:
    count = f" ({negative:,} negative eigenvalue(s))" * bool(negative)
    warn(
        f"the matrix is symmetric with a positive diagonal, but not positive definite{count}; if it was meant to be, "
        f"{case.ridge(definite=True)} would make it so."
    )
