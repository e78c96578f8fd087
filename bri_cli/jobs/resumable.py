"""A job with a scratch folder, which continues after any interruption."""

import logging
import os
import secrets
import shlex
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from bri_cli.algorithms.factors import Factors
from bri_cli.errors import BriError, CheckError, ClusterError, DamagedError, InputError, ResourceError
from bri_cli.jobs import folder
from bri_cli.jobs.engine import Engine
from bri_cli.jobs.factorize import Factorization
from bri_cli.jobs.job import Job, Outcome
from bri_cli.jobs.options import on_cluster
from bri_cli.jobs.output import Named
from bri_cli.jobs.planning import Plan, estimate_seconds, make_plan
from bri_cli.jobs.report import Report
from bri_cli.runtime import machine
from bri_cli.runtime.locks import Busy
from bri_cli.runtime.state import State, peek, state_folder

if TYPE_CHECKING:
    from bri_cli.runtime.cluster import Cluster

log = logging.getLogger("bri")
Compute = Callable[[Engine], Outcome]
RESULT = "result"  # the shelf of everything after the factorization


def a_rerun_could_mend(error: BaseException) -> bool:
    return not isinstance(error, BriError) or isinstance(error, ResourceError | ClusterError)


def how_to_continue(*paths: str) -> str:
    present = [path for path in dict.fromkeys(paths) if os.path.exists(path)]
    return (
        f"The work so far is kept in {present[0]}. Run the same command to resume it, "
        f"or discard it with: rm -r {shlex.join(present)}"
    )


class Resumable(Job):
    _keep = False  # whether the scratch folder and the partial output outlive this run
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
        self._keep = os.path.exists(where)  # until this run has taken it over, it is an earlier run's
        with ExitStack() as stack:
            output.claim()
            stack.callback(lambda: output.close(self._keep))
            state = self._take(where)
            stack.callback(lambda: state.close(self._keep))
            earlier = peek(state.folder, self.identity)
            report = self._already_sealed(earlier) if earlier else None
            if report is None:
                with ExitStack() as running:
                    report = self._run(compute, state, earlier, running)
            if isinstance(output, Named):
                self._keep = True
                state.empty(keep_manifest=True)
                if os.path.exists(output.ready) and output.mark(output.path) != self._sealed:
                    output.publish(report)
            self._keep = False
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
            self._keep = False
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
        from bri_cli.runtime.cluster import Cluster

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
        elif self._keep and any(name.endswith(".json") for name in os.listdir(state.folder)):
            log.warning("%s was for another input or other options, or is damaged; starting afresh.", state.folder)
        self._keep = True
        try:
            self._start(engine, earlier, cluster)
            report = self.seal(engine, self._mending(compute, engine, cluster))
            if isinstance(self.output, Named):
                self._sealed = self.output.mark(self.output.ready)
                state.update(sealed=self._sealed, report=report.as_dict())
            return report
        except BaseException as error:
            self._keep = a_rerun_could_mend(error) and (engine.worked or self.resumed) and self._can_resume
            if self._keep:
                staged = [self.output.partial, self.output.ready] if isinstance(self.output, Named) else []
                error.add_note(how_to_continue(state.folder, *staged))
            if isinstance(error, KeyboardInterrupt):
                engine.remote = None  # a signal leaves no time to wait for busy workers
            raise
        finally:
            if engine.remote:
                engine.remote.close()

    @property
    def _can_resume(self) -> bool:
        return all(matrix.watched for matrix in (self.problem.matrix, *self.work.others) if matrix)

    def _start(self, engine: Engine, earlier: dict[str, Any] | None, cluster: "Cluster | None") -> None:
        self.resumed = earlier is not None
        if earlier:
            engine.state.resume(earlier)
        else:
            engine.state.start(self.identity, tile=self.plan.layout.tile, width=self.plan.width)
        self.output.stage(self.scratch, self.resumed)
        if self.work.incremental and not self.output.kept:
            engine.state.drop(engine.state.root.part(RESULT))
        if cluster:
            from bri_cli.runtime.cluster import ClusterRunner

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
                    raise folder.damaged(self.problem.files[0], error.path) from None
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
