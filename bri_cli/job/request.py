"""What a command asks of a job."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bri_cli.formats.source import Source
from bri_cli.job.work import Outcome, Work
from bri_cli.methods.common.plan import Method
from bri_cli.methods.common.questions import Question


@dataclass(frozen=True)
class Request:
    command: str
    questions: Sequence[Question]  # by which the job is planned
    parameters: tuple[object, ...] = ()  # besides the options, these define the result
    k: int | None = None  # its geometry, where it has one without --k
    others: tuple[Source, ...] = ()  # further inputs
    compute: Callable[[Work], Outcome] | None = None  # if it takes more than answering the one question
    method: Method | None = None  # if it is not the user's to choose

    # What it takes beside its method
    repeats: int = 1  # matrices of which the questions are asked
    memory: int = 0  # bytes that it holds throughout
    scratch: int = 0  # bytes that it stores
    room: int = 0  # bytes that it asks of `Work.room_for`

    has_own_matrices: bool = False  # it solves with others than the problem's, so moved work cannot be checked
    definite: bool = False  # the matrix must be positive definite
    lasting: bool = False  # more questions will come
    remedy: str = ""  # what to do about a matrix that is singular or ill-conditioned, if a ridge is not on offer
    shortcut: str = ""  # a sentence that names an option with which the job would be far smaller
    purpose: str = ""  # what to name, in place of the command, if a method cannot do this

    def run(self, work: Work) -> Outcome:
        if self.compute:
            return self.compute(work)
        [question] = self.questions
        return work.answer(question)
