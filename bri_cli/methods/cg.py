"""--method cg: block conjugate gradients on a positive definite matrix, which is only multiplied by. No scratch."""

import logging
import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bri_cli.algorithms.checks.residuals import Probed, Verdict
from bri_cli.algorithms.checks.survey import Pass, hermitian_diagonal, random_probes
from bri_cli.algorithms.inverse.right_side import RightSide
from bri_cli.algorithms.iterative import cg, neighbours
from bri_cli.algorithms.iterative.nystrom import Sampler
from bri_cli.algorithms.iterative.operator import Operator
from bri_cli.algorithms.iterative.rounds import Rounds
from bri_cli.algorithms.scaling import Scaling, exponents, scale
from bri_cli.blas import Array
from bri_cli.errors import NotSymmetricError
from bri_cli.formats.matrix import Matrix
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.plan import Method, Needs, Plan, input_traffic
from bri_cli.methods.common.questions import Diagonal, Forms, Part, Solve, Whole, columns_of
from bri_cli.methods.common.solver import Advance, Facts, Group, Solver
from bri_cli.methods.common.tiling import Tiling
from bri_cli.methods.wrappers import bordered
from bri_cli.runtime import meter
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.memory import MOST_THREADS, ceil_div, packing_bytes, refuse
from bri_cli.runtime.spool import is_read_in_place
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.workspace import TILES_A_TASK
from bri_cli.system import blas_threads, machine
from bri_cli.units import MIB, duration, memory_flag

log = logging.getLogger("bri")

_NARROWEST, WIDEST = 12, 1024  # vectors in a pass
_LARGE = 10_000  # below this order, spare vectors cost less than the passes that they save
_TILES = 1024, 768, 512, 384, 256, 128
_USUAL_PASSES = 15  # a group, for estimates
_ENTRY_SECONDS = 2e-9
_SPANNED = 256  # up to this order, a group is made wide enough to span the whole space
_WORST_ERROR = 1e-7  # relative: a hundred times the aim
_WORTH_THREADS = 1e8  # operations


@dataclass(frozen=True)
class Room:
    """How the memory is spent."""

    width: int  # right-hand sides in a group
    extra: int  # vectors beside them: random ones, which reach every eigenvalue
    spare: int  # bytes for the preconditioner
    threads: int

    def rank(self, m: int, itemsize: int) -> int:
        """Of a Nyström preconditioner: as much as fits and pays, since making it should cost a few passes."""
        fitting = (math.isqrt((m + self.width) ** 2 + 8 * max(0, self.spare // itemsize)) - m - self.width) // 4
        rank = min(m // 4, math.isqrt(200 * m), fitting)
        return rank if rank >= max(16, self.width) else 0


class Iterated(Solver):
    def __init__(self, room: Room, engine: Engine, matrix: Matrix) -> None:
        self.engine, self.room, self.m, self.dtype, self.width = engine, room, matrix.shape[0], engine.dtype, room.width
        grid, probes = engine.grid_for(self.m), random_probes(self.m, self.dtype)
        try:
            diagonal = hermitian_diagonal(matrix, self.dtype)
            if diagonal.min() <= 0:
                raise cg.not_definite(f"diagonal entry {int(diagonal.argmin())} is not positive")
            self.scaling = Scaling.of_diagonal(diagonal, self.dtype)
            survey = Pass(matrix, grid, self.scaling, probes, None, diagonal).run(engine.run, None)
        except NotSymmetricError as error:
            raise cg.not_definite(error.finding, symmetric=False) from None
        self.probed = Probed(probes, survey.right, survey.left, survey.norm)
        self.h = Operator(matrix, self.scaling, grid, engine.run, passes=1)
        rank = room.rank(self.m, self.dtype.itemsize)
        busy = room.threads > 1 and (room.width + room.extra + rank) ** 2 * self.m > _WORTH_THREADS
        cores: Callable[[], AbstractContextManager[None]] = (
            partial(blas_threads.limited, room.threads) if busy else nullcontext
        )
        spare = room.spare - (room.width + room.extra) * self.m * self.dtype.itemsize
        helper: cg.Preconditioner | None = neighbours.if_better(self.h, rank, spare, room.threads)
        if rank and not helper:
            sampler = Sampler(self.h, np.ldexp(diagonal, 2 * self.scaling.rows), survey.norm, cores)
            helper = sampler.nystrom(np.empty((rank, self.m), self.dtype))
        self.gradients = cg.Gradients(self.h, helper, cores)

    def facts(self) -> Facts:
        helper = self.gradients.preconditioner
        details = {"passes": self.h.passes, "preconditioner": helper.name if helper else "none"}
        return Facts("cg", positive_definite=True, details=details, promised_error=_WORST_ERROR)

    def surveyed(self) -> tuple[Scaling, Probed]:
        return self.scaling, self.probed

    def solutions(self, group: Group, advance: Advance) -> tuple[Array, Verdict]:
        """Rows x with x·M̃ = b solve for M̃ᵀ, which is the conjugate of M̃."""
        count = group.rhs.shape[1]
        right = RightSide(group.rhs, self.scaling, self.dtype)
        powers = np.zeros(count, np.int32)  # that bring the largest entry of each row near 1

        def read(b: Array) -> None:
            right.read(0, 0, b.T)
            if not group.transposed:
                np.conjugate(b, out=b)
            powers[:] = exponents(_largest(b))
            scale(b, -powers, None)

        beyond_width = max(0, count - self.width)
        extra = max(1, self.room.extra - beyond_width)
        x, verdict = Rounds(self.gradients, self.probed, read, count, group.tolerance).solve(extra, advance)

        scale(x, powers + right.powers, self.scaling.columns)
        right.require_normal(slice(0, count), _largest(x))
        if not group.transposed:
            np.conjugate(x, out=x)
        return x, verdict.with_units(self.scaling, self.probed.norm)


def _open(room: Room, engine: Engine, matrix: Matrix | None, _: Shelf) -> Solver:
    assert matrix
    with engine.progress.paused():  # the number of passes is unknown, so these do not count
        return bordered.opened(engine, matrix, partial(Iterated, room, engine))


def _largest(rows: Array) -> Array:
    return np.array([np.abs(row).max() for row in rows])


def plan(needs: Needs) -> Plan:
    assert needs.matrix
    m, footprint, itemsize, matrix = needs.m, needs.footprint, needs.dtype.itemsize, needs.matrix
    counts = [columns_of(question, m) for question in needs.questions]
    budget, bound = needs.allowance(needs.k, (needs.k or 0) + 4)
    decodes = matrix.storage.base.memory * is_read_in_place(matrix)

    def fixed(threads: int, tile: int) -> int:
        """A thread holds one tile, and two more to compare a pair."""
        spare = (TILES_A_TASK - 3) * footprint.slot_size(tile) * itemsize
        each = decodes - spare + packing_bytes(WIDEST, itemsize) // 2
        return replace(footprint, reader=0).peak(tile, threads) + threads * each

    def arrays(width: int) -> int:
        return int(width * (cg.ARRAYS * m + cg.SQUARES * width) * itemsize)

    free, least = budget - fixed(1, min(m, _TILES[-1])), neighbours.room(matrix, _NARROWEST, needs.threads)[0]
    least += arrays(_NARROWEST) * bool(least)
    kept_free = max(free * 2 // 3, least * (least <= free))  # for the vectors and the preconditioner
    fitting = [
        (threads, min(m, tile))
        for threads in range(min(MOST_THREADS, needs.threads), 0, -1)
        for tile in _TILES
        if tile * threads <= max(m // 2, _TILES[-1] * threads)
    ]
    threads, tile = next((x for x in fitting if fixed(*x) <= budget - kept_free), fitting[-1])
    tile = min(m, int(os.environ.get("BRI_TILE", tile)))
    # A wider group exhausts the space in a few steps, and then crawls; unless it spans it in one.
    widest = min(WIDEST, m // 8 if m > _SPANNED else m + 6)
    widths = [w for w in range(4, widest + 1) if fixed(threads, tile) + arrays(w) <= budget]
    widths = [
        w for w in widths if fixed(threads, tile) + arrays(w) + neighbours.room(matrix, w, threads)[0] <= budget
    ] or widths
    if not widths or footprint.peak(1, 1) > budget:
        raise refuse(max(footprint.peak(1, 1), fixed(1, tile) + arrays(_NARROWEST)), budget)
    width = ceil_div(max(counts), ceil_div(max(counts), widths[-1] - 3))
    extra = max(3, min(widths[-1], _NARROWEST if m > _SPANNED else widest) - width if m < _LARGE else 0)
    used = fixed(threads, tile) + arrays(width + extra)
    room = Room(width, extra, budget - used, threads)
    rank = room.rank(m, itemsize)
    helper = max(
        rank * (m + width + 2 * rank) * itemsize, min(room.spare, neighbours.room(matrix, width + extra, threads)[1])
    )
    tiling = Tiling(tile, threads, TILES_A_TASK * threads, max(used + helper, footprint.peak(1, 1)), Blocking(threads))
    groups = needs.repeats * sum(ceil_div(count, width) for count in counts)

    def seconds() -> float:
        cores, vectors = min(threads, machine.cores()), width + extra
        rate = 0.8 * meter.multiply_rate(min(m, 384), needs.dtype, cores, 0.1 if m > 2000 else 0.005)
        entries = m * m / 2 * (_ENTRY_SECONDS + matrix.storage.seconds_per_entry) / cores
        each = entries + 2 * m * vectors * (m + 7 * vectors + 2 * rank) / rate
        return float(0.5 + needs.repeats * (2 * entries + 2 * m * rank**2 / rate) + groups * _USUAL_PASSES * each)

    def announce() -> None:
        if m > _LARGE and (lacking := neighbours.room(matrix, width + extra, threads)[0] - room.spare) > 0:
            more = memory_flag(budget + 2 * lacking + 20 * MIB)
            log.info("%s would leave room for a preconditioner from near neighbours, which may save most passes.", more)
        if groups > 1 and log.isEnabledFor(logging.INFO) and not needs.lasting:
            text = "cg in %s groups: about %s if each takes %d passes, which depends on the matrix"
            log.info(text, f"{groups:,}", duration(seconds()), _USUAL_PASSES)

    moved, details = input_traffic(matrix) * groups * _USUAL_PASSES / 2, {"passes": 1 + groups * _USUAL_PASSES}
    found = Plan(
        "cg",
        needs.k or 1,
        needs.dtype,
        tiling,
        threads,
        bound or tiling.peak,
        partial(_open, room),
        seconds,
        lambda _: moved,
    )
    return replace(found, details=details, announce=announce)


METHOD = Method(
    (Whole, Part, Diagonal, Solve, Forms),
    plan,
    scratch=False,
    cluster=False,
    by_columns=True,
    recipe=lambda needs, usual, name, dtype: [*usual[:3], dtype.name],
)
