"""A job with a scratch folder, which continues after any interruption."""

import logging
import os
import secrets
import shlex
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.errors import CheckError, DamagedError, InputError, ResourceError
from bri_cli.job import factor_folder, pseudo
from bri_cli.job.decomposition import Decomposition
from bri_cli.job.engine import Engine
from bri_cli.job.life import Job, Outcome
from bri_cli.job.options import on_cluster
from bri_cli.job.output.staging import Named
from bri_cli.job.plan import Plan, estimate_seconds, make_plan
from bri_cli.job.report import Report
from bri_cli.job.stage import Stage, keeps_work
from bri_cli.runtime import machine
from bri_cli.runtime.store.locks import Busy
from bri_cli.runtime.store.state import State, peek, remove_if_bare, state_folder

if TYPE_CHECKING:
    from bri_cli.runtime.runners.cluster import Cluster

log = logging.getLogger("bri")
Compute = Callable[[Engine], Outcome]
RESULT = "result"  # the shelf of everything after the factorization


def how_to_continue(*paths: str) -> str:
    present = [path for path in dict.fromkeys(paths) if os.path.exists(path)]
    return (
        f"The work so far is kept in {present[0]}. Run the same command to resume it, "
        f"or discard it with: rm -r {shlex.join(present)}"
    )


class Resumable(Job):
    _sealed: list[int] | None = None  # the mark of the finished output

    _decomposition: Decomposition | None = None
    _factors: Factors | None = None

    def factors(self, engine: Engine) -> Factors:
        """Those of the problem: from its folder, from an earlier run, or computed now."""
        if stored := self.problem.factors:
            engine.progress.begin(self.work.flops(stored.hermitian))
            return stored
        assert self.problem.matrix
        matrix, work = engine.spooled(self.problem.matrix, "input").resolved(), self.work
        self.require_fit_for_output(matrix)
        if "pseudo" in self.options:
            return pseudo.factors(engine, matrix, self.problem, self.options, work)
        room_for_lu = partial(self.require_disk, engine.state.folder, self.plan.scratch_bytes)
        self._decomposition = Decomposition(
            engine, matrix, engine.state.root, work.flops, work.measures_rcond, room_for_lu
        )
        self._factors = self._decomposition.run(self.options.get("method", "auto"))
        return self._factors

    def make_plan(self, workers: int, earlier: dict[str, Any] | None, where: str) -> Plan:
        """Resident tiles need room on disk for a checkpoint, so where that is short the job does without."""
        plan_for = partial(make_plan, self.problem, self.work, self.options, self.output, workers, earlier)
        plan = plan_for()
        if plan.layout.blocking.shared and not earlier:
            for need in attrgetter("scratch_bytes"), attrgetter("least_scratch"):
                if self.has_disk(where, need(plan)):
                    break
                if self.has_disk(where, need(lean := plan_for(resident=False))):
                    return lean
        return plan

    def run(self, compute: Compute) -> Report:
        output = self.output
        where = state_folder(
            self.scratch, output.path or [self.recipe, list(map(os.path.realpath, self.problem.files))]
        )
        if self.options.get("dry_run"):
            self.plan = self.make_plan(self.options.get("workers") or 0, None, where)
            return self.dry_run(lambda: estimate_seconds(self.plan, self.problem), lambda: self.require_disk(where))
        if isinstance(output, Named) and "sealed" not in (peek(where, self.identity) or {}):
            remove_if_bare(where)
            output.require_free()
        self.stage = Stage.FOUND if os.path.exists(where) else Stage.EMPTY
        with ExitStack() as stack:
            output.claim()
            stack.push(lambda _, error, __: output.close(keep=keeps_work(self.stage, error)))
            state = self._take(where)
            stack.push(lambda _, error, __: state.close(keeps_work(self.stage, error)))
            earlier = peek(state.folder, self.identity)
            report = self._already_sealed(earlier) if earlier else None
            if report is None:
                with ExitStack() as running:
                    running.callback(setattr, self, "_decomposition", None)  # a cycle would keep the input open
                    report = self._run(compute, state, earlier, running)
            if isinstance(output, Named):
                self.stage = Stage.SEALED
                state.empty(keep_manifest=True)
                if os.path.exists(output.ready) and not output.is_sealed_as(self._sealed or [], output.path):
                    output.publish(report)
            self.stage = Stage.PUBLISHED
            output.close(keep=False)  # before the state, which is what lets a rerun finish this clean-up
        if not isinstance(output, Named):
            output.publish(report)
        return report

    def _take(self, where: str) -> State:
        os.makedirs(self.scratch, exist_ok=True)
        try:
            return State(where)
        except Busy:
            if self.output.path:
                raise InputError(f"another bri job is using {where}; wait for it to end.") from None
            self.stage = Stage.EMPTY
            return State(state_folder(self.scratch, secrets.token_hex(8)))  # the same question, asked twice

    def _already_sealed(self, earlier: dict[str, Any]) -> Report | None:
        """An earlier run finished the output, and was stopped while it cleaned up."""
        output = self.output
        if not isinstance(output, Named) or "sealed" not in earlier:
            return None
        self._sealed = earlier["sealed"]
        if not any(output.is_sealed_as(earlier["sealed"], path) for path in (output.ready, output.path)):
            output.require_free()
            return None
        return Report.from_dict(earlier["report"] | {"resumed": True})

    def _connect(self, stack: ExitStack) -> "Cluster | None":
        if not on_cluster(self.options):
            return None
        from bri_cli.runtime.runners.cluster import Cluster

        options = self.options
        cluster = Cluster(options.get("workers"), options.get("scheduler"), options.get("threads") or machine.cores())
        stack.callback(cluster.close)
        return cluster

    def _run(self, compute: Compute, state: State, earlier: dict[str, Any] | None, stack: ExitStack) -> Report:
        cluster = self._connect(stack)
        workers = cluster.workers() if cluster else 0
        earlier = None if earlier and "sealed" in earlier else earlier
        try:
            self.plan = self.make_plan(workers, earlier, state.folder)
        except ResourceError as error:
            if not earlier:
                raise
            self.plan, earlier = self.make_plan(workers, None, state.folder), None
            self.require_disk(state.folder)
            log.warning("the saved tiles are too large (%s), so it starts afresh.", str(error).partition(";")[0])
            self.stage = Stage.EMPTY
        self.require_disk(state.folder)
        engine = self.start_engine(stack)
        engine.state = state
        if earlier:
            log.info("resuming from %s", state.folder)
        elif self.stage is Stage.FOUND and any(name.endswith(".json") for name in os.listdir(state.folder)):
            log.warning("%s was for another input or other options, or is damaged; starting afresh.", state.folder)
        try:
            self._start(engine, earlier, cluster)
            report = self.seal(engine, self._mending(compute, engine, cluster))
            if isinstance(self.output, Named):
                self._sealed = self.output.mark(self.output.ready)
                state.update(sealed=self._sealed, report=report.as_dict())
            return report
        except BaseException as error:
            if keeps_work(self.stage, error):
                staged = [self.output.partial, self.output.ready] if isinstance(self.output, Named) else []
                error.add_note(how_to_continue(state.folder, *staged))
            if isinstance(error, KeyboardInterrupt):
                engine.remote = None  # a signal leaves no time to wait for busy workers
            raise
        finally:
            if engine.remote:
                engine.remote.close()

    def _start(self, engine: Engine, earlier: dict[str, Any] | None, cluster: "Cluster | None") -> None:
        self.resumed = earlier is not None
        engine.checkpoints.drop()
        if earlier:
            self.begin_work()
            engine.state.resume(earlier)
            engine.state.upgrade(len(engine.grid))
        else:
            self.stage = Stage.EMPTY
            engine.state.start(self.identity, tile=self.plan.layout.tile, blocking=asdict(engine.blocking))
        engine.checkpoints.resume(engine.state.root)
        engine.resident.write_back = engine.blocking.shared and not cluster
        self.output.stage(self.scratch, resume=self.resumed)
        if self.work.incremental and not self.output.kept:
            engine.drop(engine.state.root.part(RESULT))
        if cluster:
            from bri_cli.runtime.runners.cluster import ClusterRunner

            engine.remote = ClusterRunner(cluster, engine.local, engine.state.folder, engine.resident)

    def _mending(self, compute: Compute, engine: Engine, cluster: "Cluster | None") -> Outcome:
        """Damaged state is computed again: first what followed the factorization, then everything.

        A result from indefinite factors that fails its check is computed again by LU.
        """
        result, mended = engine.state.root.part(RESULT), 0
        while True:
            try:
                return compute(engine)
            except CheckError as error:
                self.require_input_at_rest()
                stored = self.problem.factors
                if isinstance(error, DamagedError) and stored and error.path.startswith(stored.shelf.folder):
                    raise factor_folder.damaged(self.problem.files[0], error.path) from None
                if (
                    self._decomposition
                    and self._factors
                    and self._factors.method == "ldl"
                    and type(error) is CheckError
                ):
                    engine.checkpoints.drop()
                    engine.drop(result)
                    self._decomposition.rule_out_symmetry(symmetric=True)
                    self._factors = None
                    continue
                if mended == 2 or not (isinstance(error, DamagedError) or self.resumed):
                    raise
                engine.progress.close()
                if not mended:
                    log.warning("saved work in %s is damaged; computing it again.", engine.state.folder)
                if not mended and os.path.exists(result.folder):
                    engine.checkpoints.drop()
                    engine.drop(result)
                    mended = 1
                else:
                    self._start(engine, None, cluster)
                    mended = 2
