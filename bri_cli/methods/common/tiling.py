"""Three sizes, each for one purpose: the tile for the cores, the patch for the traffic, the file for the disk.

A file is a tile, so the tile grows with m as far as keeps their number down.
"""

import math
import os
from dataclasses import dataclass, replace

from bri_cli.algorithms.traffic import Traffic
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.memory import LARGEST_TILE, SMALLEST_TILE, Footprint, ceil_div, fit_threads
from bri_cli.runtime.workspace import TILES_A_TASK

MOST_TILES = 114  # a side, memory permitting: with those in progress, under 20,000 files
# A larger tile gains little, and would keep an interrupted job from continuing with less memory.
_USUAL_TILE = 1024
_FEWEST_SHARED = 16  # tiles of memory
_LARGEST_BUNDLE = 8  # tiles a side of a patch that travels to a worker
# A nominal machine, on which tilings are compared.
_CORE_FLOPS, _DISK_BYTES, _CACHE_BYTES = 45e9, 1.5e9, 12e9
_TASK_SECONDS, _SERIAL_TASK_SECONDS = 4.5e-4, 1.5e-4  # of a core; and the part that holds the interpreter's lock
_PATCH_A_THREAD = 2500  # order of the patch at which that disk takes a few percent of the time


@dataclass(frozen=True)
class Tiling:
    tile: int
    threads: int  # of this process
    capacity: int  # tiles in memory
    peak: int
    blocking: Blocking


def paying_memory(footprint: Footprint, threads: int) -> int:
    """More than this would hardly shorten a job."""
    tile = min(footprint.m, max(_USUAL_TILE // 2, min(LARGEST_TILE, footprint.m // MOST_TILES)))
    return footprint.peak(tile, threads, (_PATCH_A_THREAD * threads // tile) ** 2)


def _cost(n: int, capacity: int, blocking: Blocking) -> float:
    traffic = Traffic(n, capacity, blocking, hermitian=False)
    return traffic.factorization(sweeps=1) + traffic.inverse()


def _shared(n: int, capacity: int, threads: int) -> Blocking:
    """Whole rows of tiles stay in memory, or a square of them if that moves less."""
    room = capacity - 2 * threads - 2
    # Threads that update a panel change its tiles in place, and share the few that stream past it.
    panel = min(n, max(room, capacity - threads // 3 - 8) // n)
    if Blocking(panel=panel).keeps_multipliers and panel < n:
        panel -= 1
    column_fits = n + 2 + TILES_A_TASK * (threads - 1) <= capacity
    blocking = Blocking(threads, depth=1, panel=max(1, panel), shared=True, left_looking=panel >= 1)
    # A whole column is one task, which the other threads must have enough work to cover.
    blocking = replace(blocking, tournament=not (column_fits and panel >= 1 and threads <= max(3, n // 8)))
    enough = min(n, max(2, ceil_div(6 * threads, n)))  # rows, for every thread to have work
    if room >= n * (n + enough):
        return replace(blocking, rows=enough, columns=n, depth=4 if threads <= 4 else 2, panel=n)
    side = min(n, max(1, math.isqrt(room + 1) - 1))
    side = ceil_div(n, ceil_div(n, side))
    shapes = [(side, min(n, max(1, room // side - 1))), *((rows, n) for rows in range(1, min(n, room // (n + 1)) + 1))]
    choices = [replace(blocking, rows=rows, columns=columns) for rows, columns in shapes if rows * columns >= threads]
    return min(choices or [replace(blocking, rows=side, columns=side)], key=lambda b: _cost(n, capacity, b))


def _separate(n: int, capacity: int, workers: int) -> Blocking:
    """A patch a worker, small enough that there are plenty of them."""
    most = max(1, min(_LARGEST_BUNDLE, n // (2 * workers)))
    side = max(1, min(most, math.isqrt(max(1, capacity - 2)) - 1))
    depth = None if side == 1 else 1
    return Blocking(workers, side, side, depth, panel=max(1, min(most, (capacity - 4) // n)))


@dataclass(frozen=True)
class Choice:
    """What a tiling follows from."""

    footprint: Footprint
    threads: int  # that may be used
    workers: int = 0
    resident: bool = True  # tiles may stay in memory; if not, patches are single tiles and need the least disk
    largest: int = LARGEST_TILE
    cached: bool = False  # the page cache will hold the tiles, so traffic costs little

    def with_tile(self, tile: int, budget: int, blocking: Blocking | None = None) -> Tiling:
        """`blocking` is that of a job to continue."""
        footprint = self.footprint
        n = ceil_div(footprint.m, tile)
        threads = fit_threads(footprint, tile, 1 if self.workers else min(self.threads, n * n), budget)

        least = TILES_A_TASK * threads
        everything = 2 * n * (n + 1) + least
        forced = int(os.environ.get("BRI_RESIDENT", 0))
        capacity = max(least, forced or min(everything, footprint.capacity(tile, threads, budget)))
        is_worth_keeping = self.resident and tile >= SMALLEST_TILE and capacity >= _FEWEST_SHARED
        if not (forced or is_worth_keeping):
            capacity = least
            fresh = Blocking(self.workers or threads)
        elif self.workers:
            fresh = _separate(n, capacity, self.workers)
        else:
            fresh = _shared(n, capacity, threads)
        return Tiling(tile, threads, capacity, footprint.peak(tile, threads, capacity), blocking or fresh)

    def _seconds(self, tiling: Tiling) -> float:
        """For a general inverse on the nominal machine."""
        tile = tiling.tile
        blocking = tiling.blocking
        n = ceil_div(self.footprint.m, tile)
        cores = self.workers or tiling.threads
        product = 2 * tile**3 / _CORE_FLOPS  # of two tiles; the inverse takes n³ of those

        # Small tiles multiply more slowly, and large ones leave more to triangular solves and to pivoting.
        pivoting = 0.95 if blocking.tournament else 0.3
        work = n**3 * product * (1 + 70 / tile + pivoting / n) / cores
        waiting = min(1.0, (cores - 1) / 8) * n * product * (8 if blocking.shared else cores)  # for each panel
        tasks = n**3 / (blocking.depth or n)
        parallel = work + waiting + tasks * _TASK_SECONDS / cores

        if not self.workers:
            scheduled: float = n**3
        elif blocking.depth:
            scheduled = 20 * tasks / blocking.area / n  # in bundles, each as dear as 20 tasks
        else:
            scheduled = 20 * tasks / blocking.area
        moved = _cost(n, tiling.capacity, blocking) * tile * tile * self.footprint.itemsize
        return max(parallel, _SERIAL_TASK_SECONDS * scheduled) + moved / (_CACHE_BYTES if self.cached else _DISK_BYTES)

    def best(self, budget: int) -> Tiling:
        """Use every thread if that leaves each a useful tile; then take the tile with which the job is shortest."""
        footprint = self.footprint
        m = self.footprint.m
        smallest = min(m, SMALLEST_TILE)
        threads = fit_threads(
            footprint, smallest, 1 if self.workers else min(self.threads, (m // smallest) ** 2), budget
        )
        few_files = ceil_div(m, MOST_TILES)
        largest = min(m, self.largest if footprint.itemsize <= 8 else self.largest * 5 // 8)
        largest = min(largest, max(_USUAL_TILE, few_files * 5 // 4))
        while footprint.peak(largest, threads) > budget:
            largest -= 1
        fewest = ceil_div(m, largest)
        most = max(fewest, m // smallest)
        if footprint.capacity(min(few_files, largest), threads, budget) >= 2 * MOST_TILES:
            most = max(fewest, min(most, MOST_TILES))
        counts = range(fewest, most + 1, 1 + (most - fewest) // 32)
        choice = replace(self, threads=threads)
        return min((choice.with_tile(ceil_div(m, n), budget) for n in counts), key=self._seconds)
