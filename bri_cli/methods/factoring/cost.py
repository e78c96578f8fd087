"""What a factorization and the answers from it take, in memory, disk and time."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bri_cli.algorithms.factorization import cholesky, lu
from bri_cli.algorithms.inverse import solve, whole
from bri_cli.algorithms.traffic import Traffic
from bri_cli.errors import NotSymmetricError
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.survey import ENTRY_FLOPS
from bri_cli.methods.common.plan import Needs, Opener, Plan
from bri_cli.methods.common.questions import Diagonal, Factorization, Forms, Part, Question, Solve, Whole
from bri_cli.methods.common.tiling import MOST_TILES, Choice, Tiling, paying_memory
from bri_cli.runtime import meter
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.memory import LARGEST_TILE, tile_for_any_k
from bri_cli.runtime.schedule import Lookahead
from bri_cli.runtime.store import checkpoints, tiles
from bri_cli.system import machine

_LATE_WORKERS = 64
_EFFICIENCY, _START_SECONDS = 0.8, 0.5


@dataclass(frozen=True)
class Cost:
    """Of one answer, from finished factors."""

    flops: float = 0.0
    scratch: int = 0  # numbers
    traffic: float = 0.0  # tiles
    inverts: bool = False  # the factors make way for their inverse, so those of a folder need room for a copy


def cost_of(question: Question, grid: Grid, model: Traffic, *, real: bool) -> Cost:
    m, tile, hermitian, blocking = grid.m, grid.tile, model.hermitian, model.blocking
    match question:
        case Whole():
            return Cost(whole.flops(m, hermitian), 0, model.inverse(), inverts=hermitian)
        case Part(rows, columns):
            height, width, same = len(rows), len(columns), hermitian and np.array_equal(rows, columns)
            below, right = m - int(rows.min()), m - int(columns.min()) * hermitian
            flops = height * below**2 + width * (right**2 * (not same) + 2 * height * min(below, right))
            strips = (len(grid) - (m - length) // tile for length in (below, right))
            traffic = model.block(max(height, width) / tile, next(strips), next(strips) * (not same))
            return Cost(flops, (height + width) * m + height * width, traffic)
        case Diagonal(edges):
            b = question.width
            scratch = m if edges is None else m * min(m, tile + 2 * b)
            return Cost((2 - hermitian) * m**2 * (m / 3 + b / 2), scratch, model.diagonal(b / tile), inverts=True)
        case Solve(rhs) | Forms(rhs):
            count, share = rhs.shape[1] * (1 + (real and rhs.dtype.kind == "c")), 1 + isinstance(question, Forms)
            scratch = 2 * m * min(count, blocking.patches * blocking.rows * tile)
            return Cost(solve.flops(m, count) / share, scratch, model.solve(count / tile) / share)
    return Cost(traffic=model.factors * (question == Factorization(kept=True) and model.fits))


def factor_flops(grid: Grid, blocking: Blocking, hermitian: bool) -> float:
    return ENTRY_FLOPS * grid.m**2 + (cholesky.flops(grid) if hermitian else lu.flops(grid, blocking))


def answer_flops(needs: Needs, hermitian: bool) -> float:
    grid, model = Grid(needs.m, needs.m), Traffic(1, 1, Blocking(), hermitian)
    return sum(cost_of(question, grid, model, real=needs.dtype.kind != "c").flops for question in needs.questions)


def _for_tiles(needs: Needs, room: int) -> int:
    """How many bytes of `room` to fill.

    A checkpoint takes as much disk as the tiles in memory. So that narrower numbers save their whole share of scratch,
    no more of them are held than of the wide ones, unless all fit.
    """
    itemsize = needs.footprint.itemsize
    return room if needs.m**2 * itemsize < room else room * itemsize // needs.dtype.itemsize


def tiling_for(needs: Needs) -> tuple[Tiling, int]:
    """With its memory bound."""
    m, footprint, options, earlier = needs.m, needs.footprint, needs.options, needs.earlier
    choice = Choice(footprint, needs.threads, needs.workers, resident=not needs.lean)
    if "scheduler" in options:  # leave work for those that a batch queue has yet to start
        choice = replace(choice, workers=max(needs.workers, min(m // LARGEST_TILE // 4, _LATE_WORKERS)))
    if any(isinstance(question, Factorization) and question.kept for question in needs.questions):
        largest = max(tile_for_any_k(m, footprint.itemsize), m // MOST_TILES * 5 // 4)
        choice = replace(choice, largest=min(LARGEST_TILE, largest))
    if "memory" not in options and needs.k and tiles.CAN_MAP:
        choice = replace(choice, cached=3 * m * m * footprint.itemsize < machine.available_memory())
    tile = needs.factors.grid.tile if needs.factors else earlier["tile"] if earlier else 0
    tile = tile or min(m, int(os.environ.get("BRI_TILE", 0)))
    budget, bound = needs.allowance(needs.k)
    if not needs.lasting:
        least = footprint.peak(tile or 1, choice.threads)
        given = _for_tiles(needs, budget - least) if bound else 0
        budget = min(budget, max(least + given, paying_memory(footprint, choice.threads)))
    blocking = Blocking(**earlier["blocking"]) if earlier else None
    tiling = choice.with_tile(tile, budget, blocking) if tile else choice.best(budget)
    return tiling, bound or tiling.peak


def _expected(needs: Needs, method: str) -> str:
    """For `auto` in a dry run, a guess from the diagonal; "auto" if that cannot be read cheaply."""
    matrix = needs.matrix
    if (
        not matrix
        or method != "auto"
        or not needs.options.get("dry_run")
        or (needs.source and needs.source.storage.base.sequential)
    ):
        return needs.factors.method if needs.factors else method
    try:
        return "cholesky" if matrix.hermitian_diagonal(needs.dtype).min() > 0 else "ldl"
    except NotSymmetricError:
        return "lu"


def _scratch_numbers(grid: Grid, tiling: Tiling, *, hermitian: bool, holds_factors: bool) -> int:
    """An upper bound: the factors, the tile rows in progress, the tasks that run ahead, and the last checkpoint."""
    n, blocking = len(grid), tiling.blocking
    window, group = Lookahead.of(blocking, n), max(map(len, blocking.groups(n)))
    factors = n * (n + 1) // 2 if hermitian else n * n
    working = max(3, group + 1) * n + window.tiles + 2
    if not hermitian:
        working = max(working + group * n, (2 + blocking.panel * (1 + window.columns)) * n + window.tiles)
    if blocking.shared:
        working = min(factors, 2 * tiling.capacity + n) + (2 * group + 2) * n
    records = 40 * (n + 8) * grid.m + 1024 * (n + 4) ** 2 + n**3
    return (factors * holds_factors + min(working, 4 * n * n)) * grid.tile**2 + records


def plan_factoring(needs: Needs, method: str, opener: Callable[[int], Opener], factorizations: int = 1) -> Plan:
    """`opener` is given the scratch that LU would take. The tiles have the size of number that the footprint has."""
    (tiling, bound), m, itemsize, stored = tiling_for(needs), needs.m, needs.footprint.itemsize, bool(needs.factors)
    grid, expected, blocking = Grid(m, tiling.tile), _expected(needs, method), tiling.blocking
    hermitian, tile_bytes = expected in ("cholesky", "ldl"), (m / len(grid)) ** 2 * itemsize
    model = Traffic(len(grid), tiling.capacity, blocking, hermitian, stored)

    def costs(model: Traffic) -> list[Cost]:
        return [cost_of(question, grid, model, real=needs.dtype.kind != "c") for question in needs.questions]

    def scratch(hermitian: bool) -> int:
        own = costs(replace(model, hermitian=hermitian))
        holds = not stored or any(cost.inverts for cost in own)
        numbers = _scratch_numbers(grid, tiling, hermitian=hermitian, holds_factors=holds)
        return (numbers + max((cost.scratch for cost in own), default=0)) * itemsize

    factoring = 0.0 if stored else factorizations * factor_flops(grid, blocking, hermitian)
    flops = factoring + sum(cost.flops for cost in costs(model))

    def traffic(seconds: float) -> float:
        count = sum(cost.traffic for cost in costs(model))
        count += 0 if stored else model.factorization(1 if measures_rcond(needs) else 3)
        count += (factorizations - 1) * (model.factorization(5) + 2 * len(grid) ** 2)
        # Of factors in memory, the first checkpoint writes all, and later ones about half while they change.
        taken, changing = checkpoints.expected(seconds), 1.0 if hermitian else factoring / max(flops, 1.0)
        unwritten = model.factors * (not stored and model.fits) * (min(taken, 1) + max(0.0, taken * changing - 1) / 2)
        return (needs.repeats * count + unwritten) * tile_bytes

    def seconds() -> float:
        wanted = max(tiling.threads, blocking.threads)
        threads = min(wanted, machine.cores())
        rate = meter.multiply_rate(min(tiling.tile, 768), needs.dtype, threads, 0.5 if flops > 1e10 else 0.02)
        # Threads share cores, and workers may not.
        busy = min(threads if tiling.threads >= blocking.threads else wanted, len(grid) * blocking.rows)
        rate *= _EFFICIENCY * max(1, busy) / threads * needs.dtype.itemsize / itemsize
        return _START_SECONDS + needs.repeats * flops / rate

    # Under `auto`, a symmetric factorization may yet give way to LU.
    most, least = scratch(hermitian and (stored or method == "cholesky")), scratch(hermitian or expected == "auto")
    threads, k = needs.threads if needs.workers else tiling.threads, needs.k or len(grid)
    return Plan(expected, k, needs.dtype, tiling, threads, bound, opener(most), seconds, traffic, most, least)


def measures_rcond(needs: Needs) -> bool:
    """Whether the answer shows the condition by itself, so that a rough estimate does for the factors."""
    return any(isinstance(question, Whole) for question in needs.questions)
