"""What a command asks for, and what comes of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.formats.matrix import Matrix
from bri_cli.methods.common.questions import Question
from bri_cli.methods.common.solver import Facts

if TYPE_CHECKING:
    from bri_cli.job.life import Job

Outcome = tuple[Verdict, Facts]


@dataclass(frozen=True)
class Request:
    command: str
    questions: Sequence[Question]
    parameters: tuple[object, ...] = ()  # besides the options, these define the result
    k: int | None = None  # its geometry, where it has one without --k
    others: tuple[Matrix, ...] = ()  # further inputs
    compute: Callable[["Job"], Outcome] | None = None  # if it takes more than answering the one question
    repeats: int = 1  # matrices of which the questions are asked
    memory: int = 0  # bytes that it holds throughout
    scratch: int = 0  # and that it stores
    room: int = 0  # and of a copy that is held if it is small, and else stored
    one_matrix: bool = False  # `compute` opens one solver, for the problem, and keeps nothing of its own
    definite: bool = False  # the matrix must be positive definite
    lasting: bool = False  # more questions will come
    remedy: str = ""  # what to do about a matrix that is singular or ill-conditioned, if a ridge is not on offer
    purpose: str = ""  # what to name, in place of the command, if a method cannot do this
