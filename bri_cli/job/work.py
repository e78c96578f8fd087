"""What a command computes with while its job runs: its inputs, its solvers, and the place for its result."""

from dataclasses import dataclass

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.errors import NotSymmetricError
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.source import Source
from bri_cli.formats.storage import Held
from bri_cli.formats.writers.giv import not_symmetric
from bri_cli.job import advice
from bri_cli.job.caveats import doubt_triangle, warn_of_lost_digits
from bri_cli.job.input.problem import Problem
from bri_cli.job.keeping import Keeper
from bri_cli.job.output.staging import Output
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.shifted import shifted
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.plan import Plan
from bri_cli.methods.common.questions import Pattern, Question, Target, Whole
from bri_cli.methods.common.solver import Facts, Solver
from bri_cli.methods.wrappers.pseudo import Pseudo
from bri_cli.methods.wrappers.transposed import Transposed
from bri_cli.options import Options
from bri_cli.runtime.spool import HELD, temporary_file
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import Record

Outcome = tuple[Verdict, Facts]


@dataclass
class Work:
    problem: Problem
    options: Options
    output: Output
    keeper: Keeper
    plan: Plan
    engine: Engine
    by_columns: bool  # the method takes a solve for each column of a part of the inverse
    remedy: str  # the command's own for a singular or ill-conditioned matrix
    posed: Matrix | None = None  # the last one that a solver was opened for

    def readable(self, source: Source, name: str) -> Source:
        """An input with random access, once its numbers have been looked at. A copy of it is kept under `name`."""
        travels = self.plan.travels and self.engine.cluster is not None
        source = self.keeper.readable(source, name, self.engine, travels=travels)
        if source.scrutiny:
            source.scrutiny(source.storage.base)
        return source

    def room_for(self, name: str, shape: tuple[int, int]) -> RawFile | Held:
        """Zeros as doubles: in memory if they are few, and else on disk. Workers can read them."""
        dtype = np.dtype(float)
        if self.engine.cluster:
            return self.keeper.own(RawFile.create(self.engine.root(name), shape, dtype))
        if shape[0] * shape[1] * dtype.itemsize <= HELD:
            return Held(np.zeros(shape))
        return temporary_file(self.keeper.parent, shape, dtype)

    def pose(self, readable: Source) -> Matrix:
        """The problem's matrix from a source with random access. Only then can its ridge be added."""
        assert self.problem.pose
        matrix = self.problem.pose(readable)
        if "ridge" not in self.options:
            return matrix
        return shifted(matrix, ridge=self.options["ridge"] * float(matrix.diagonal().real.mean()))

    def matrix(self) -> Matrix:
        """The problem's matrix, fit to be read in any order."""
        source = self.problem.source
        assert source
        matrix = self.pose(self.readable(source, "input"))
        if not (matrix.hermitian or source.mirror or "symmetric" in self.options or "laplacian" in self.options):
            doubt_triangle(matrix)
        if self.output.one_triangle:
            try:
                matrix.hermitian_diagonal(self.problem.dtype)
            except NotSymmetricError:
                raise not_symmetric() from None
        return matrix

    def solver(self, matrix: Matrix | None = None, shelf: Shelf | None = None) -> Solver:
        """For the problem; or for another `matrix` of at most its order, with its work on `shelf`."""
        problem = self.problem
        self.posed = matrix or (None if problem.factors else self.matrix())
        solver = self.plan.open(self.engine, self.posed, shelf or self.engine.root)
        if self.keeper.unproven:
            solver.require_same_matrix()
        if solver.facts().negative is not None and not (matrix or self.engine.resumed):
            self._ridge_for_definite(solver)  # before an answer uses the factors up

        if problem.null:
            solver = Pseudo(solver, problem.null)
        if problem.transposed:
            solver = Transposed(solver)
        return solver

    @property
    def target(self) -> Target:
        """The output, for the job's last question."""
        return Target(self.output.values, self.engine.root.part("result"), self.output.kept, last=True)

    def answer(self, question: Question) -> Outcome:
        """Write the answer to one question about the problem to the output."""
        solver = self.solver()
        if isinstance(question, Pattern) and not solver.picks:
            return self._picked(solver, question), solver.facts()
        return solver.answer(question, self.target), solver.facts()

    def _picked(self, solver: Solver, question: Pattern) -> Verdict:
        """Form the whole inverse in a temporary file, and keep some entries of it. They are sorted by row."""
        m = self.problem.m
        inverse = temporary_file(self.keeper.parent, (m, m), self.problem.dtype)
        verdict = solver.answer(Whole(), Target(inverse, last=True))
        for rows, slab in Source(inverse, "the inverse").slabs(inverse.dtype):
            part = slice(*np.searchsorted(question.rows, [rows.start, rows.stop]).tolist())
            if part.stop > part.start:
                values = slab[question.rows[part] - rows.start, question.columns[part]]
                self.output.values.write(part.start, 0, values[:, None])
        inverse.close()
        return verdict

    @property
    def case(self) -> advice.Case:
        return advice.Case(self.posed, self.problem, self.options, self.engine, self.remedy)

    def _ridge_for_definite(self, solver: Solver | None) -> str:
        def find() -> Record:
            return {"ridge": np.asarray(self.case.ridge_for_definite(solver))}

        return str(self.engine.remember(self.engine.root("ridge"), find)["ridge"])

    def comment(self, outcome: Outcome) -> None:
        """Warn of whatever may make a result less than its user hopes."""
        verdict, facts = outcome
        warn_of_lost_digits(verdict, facts, self.problem, self.remedy)
        if facts.negative is not None:
            advice.warn_of_indefinite(facts.negative, self._ridge_for_definite(None))
