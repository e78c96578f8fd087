"""What a factorization and the answers from it take, in memory, disk and time."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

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
from bri_cli.runtime.blocking import Blocking, cut
from bri_cli.runtime.memory import LARGEST_TILE, tile_for_any_k
from bri_cli.runtime.schedule import Lookahead
from bri_cli.runtime.store import checkpoints, tiles
from bri_cli.runtime.workspace import TILES_A_TASK
from bri_cli.system import machine

_LATE_WORKERS = 64
_AMPLE = 4  # sizes of the matrix: a disk on which it does not matter whether that is Hermitian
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
    choice = Choice(needs.footprint, needs.threads, needs.workers)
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


def tiling_for(needs: Needs, **facts: Any) -> tuple[Tiling, int]:
    """With its memory bound. `facts` are further fields of its `Choice`."""
    choice = replace(_choice(needs), **facts)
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


def _glanced(needs: Needs) -> str:
    """The factorization that `auto` will come to, as far as a band along the diagonal shows, if that is cheap."""
    if not needs.matrix or (needs.source and needs.source.storage.base.sequential):
        return "auto"
    try:
        return "cholesky" if needs.matrix.hermitian_diagonal(needs.dtype).min() > 0 else "ldl"
    except NotSymmetricError:
        return "lu"


def _beside_separate_patches(n: int, blocking: Blocking, *, hermitian: bool) -> int:
    """Tiles on disk beside the factors, where each is written at once: the rows in progress, and the tasks ahead."""
    window = Lookahead.of(blocking, n)
    group = max(map(len, blocking.groups(n)))  # tile rows that are worked on together
    working = max(3, group + 1) * n + window.tiles + 2
    if not hermitian:  # a second triangle, or the panels that are being pivoted
        working = max(working + group * n, (2 + blocking.panel * (1 + window.columns)) * n + window.tiles)
    return min(working, 4 * n * n)


def _beside_shared_patch(model: Traffic, questions: Sequence[Question]) -> float:
    """Tiles on disk beside the factors, where they stay in memory until there is a checkpoint or no room.

    What a step has replaced stays on disk until the checkpoint after that step is complete.
    """
    n = model.n
    blocking = model.blocking
    if model.fits:  # only the clock takes checkpoints, and all may have changed between two
        return model.factors + 2 * blocking.rows * n

    rows = max(map(len, blocking.bands(n)))
    band = rows * n - rows * (rows - 1) / 2  # the first of a triangle
    room = model.capacity - rows - blocking.columns - TILES_A_TASK * blocking.threads  # for what is yet to be written
    if model.hermitian:
        steps = [min(blocking.area, band)]
    else:  # a panel, and the next, which begins while its pivots are chosen
        steps = [2 * n * max(map(len, cut(range(n), blocking.panel)))]
    if any(isinstance(question, Whole | Diagonal) for question in questions):
        steps.append(n + band)  # rows of a triangle's inverse
    if model.hermitian and any(isinstance(question, Whole) for question in questions):
        steps.append(n + 2 * band - room)  # rows of the result, and their mirror image
    elif any(isinstance(question, Whole | Diagonal) for question in questions):
        steps.append(n + rows * n - room)

    put_off = model.capacity / 4  # steps that were too small for a checkpoint of their own
    return max(steps) + put_off + TILES_A_TASK * blocking.threads


@dataclass(frozen=True)
class _Estimate:
    """Of a whole job. The tiles have the size of number that the footprint has."""

    needs: Needs
    tiling: Tiling
    method: str  # "auto" counts as LU
    factorizations: int

    @property
    def hermitian(self) -> bool:
        return self.method in ("cholesky", "ldl")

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
    def factor_bytes(self) -> int:
        tile_bytes = self.tiling.tile**2 * self.needs.footprint.itemsize
        return int(self.model.factors * tile_bytes) + 1024 * self.needs.m + (1 << 16)

    @property
    def scratch_bytes(self) -> int:
        needs = self.needs
        n = len(self.grid)
        answers = self.answers
        if self.tiling.blocking.shared:
            count = _beside_shared_patch(self.model, needs.questions)
        else:
            count = _beside_separate_patches(n, self.tiling.blocking, hermitian=self.hermitian)
        if not needs.factors or any(cost.inverts for cost in answers):
            count += self.model.factors

        surveys = (1 if self.method == "cholesky" else 4) * 14 * (n + 8) * needs.m  # others may try several scalings
        files = 1024 * (n + 4) ** 2 + n**3  # their last blocks, and the journals
        numbers = count * self.tiling.tile**2 + surveys + files + max((cost.scratch for cost in answers), default=0)
        return int(numbers * needs.footprint.itemsize)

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


def _estimate(needs: Needs, method: str, factorizations: int) -> tuple[_Estimate, int]:
    """With the best tiling that the disk allows, and its memory bound."""

    def lacking(tiling: Tiling) -> int:
        return int(max(0, _Estimate(needs, tiling, method, factorizations).scratch_bytes - needs.disk))

    tiling, bound = tiling_for(needs, lacking=lacking)
    return _Estimate(needs, tiling, method, factorizations), bound


def plan_factoring(needs: Needs, method: str, opener: Callable[[int], Opener], factorizations: int = 1) -> Plan:
    """`opener` is given the scratch that LU would take."""
    expected = needs.factors.method if needs.factors else method
    is_short = needs.disk < _AMPLE * needs.m**2 * needs.footprint.itemsize
    if expected == "auto" and (is_short or needs.options.get("dry_run")):
        expected = _glanced(needs)

    estimate, bound = _estimate(needs, expected, factorizations)
    if expected == "auto" and estimate.scratch_bytes > needs.disk:  # it can only be hoped that the matrix is Hermitian
        estimate, bound = _estimate(needs, "ldl", factorizations)
    tiling = estimate.tiling
    least = replace(estimate, method="ldl") if expected == "auto" else estimate

    # Under `auto`, a symmetric factorization may yet give way to LU.
    for_lu = replace(estimate, method="lu").scratch_bytes
    may_give_way = method == "auto" and estimate.hermitian and not needs.factors
    return Plan(
        method=expected,
        k=needs.k or len(estimate.grid),
        dtype=needs.dtype,
        tiling=tiling,
        threads=needs.threads if needs.workers else tiling.threads,
        bound=bound,
        open=opener(for_lu),
        seconds=estimate.seconds,
        traffic=estimate.traffic,
        scratch_bytes=estimate.scratch_bytes,
        least_scratch=least.scratch_bytes,
        factor_bytes=estimate.factor_bytes,
        details={"scratch_bytes_with_lu": for_lu} if may_give_way else {},
    )


def measures_rcond(needs: Needs) -> bool:
    """Whether the answer shows the condition by itself, so that a rough estimate does for the factors."""
    return any(isinstance(question, Whole) for question in needs.questions)
