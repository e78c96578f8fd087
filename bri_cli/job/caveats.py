"""What is said of a result that passed its checks but may not be what its user hopes."""

import math

from bri_cli.algorithms.checks.residuals import Verdict, epsilon
from bri_cli.job.input.problem import Problem
from bri_cli.notices import warn

_FEW_DIGITS = 4  # in double precision; half as many in single
_SHORT = 1e-5  # a coarser precision is held to the typical effect of rounding, not to the worst
_REACH = 0.3  # of the way to a singular matrix, that rounding to fixed decimals may cover


def warn_of_lost_digits(verdict: Verdict, problem: Problem, *, deficient: bool) -> None:
    eps, rcond = epsilon(problem.dtype), verdict.rcond
    if rcond is None:
        return
    error = max(max(verdict.residual * verdict.stable, eps) / rcond, verdict.error)
    precision = problem.rounding / (math.sqrt(problem.m) if problem.rounding > _SHORT else 1)
    if not deficient and (rcond < precision or problem.quantum * verdict.inverse_norm > _REACH):
        warn(
            "with rcond %.1e and the precision of the input itself (%.0e), the matrix may be singular but for "
            "its rounding, and the result meaningless; consider --ridge, --shift or --pseudo.",
            rcond, problem.rounding if rcond < precision else problem.quantum,
        )  # fmt: skip
    elif (digits := -math.log10(error)) < (_FEW_DIGITS if eps < 1e-10 else _FEW_DIGITS / 2):
        cause = "the matrix is ill-conditioned" if eps / rcond * problem.m > error else "pivots grew"
        warn(
            "%s (rcond %.1e, residual %.1e): as few as %d digits of the result may be right; "
            "consider --ridge or --shift.",
            cause, rcond, verdict.residual, max(0, digits),
        )  # fmt: skip
