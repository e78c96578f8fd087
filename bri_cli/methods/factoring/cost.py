"""What a factorization and the answers from it take, in memory, disk and time."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bri_cli.algorithms.factorization import cholesky, lu
from bri_cli.algorithms.inverse import solve, whole
from bri_cli.algorithms.traffic import Traffic
from bri_cli.blas import Array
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


def _cost_of_part(rows: Array, columns: Array, grid: Grid, model: Traffic) -> Cost:
    # N[rows, columns] = V·Gᴴ, where V is those rows of U⁻¹ and G those of L⁻ᴴ. Such a row is zero left of its
    # diagonal, but LU's pivoting hides where that is in G.
    m = grid.m
    v_start = int(rows.min())
    g_start = int(columns.min()) if model.hermitian else 0
    g_is_v = model.hermitian and np.array_equal(rows, columns)

    flops = len(rows) * (m - v_start) ** 2  # V·U = E
    if not g_is_v:
        flops += len(columns) * (m - g_start) ** 2  # G·Lᴴ = E
    flops += 2 * len(rows) * len(columns) * (m - max(v_start, g_start))  # V·Gᴴ

    v_tiles = len(grid) - v_start // grid.tile
    g_tiles = 0 if g_is_v else len(grid) - g_start // grid.tile
    traffic = model.block(max(len(rows), len(columns)) / grid.tile, v_tiles, g_tiles)
    return Cost(flops, (len(rows) + len(columns)) * m + len(rows) * len(columns), traffic)


def _cost_of_diagonal(question: Diagonal, grid: Grid, model: Traffic) -> Cost:
    m = grid.m
    b = question.width
    triangles = 1 if model.hermitian else 2
    flops = triangles * m**2 * (m / 3 + b / 2)  # each triangle's inverse, and the products of its rows in a block
    scratch = m if question.edges is None else m * min(m, grid.tile + 2 * b)
    return Cost(flops, scratch, model.diagonal(b / grid.tile), inverts=True)


def _cost_of_solve(question: Solve | Forms, grid: Grid, model: Traffic, *, real: bool) -> Cost:
    count = question.rhs.shape[1]
    if real and question.rhs.dtype.kind == "c":  # the two parts are solved for apart
        count *= 2
    share = 0.5 if isinstance(question, Forms) else 1.0  # bᵀ·N·b = ‖U⁻ᵀ·b‖² takes one triangle of the two
    at_once = model.blocking.patches * model.blocking.rows * grid.tile
    scratch = 2 * grid.m * min(count, at_once)
    return Cost(share * solve.flops(grid.m, count), scratch, share * model.solve(count / grid.tile))


def cost_of(question: Question, grid: Grid, model: Traffic, *, real: bool) -> Cost:
    match question:
        case Whole():
            return Cost(whole.flops(grid.m, model.hermitian), 0, model.inverse(), inverts=model.hermitian)
        case Part():
            return _cost_of_part(question.rows, question.columns, grid, model)
        case Diagonal():
            return _cost_of_diagonal(question, grid, model)
        case Solve() | Forms():
            return _cost_of_solve(question, grid, model, real=real)
        case Factorization(kept=True) if model.fits:  # they have stayed in memory, and must be written after all
            return Cost(traffic=model.factors)
    return Cost()


def factor_flops(grid: Grid, blocking: Blocking, hermitian: bool) -> float:
    return ENTRY_FLOPS * grid.m**2 + (cholesky.flops(grid) if hermitian else lu.flops(grid, blocking))


def answer_flops(needs: Needs, hermitian: bool) -> float:
    grid = Grid(needs.m, needs.m)
    model = Traffic(1, 1, Blocking(), hermitian)
    return sum(cost_of(question, grid, model, real=needs.dtype.kind != "c").flops for question in needs.questions)


def _for_tiles(needs: Needs, room: int) -> int:
    """How many bytes of `room` to fill.

    A checkpoint takes as much disk as the tiles in memory. So that narrower numbers save their whole share of scratch,
    no more of them are held than of the wide ones, unless all fit.
    """
    itemsize = needs.footprint.itemsize
    return room if needs.m**2 * itemsize < room else room * itemsize // needs.dtype.itemsize


def _choice(needs: Needs) -> Choice:
    m = needs.m
    itemsize = needs.footprint.itemsize
    choice = Choice(needs.footprint, needs.threads, needs.workers, resident=not needs.lean)
    if "scheduler" in needs.options:  # leave work for those that a batch queue has yet to start
        choice = replace(choice, workers=max(needs.workers, min(m // LARGEST_TILE // 4, _LATE_WORKERS)))
    if any(isinstance(question, Factorization) and question.kept for question in needs.questions):
        largest = max(tile_for_any_k(m, itemsize), m // MOST_TILES * 5 // 4)  # later jobs may have less memory
        choice = replace(choice, largest=min(LARGEST_TILE, largest))
    if "memory" not in needs.options and needs.k and tiles.CAN_MAP:
        choice = replace(choice, cached=3 * m * m * itemsize < machine.available_memory())
    return choice


def _given_tile(needs: Needs) -> int:
    """The order of the tiles that exist already, or that a test asks for; else 0."""
    if needs.factors:
        return needs.factors.grid.tile
    if needs.earlier:
        return int(needs.earlier["tile"])
    return min(needs.m, int(os.environ.get("BRI_TILE", 0)))


def tiling_for(needs: Needs) -> tuple[Tiling, int]:
    """With its memory bound."""
    choice = _choice(needs)
    tile = _given_tile(needs)
    budget, bound = needs.allowance(needs.k)
    if not needs.lasting:  # take what the user grants, and otherwise only what pays
        least = needs.footprint.peak(tile or 1, choice.threads)
        granted = least + _for_tiles(needs, budget - least) if bound else least
        budget = min(budget, max(granted, paying_memory(needs.footprint, choice.threads)))

    if tile:
        blocking = Blocking(**needs.earlier["blocking"]) if needs.earlier else None
        tiling = choice.with_tile(tile, budget, blocking)
    else:
        tiling = choice.best(budget)
    return tiling, bound or tiling.peak


def _expected(needs: Needs, method: str) -> str:
    """The factorization that it will come to. A dry run of `auto` guesses that from the diagonal, if that is cheap."""
    if needs.factors:
        return needs.factors.method
    is_cheap = not (needs.source and needs.source.storage.base.sequential)
    if not (needs.matrix and method == "auto" and needs.options.get("dry_run") and is_cheap):
        return method
    try:
        return "cholesky" if needs.matrix.hermitian_diagonal(needs.dtype).min() > 0 else "ldl"
    except NotSymmetricError:
        return "lu"


def _scratch_numbers(grid: Grid, tiling: Tiling, *, hermitian: bool, holds_factors: bool) -> int:
    """An upper bound: the factors, the tile rows in progress, the tasks that run ahead, and the last checkpoint."""
    n = len(grid)
    blocking = tiling.blocking
    window = Lookahead.of(blocking, n)
    group = max(map(len, blocking.groups(n)))  # tile rows that are worked on together
    factors = n * (n + 1) // 2 if hermitian else n * n

    if blocking.shared:  # a checkpoint of the tiles in memory, the one before it, and two groups
        working = min(factors, 2 * tiling.capacity + n) + (2 * group + 2) * n
    else:
        working = max(3, group + 1) * n + window.tiles + 2
        if not hermitian:  # a second triangle, or the panels that are being pivoted
            working = max(working + group * n, (2 + blocking.panel * (1 + window.columns)) * n + window.tiles)

    count = min(working, 4 * n * n)
    if holds_factors:
        count += factors
    records = 40 * (n + 8) * grid.m + 1024 * (n + 4) ** 2 + n**3  # surveys; files' last blocks; journals
    return count * grid.tile**2 + records


@dataclass(frozen=True)
class _Estimate:
    """Of a whole job. The tiles have the size of number that the footprint has."""

    needs: Needs
    tiling: Tiling
    hermitian: bool
    factorizations: int

    @property
    def grid(self) -> Grid:
        return Grid(self.needs.m, self.tiling.tile)

    @property
    def model(self) -> Traffic:
        stored = bool(self.needs.factors)
        return Traffic(len(self.grid), self.tiling.capacity, self.tiling.blocking, self.hermitian, stored)

    @property
    def answers(self) -> list[Cost]:
        real = self.needs.dtype.kind != "c"
        return [cost_of(question, self.grid, self.model, real=real) for question in self.needs.questions]

    @property
    def factoring_flops(self) -> float:
        if self.needs.factors:
            return 0.0
        return self.factorizations * factor_flops(self.grid, self.tiling.blocking, self.hermitian)

    @property
    def flops(self) -> float:
        return self.factoring_flops + sum(cost.flops for cost in self.answers)

    @property
    def scratch_bytes(self) -> int:
        holds_factors = not self.needs.factors or any(cost.inverts for cost in self.answers)
        numbers = _scratch_numbers(self.grid, self.tiling, hermitian=self.hermitian, holds_factors=holds_factors)
        return (numbers + max((cost.scratch for cost in self.answers), default=0)) * self.needs.footprint.itemsize

    def _checkpointed(self, seconds: float) -> float:
        """Of factors in memory, the first checkpoint writes all tiles, and later ones half while they change."""
        if self.needs.factors or not self.model.fits:
            return 0.0
        taken = checkpoints.expected(seconds)
        changing = 1.0 if self.hermitian else self.factoring_flops / max(self.flops, 1.0)  # share of the time
        return self.model.factors * (min(taken, 1) + max(0.0, taken * changing - 1) / 2)

    def traffic(self, seconds: float) -> float:
        model = self.model
        n = len(self.grid)
        count = sum(cost.traffic for cost in self.answers)
        if not self.needs.factors:
            count += model.factorization(1 if measures_rcond(self.needs) else 3)
        count += (self.factorizations - 1) * (model.factorization(5) + 2 * n**2)  # the search for a null space
        tile_bytes = (self.needs.m / n) ** 2 * self.needs.footprint.itemsize
        return (self.needs.repeats * count + self._checkpointed(seconds)) * tile_bytes

    def seconds(self) -> float:
        needs = self.needs
        tiling = self.tiling
        wanted = max(tiling.threads, tiling.blocking.threads)
        cores = min(wanted, machine.cores())
        rate = meter.multiply_rate(min(tiling.tile, 768), needs.dtype, cores, 0.5 if self.flops > 1e10 else 0.02)

        has_workers = tiling.threads < tiling.blocking.threads  # threads share cores, and workers may not
        busy = min(wanted if has_workers else cores, len(self.grid) * tiling.blocking.rows)
        rate *= _EFFICIENCY * max(1, busy) / cores
        rate *= needs.dtype.itemsize / needs.footprint.itemsize  # narrower numbers are that much faster
        return _START_SECONDS + needs.repeats * self.flops / rate


def plan_factoring(needs: Needs, method: str, opener: Callable[[int], Opener], factorizations: int = 1) -> Plan:
    """`opener` is given the scratch that LU would take."""
    tiling, bound = tiling_for(needs)
    expected = _expected(needs, method)
    estimate = _Estimate(needs, tiling, expected in ("cholesky", "ldl"), factorizations)

    # Under `auto`, a symmetric factorization may yet give way to LU, and an unknown matrix may be symmetric.
    is_final = bool(needs.factors) or method == "cholesky"
    most = replace(estimate, hermitian=estimate.hermitian and is_final).scratch_bytes
    least = replace(estimate, hermitian=estimate.hermitian or expected == "auto").scratch_bytes
    return Plan(
        method=expected,
        k=needs.k or len(estimate.grid),
        dtype=needs.dtype,
        tiling=tiling,
        threads=needs.threads if needs.workers else tiling.threads,
        bound=bound,
        open=opener(most),
        seconds=estimate.seconds,
        traffic=estimate.traffic,
        scratch_bytes=most,
        least_scratch=least,
    )


def measures_rcond(needs: Needs) -> bool:
    """Whether the answer shows the condition by itself, so that a rough estimate does for the factors."""
    return any(isinstance(question, Whole) for question in needs.questions)
