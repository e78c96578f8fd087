"""What a scratch-free recursion will cost, and the refusal of one that cannot finish."""

from dataclasses import dataclass, replace

from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.recursion.schur import Blocks
from bri_cli.algorithms.recursion.units import Recursion
from bri_cli.algorithms.scaling import Scaling
from bri_cli.errors import ResourceError
from bri_cli.job.input.problem import Problem
from bri_cli.job.layout import Layout
from bri_cli.job.options import Options
from bri_cli.job.plan import HELD, Plan, base_memory, memory_budget
from bri_cli.runtime import machine
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.memory import Footprint, block_bound, ceil_div, packing_bytes, refuse
from bri_cli.runtime.workspace import TILES_A_TASK
from bri_cli.units import duration

_DAY = 86400
_SURVEY_TILE = 256
_MOST_K = 32  # tried when k is left open; the time is prohibitive long before
_CALL_SECONDS, _ENTRY_SECONDS = 2e-4, 3e-9  # overhead of one Schur complement; cost of reading an entry


def recursion_for(problem: Problem, method: str, k: int) -> Recursion:
    assert problem.matrix
    grid = Grid(problem.m, ceil_div(problem.m, k))
    blocks = Blocks(problem.matrix, grid, Scaling.none(problem.m), problem.dtype, padded=method == "bri-paper")
    return Recursion(method, k, blocks)


def plan_recursion(problem: Problem, options: Options, k: int | None, held: int, workers: int) -> Plan:
    """Without k, the smallest that fits: each one more makes the tree four times larger."""
    assert problem.matrix
    m, itemsize, storage = problem.m, problem.dtype.itemsize, problem.matrix.storage.base
    stored = storage.shape[0] * storage.shape[1] * storage.dtype.itemsize
    if storage.sequential and stored <= HELD:
        held += stored
    elif storage.seekable:
        held += storage.memory
    footprint, tile = Footprint(m, itemsize, base_memory(), 0, held), min(m, _SURVEY_TILE)
    most = machine.threads_in_address_space(options.get("threads") or machine.cores())
    for count in [k] if k else range(min(2, m), min(m, _MOST_K) + 1):
        b = ceil_div(m, count)
        by_blocks = block_bound(m, count, itemsize, count + 4) + max(0, held - HELD)
        budget, bound = memory_budget(options, by_blocks, footprint.base, most)
        for threads in range(most, 0, -1):
            peak = footprint.peak(tile, 1) + (count + 3) * b * b * itemsize + threads * packing_bytes(b, itemsize)
            peak = max(peak, replace(footprint, reader=storage.memory).peak(tile, 1))
            if peak <= budget:
                scratch = 2 * m * m * max(itemsize, storage.dtype.itemsize) + 4096 * count**2 if workers else 0
                layout = Layout(tile, 1, TILES_A_TASK, peak, Blocking(workers or 1))
                return Plan(options["method"], count, layout, threads, bound or peak, scratch, scratch)
    raise refuse(peak, budget, f" for blocks of order {b:,},")


@dataclass(frozen=True)
class Cost:
    complements: int
    seconds: float

    def __str__(self) -> str:
        if self.complements > 1e30:
            return "more than 1e30 Schur complements"
        return f"{self.complements:,} Schur complements, about {duration(self.seconds)}"

    def require_feasible(self) -> None:
        if self.seconds > _DAY:
            raise ResourceError(
                f"this run needs {self}, and bri refuses more than a day; use a smaller --k; or --method cg, "
                "for a positive definite matrix or A_γ; or --method auto, which needs scratch disk."
            )


def estimate(recursion: Recursion, reductions: int, plan: Plan) -> Cost:
    blocks = recursion.blocks
    b, count = blocks.grid.tile, recursion.complement_count(reductions)
    threads = min(plan.threads, machine.cores()) if b > 256 else 1
    rate = 0.75 * machine.multiply_rate(min(b, 384), blocks.dtype, threads, 0.1 if b > 100 else 0.005)
    # An LU, a division and a product; and three leaves for each complement in the tree.
    each = 14 / 3 * b**3 / rate + _CALL_SECONDS
    each += 3 * b * b * (_ENTRY_SECONDS + blocks.matrix.storage.seconds_per_entry)
    return Cost(
        count, 0.5 + float(min(count + reductions, 10**200)) * each / min(plan.layout.blocking.threads, reductions)
    )
