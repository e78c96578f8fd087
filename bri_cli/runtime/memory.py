"""The memory plan: the bound, and what a job holds. Pure functions."""

from dataclasses import dataclass

from bri_cli.errors import ResourceError
from bri_cli.runtime.workspace import TILES_A_TASK
from bri_cli.units import MIB, memory_flag, size

ALLOWANCE = 110 * MIB  # what the bound grants beyond its blocks
BLOCKS = 6
DEFAULT_K = 8  # where blocks are asked for
BASE = 60 * MIB  # the interpreter with bri's libraries loaded
_SLACK = 6 * MIB  # slabs, task lists, library code paged in later
SMALLEST_TILE, LARGEST_TILE = 256, 2048  # below: slow. Above: one BLAS call delays a signal.
MOST_THREADS = 64  # OpenBLAS has buffers for a limited number of callers
_TASKS = 8192  # bytes of tasks in view, for each resident tile


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def block_bound(m: int, k: int, itemsize: int, blocks: int = BLOCKS) -> int:
    return blocks * ceil_div(m, k) ** 2 * itemsize + ALLOWANCE


def packing_bytes(order: int, itemsize: int) -> int:
    """What one BLAS thread touches of its own buffers, and its temporaries."""
    return min(4 * MIB, 8 * order * order * itemsize + MIB) + 512 * order * min(itemsize, 8)


@dataclass(frozen=True)
class Footprint:
    """What the process needs whatever its tile."""

    m: int
    itemsize: int
    base: int = BASE  # resident before the work starts
    reader: int = 0  # held by the input's reader while it runs alone
    extra: int = 0  # held by the job throughout
    vectors: int = 44  # of length m: probes, scaling and pivots
    thread_vectors: int = 14  # one task's sums

    def slot_size(self, tile: int) -> int:
        return max(tile * tile, self.m, 16)  # a whole row must fit

    def _beside_tiles(self, tile: int, threads: int) -> int:
        vector = self.m * max(8, self.itemsize)
        return (
            _SLACK
            + threads * (packing_bytes(tile, self.itemsize) + self.thread_vectors * vector)
            + self.vectors * vector
        )

    def peak(self, tile: int, threads: int, capacity: int = 0) -> int:
        """With room for `capacity` tiles, or for as few as the threads need."""
        tiles = max(capacity, TILES_A_TASK * threads) * (self.slot_size(tile) * self.itemsize + _TASKS)
        return self.base + self.extra + max(self._beside_tiles(tile, threads) + tiles, self.reader)

    def capacity(self, tile: int, threads: int, budget: int) -> int:
        """How many tiles fit."""
        room = budget - self.base - self.extra - self._beside_tiles(tile, threads)
        return room // (self.slot_size(tile) * self.itemsize + _TASKS)


def refuse(needed: int, budget: int, cause: str = "") -> ResourceError:
    return ResourceError(
        f"this job needs {size(needed)} of memory{cause} and may use {size(budget)}; "
        f"give it {memory_flag(needed)} or more."
    )


def fit_threads(footprint: Footprint, tile: int, wanted: int, budget: int) -> int:
    """As many as fit with this tile."""
    for threads in range(min(wanted, MOST_THREADS), 0, -1):
        if footprint.peak(tile, threads) <= budget:
            return threads
    needed = footprint.peak(tile, 1)
    reading = footprint.base + footprint.extra + footprint.reader == needed
    raise refuse(needed, budget, " to decode one chunk or line of its input," if reading else "")


def tile_for_any_k(m: int, itemsize: int) -> int:
    """The largest tile with which one thread meets the bound however small its blocks are, if m allows that."""
    footprint = Footprint(m, itemsize, BASE + 4 * MIB)
    tile = min(m, LARGEST_TILE)
    while tile > 2 * SMALLEST_TILE and footprint.peak(tile, 1) > ALLOWANCE:
        tile -= 1
    return tile
