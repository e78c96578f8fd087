"""--method bri and bri-paper: the paper's depth-first recursion, which writes nothing but its output.

On a cluster the blocks travel through a scratch folder, like any tiles.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.checks.inverses import apply_inverse
from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.algorithms.equilibration import equilibrate
from bri_cli.algorithms.recursion.schur import Blocks
from bri_cli.algorithms.recursion.units import Deliver, Position, Recursion, require_within, row_size
from bri_cli.blas import Array, DType
from bri_cli.errors import DamagedError, ResourceError
from bri_cli.formats.binary.raw import as_bytes
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling
from bri_cli.matrices.survey import Survey, random_probes
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.plan import Method, Needs, Plan
from bri_cli.methods.common.questions import Block, Diagonal, Part, Question, Target, Whole
from bri_cli.methods.common.solver import Facts, Solver
from bri_cli.methods.common.tiling import Tiling
from bri_cli.notices import warn
from bri_cli.runtime import meter
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.memory import DEFAULT_K, ceil_div, packing_bytes, refuse
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.receipts import Receipt, is_as_written
from bri_cli.runtime.store.records import Record, load_record, save_record
from bri_cli.runtime.tasks import Phase, Task
from bri_cli.runtime.workspace import TILES_A_TASK, Workspace
from bri_cli.system import blas_threads, machine
from bri_cli.units import duration

log = logging.getLogger("bri")

Unit = tuple[Position, list[Position]]  # a reduction, and the blocks to take from it
_DAY = 86400
_COUNTLESS = 10**30  # Schur complements, beyond which no time is estimated
_SURVEY_TILE = 256
_MOST_K = 32  # tried when k is left open; the time is prohibitive long before
_CALL_SECONDS, _ENTRY_SECONDS = 2e-4, 3e-9  # overhead of one Schur complement; cost of reading an entry


def _positions(question: Question, grid: Grid) -> list[Position] | None:
    """The blocks that are wanted, of which each is checked by itself. None for the whole inverse."""
    if isinstance(question, Part):
        return [(int(question.rows[0]) // grid.tile, int(question.columns[0]) // grid.tile)]
    return [(i, i) for i in range(len(grid))] if isinstance(question, Diagonal) else None


def _reductions(recursion: Recursion, positions: list[Position] | None) -> int:
    return len(positions) * (1 + recursion.reruns) if positions else recursion.unit_count


def _reduce(recursion: Recursion, unit: Unit, deliver: Deliver, *, checked: bool) -> Record:
    error = 0.0
    if checked:
        error = recursion.run_checked(unit[0], deliver)
    else:
        recursion.run(*unit, deliver)
    rcond, frame = recursion.blocks.worst
    return {"error": np.asarray(error), "rcond": np.asarray(rcond), "frame": np.asarray(frame)}


def _reduce_to_tiles(recursion: Recursion, shelf: Shelf, checked: bool, unit: Unit, _: Workspace) -> None:
    def deliver(i: int, j: int, block: Array) -> None:
        tiles.write(shelf("N", i, j), len(block), block.shape[1], as_bytes(np.ascontiguousarray(block)))

    save_record(shelf("unit", *unit[0]), _reduce(recursion, unit, deliver, checked=checked))


class Recursive(Solver):
    def __init__(self, recursion: Recursion, threads: int, engine: Engine, matrix: Matrix | None, _: Shelf) -> None:
        assert matrix
        self.recursion = recursion
        self.threads = threads
        self.engine = engine
        self.matrix = matrix
        self.m = matrix.shape[0]
        self.dtype = engine.dtype
        self.complements = 0

    def facts(self) -> Facts:
        return Facts(self.recursion.method, details={"schur_complements": self.complements})

    def answer(self, question: Question, target: Target) -> Verdict:
        engine = self.engine
        grid = self.recursion.blocks.grid
        probes = random_probes(self.m, self.dtype)
        matrix = self.matrix.take(question.order if isinstance(question, Whole | Part) else None, None)
        with engine.progress.paused():
            scaling, survey = equilibrate(
                lambda scaling, keep: matrix.survey(engine.run, engine.grid, scaling, probes),
                Scaling.none(self.m),
            )
        recursion = replace(self.recursion, blocks=replace(self.recursion.blocks, matrix=matrix, scaling=scaling))
        positions = _positions(question, grid)
        vector = isinstance(question, Diagonal) and question.edges is None
        self.complements = recursion.complement_count(_reductions(recursion, positions))
        engine.progress.begin(self.complements)

        def place(out: Receipt, i: int, j: int, block: Array) -> None:
            corner = (grid.start(i - positions[0][0]), 0) if positions else (grid.start(i), grid.start(j))
            out.write(*corner, block.diagonal()[:, None] if vector else block)

        units = [(at, [at]) for at in positions] if positions else list(recursion.units())
        reduce = self._remotely if engine.remote else self._here
        records = reduce(recursion, units, place, target, checked=bool(positions))
        if not all(is_as_written(record, target.values) for record in records):
            raise DamagedError("the partial output")
        if positions:
            return Verdict(max(float(record["error"]) for record in records), None)
        recursion.blocks.worst = min([recursion.blocks.worst, *((float(x["rcond"]), str(x["frame"])) for x in records)])
        with engine.progress.paused():
            return self._check_whole(recursion, survey, probes, target)

    def _here(
        self, recursion: Recursion, units: Sequence[Unit], place: Callable[..., None], target: Target, *, checked: bool
    ) -> list[Record]:
        engine = self.engine
        shelf = target.shelf or self.engine.root
        records = []
        damaged = list[int]()
        marks = engine.ledger.entries.get("marks", {}).get("done", np.zeros(0))  # of formats 1 and 2

        def tick(running: Workspace) -> None:
            running.proceed()
            engine.progress.advance(1)

        def reduce_all(workspace: Workspace) -> None:
            recursion.blocks.tick = partial(tick, workspace)
            for index, unit in enumerate(units):
                record = engine.recall(shelf("unit", *unit[0]))
                if record and not is_as_written(record, target.values):
                    damaged.append(index)
                    record = None
                if record or (index < len(marks) and marks[index]):  # the check of the whole covers the latter
                    engine.progress.advance(self.complements / len(units), earlier=True)
                else:
                    out = Receipt(target.values)
                    record = _reduce(recursion, unit, partial(place, out), checked=checked)
                    record = engine.note(shelf("unit", *unit[0]), record | out.record)
                if record:
                    records.append(record)

        with blas_threads.limited(self.threads if recursion.blocks.grid.tile > 128 else 1):
            engine.run(Phase("reduce", [Task(reduce_all)]))
        if damaged:
            warn("a part of the partial output is damaged; computing it again.")
        return records

    def _remotely(
        self, recursion: Recursion, units: Sequence[Unit], place: Callable[..., None], target: Target, *, checked: bool
    ) -> list[Record]:
        shelf = self.engine.make(target.shelf or self.engine.root)
        share = self.complements / len(units)
        records = []
        tasks = (Task(partial(_reduce_to_tiles, recursion, shelf, checked, unit), flops=share) for unit in units)
        self.engine.run(Phase("reduce", tasks, shelf))
        for at, wanted in units:
            out = Receipt(target.values)
            for position in wanted:
                rows, columns, data = tiles.read(shelf("N", *position))
                place(out, *position, np.frombuffer(data, self.dtype).reshape(rows, columns))
            records.append(load_record(shelf("unit", *at)) | out.record)
        return records

    def _check_whole(self, recursion: Recursion, survey: Survey, probes: Array, target: Target) -> Verdict:
        """N − M⁻¹ = (N·M − I)·M⁻¹, so N·M·(N·X) − N·X shows the forward error."""
        engine = self.engine
        scaling = recursion.blocks.scaling
        apply = partial(apply_inverse, engine.run, target.values, scaling, engine.grid)
        solved = apply(probes)
        back = recursion.blocks.matrix.survey(engine.run, engine.grid, scaling, solved.product).right
        error = row_size(apply(back).product - solved.product) / row_size(solved.product) if solved.norm else np.inf
        require_within(error, recursion, "the inverse")
        rcond = residuals.rcond(survey.norm, solved.norm)
        residuals.require_regular(rcond, self.dtype)
        gap = residuals.probe_error(apply(survey.right).product - probes)
        residuals.require_digits(gap / residuals.probe_error(probes), "the inverse")
        return Verdict(gap / solved.norm / survey.norm, rcond, error, stable=False).with_units(scaling, survey.norm)


def _fit(needs: Needs) -> tuple[int, int, int, int]:
    """k, threads, the peak and its bound. Without k, the smallest that fits: each one more makes the tree 4× larger."""
    assert needs.matrix
    m = needs.m
    itemsize = needs.dtype.itemsize
    footprint = needs.footprint
    tile = min(m, _SURVEY_TILE)
    decoding = needs.decoder_bytes
    given = needs.k or (min(DEFAULT_K, m) if isinstance(needs.questions[0], Diagonal) else None)
    for k in [given] if given else range(min(2, m), min(m, _MOST_K) + 1):
        b = ceil_div(m, k)
        chosen = replace(needs, bounded=needs.bounded or not needs.k)
        budget, bound = chosen.allowance(k, k + 4)
        for threads in range(needs.threads, 0, -1):
            blocks = (k + 3) * b * b * itemsize + threads * packing_bytes(b, itemsize)
            peak = max(replace(footprint, reader=0).peak(tile, 1) + decoding + blocks, footprint.peak(tile, 1))
            if peak <= budget:
                return k, threads, peak, bound or peak
    raise refuse(peak, budget, f" for blocks of order {b:,},")


@dataclass(frozen=True)
class _Estimate:
    needs: Needs
    threads: int
    b: int  # the order of a block
    reductions: int
    complements: int

    def seconds(self) -> float:
        assert self.needs.matrix
        b = self.b
        cores = min(self.threads, machine.cores()) if b > 256 else 1
        rate = 0.75 * meter.multiply_rate(min(b, 384), self.needs.dtype, cores, 0.1 if b > 100 else 0.005)

        # An LU, a division and a product; and three leaves for each complement in the tree.
        leaf = b * b * (_ENTRY_SECONDS + self.needs.matrix.access.seconds_per_entry)
        each = 14 / 3 * b**3 / rate + _CALL_SECONDS + 3 * leaf
        at_once = min(self.needs.workers or 1, self.reductions)
        return 0.5 + float(min(self.complements + self.reductions, 10**200)) * each / at_once

    def announce(self, method: str, k: int) -> None:
        cost = "more than 1e30 Schur complements"
        seconds = math.inf
        if self.complements <= _COUNTLESS:
            seconds = self.seconds()
            cost = f"{self.complements:,} Schur complements, about {duration(seconds)}"
        if seconds > _DAY:
            raise ResourceError(
                f"this run needs {cost}, and bri refuses more than a day; use a smaller --k; or --method cg, for a "
                "positive definite matrix or A_γ; or --method auto, which needs scratch disk."
            )
        log.info("%s with k=%d: %s", method, k, cost)


def plan(needs: Needs) -> Plan:
    assert needs.matrix
    m = needs.m
    method = needs.options["method"]
    k, threads, peak, bound = _fit(needs)
    grid = Grid(m, ceil_div(m, k))
    blocks = Blocks(needs.matrix, grid, Scaling.none(m), needs.dtype, padded=method == "bri-paper")
    recursion = Recursion(method, k, blocks)
    reductions = _reductions(recursion, _positions(needs.questions[0], grid))
    estimate = _Estimate(needs, threads, grid.tile, reductions, recursion.complement_count(reductions))

    leaves = 3 * min(estimate.complements, _COUNTLESS) + reductions
    moved = needs.input_traffic * leaves / k**2
    if isinstance(needs.questions[0], Whole):  # its check reads the input once more, and the output three times
        moved += needs.input_traffic + 3 * m * m * needs.dtype.itemsize
    scratch = 0
    if needs.workers:  # a copy of the input for them, and the blocks that they send back
        scratch = 2 * m * m * max(needs.dtype.itemsize, needs.matrix.dtype.itemsize) + 4096 * k**2

    return Plan(
        method=method,
        k=k,
        dtype=needs.dtype,
        tiling=Tiling(min(m, _SURVEY_TILE), 1, TILES_A_TASK, peak, Blocking(needs.workers or 1)),
        threads=threads,
        bound=bound,
        open=partial(Recursive, recursion, threads),
        seconds=estimate.seconds,
        traffic=lambda _: moved,
        scratch_bytes=scratch,
        least_scratch=scratch,
        details={"schur_complements": estimate.complements},
        travels=True,
        announce=partial(estimate.announce, method, k),
    )


def _recipe(needs: Needs, usual: list[Any], name: str, _: DType) -> list[Any]:
    k = _fit(needs)[0]
    return [name, (k, _positions(needs.questions[0], Grid(needs.m, ceil_div(needs.m, k)))), *usual[2:]]


METHOD = Method((Whole, Block, Diagonal), plan, scratch=False, recipe=_recipe)
