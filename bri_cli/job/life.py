"""The life of every job: plan, claim, run or resume, check, publish, clean up."""

import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from bri_cli import notices
from bri_cli.algorithms.checks.survey import hermitian_diagonal
from bri_cli.errors import (
    CheckError,
    DamagedError,
    DoubtError,
    NotSymmetricError,
    ResourceError,
    SingularError,
)
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.matrix import Held, Matrix, widened
from bri_cli.formats.tables.values import doubt_triangle
from bri_cli.formats.writers.giv import not_symmetric
from bri_cli.job import advice, call, factor_folder
from bri_cli.job.caveats import warn_of_lost_digits
from bri_cli.job.disk import Disks, scratch_parent
from bri_cli.job.dry_run import dry_run
from bri_cli.job.identity import Identity
from bri_cli.job.input.problem import Problem
from bri_cli.job.keeping import Earlier, Keeper, Scratch
from bri_cli.job.output.staging import Named, Output
from bri_cli.job.plan import base_memory, inputs_of, method_for, needs_of, note_idle_threads, within_bounds
from bri_cli.job.report import Report
from bri_cli.job.request import Outcome, Request
from bri_cli.job.stage import Stage, keeps_work, what_is_kept
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.plan import Plan
from bri_cli.methods.common.questions import Solve, Target
from bri_cli.methods.common.solver import Solver
from bri_cli.methods.wrappers.pseudo import Pseudo
from bri_cli.methods.wrappers.transposed import Transposed
from bri_cli.options import Options, defining, on_cluster
from bri_cli.runtime.memory import ceil_div
from bri_cli.runtime.progress import Progress
from bri_cli.runtime.spool import HELD, copied_bytes, temporary_file
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import Record
from bri_cli.system import blas_threads


class Job:
    """A request's `compute` works with `engine`, `matrix`, `readable`, `solver` and `target`."""

    plan: Plan
    engine: Engine

    def __init__(self, problem: Problem, request: Request, options: Options, output: Output) -> None:
        self.problem, self.request, self.options, self.output = problem, request, options, output
        self.method, self.meter, self.notices = method_for(request, options), call.meter(), notices.current()
        self.inputs, scratch = inputs_of(problem, request), self.method.scratch or on_cluster(options)
        self.needs = needs_of(problem, request, options, held=output.memory, scratch=scratch)
        usual = [request.command, request.parameters, defining(options), problem.dtype.name]
        recipe = within_bounds(
            self.needs, lambda x: self.method.recipe(x, usual, output.result.name, output.result.dtype)
        )
        self.identity, parent = Identity(recipe, problem, self.inputs), scratch_parent(options, output.path)
        key = output.path or [self.identity.recipe, list(map(os.path.realpath, problem.files))]
        key = secrets.token_hex(8) if request.lasting else key
        self.keeper = Scratch(self.identity, output, parent, key) if scratch else Keeper(self.identity, output, parent)
        beside = request.scratch + sum(copied_bytes(matrix, scratch=scratch) for matrix in self.inputs)
        if request.room > HELD:
            beside += request.room
        self.disks = Disks(output, parent, self.keeper.folder, beside)
        self.stage, self.resumed = Stage.EMPTY, False
        self.posed: Matrix | None = None  # the last one that a solver was opened for

    def run(self) -> Report:
        output, keeper = self.output, self.keeper
        if self.options.get("dry_run"):
            self.plan = self._planned(None)
            return dry_run(self.report(), self.plan, self.needs, self.inputs, self.disks)
        if isinstance(output, Named) and not keeper.is_sealed():
            output.require_free()
        with self._claimed() as earlier:
            if not (again := keeper.sealed_report(earlier)):
                with self._running(None if earlier and "sealed" in earlier else earlier), self.working():
                    outcome = self._mending()
                    self.identity.require_at_rest()
                    self.comment(outcome)
                    self.engine.close()
                    note_idle_threads(self.needs, self.plan)
                    report = output.seal(partial(self.report, outcome))
            if isinstance(output, Named):
                self.stage = Stage.SEALED
                keeper.publish(report := again or report, again=bool(again))
            self.stage = Stage.PUBLISHED
            output.close(keep=False)  # before the scratch folder, which is what lets a rerun finish this clean-up
        if not isinstance(output, Named):
            output.publish(report)
        return report

    @contextmanager
    def opened(self) -> Iterator[None]:
        """In place of `run`, for a request that lasts."""
        with self._claimed() as earlier, self._running(earlier):
            yield

    @contextmanager
    def _claimed(self) -> Iterator[Earlier]:
        output, keeper = self.output, self.keeper
        self.stage = Stage.FOUND if keeper.exists() else Stage.EMPTY
        with ExitStack() as stack:
            output.claim()
            stack.push(lambda _, error, __: output.close(keep=keeps_work(self.stage, error)))
            earlier = keeper.take(checkable=self.request.one_matrix or not self.request.compute)
            self.stage = self.stage if output.path or earlier else Stage.EMPTY
            stack.push(lambda _, error, __: keeper.close(keep=keeps_work(self.stage, error)))
            try:
                yield earlier
            except BaseException as error:
                if isinstance(error, DoubtError) and self.resumed:  # it is only this run that is strict
                    self.stage = Stage.FOUND
                if keeps_work(self.stage, error) and self.stage is not Stage.FOUND:
                    staged = [output.partial, output.ready] if isinstance(output, Named) else []
                    error.add_note(what_is_kept(error, keeper.folder, *staged))
                raise

    def _planned(self, earlier: Earlier) -> Plan:
        """Tiles in memory need room on disk for a checkpoint, so where that is short the job does without."""
        plan = within_bounds(replace(self.needs, earlier=earlier or None), self.method.plan)
        for need in ("scratch_bytes", "least_scratch") if plan.tiling.blocking.shared and not earlier else ():
            if self.disks.have(getattr(plan, need)):
                break
            if self.disks.have(getattr(lean := within_bounds(replace(self.needs, lean=True), self.method.plan), need)):
                return lean
        return plan

    @contextmanager
    def _running(self, earlier: Earlier) -> Iterator[None]:
        with ExitStack() as stack:
            cluster = None
            if on_cluster(self.options):
                from bri_cli.runtime.runners.cluster import Cluster

                cluster = Cluster(self.options.get("workers"), self.options.get("scheduler"), self.needs.threads)
                stack.callback(cluster.close)
                self.needs = replace(self.needs, workers=cluster.workers()).hosted(base_memory())
            try:
                self.plan = self._planned(earlier)
            except ResourceError as error:
                if not earlier:
                    raise
                self.plan, earlier = self._planned(None), None
                self.disks.require(self.plan.least_scratch)
                notices.warn(f"the saved tiles are too large ({str(error).partition(';')[0]}), so it starts afresh.")
            self.disks.require_for(self.plan)
            self.plan.announce()
            progress = Progress(visible=not self.options.get("quiet", True))
            self.engine = engine = Engine(self.problem.m, self.plan.dtype, self.plan.tiling, progress)
            engine.cluster, engine.on_work, engine.require_scratch = cluster, self._begin_work, self.disks.require
            stack.callback(delattr, self, "engine")  # a cycle would keep the input open
            stack.callback(engine.close)
            try:
                self._start(earlier)
                yield
            except KeyboardInterrupt:
                engine.remote = None  # a signal leaves no time to wait for busy workers
                raise

    def _begin_work(self) -> None:
        repeatable = self.identity.watched and self.keeper.lasts and not self.request.lasting
        self.stage = Stage.WORKING if repeatable else Stage.UNREPEATABLE

    def _start(self, earlier: Earlier) -> None:
        self.stage, self.resumed = Stage.EMPTY, earlier is not None
        self.engine.resumed = self.resumed
        if self.resumed:
            self._begin_work()
        self.keeper.start(self.engine, earlier)
        self.engine.start()

    @contextmanager
    def working(self) -> Iterator[None]:
        """Around any use of a solver."""
        with blas_threads.limited(1), self.notices.collected():
            try:
                yield
            except SingularError as error:
                self.identity.require_at_rest()
                raise advice.advised(error, self._case()) from None
            except NotSymmetricError as error:
                if self.request.definite:
                    raise advice.no_covariance(error) from None
                raise
            except DamagedError as error:
                if (stored := self.problem.factors) and error.path.startswith(stored.shelf.folder):
                    raise factor_folder.damaged(self.problem.files[0], error.path) from None
                raise

    def _case(self) -> advice.Case:
        return advice.Case(self.posed, self.problem, self.options, self.engine, self.request.remedy)

    def readable(self, matrix: Matrix, name: str) -> Matrix:
        """An input with random access, once its numbers have been looked at."""
        travels = self.plan.travels and self.engine.cluster is not None
        matrix = self.keeper.readable(matrix, name, self.engine, travels=travels)
        if matrix.scrutiny:
            matrix.scrutiny(matrix.storage.base)
        return matrix

    def room_for(self, name: str, shape: tuple[int, int]) -> RawFile | Held:
        """The request's `room`, as doubles. Workers can read it."""
        if self.engine.cluster:
            return self.keeper.own(RawFile.create(self.engine.root(name), shape, np.dtype(float)))
        return (
            Held(np.zeros(shape))
            if self.request.room <= HELD
            else temporary_file(self.keeper.parent, shape, np.dtype(float))
        )

    def matrix(self, matrix: Matrix | None = None) -> Matrix:
        """The problem's, or one from the same input, with its ridge."""
        matrix = matrix or self.problem.matrix
        assert matrix
        matrix = self.readable(matrix, "input").resolved()
        if not (matrix.hermitian or matrix.mirror or "symmetric" in self.options):
            doubt_triangle(matrix)
        if self.output.one_triangle:
            try:
                hermitian_diagonal(matrix, self.problem.dtype)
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
        if solver.facts().negative is not None and not (matrix or self.resumed):
            self._ridge_for_definite(solver)  # before an answer uses the factors up
        solver = solver if problem.null is None else Pseudo(solver, problem.null)
        return Transposed(solver) if problem.transposed else solver

    @property
    def target(self) -> Target:
        return Target(self.output.values, self.engine.root.part("result"), self.output.kept, last=True)

    def _answer(self) -> Outcome:
        [question] = self.request.questions
        if isinstance(question, Solve):
            question = replace(question, rhs=self.readable(question.rhs, "rhs"))
            for rows, values in question.rhs.slabs(widened(self.output.result.dtype)):  # before the long work
                question.rhs.require_finite(rows.start, 0, values)
            if self.keeper.unproven:
                self.engine.drop(self.engine.root.part("result"))
        solver = self.solver()
        return solver.answer(question, self.target), solver.facts()

    def _mending(self) -> Outcome:
        """Damaged work is computed again: first what followed the factorization, then everything."""
        engine, stored, tries = self.engine, self.problem.factors, 0
        while True:
            try:
                return (self.request.compute or Job._answer)(self)
            except CheckError as error:
                self.identity.require_at_rest()
                theirs = isinstance(error, DamagedError) and stored and error.path.startswith(stored.shelf.folder)
                if theirs or tries == 2 or not (isinstance(error, DamagedError) or self.resumed):
                    raise
            engine.progress.close()
            notices.warn(f"saved work in {self.keeper.folder or 'the partial output'} is damaged; computing it again.")
            if not tries and engine.state and os.path.exists((result := engine.root.part("result")).folder):
                engine.checkpoints.drop()
                engine.drop(result)
                tries = 1
            else:
                engine.fit(self.plan.dtype, self.plan.tiling)
                self._start(None)
                tries = 2

    def comment(self, outcome: Outcome) -> None:
        verdict, facts = outcome
        warn_of_lost_digits(verdict, facts, self.problem, self.request.remedy)
        if facts.negative is not None:
            advice.warn_of_indefinite(facts.negative, self._ridge_for_definite(None))

    def _ridge_for_definite(self, solver: Solver | None) -> str:
        def find() -> Record:
            return {"ridge": np.asarray(self._case().ridge_for_definite(solver))}

        return str(self.engine.remember(self.engine.root("ridge"), find)["ridge"])

    def report(self, outcome: Outcome | None = None) -> Report:
        m, plan, meter = self.problem.m, self.plan, self.meter
        report = Report(m, plan.k, ceil_div(m, plan.k), plan.method, self.problem.dtype.name, resumed=self.resumed)
        report.seconds, report.peak_rss_bytes, report.warnings = (
            meter.seconds(),
            meter.peak_rss(),
            self.notices.warnings,
        )
        report.memory_bound_bytes, report.threads = plan.bound, plan.threads
        if outcome:
            (verdict, facts), report.traffic_bytes = outcome, meter.traffic(self.engine.remote_traffic)
            report.residual, report.rcond, report.details = verdict.residual, verdict.rcond, dict(facts.details)
            report.method, report.logdet, report.sign = facts.method, facts.logdet, facts.sign
            report.positive_definite = facts.positive_definite
        return report
