"""The memory plan: the bound, and the largest working tile that stays under it. Pure functions."""

from dataclasses import dataclass

from bri_cli.errors import ResourceError
from bri_cli.runtime.workspace import SLOTS
from bri_cli.units import MIB, memory_flag, size

ALLOWANCE = 110 * MIB  # what the bound grants beyond its blocks
BLOCKS = 6
BASE = 60 * MIB  # the interpreter with bri's libraries loaded
_SLACK = 6 * MIB  # slabs, task lists, library code paged in later
_VECTORS, _LANE_VECTORS = 44, 16  # of length m: probes, scaling and pivots; one task's sums
_SMALLEST_TILE, _LARGEST_TILE = 256, 2048  # below: slow. Above: one BLAS call delays a signal.
_MOST_LANES = 64  # OpenBLAS has buffers for a limited number of callers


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

    def slot_size(self, tile: int) -> int:
        return max(tile * tile, self.m, 16)  # a whole row must fit

    def peak(self, tile: int, lanes: int) -> int:
        vector = self.m * max(8, self.itemsize)
        lane = SLOTS * self.slot_size(tile) * self.itemsize + packing_bytes(tile, self.itemsize)
        work = lanes * (lane + _LANE_VECTORS * vector) + _VECTORS * vector
        return self.base + self.extra + max(_SLACK + work, self.reader)


@dataclass(frozen=True)
class Layout:
    tile: int
    lanes: int
    peak: int


def refuse(needed: int, budget: int, cause: str = "") -> ResourceError:
    return ResourceError(
        f"this job needs {size(needed)} of memory{cause} and may use {size(budget)}; "
        f"give it {memory_flag(needed)} or more."
    )


def fit_lanes(footprint: Footprint, tile: int, threads: int, budget: int) -> Layout:
    """As many lanes as fit with a tile that is already fixed."""
    for lanes in range(min(threads, _MOST_LANES), 0, -1):
        if (peak := footprint.peak(tile, lanes)) <= budget:
            return Layout(tile, lanes, peak)
    needed = footprint.peak(tile, 1)
    reading = footprint.base + footprint.extra + footprint.reader == needed
    raise refuse(needed, budget, " to decode one chunk or line of its input," if reading else "")


def choose_layout(footprint: Footprint, threads: int, width: int, budget: int) -> Layout:
    """Use every thread if that leaves each a useful tile; then make tiles as large as pays.

    `width` tasks run at once, and need about four tile columns each to stay busy.
    """
    m = footprint.m
    smallest = min(m, _SMALLEST_TILE)
    lanes = fit_lanes(footprint, smallest, min(threads, ceil_div(m, smallest) ** 2), budget).lanes
    largest = _LARGEST_TILE if footprint.itemsize <= 8 else _LARGEST_TILE * 5 // 8
    tile = min(m, largest, max(2 * smallest, ceil_div(m, 4 * width)))
    while footprint.peak(tile, lanes) > budget:
        tile -= 1
    tile = ceil_div(m, ceil_div(m, tile))  # the same number of tiles, evenly sized
    return Layout(tile, lanes, footprint.peak(tile, lanes))


def tile_for_any_k(m: int, itemsize: int) -> int:
    """The largest tile with which one lane meets the bound however small its blocks are, if m allows that."""
    footprint, tile = Footprint(m, itemsize, BASE + 4 * MIB), min(m, _LARGEST_TILE)
    while tile > 2 * _SMALLEST_TILE and footprint.peak(tile, 1) > ALLOWANCE:
        tile -= 1
    return ceil_div(m, ceil_div(m, tile))
