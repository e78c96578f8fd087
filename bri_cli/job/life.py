"""The life of every job: plan, claim, run or resume, check, publish, clean up."""

import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from bri_cli import notices
from bri_cli.errors import CheckError, DamagedError, DoubtError, NotSymmetricError, ResourceError, SingularError
from bri_cli.job import advice, call, factor_folder
from bri_cli.job.disk import Disks, scratch_parent
from bri_cli.job.dry_run import dry_run
from bri_cli.job.identity import Identity
from bri_cli.job.input.problem import Problem
from bri_cli.job.keeping import Earlier, Keeper, Scratch
from bri_cli.job.output.staging import Named, Output
from bri_cli.job.plan import (
    base_memory,
    bytes_beside,
    inputs_of,
    method_for,
    needs_of,
    note_idle_threads,
    plan_for_disks,
    within_bounds,
)
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.job.stage import Stage, keeps_work, what_is_kept
from bri_cli.job.work import Outcome, Work
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.plan import Plan
from bri_cli.options import Options, defining, on_cluster
from bri_cli.runtime.memory import ceil_div
from bri_cli.runtime.progress import Progress
from bri_cli.system import blas_threads
from bri_cli.units import duration

_DAY = 86400
_LARGE = 10_000  # below this order no job takes a day, and it is not worth measuring the machine


class Job:
    plan: Plan
    work: Work  # only while it runs

    def __init__(self, problem: Problem, request: Request, options: Options, output: Output) -> None:
        self.problem = problem
        self.request = request
        self.options = options
        self.output = output
        self.meter = call.meter()
        self.notices = notices.current()
        self.stage = Stage.EMPTY
        self.resumed = False

        self.method = method_for(request, options)
        has_scratch = self.method.scratch or on_cluster(options)
        self.inputs = inputs_of(problem, request)
        self.needs = needs_of(problem, request, options, held=output.memory, scratch=has_scratch)
        self.identity = Identity(self._recipe(), problem, self.inputs)

        parent = scratch_parent(options, output.path)
        if has_scratch:
            self.keeper: Keeper = Scratch(self.identity, output, parent, self._scratch_key())
        else:
            self.keeper = Keeper(self.identity, output, parent)
        self.disks = Disks(output, parent, self.keeper.folder, bytes_beside(problem, request, scratch=has_scratch))

    def _recipe(self) -> list[Any]:
        """What defines the result, beside the input."""
        result = self.output.result
        usual = [self.request.command, self.request.parameters, defining(self.options), self.problem.dtype.name]
        return within_bounds(self.needs, lambda needs: self.method.recipe(needs, usual, result.name, result.dtype))

    def _scratch_key(self) -> object:
        """What names the scratch folder, so that a rerun finds it."""
        if self.request.lasting:
            return secrets.token_hex(8)
        return self.output.path or [self.identity.recipe, list(map(os.path.realpath, self.problem.files))]

    def run(self) -> Report:
        output = self.output
        if self.options.get("dry_run"):
            self.plan = plan_for_disks(self.method, self.needs, self.disks)
            self._name_shortcut()
            return dry_run(self.report(), self.plan, self.needs, self.inputs, self.disks)
        if isinstance(output, Named) and not self.keeper.is_sealed():
            output.require_free()

        with self._claimed() as earlier:
            sealed_earlier = self.keeper.sealed_report(earlier)
            report = sealed_earlier or self._compute_and_seal(earlier)
            if isinstance(output, Named):
                self.stage = Stage.SEALED
                self.keeper.publish(report, again=bool(sealed_earlier))
            self.stage = Stage.PUBLISHED
            output.close(keep=False)  # before the scratch folder, which is what lets a rerun finish this clean-up

        if not isinstance(output, Named):
            output.publish(report)
        return report

    def _compute_and_seal(self, earlier: Earlier) -> Report:
        if earlier and "sealed" in earlier:  # its tiles are gone, and so is the output that it had finished
            earlier = None
        with self._running(earlier), self.working():
            outcome = self._mending()
            self.identity.require_at_rest()
            self.work.comment(outcome)
            self.work.engine.close()
            note_idle_threads(self.needs, self.plan)
            return self.output.seal(partial(self.report, outcome))

    @contextmanager
    def opened(self) -> Iterator[None]:
        """In place of `run`, for a request that lasts."""
        with self._claimed() as earlier, self._running(earlier):
            yield

    @contextmanager
    def _claimed(self) -> Iterator[Earlier]:
        """Hold the output and the scratch folder. At the end they are kept or deleted, as the stage says."""
        output = self.output
        keeper = self.keeper
        self.stage = Stage.FOUND if keeper.exists() else Stage.EMPTY
        with ExitStack() as stack:
            output.claim()
            stack.push(lambda _, error, __: output.close(keep=keeps_work(self.stage, error)))
            earlier = keeper.take(checkable=not self.request.has_own_matrices)
            if not (output.path or earlier):
                self.stage = Stage.EMPTY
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

    def _make_plan(self, earlier: Earlier) -> Earlier:
        """Returns the earlier work, unless it cannot be continued within the bounds."""
        try:
            self.plan = plan_for_disks(self.method, replace(self.needs, earlier=earlier or None), self.disks)
        except ResourceError as error:
            if not earlier:
                raise
            earlier = None
            self.plan = plan_for_disks(self.method, self.needs, self.disks)
            self.disks.require(self.plan.least_scratch)
            notices.warn(f"the saved tiles are too large ({str(error).partition(';')[0]}), so it starts afresh.")

        self._name_shortcut()
        self.disks.require_for(self.plan)
        self.plan.announce()
        return earlier

    def _name_shortcut(self) -> None:
        if self.request.shortcut and self.problem.m > _LARGE and (seconds := self.plan.seconds()) > _DAY:
            notices.warn(f"this job would take about {duration(seconds)}. {self.request.shortcut}")
        elif self.request.shortcut and self.plan.least_scratch > self.disks.free_for_scratch():
            notices.warn(f"this job needs more scratch disk than there is. {self.request.shortcut}")

    @contextmanager
    def _running(self, earlier: Earlier) -> Iterator[None]:
        """Plan, and keep an engine going."""
        with ExitStack() as stack:
            cluster = None
            if on_cluster(self.options):
                from bri_cli.runtime.runners.cluster import Cluster

                cluster = Cluster(self.options.get("workers"), self.options.get("scheduler"), self.needs.threads)
                stack.callback(cluster.close)
                self.needs = replace(self.needs, workers=cluster.workers()).hosted(base_memory())
            earlier = self._make_plan(earlier)

            progress = Progress(visible=not self.options.get("quiet", True))
            engine = Engine(self.problem.m, self.plan.dtype, self.plan.tiling, progress)
            engine.cluster = cluster
            engine.on_work = self._begin_work
            engine.require_disk = self.disks.require
            engine.planned_scratch = self.plan.scratch_bytes + self.disks.beside
            self.work = Work(
                problem=self.problem,
                options=self.options,
                output=self.output,
                keeper=self.keeper,
                plan=self.plan,
                engine=engine,
                by_columns=self.method.by_columns or self.plan.method == "sparse",
                remedy=self.request.remedy,
            )
            stack.callback(delattr, self, "work")  # a cycle would keep the input open
            stack.callback(engine.close)

            try:
                self._start(earlier)
                yield
            except KeyboardInterrupt:
                engine.remote = None  # a signal leaves no time to wait for busy workers
                raise

    def _begin_work(self) -> None:
        is_repeatable = self.identity.watched and self.keeper.lasts and not self.request.lasting
        self.stage = Stage.WORKING if is_repeatable else Stage.UNREPEATABLE

    def _start(self, earlier: Earlier) -> None:
        engine = self.work.engine
        self.stage = Stage.EMPTY
        self.resumed = engine.resumed = earlier is not None
        if self.resumed:
            self._begin_work()
        self.keeper.start(engine, earlier, self.plan.method)
        engine.start()

    def _is_in_factor_folder(self, error: CheckError) -> bool:
        stored = self.problem.factors
        return bool(isinstance(error, DamagedError) and stored and error.path.startswith(stored.shelf.folder))

    @contextmanager
    def working(self) -> Iterator[None]:
        """Around any use of a solver. It gives errors their advice."""
        with blas_threads.limited(1), self.notices.collected():
            try:
                yield
            except SingularError as error:
                self.identity.require_at_rest()
                raise advice.advised(error, self.work.case) from None
            except NotSymmetricError as error:
                if self.request.definite:
                    raise advice.no_covariance(error) from None
                raise
            except DamagedError as error:
                if self._is_in_factor_folder(error):
                    raise factor_folder.damaged(self.problem.files[0], error.path) from None
                raise

    def _attempt(self) -> Outcome | None:
        """None if saved work turns out to be damaged."""
        try:
            return self.request.run(self.work)
        except CheckError as error:
            self.identity.require_at_rest()
            may_be_damage = isinstance(error, DamagedError) or self.resumed
            if not may_be_damage or self._is_in_factor_folder(error):
                raise

        self.work.engine.progress.close()
        notices.warn(f"saved work in {self.keeper.folder or 'the partial output'} is damaged; computing it again.")
        return None

    def _mending(self) -> Outcome:
        """Damaged work is computed again: first what followed the factorization, then everything."""
        engine = self.work.engine
        outcome = self._attempt()

        result = engine.root.part("result")
        if not outcome and engine.state and os.path.exists(result.folder):
            engine.checkpoints.drop()
            engine.drop(result)
            outcome = self._attempt()

        if not outcome:
            engine.fit(self.plan.dtype, self.plan.tiling)
            self._start(None)
            outcome = self.request.run(self.work)
        return outcome

    def report(self, outcome: Outcome | None = None) -> Report:
        plan = self.plan
        report = Report(
            m=self.problem.m,
            k=plan.k,
            b=ceil_div(self.problem.m, plan.k),
            method=plan.method,
            dtype=self.problem.dtype.name,
            seconds=self.meter.seconds(),
            peak_rss_bytes=self.meter.peak_rss(),
            memory_bound_bytes=plan.bound,
            resumed=self.resumed,
            threads=plan.threads,
            warnings=self.notices.warnings,
        )
        if not outcome:
            return report

        verdict, facts = outcome
        return replace(
            report,
            method=facts.method,
            residual=verdict.residual,
            rcond=verdict.rcond,
            logdet=facts.logdet,
            sign=facts.sign,
            positive_definite=facts.positive_definite,
            details=dict(facts.details),
            traffic_bytes=self.meter.traffic(self.work.engine.remote_traffic),
        )
