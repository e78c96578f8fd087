"""What a job will need, decided before it starts."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from bri_cli.system import process
from bri_cli.algorithms.checks.survey import ENTRY_FLOPS, hermitian_diagonal
from bri_cli.algorithms.factorization import cholesky, lu
from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.iterative import null_space
from bri_cli.algorithms.traffic import Traffic
from bri_cli.errors import NotSymmetricError, ResourceError
from bri_cli.formats.matrix import Matrix
from bri_cli.job.input.problem import Problem
from bri_cli.runtime.spool import SMALL_SPOOL, spool_bytes
from bri_cli.job.layout import MOST_TILES, Choice, Layout, paying_memory
from bri_cli.options import Options, on_cluster
from bri_cli.job.output.staging import Output
from bri_cli.system import machine
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.memory import (
    BASE,
    LARGEST_TILE,
    MOST_THREADS,
    SMALLEST_TILE,
    Footprint,
    block_bound,
    ceil_div,
    tile_for_any_k,
)
from bri_cli.runtime.schedule import Lookahead
from bri_cli.runtime.store import checkpoints, tiles
from bri_cli.units import MIB

HELD = 12 * MIB  # what the bound of --k has room for; a larger result in memory comes on top of it
_HOSTED = 72 * MIB  # what a host program holds beyond this does not count against the bound of --k
_LATE_WORKERS = 64
_WIDEST_NULL = 512
_EFFICIENCY, _START_SECONDS = 0.8, 0.5


class FactorUse(Enum):
    """What a command does to the factors. Those of a folder are only read, so it may need room for a copy."""

    READ = auto()
    INVERT = auto()
    INVERT_IF_HERMITIAN = auto()
    KEEP = auto()  # for later jobs, which may have less memory


@dataclass(frozen=True)
class Work:
    """What one command adds to a factorization."""

    command: str
    flops: Callable[[bool], float] = lambda hermitian: 0.0
    parameters: tuple[object, ...] = ()  # besides the options, these define the result
    k: int | None = None  # its geometry, where it has one without --k
    others: tuple[Matrix, ...] = ()  # further inputs
    scratch: Callable[[Grid, Blocking], int] = lambda grid, blocking: 0  # numbers, beyond the factors
    traffic: Callable[[Traffic, Grid], float] = lambda traffic, grid: 0.0  # tiles
    factors: FactorUse = FactorUse.READ
    incremental: bool = False  # its tasks write the output as they go, and its check reads that back
    measures_rcond: bool = False  # so a rough estimate does for the factors
    memory: int = 0  # bytes that it holds throughout
    repeats: int = 1  # of all of it
    factorizations: int = 1  # in each


@dataclass(frozen=True)
class Plan:
    method: str | None
    k: int
    layout: Layout
    threads: int  # that are used
    bound: int
    scratch_bytes: int  # at most
    least_scratch: int  # if a matrix that may be Hermitian is so
    traffic_bytes: int = 0
    flops: float = 0.0
    extra_seconds: float = 0.0
    idle: tuple[int, int] | None = None  # how many threads were allowed, and the memory that would use them
    unwritten: int = 0  # bytes of factors that only a checkpoint would write
    changing: float = 0.0  # the share of the job in which those change

    def traffic(self, seconds: float) -> int:
        """In bytes. The first checkpoint writes the factors, and later ones about half of them while they change."""
        count = checkpoints.expected(seconds)
        return self.traffic_bytes + int(self.unwritten * (min(count, 1) + max(0.0, count * self.changing - 1) / 2))


def factor_flops(grid: Grid, blocking: Blocking, hermitian: bool) -> float:
    return ENTRY_FLOPS * grid.m**2 + (cholesky.flops(grid) if hermitian else lu.flops(grid, blocking))


def base_memory() -> int:
    return max(BASE, machine.rss() + 4 * MIB)


def memory_budget(options: Options, by_blocks: int | None, base: int, threads: int) -> tuple[int, int | None]:
    """What the plan may use, and the bound that was promised, if any."""
    cap, available = options.get("memory"), machine.available_memory(threads)
    limits = [int(cap)] if cap else []
    if by_blocks:
        limits.append(by_blocks + max(0, base - _HOSTED))
    if limits:
        return min(*limits, available * 9 // 10), min(limits)
    return min(available * 9 // 10, max(available // 4, base + 64 * MIB)), None


def null_space_bytes(problem: Problem, options: Options) -> int:
    """The memory that --pseudo sets aside to find the null space in."""
    vector = null_space.ARRAYS * problem.m * problem.dtype.itemsize
    if "k" in options:
        room = min(HELD, block_bound(problem.m, options["k"] or 1, problem.dtype.itemsize) // 12)
    else:
        room = (int(options.get("memory") or machine.available_memory() // 8) - BASE) // 5
    return vector * min(problem.m, _WIDEST_NULL, max(2 * null_space.SPARE, room // vector))


def lay_out(
    options: Options, choice: Choice, k: int | None, tile: int | None = None, blocking: Blocking | None = None
) -> tuple[Layout, int]:
    """The layout and its memory bound. `tile` and `blocking` are given where they are already fixed."""
    footprint = choice.footprint
    tile = tile or min(footprint.m, int(os.environ.get("BRI_TILE", 0)))
    choice = replace(choice, threads=machine.threads_in_address_space(choice.threads))

    def within(by_blocks: int | None, base: int = footprint.base) -> tuple[Layout, int]:
        budget, bound = memory_budget(options, by_blocks, base, choice.threads)
        if not bound:
            needed = footprint.peak(tile or 1, choice.threads)
            budget = min(budget, max(needed, paying_memory(footprint, choice.threads)))
        layout = choice.with_tile(tile, budget, blocking) if tile else choice.best(budget)
        return layout, bound or layout.peak

    by_blocks = k and block_bound(footprint.m, k, footprint.itemsize) + max(0, footprint.extra - HELD)
    if by_blocks and process.is_the_command and not on_cluster(options):  # there is no host, only a reader's library
        with suppress(ResourceError):
            return within(by_blocks, min(footprint.base, _HOSTED))
    try:
        return within(by_blocks)
    except ResourceError:
        # The bound of k cannot hold this input. That is no reason to stop if --memory allows more, or if k
        # was only a default.
        if not k or ("k" in options and "memory" not in options):
            raise
        return within(None)


def _expected_method(problem: Problem, options: Options) -> str:
    """For `auto`, a guess from the diagonal; "auto" if that cannot be read cheaply."""
    if problem.factors:
        return problem.factors.method
    assert problem.matrix
    if "pseudo" in options:
        return "cholesky"
    if (method := options.get("method", "auto")) != "auto" or not options.get("dry_run"):
        return method
    if problem.matrix.storage.base.sequential:
        return method
    try:
        with np.errstate(all="ignore"):
            return "cholesky" if hermitian_diagonal(problem.matrix, problem.dtype).min() > 0 else "ldl"
    except NotSymmetricError:
        return "lu"


def _scratch_numbers(grid: Grid, layout: Layout, *, hermitian: bool, holds_factors: bool) -> int:
    """An upper bound: the factors, the tile rows in progress, the tasks that run ahead, and the last checkpoint."""
    n, blocking = len(grid), layout.blocking
    window, group = Lookahead.of(blocking, n), max(map(len, blocking.groups(n)))
    factors = n * (n + 1) // 2 if hermitian else n * n
    working = max(3, group + 1) * n + window.tiles + 2
    if not hermitian:
        working = max(working + group * n, (2 + blocking.panel * (1 + window.columns)) * n + window.tiles)
    if blocking.shared:
        working = min(factors, 2 * layout.capacity + n) + (2 * group + 2) * n
    records = 40 * (n + 8) * grid.m + 1024 * (n + 4) ** 2 + n**3
    return (factors * holds_factors + min(working, 4 * n * n)) * grid.tile**2 + records


def _idle_threads(choice: Choice, layout: Layout) -> tuple[int, int] | None:
    m, wanted = choice.footprint.m, min(choice.threads, MOST_THREADS)
    if choice.workers or layout.threads >= min(wanted, (m // SMALLEST_TILE) ** 2):
        return None
    return wanted, choice.footprint.peak(max(layout.tile, min(2 * SMALLEST_TILE, m // wanted)), wanted)


def make_plan(
    problem: Problem,
    work: Work,
    options: Options,
    output: Output,
    workers: int = 0,
    earlier: dict[str, Any] | None = None,
    *,
    resident: bool = True,
) -> Plan:
    """`earlier` is the manifest of a job to continue. Without `resident` tiles a job needs the least disk."""
    m, itemsize, factors = problem.m, problem.dtype.itemsize, problem.factors
    inputs = [matrix for matrix in (problem.matrix, *work.others) if matrix]
    spools = [spool_bytes(matrix) for matrix in inputs]
    held = output.memory + work.memory + sum(spool for spool in spools if spool <= SMALL_SPOOL)
    if factors and factors.scaling.null:
        held += 3 * factors.scaling.null[0].nbytes
    elif "pseudo" in options:
        held, work = held + null_space_bytes(problem, options), replace(work, factorizations=2)
    reader = max((matrix.storage.base.memory for matrix in inputs), default=0)
    footprint = Footprint(m, itemsize, base_memory(), reader, held)
    choice = Choice(footprint, options.get("threads") or machine.cores(), workers, resident)
    if "scheduler" in options:  # leave work for those that a batch queue has yet to start
        choice = replace(choice, workers=max(workers, min(m // LARGEST_TILE // 4, _LATE_WORKERS)))
    if work.factors is FactorUse.KEEP:
        choice = replace(choice, largest=min(LARGEST_TILE, max(tile_for_any_k(m, itemsize), m // MOST_TILES * 5 // 4)))
    bounding_k = options.get("k") or (None if "memory" in options else work.k)
    if "memory" not in options and bounding_k and tiles.CAN_MAP:
        choice = replace(choice, cached=3 * m * m * itemsize < machine.available_memory())
    tile = factors.grid.tile if factors else earlier["tile"] if earlier else None
    layout, bound = lay_out(options, choice, bounding_k, tile, Blocking(**earlier["blocking"]) if earlier else None)

    grid, method, blocking = Grid(m, layout.tile), _expected_method(problem, options), layout.blocking
    hermitian = method in ("cholesky", "ldl")
    flops = work.repeats * (
        work.flops(hermitian) + work.factorizations * (0 if factors else factor_flops(grid, blocking, hermitian))
    )

    def scratch(hermitian: bool) -> int:
        copies = work.factors is FactorUse.INVERT or (work.factors is FactorUse.INVERT_IF_HERMITIAN and hermitian)
        numbers = _scratch_numbers(grid, layout, hermitian=hermitian, holds_factors=not factors or copies)
        return (numbers + work.scratch(grid, blocking)) * itemsize + sum(spools)

    # Under `auto`, a symmetric factorization may yet give way to LU.
    certain = hermitian and (factors is not None or options.get("method") == "cholesky" or "pseudo" in options)
    traffic = Traffic(len(grid), layout.capacity, blocking, hermitian, stored=factors is not None)
    count = work.traffic(traffic, grid) + (0 if factors else traffic.factorization(1 if work.measures_rcond else 3))
    count += (work.factorizations - 1) * (traffic.factorization(5) + 2 * len(grid) ** 2)
    if work.factors is FactorUse.KEEP and blocking.shared and traffic.factors + len(grid) <= layout.capacity:
        count += traffic.factors
    moved = work.repeats * count * (m / len(grid)) ** 2 * itemsize + sum(map(input_traffic, inputs))
    return Plan(
        method,
        options.get("k") or work.k or len(grid),
        layout,
        choice.threads if workers else layout.threads,
        bound,
        scratch(certain),
        scratch(hermitian or method == "auto"),
        int(moved + output.traffic(read_back=work.incremental)),
        flops,
        sum(x.storage.seconds_per_entry * x.shape[0] * x.shape[1] for x in inputs),
        _idle_threads(choice, layout),
        int(traffic.factors * (m / len(grid)) ** 2 * itemsize) * (not factors and traffic.fits),
        1.0 if hermitian else factor_flops(grid, blocking, hermitian) / max(flops, 1.0),
    )


def input_traffic(matrix: Matrix) -> int:
    """One reading of it. A decoded copy is written, checksummed and read."""
    base = matrix.storage.base
    stored = base.shape[0] * base.shape[1] * base.dtype.itemsize // (2 if matrix.side else 1)
    if not base.sequential:
        return stored if matrix.files else 0
    files = sum(os.path.getsize(path) for path in matrix.files if os.path.isfile(path))
    return files + (3 * stored if spool_bytes(matrix) > SMALL_SPOOL else 0)


def estimate_seconds(plan: Plan, problem: Problem) -> float:
    """From the rate at which this machine multiplies now."""
    layout = plan.layout
    threads = min(max(layout.threads, layout.blocking.threads), machine.cores())
    rate = machine.multiply_rate(min(layout.tile, 768), problem.dtype, threads, 0.5 if plan.flops > 1e10 else 0.02)
    busy = min(max(layout.blocking.threads, layout.threads), ceil_div(problem.m, layout.tile) * layout.blocking.rows)
    busy = (
        min(busy, threads) if layout.threads >= layout.blocking.threads else busy
    )  # threads share cores; workers may not
    return _START_SECONDS + plan.extra_seconds + plan.flops / (_EFFICIENCY * rate / threads * max(1, busy))
