"""What a job will need, decided before it starts."""

import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bri_cli.algorithms.checks.survey import ENTRY_FLOPS, positive_diagonal
from bri_cli.algorithms.factorization import cholesky, lu
from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.inverse import whole
from bri_cli.algorithms.inverse.strips import groups
from bri_cli.errors import InputError, NotPositiveDefiniteError, NotSymmetricError, ResourceError
from bri_cli.formats.matrix import Matrix
from bri_cli.job.options import Options
from bri_cli.job.problem import Problem
from bri_cli.runtime import machine
from bri_cli.runtime.memory import (
    BASE,
    Footprint,
    Layout,
    block_bound,
    ceil_div,
    choose_layout,
    fit_lanes,
    tile_for_any_k,
)
from bri_cli.units import MIB, size

SMALL_SPOOL = 2 * MIB  # a sequential input up to this size is copied to memory, not to disk
HELD = 12 * MIB  # what the bound of --k has room for; a larger result in memory comes on top of it
_HOSTED = 72 * MIB  # what a host program holds beyond this does not count against the bound of --k
_LATE_WORKERS = 64
_EFFICIENCY, _START_SECONDS = 0.8, 0.5


@dataclass(frozen=True)
class Work:
    """What one command adds to a factorization."""

    command: str
    flops: Callable[[bool], float]  # given whether the factors are Cholesky's
    parameters: tuple[object, ...] = ()  # besides the options, these define the result
    k: int | None = None  # its geometry, where it has one without --k
    others: tuple[Matrix, ...] = ()  # further inputs
    scratch: Callable[[Grid, int], int] = lambda grid, width: 0  # numbers, beyond the factors
    inverts_factors: Callable[[bool], bool] = lambda hermitian: False  # so it needs room for a copy of them
    incremental: bool = False  # its tasks write the output as they go
    memory: int = 0  # bytes that it holds throughout
    repeats: int = 1  # factorizations
    shares_tiles: bool = False  # with later jobs, which may have less memory


@dataclass(frozen=True)
class Plan:
    method: str | None
    k: int
    layout: Layout
    width: int  # tasks that the algorithms keep going at once
    threads: int
    bound: int
    scratch_bytes: int
    flops: float
    extra_seconds: float = 0.0


def factor_flops(grid: Grid, hermitian: bool) -> float:
    return ENTRY_FLOPS * grid.m**2 + (cholesky.flops(grid) if hermitian else lu.flops(grid))


def base_memory() -> int:
    return max(BASE, machine.rss() + 4 * MIB)


def memory_budget(options: Options, by_blocks: int | None, base: int) -> tuple[int, int | None]:
    """What the plan may use, and the bound that was promised, if any."""
    cap, available = options.get("memory"), machine.available_memory()
    limits = [int(cap)] if cap else []
    if by_blocks:
        limits.append(by_blocks + max(0, base - _HOSTED))
    if limits:
        return min(*limits, available * 9 // 10), min(limits)
    return min(available * 9 // 10, max(available // 4, base + 64 * MIB)), None


def spool_bytes(matrix: Matrix) -> int:
    base = matrix.storage.base
    return base.shape[0] * base.shape[1] * base.dtype.itemsize if base.sequential else 0


def lay_out(
    options: Options, footprint: Footprint, k: int | None, lanes: int, width: int, tile: int | None = None
) -> tuple[Layout, int]:
    """The layout and its memory bound. `tile` is one that is already fixed."""
    tile = tile or min(footprint.m, int(os.environ.get("BRI_TILE", 0)))

    def within(by_blocks: int | None) -> tuple[Layout, int]:
        budget, bound = memory_budget(options, by_blocks, footprint.base)
        layout = fit_lanes(footprint, tile, lanes, budget) if tile else choose_layout(footprint, lanes, width, budget)
        return layout, bound or layout.peak

    try:
        return within(k and block_bound(footprint.m, k, footprint.itemsize) + max(0, footprint.extra - HELD))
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
    if (method := options.get("method", "auto")) != "auto" or not options.get("dry_run"):
        return method
    if problem.matrix.storage.base.sequential:
        return method
    try:
        with np.errstate(all="ignore"):
            positive_diagonal(problem.matrix, problem.dtype)
    except (NotSymmetricError, NotPositiveDefiniteError):
        return "lu"
    return "cholesky"


def _scratch_numbers(grid: Grid, width: int, hermitian: bool, holds_factors: bool) -> int:
    """An upper bound: the factors, the tile rows in progress, and the tasks that run ahead."""
    n = len(grid)
    group = max(map(len, groups(n, width)))
    working = max(3, group + 1) * n + whole.ahead(n, width) + 2
    if not hermitian:
        working = max(working + n, 3 * n + lu.ahead(n, width))
    factors = (n * (n + 1) // 2 if hermitian else n * n) if holds_factors else 0
    records = 40 * (n + 8) * grid.m + 1024 * (n + 4) ** 2
    return (factors + min(working, 4 * n * n)) * grid.tile**2 + records


def make_plan(
    problem: Problem, work: Work, options: Options, held: int, workers: int, earlier: dict[str, Any] | None = None
) -> Plan:
    """`held` is memory for the result; `earlier` is the manifest of a job to continue."""
    m, itemsize, factors = problem.m, problem.dtype.itemsize, problem.factors
    threads = options.get("threads") or machine.cores()
    inputs = [matrix for matrix in (problem.matrix, *work.others) if matrix]
    spools = [spool_bytes(matrix) for matrix in inputs]
    held += work.memory + sum(spool for spool in spools if spool <= SMALL_SPOOL)
    reader = max((matrix.storage.base.memory for matrix in inputs), default=0)
    footprint = Footprint(m, itemsize, base_memory(), reader, held)
    k = options.get("k") or work.k
    bounding_k = options.get("k") or (None if "memory" in options else work.k)
    tile = factors.grid.tile if factors else earlier["tile"] if earlier else None
    lanes = 1 if workers else threads
    layout, bound = lay_out(options, footprint, bounding_k, lanes, workers or threads, tile)
    if work.shares_tiles and not earlier and layout.tile > (most := tile_for_any_k(m, itemsize)):
        layout, bound = lay_out(options, footprint, bounding_k, lanes, workers or threads, most)
    if "scheduler" in options:  # leave work for those that a batch queue has yet to start
        workers = max(workers, min(m // layout.tile // 4, _LATE_WORKERS))
    width = earlier["width"] if earlier else workers or layout.lanes

    grid, method = Grid(m, layout.tile), _expected_method(problem, options)
    hermitian = method == "cholesky"
    flops = work.repeats * (work.flops(hermitian) + (0 if factors else factor_flops(grid, hermitian)))
    # Under `auto`, Cholesky may yet give way to LU.
    certain = hermitian and (factors is not None or options.get("method") == "cholesky")
    numbers = _scratch_numbers(grid, width, certain, not factors or work.inverts_factors(hermitian))
    scratch = (numbers + work.scratch(grid, width)) * itemsize + sum(spools)
    decoding = sum(x.storage.seconds_per_entry * x.shape[0] * x.shape[1] for x in inputs)
    return Plan(method, k or ceil_div(m, layout.tile), layout, width, threads, bound, scratch, flops, decoding)


def estimate_seconds(plan: Plan, problem: Problem) -> float:
    """From the rate at which this machine multiplies now."""
    lanes = min(max(plan.layout.lanes, plan.width), machine.cores())
    rate = machine.multiply_rate(min(plan.layout.tile, 768), problem.dtype, lanes, 0.5 if plan.flops > 1e10 else 0.02)
    busy = min(max(plan.width, plan.layout.lanes), ceil_div(problem.m, plan.layout.tile))
    return _START_SECONDS + plan.extra_seconds + plan.flops / (_EFFICIENCY * rate / lanes * max(1, busy))


def scratch_parent(options: Options, output: str) -> str:
    """--scratch; else beside the output, else the current folder, unless that is in RAM."""
    if given := options.get("scratch"):
        if os.path.exists(given) and not os.path.isdir(given):
            raise InputError(f"--scratch {os.fspath(given)} is not a folder; give one.")
        return os.path.abspath(given)
    places = [os.path.dirname(output), os.getcwd()] if output else [os.getcwd()]
    usable = [place for place in places if os.access(place, os.W_OK | os.X_OK)] or places
    return next((place for place in usable if not machine.is_ram_backed(place)), usable[0])


def require_disk(needs: list[tuple[str, str, int, int]]) -> None:
    """Each need is a folder, its purpose, its bytes, and how many of them an earlier run has used already."""
    disks: dict[int, list[tuple[str, str, int]]] = {}
    for path, purpose, count, used in needs:
        while not os.path.exists(path):
            path = os.path.dirname(path)
        if count:
            disks.setdefault(os.stat(path).st_dev, []).append((path, purpose, max(0, count - used)))
    for shares in disks.values():
        needed, free = sum(count for *_, count in shares), shutil.disk_usage(shares[0][0]).free
        if needed > free:
            parts = " and ".join(f"{size(count)} for {purpose}" for _, purpose, count in shares)
            raise ResourceError(
                f"this job needs {size(needed)} of disk in {shares[0][0]} ({parts}) and {size(free)} is free; "
                "make room, or put the output or --scratch elsewhere."
            )
