"""What is said of a result that passed its checks but may not be what its user hopes."""

import math

from bri_cli.algorithms.checks.residuals import Verdict, epsilon
from bri_cli.job.input.problem import Problem
from bri_cli.matrices.matrix import Matrix
from bri_cli.methods.common.solver import Facts
from bri_cli.notices import doubt, warn

_FEW_DIGITS = 4  # in double precision; half as many in single
_SHORT = 1e-5  # a coarser precision is held to the typical effect of rounding, not to the worst
_REACH = 0.3  # of the way to a singular matrix, that rounding to fixed decimals may cover


def _could_be_singular(verdict: Verdict, rcond: float, problem: Problem) -> float | None:
    """The precision of the input, if its rounding could be all that keeps the matrix from being singular."""
    precision = problem.precision.relative
    if precision > _SHORT:
        precision /= math.sqrt(problem.m)

    if rcond < precision:
        return problem.precision.relative
    if problem.precision.absolute * verdict.inverse_norm > _REACH:
        return problem.precision.absolute
    return None


def warn_of_lost_digits(verdict: Verdict, facts: Facts, problem: Problem, remedy: str = "") -> None:
    """`remedy` is the command's own for an ill-conditioned matrix, if a ridge is not."""
    rcond = verdict.rcond
    if rcond is None:
        return

    has_full_rank = not problem.null and facts.details.get("rank", problem.m) == problem.m
    precision = _could_be_singular(verdict, rcond, problem) if has_full_rank else None
    if precision is not None:
        return warn(
            f"with rcond {rcond:.1e} and the precision of the input itself ({precision:.0e}), the matrix may be "
            "singular but for its rounding, and the result meaningless; consider --ridge, --shift or --pseudo."
        )

    eps = epsilon(problem.dtype)
    by_condition = problem.m * eps / rcond  # the most that the condition explains
    if facts.promised_error and verdict.error > max(facts.promised_error, by_condition):
        return warn(
            f"a column of the result may be wrong by {verdict.error:.0e} of its length, which is more than --method "
            f"{facts.method} aims at; bring the rows and columns of the matrix to like units."
        )

    backward = verdict.residual if verdict.stable else 0.0
    error = max(max(backward, eps) / rcond, verdict.error)
    digits = -math.log10(error)
    few = _FEW_DIGITS if eps < 1e-10 else _FEW_DIGITS / 2
    if digits < few:
        cause = "the matrix is ill-conditioned" if by_condition > error else "pivots grew"
        warn(
            f"{cause} (rcond {rcond:.1e}, residual {verdict.residual:.1e}): as few as {int(max(0, digits))} digits of "
            f"the result may be right; {remedy or 'consider --ridge or --shift'}."
        )


def doubt_triangle(matrix: Matrix) -> None:
    """A triangular matrix may be half of a symmetric one."""
    sides = matrix.filled_sides()
    if len(sides) == 1:
        [side] = sides
        doubt(
            f"{matrix.name} has only zeros beyond its {side} triangle, and is taken as it stands; say which is meant "
            f"with --symmetric {side} or none."
        )
