"""Jobs for --method cg: how the memory is spent, and a solve for each group of columns."""

import logging
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bri_cli.algorithms.checks.inverses import check_inverse
from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.algorithms.inverse.right_side import RightSide
from bri_cli.algorithms.iterative import cg
from bri_cli.algorithms.iterative.system import TOLERANCE, UNIT_TOLERANCE, Room, System
from bri_cli.algorithms.scaling import scale
from bri_cli.blas import Array, DType
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.matrix import Matrix, bands, spans
from bri_cli.job.engine import Engine
from bri_cli.job.input.problem import Problem
from bri_cli.job.input.spool import spool_bytes
from bri_cli.job.layout import Layout
from bri_cli.job.life import Outcome
from bri_cli.job.options import Options
from bri_cli.job.output.staging import Output
from bri_cli.job.plan import HELD, Plan, Work, base_memory, input_traffic, memory_budget
from bri_cli.job.report import Report
from bri_cli.job.scratch_free.life import ScratchFree
from bri_cli.runtime import machine
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.memory import MOST_THREADS, Footprint, block_bound, ceil_div, packing_bytes, refuse
from bri_cli.runtime.meter import Meter
from bri_cli.runtime.workspace import TILES_A_TASK
from bri_cli.units import duration

log = logging.getLogger("bri")
_NARROWEST, WIDEST = 12, 1024  # vectors in a pass
_LARGE = 10_000  # below this order, spare vectors cost less than the passes that they save
_TILES = 1024, 768, 512, 384, 256, 128
_USUAL_PASSES = 15  # a group, for estimates: a smooth kernel with a ridge takes 5 to 15, and others many more
_ENTRY_SECONDS = 2e-9


@dataclass(frozen=True)
class Columns:
    """What is wanted: some entries of the solution for each of `count` right-hand sides."""

    count: int
    deliver: Callable[[slice, slice, Array], None]  # for some columns and rows, the conjugate transpose
    rows: Callable[[slice], slice]  # that are wanted of some columns
    most_rows: int
    rhs: Matrix | None = None
    units: Array | None = None  # without it, the columns of the identity that stand in its place


def _rank(m: int, width: int, numbers: int) -> int:
    """As much as fits and pays: making the preconditioner should cost a few passes."""
    rank = min(m // 4, math.isqrt(200 * m), (math.isqrt((m + width) ** 2 + 8 * max(0, numbers)) - m - width) // 4)
    return rank if rank >= max(16, width) else 0


class Iterative(ScratchFree):
    room: Room

    def __init__(
        self, problem: Problem, work: Work, options: Options, output: Output, began: Meter, count: int, most_rows: int
    ) -> None:
        super().__init__(problem, work, options, output, began)
        self.count, self.passes = count, 0
        self._make_plan(most_rows)
        self.groups = work.repeats * ceil_div(count, self.room.width)
        assert problem.matrix
        moved = input_traffic(problem.matrix) * (1 + self.groups * _USUAL_PASSES / 2)
        self.plan = replace(self.plan, traffic_bytes=int(moved) + output.traffic(read_back=False))

    def _make_plan(self, most_rows: int) -> None:
        problem, options, count = self.problem, self.options, self.count
        m, itemsize = problem.m, problem.dtype.itemsize
        inputs = [matrix for matrix in (problem.matrix, *self.work.others) if matrix]
        held = self.output.memory + self.work.memory + sum(x for x in map(spool_bytes, inputs) if x <= HELD)
        k = options.get("k") or (None if "memory" in options else self.work.k)
        by_blocks = k and block_bound(m, k, itemsize, k + 4) + max(0, held - HELD)
        threads = min(MOST_THREADS, machine.threads_in_address_space(options.get("threads") or machine.cores()))
        budget, bound = memory_budget(options, by_blocks, base_memory(), threads)
        reader = max(x.storage.base.memory for x in inputs)
        decodes = sum(x.storage.base.memory for x in inputs if spool_bytes(x) > HELD and x.storage.base.seekable)
        footprint = Footprint(m, itemsize, base_memory(), reader, held)

        def fixed(tile: int, threads: int) -> int:
            """A thread holds one tile, and two more to compare a pair."""
            spare = (TILES_A_TASK - 3) * footprint.slot_size(tile) * itemsize
            return replace(footprint, reader=0).peak(tile, threads) + threads * (
                decodes - spare + packing_bytes(WIDEST, itemsize) // 2
            )

        def arrays(width: int) -> int:
            return width * (cg.ARRAYS * m + most_rows + cg.SQUARES * width) * itemsize

        spare = budget - fixed(min(m, _TILES[-1]), 1)
        fitting = [
            (t, min(m, tile))
            for t in range(threads, 0, -1)
            for tile in _TILES
            if tile * t <= max(m // 2, _TILES[-1] * t)
        ]
        threads, tile = next((x for x in fitting if fixed(x[1], x[0]) <= budget - spare * 3 // 4), fitting[-1])
        tile = min(m, int(os.environ.get("BRI_TILE", tile)))
        # A wider group exhausts the space in a few steps, and then crawls; unless it spans it in one.
        widest = min(WIDEST, m // 8 if m > 8 * _NARROWEST else m + 6)
        widths = [w for w in range(4, widest + 1) if fixed(tile, threads) + arrays(w) <= budget]
        if not widths or footprint.peak(1, 1) > budget:
            raise refuse(max(footprint.peak(1, 1), fixed(tile, 1) + arrays(_NARROWEST)), budget)
        width = ceil_div(count, ceil_div(count, widths[-1] - 3))
        extra = max(3, min(widths[-1], _NARROWEST if m > 8 * _NARROWEST else widest) - width if m < _LARGE else 0)
        used = fixed(tile, threads) + arrays(width + extra)
        rank = _rank(m, width, (budget - used) // itemsize)
        peak = max(used + rank * (m + width + 2 * rank) * itemsize, footprint.peak(1, 1))
        self.room = Room(width, extra, rank, threads)
        layout = Layout(tile, threads, TILES_A_TASK * threads, peak, Blocking(threads))
        self.plan = Plan("cg", k or self.work.k or 1, layout, threads, bound or peak, 0, 0)

    def _seconds(self) -> float:
        """If each group takes the usual passes."""
        assert self.problem.matrix
        m, room = self.problem.m, self.room
        threads, width = min(room.threads, machine.cores()), room.width + room.extra
        rate = 0.8 * machine.multiply_rate(min(m, 384), self.problem.dtype, threads, 0.1 if m > 2000 else 0.005)
        entries = m * m / 2 * (_ENTRY_SECONDS + self.problem.matrix.storage.seconds_per_entry) / threads
        each = entries + 2 * m * width * (m + 7 * width + 2 * room.rank) / rate
        return (
            0.5 + self.work.repeats * (2 * entries + 2 * m * room.rank**2 / rate) + self.groups * _USUAL_PASSES * each
        )

    def start(self, compute: Callable[[Engine], Outcome]) -> Report:
        def announce() -> None:
            if self.groups > 1 and log.isEnabledFor(logging.INFO):
                log.info(
                    "cg in %s groups: about %s if each takes %d passes, which depends on the matrix",
                    f"{self.groups:,}", duration(self._seconds()), _USUAL_PASSES,
                )  # fmt: skip

        if self.options.get("dry_run"):
            return self.dry_run(self._seconds, self.require_disk, passes=1 + self.groups * _USUAL_PASSES)
        return self.run_here(compute, announce)

    def system(self, engine: Engine, matrix: Matrix, dtype: DType, tolerance: float = TOLERANCE) -> System:
        """Its first pass does not count as progress, since the number of passes is unknown."""
        with engine.progress.paused():
            return System(matrix, dtype, engine.grid.tile, engine.run, self.room, tolerance)

    def solve(self, engine: Engine, system: System, wanted: Columns) -> None:
        right = wanted.rhs and RightSide(wanted.rhs, system.scaling, engine.dtype)

        def fill(group: slice, b: Array) -> None:
            if right is None:
                assert wanted.units is not None
                b[np.arange(len(b)), wanted.units[group]] = np.ldexp(1.0, system.scaling.rows[wanted.units[group]])
                return
            right.read(0, group.start, b.T)
            np.conjugate(b, out=b)

        def advance(count: int, share: float) -> None:
            engine.progress.advance(count * share)

        for group in spans(0, wanted.count, self.room.width):
            count, rows = group.stop - group.start, wanted.rows(group)
            if all(column in self.journal for column in range(group.start, group.stop)):
                engine.progress.advance(count, earlier=True)
                continue
            x = system.solve(partial(fill, group), count, rows, partial(advance, count))
            if right:
                scale(x, right.powers[group], None)
                right.require_normal(group, np.array([np.abs(row).max() for row in x]))
            wanted.deliver(group, rows, x)
            del x
            if isinstance(values := self.output.values, RawFile) and group.stop < wanted.count and self.repeatable:
                os.fsync(values.descriptor)  # a continued job takes these columns on trust
                for column in range(group.start, group.stop):
                    self.journal.add(column)


def write_columns(output: Output, first_row: int = 0) -> Callable[[slice, slice, Array], None]:
    def deliver(columns: slice, rows: slice, x: Array) -> None:
        for part in bands(x.shape[1], len(x) * x.itemsize):
            output.values.write(rows.start - first_row + part.start, columns.start, x[:, part].T.conj())

    return deliver


def run_gradients(
    problem: Problem, work: Work, options: Options, output: Output, began: Meter, wanted: Columns
) -> Report:
    problem = replace(problem, dtype=output.result.dtype)
    job = Iterative(problem, work, options, output, began, wanted.count, wanted.most_rows)
    whole = output.result.name == "inverse"  # which is held to LAPACK's test, like any other

    def compute(engine: Engine) -> Outcome:
        assert problem.matrix
        matrix, rhs = job.readable(problem.matrix, engine).resolved(), wanted.rhs and job.readable(wanted.rhs, engine)
        system = job.system(engine, matrix, problem.dtype, 0.0 if whole else TOLERANCE if rhs else UNIT_TOLERANCE)
        engine.progress.begin(wanted.count)
        job.solve(engine, system, replace(wanted, rhs=rhs))
        verdict, scaling, probed = Verdict(system.residual, system.rcond), system.scaling, system.probed
        if whole:
            if (order := problem.column_order(one_triangle=output.one_triangle)) is not None:
                scaling, probed = scaling.with_rows(order), probed.with_rows(order)
            with engine.progress.paused():
                verdict = check_inverse(engine.run, output.values, scaling, engine.grid, probed)
        details = {"passes": system.h.passes}
        return Outcome(verdict.with_units(scaling, probed.norm), "cg", None, details, None, not system.first)

    return job.start(compute)
