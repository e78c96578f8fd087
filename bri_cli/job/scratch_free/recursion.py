"""Jobs for --method bri and bri-paper, which write nothing but their output."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.checks.inverses import apply_inverse
from bri_cli.algorithms.checks.survey import Pass, equilibrate, random_probes
from bri_cli.algorithms.recursion.units import Position, Recursion, require_within, row_size
from bri_cli.algorithms.scaling import Scaling
from bri_cli.blas import Array
from bri_cli.errors import CheckError
from bri_cli.formats import views
from bri_cli.formats.binary.raw import as_bytes
from bri_cli.formats.matrix import Matrix
from bri_cli.job.engine import Engine
from bri_cli.job.input.problem import Problem
from bri_cli.job.life import Outcome
from bri_cli.job.options import Options, on_cluster
from bri_cli.job.output.staging import Output
from bri_cli.job.plan import Plan, Work, input_traffic
from bri_cli.job.report import Report
from bri_cli.job.resumable import RESULT, Resumable
from bri_cli.job.scratch_free.cost import estimate, plan_recursion, recursion_for
from bri_cli.job.scratch_free.life import ScratchFree
from bri_cli.runtime.meter import Meter
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import load_record, save_record
from bri_cli.runtime.tasks import Phase, Task
from bri_cli.runtime.workspace import Workspace

log = logging.getLogger("bri")


def run_recursion(
    problem: Problem,
    options: Options,
    output: Output,
    began: Meter,
    k: int | None = None,
    positions: list[Position] | None = None,
) -> Report:
    """The blocks at `positions`, each checked by itself; without them, the whole inverse."""
    return _Recursive(problem, options, output, began, k or options.get("k"), positions).start()


class _Recursive(ScratchFree, Resumable):
    """On a cluster the blocks travel through a scratch folder, like any tiles. Otherwise there is none."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        output: Output,
        began: Meter,
        k: int | None,
        positions: list[Position] | None,
    ) -> None:
        self.positions, self.journaled = positions, not positions
        self.plan = plan_recursion(problem, options, k, output.memory, options.get("workers") or 0)
        self.recursion = recursion_for(problem, options["method"], self.plan.k)
        work = Work(output.result.name, parameters=(self.plan.k, positions))
        super().__init__(problem, work, options, output, began)
        reductions = len(positions) * (1 + self.recursion.reruns) if positions else self.recursion.unit_count
        self.reductions = reductions
        self.cost = estimate(self.recursion, reductions, self.plan)
        assert problem.matrix
        leaves = (3 * min(self.cost.complements, 10**30) + reductions) / self.plan.k**2
        moved = input_traffic(problem.matrix) * (leaves + (1 if positions else 2)) + output.traffic(read_back=False) * (
            1 if positions else 4
        )
        self.plan = replace(self.plan, traffic_bytes=int(moved))

    def make_plan(self, workers: int, earlier: dict[str, Any] | None, where: str) -> Plan:
        plan = plan_recursion(self.problem, self.options, self.plan.k, self.output.memory, workers)
        self.cost = estimate(self.recursion, self.reductions, plan)
        self._announce()
        return plan

    def _announce(self) -> None:
        self.cost.require_feasible()
        log.info("%s with k=%d: %s", self.recursion.method, self.plan.k, self.cost)

    def start(self) -> Report:
        if self.options.get("dry_run"):
            limits = self.cost.require_feasible, self.require_disk
            return self.dry_run(lambda: self.cost.seconds, *limits, schur_complements=self.cost.complements)
        if on_cluster(self.options):
            return self.run(lambda engine: self._compute(engine, engine.spooled(self._matrix, "input", always=True)))
        self.cost.require_feasible()
        return self.run_here(self._compute_here, self._announce)

    @property
    def repeatable(self) -> bool:
        return self.is_watched if on_cluster(self.options) else super().repeatable

    @property
    def _matrix(self) -> Matrix:
        return self.recursion.blocks.matrix

    def _compute_here(self, engine: Engine) -> Outcome:
        matrix = self.readable(self._matrix, engine)
        try:
            return self._compute(engine, matrix)
        except CheckError:
            if not self.resumed:
                raise
        log.warning("the saved blocks failed the check; computing them again.")
        self.stage_output(resume=False)
        return self._compute(engine, matrix)

    def _units(self) -> Iterator[tuple[Position, list[Position]]]:
        return ((at, [at]) for at in self.positions) if self.positions else self.recursion.units()

    def _place(self, i: int, j: int, block: Array) -> None:
        grid, values = self.recursion.blocks.grid, self.output.values
        if not self.positions:
            return values.write(grid.start(i), grid.start(j), block)
        first = grid.start(i) - grid.start(self.positions[0][0])
        values.write(first, 0, block.diagonal()[:, None] if self.output.result.vector else block)

    def _compute(self, engine: Engine, matrix: Matrix) -> Outcome:
        m, dtype, matrix = self.problem.m, self.problem.dtype, matrix.resolved()
        self.require_fit_for_output(matrix)
        if self.output.result.name in ("inverse", "block"):
            matrix = views.selected(matrix, self.problem.column_order(one_triangle=self.output.one_triangle), None)
        probes, visible, engine.progress.visible = random_probes(m, dtype), engine.progress.visible, False
        scaling, survey = equilibrate(
            lambda scaling, keep: Pass(matrix, engine.grid, scaling, probes).run(engine.run, None), Scaling.none(m)
        )
        engine.progress.visible = visible
        engine.progress.begin(self.cost.complements)
        recursion = replace(
            self.recursion, blocks=replace(self.recursion.blocks, matrix=matrix.bare(), scaling=scaling)
        )
        errors = (self._reduce_remotely if engine.remote else self._reduce)(engine, recursion)
        details = {"schur_complements": self.cost.complements}
        if self.positions:
            return Outcome(residuals.Verdict(max(errors), None), recursion.method, details=details)

        # N − M⁻¹ = (N·M − I)·M⁻¹, so N·M·(N·X) − N·X shows the forward error.
        engine.progress.close()
        engine.progress.visible = False
        apply = partial(apply_inverse, engine.run, self.output.values, scaling, engine.grid)
        solved = apply(probes)
        back = Pass(matrix, engine.grid, scaling, solved.product).run(engine.run, None).right
        error = row_size(apply(back).product - solved.product) / row_size(solved.product) if solved.norm else np.inf
        require_within(error, recursion, "the inverse")
        residuals.require_regular(rcond := residuals.rcond(survey.norm, solved.norm), dtype)
        gap = residuals.probe_error(apply(survey.right).product - probes)
        residuals.require_digits(gap / residuals.probe_error(probes), "the inverse")
        verdict = residuals.Verdict(gap / solved.norm / survey.norm, rcond, error, stable=False).with_units(
            scaling, survey.norm
        )
        return Outcome(verdict, recursion.method, details=details)

    def _reduce(self, engine: Engine, recursion: Recursion) -> list[float]:
        errors = []

        def tick(running: Workspace) -> None:
            running.proceed()
            engine.progress.advance(1)

        def reduce_all(workspace: Workspace) -> None:
            recursion.blocks.tick = partial(tick, workspace)
            for index, (at, wanted) in enumerate(self._units()):
                if index in self.journal:
                    engine.progress.advance(recursion.complement_count(1), earlier=True)
                elif self.positions:
                    errors.append(recursion.run_checked(at, self._place))
                else:
                    recursion.run(at, wanted, self._place)
                    self.journal.add(index)

        with blas.threads(self.plan.threads if recursion.blocks.grid.tile > 128 else 1):
            engine.run(Phase("reduce", [Task(reduce_all)]))
        return errors

    def _reduce_remotely(self, engine: Engine, recursion: Recursion) -> list[float]:
        shelf, checked = engine.shelf(RESULT), bool(self.positions)
        share = self.cost.complements / (len(self.positions or ()) or recursion.unit_count)
        tasks = (Task(partial(_unit, recursion, shelf, checked, *unit), flops=share) for unit in self._units())
        engine.run(Phase("reduce", tasks, shelf))
        errors = []
        for at, wanted in self._units():
            record = load_record(shelf("unit", *at))
            errors.append(float(record["error"]))
            recursion.blocks.worst = min(recursion.blocks.worst, (float(record["rcond"]), str(record["frame"])))
            for position in wanted:
                rows, columns, data = tiles.read(shelf("N", *position))
                self._place(*position, np.frombuffer(data, self.problem.dtype).reshape(rows, columns))
        return errors


def _unit(
    recursion: Recursion, shelf: Shelf, checked: bool, at: Position, wanted: list[Position], _: Workspace
) -> None:
    def deliver(i: int, j: int, block: Array) -> None:
        tiles.write(shelf("N", i, j), len(block), block.shape[1], as_bytes(np.ascontiguousarray(block)))

    error = 0.0
    if checked:
        error = recursion.run_checked(at, deliver)
    else:
        recursion.run(at, wanted, deliver)
    rcond, frame = recursion.blocks.worst
    save_record(shelf("unit", *at), {"error": error, "rcond": rcond, "frame": frame})
