"""A job with a scratch folder, which continues after any interruption."""

import logging
import os
import secrets
import shlex
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.errors import CheckError, DamagedError, InputError
from bri_cli.job import factor_folder
from bri_cli.job.decomposition import Factorization
from bri_cli.job.engine import Engine
from bri_cli.job.life import Job, Outcome
from bri_cli.job.options import on_cluster
from bri_cli.job.output.staging import Named
from bri_cli.job.plan import Plan, estimate_seconds, make_plan
from bri_cli.job.report import Report
from bri_cli.job.stage import Stage, keeps_work
from bri_cli.runtime import machine
from bri_cli.runtime.store.locks import Busy
from bri_cli.runtime.store.state import State, peek, state_folder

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

    def factors(self, engine: Engine, rough: bool = False) -> Factors:
        """Those of the problem: from its folder, from an earlier run, or computed now."""
        if stored := self.problem.factors:
            engine.progress.begin(self.work.flops(stored.hermitian))
            return stored
        assert self.problem.matrix
        matrix = engine.spooled(self.problem.matrix, "input")
        factorization = Factorization(engine, matrix, engine.state.root, self.work.flops, rough)
        return factorization.run(self.options.get("method", "auto"))

    def make_plan(self, workers: int, earlier: dict[str, Any] | None) -> Plan:
        return make_plan(self.problem, self.work, self.options, self.output.memory, workers, earlier)

    def run(self, compute: Compute) -> Report:
        output = self.output
        where = state_folder(
            self.scratch, output.path or [self.recipe, list(map(os.path.realpath, self.problem.files))]
        )
        if self.options.get("dry_run"):
            self.plan = self.make_plan(self.options.get("workers") or 0, None)
            return self.dry_run(lambda: estimate_seconds(self.plan, self.problem), lambda: self.require_disk(where))
        if isinstance(output, Named) and "sealed" not in (peek(where, self.identity) or {}):
            output.require_free()
        self.stage = Stage.FOUND if os.path.exists(where) else Stage.EMPTY
        with ExitStack() as stack:
            output.claim()
            stack.push(lambda _, error, __: output.close(keeps_work(self.stage, error)))
            state = self._take(where)
            stack.push(lambda _, error, __: state.close(keeps_work(self.stage, error)))
            earlier = peek(state.folder, self.identity)
            report = self._already_sealed(earlier) if earlier else None
            if report is None:
                with ExitStack() as running:
                    report = self._run(compute, state, earlier, running)
            if isinstance(output, Named):
                self.stage = Stage.SEALED
                state.empty(keep_manifest=True)
                if os.path.exists(output.ready) and output.mark(output.path) != self._sealed:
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
        if self._sealed not in (output.mark(output.ready), output.mark(output.path)):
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
        self.plan = self.make_plan(workers, earlier)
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
        if earlier:
            self.begin_work()
            engine.state.resume(earlier)
        else:
            self.stage = Stage.EMPTY
            engine.state.start(self.identity, tile=self.plan.layout.tile, width=self.plan.width)
        self.output.stage(self.scratch, self.resumed)
        if self.work.incremental and not self.output.kept:
            engine.state.drop(engine.state.root.part(RESULT))
        if cluster:
            from bri_cli.runtime.runners.cluster import ClusterRunner

            engine.remote = ClusterRunner(cluster, engine.local, engine.state.folder)

    def _mending(self, compute: Compute, engine: Engine, cluster: "Cluster | None") -> Outcome:
        """Damaged state is computed again: first what followed the factorization, then everything."""
        result, mended = engine.state.root.part(RESULT), 0
        while True:
            try:
                return compute(engine)
            except CheckError as error:
                stored = self.problem.factors
                if isinstance(error, DamagedError) and stored and error.path.startswith(stored.shelf.folder):
                    raise factor_folder.damaged(self.problem.files[0], error.path) from None
                if mended == 2 or not (isinstance(error, DamagedError) or self.resumed):
                    raise
                engine.progress.close()
                if not mended:
                    log.warning("saved work in %s is damaged; computing it again.", engine.state.folder)
                if not mended and os.path.exists(result.folder):
                    engine.state.drop(result)
                    mended = 1
                else:
                    self._start(engine, None, cluster)
                    mended = 2
