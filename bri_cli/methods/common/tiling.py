"""Three sizes, each for one purpose: the tile for the cores, the patch for the traffic, the file for the disk.

A file is a tile, so the tile grows with m as far as keeps their number down.
"""

import math
import os
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from bri_cli.algorithms.traffic import Traffic
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.memory import LARGEST_TILE, SMALLEST_TILE, Footprint, ceil_div, fit_threads
from bri_cli.runtime.workspace import TILES_A_TASK

MOST_TILES = 114  # a side, memory permitting: with those in progress, under 20,000 files
_MANY_FILES = 1.03  # the time that it is worth to stay within that
_COUNT_STEPS = 16  # the counts of tiles that are tried differ by one part in so many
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


def _ladder(first: int, last: int, steps: int) -> list[int]:
    """Whole numbers that grow by about one part in `steps`."""
    rungs = []
    while first <= last:
        rungs.append(first)
        first += max(1, first // steps)
    return rungs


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
    resident: bool = True  # tiles may stay in memory; if not, patches are single tiles
    largest: int = LARGEST_TILE
    cached: bool = False  # the page cache will hold the tiles, so traffic costs little
    lacking: Callable[[Tiling], int] = lambda tiling: 0  # the bytes of scratch for which the disk has no room

    def _with_capacity(self, tile: int, threads: int, capacity: int) -> Tiling:
        footprint = self.footprint
        n = ceil_div(footprint.m, tile)
        least = TILES_A_TASK * threads
        forced = int(os.environ.get("BRI_RESIDENT", 0))
        capacity = max(least, forced or capacity)
        is_worth_keeping = self.resident and tile >= SMALLEST_TILE and capacity >= _FEWEST_SHARED
        if not (forced or is_worth_keeping):
            capacity = least
            blocking = Blocking(self.workers or threads)
        elif self.workers:
            blocking = _separate(n, capacity, self.workers)
        else:
            blocking = _shared(n, capacity, threads)
        return Tiling(tile, threads, capacity, footprint.peak(tile, threads, capacity), blocking)

    def with_tile(self, tile: int, budget: int, blocking: Blocking | None = None) -> Tiling:
        """With as many tiles in memory as fit. `blocking` is that of a job to continue."""
        footprint = self.footprint
        n = ceil_div(footprint.m, tile)
        threads = fit_threads(footprint, tile, 1 if self.workers else min(self.threads, n * n), budget)
        everything = 2 * n * (n + 1) + TILES_A_TASK * threads
        most = min(everything, footprint.capacity(tile, threads, budget))
        holding = partial(self._with_capacity, tile, threads)

        roomiest = holding(most)
        if blocking:
            return replace(roomiest, blocking=blocking)
        if not self.lacking(roomiest):
            return roomiest

        leanest = min(holding(min(most, _FEWEST_SHARED)), holding(0), key=self.lacking)
        if self.lacking(leanest):
            return leanest

        # A checkpoint of the tiles in memory takes disk, so fewer of them may do. The search does not depend on the
        # budget, so that a larger one never ends with fewer.
        too_many = bisect_left(range(everything), True, _FEWEST_SHARED, key=lambda x: self.lacking(holding(x)) > 0)
        for capacity in range(min(most, too_many - 1), _FEWEST_SHARED - 1, -1):
            if not self.lacking(holding(capacity)):
                return holding(capacity)
        return leanest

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
        total = max(parallel, _SERIAL_TASK_SECONDS * scheduled) + moved / (_CACHE_BYTES if self.cached else _DISK_BYTES)
        return total * _MANY_FILES if n > MOST_TILES else total

    def _rank(self, tiling: Tiling) -> tuple[int, bool, float]:
        """Patches of one tile come last, since they move several times as much on a disk that may be slow."""
        is_worth_sharing = self.footprint.m > _FEWEST_SHARED * SMALLEST_TILE and not (self.workers or self.cached)
        return self.lacking(tiling), is_worth_sharing and not tiling.blocking.shared, self._seconds(tiling)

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

        # The choices do not depend on the budget, so a larger one can only add to those that fit.
        fewest = ceil_div(m, largest)
        counts = _ladder(fewest, max(fewest, m // smallest), _COUNT_STEPS)
        tiles = [ceil_div(m, n) for n in counts if footprint.peak(ceil_div(m, n), threads) <= budget]
        if not tiles:
            tiles = [next(tile for tile in range(largest, 0, -1) if footprint.peak(tile, threads) <= budget)]

        choice = replace(self, threads=threads)
        tilings = [choice.with_tile(tile, budget) for tile in tiles]
        return min(tilings, key=self._rank)
