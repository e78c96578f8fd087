"""How --method cg spends its memory: on threads, on a group of vectors, and on a preconditioner."""

import math
import os
from dataclasses import dataclass, replace

from bri_cli.algorithms.iterative import cg, neighbours
from bri_cli.blas import DType
from bri_cli.matrices import products
from bri_cli.matrices.kernel import Points
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.sparse import entries_of
from bri_cli.methods.common.plan import Needs
from bri_cli.runtime.memory import MOST_THREADS, ceil_div, packing_bytes, refuse
from bri_cli.runtime.workspace import TILES_A_TASK

_NARROWEST, WIDEST = 12, 1024  # vectors in a pass
_RANDOM = 3  # vectors beside a group, unless they are dear
_SPANNED = 256  # up to this order, a group is made wide enough to span the whole space
LARGE = 10_000  # below this order, spare vectors cost less than the passes that they save
_UNSURVEYED = 18  # vectors: the probes and their products, the scaling, and the diagonal
_TILES = 1024, 768, 512, 384, 256, 128


def lent_bytes(matrix: Matrix, dtype: DType) -> int:
    """What even the narrowest group frees when it is solved, which a command may use until the next."""
    arrays = 2 * cg.ARRAYS * matrix.shape[0] * dtype.itemsize
    return arrays + matrix.freed_after_product(2, threads=1)


@dataclass(frozen=True)
class Room:
    threads: int
    tile: int
    width: int  # right-hand sides in a group
    extra: int  # vectors beside them: random ones, which reach every eigenvalue
    spare: int  # bytes for the preconditioner
    rank: int  # of a Nyström preconditioner; 0 for none
    peak: int

    @property
    def vectors(self) -> int:
        return self.width + self.extra


@dataclass(frozen=True)
class Budget:
    needs: Needs
    total: int  # bytes

    @property
    def _matrix(self) -> Matrix:
        assert self.needs.matrix
        return self.needs.matrix

    @property
    def _is_unread(self) -> bool:
        """Whether the matrix is only multiplied by, and neither surveyed nor read by whole rows."""
        return self._matrix.has_own_product and self._matrix.hermitian

    @property
    def _reading(self) -> int:
        """While the input is decoded."""
        footprint = self.needs.footprint
        return footprint.base + footprint.extra + footprint.reader

    @property
    def _random(self) -> int:
        """The fewest random vectors beside a group.

        One reaches every eigenvalue. More save a few passes, which pays unless each vector makes a pass longer.
        """
        are_dear = self._matrix.product_cost(2).seconds > self._matrix.product_cost(1).seconds
        return 1 if are_dear and self.needs.m >= LARGE else _RANDOM

    @property
    def _fewest_vectors(self) -> int:
        return _NARROWEST if self.needs.m < LARGE else self._random + 1

    def _fixed(self, threads: int, tile: int) -> int:
        """All but the vectors. A thread holds one tile, and two more to compare a pair."""
        footprint = replace(self.needs.footprint, reader=0)
        slot = touched = footprint.slot_size(tile)
        if self._is_unread:
            footprint = replace(footprint, vectors=_UNSURVEYED, thread_vectors=0)
            touched = tile * tile
        unused_tiles = (TILES_A_TASK * slot - 3 * touched) * footprint.itemsize
        each = self.needs.decoder_bytes + packing_bytes(WIDEST, footprint.itemsize) // 2 - unused_tiles
        return footprint.peak(tile, threads) + threads * (each + self._matrix.product_cost(1).memory_a_thread)

    def _arrays(self, vectors: int) -> int:
        numbers = vectors * (cg.ARRAYS * self.needs.m + cg.SQUARES * vectors)
        return numbers * self.needs.dtype.itemsize + self._matrix.product_cost(min(vectors, _NARROWEST * 2)).memory

    def for_neighbours(self, vectors: int, threads: int) -> tuple[int, int]:
        """The fewest and the most bytes that a preconditioner from near neighbours can use."""
        return neighbours.room(self._matrix, vectors, threads)

    def _threads_and_tile(self) -> tuple[int, int]:
        """As many and as large as leave two thirds of the memory free, and room for vectors and for neighbours."""
        m = self.needs.m
        free = self.total - self._fixed(1, min(m, _TILES[-1]))
        vectors = self._fewest_vectors
        kept_free = max(free * 2 // 3, self._arrays(vectors))
        least_for_neighbours = self.for_neighbours(vectors, self.needs.threads)[0]
        if least_for_neighbours and least_for_neighbours + self._arrays(vectors) <= free:
            kept_free = max(kept_free, least_for_neighbours + self._arrays(vectors))

        tiles = [tile for tile in _TILES if tile <= products.TILE or not self._is_unread]
        for threads in range(min(MOST_THREADS, self.needs.threads), 0, -1):
            for tile in tiles:
                keeps_all_busy = tile * threads <= m // 2 or tile == _TILES[-1]
                if keeps_all_busy and self._fixed(threads, min(m, tile)) <= self.total - kept_free:
                    return threads, min(m, tile)
        return 1, min(m, _TILES[-1])

    def _most_vectors(self, threads: int, tile: int) -> int:
        """That fit, with room for neighbours if that is possible."""
        m = self.needs.m
        # A wider group exhausts the space in a few steps, and then crawls; unless it spans it in one.
        widest = min(WIDEST, m // 8 if m > _SPANNED else m + 2 * _RANDOM)
        free = self.total - self._fixed(threads, tile)
        fitting = [vectors for vectors in range(self._random + 1, widest + 1) if self._arrays(vectors) <= free]

        reading = self._reading
        if not fitting or reading > self.total:
            raise refuse(max(reading, self._fixed(1, tile) + self._arrays(self._fewest_vectors)), self.total)
        for vectors in reversed(fitting):
            if self._arrays(vectors) + self.for_neighbours(vectors, threads)[0] <= free:
                return vectors
        return fitting[-1]

    def _rank(self, width: int, spare: int) -> int:
        """Of a Nyström preconditioner: as much as fits and pays, since making it should cost a few passes."""
        m = self.needs.m
        if entries_of(self.needs.matrix) is not None:  # it would cost more than the matrix, and explain little of it
            return 0
        # It takes rank·(m + width + 2·rank) numbers.
        numbers = max(0, spare // self.needs.dtype.itemsize)
        fitting = (math.isqrt((m + width) ** 2 + 8 * numbers) - m - width) // 4
        rank = min(m // 4, math.isqrt(200 * m), fitting)
        points = self._matrix.structure()
        if isinstance(points, Points) and points.kind == "linear" and m >= LARGE:
            # Rows of a kernel of low rank cost far more than its passes, so they pay only if they span it.
            features = points.coordinates.shape[1]
            rank = min(rank, 2 * features + 16) if rank >= features else 0
        return rank if rank >= max(16, width) else 0

    def room(self, columns: int) -> Room:
        """For solving with so many `columns`, in groups of equal width."""
        m = self.needs.m
        threads, tile = self._threads_and_tile()
        tile = min(m, int(os.environ.get("BRI_TILE", tile)))
        most = self._most_vectors(threads, tile)
        width = ceil_div(columns, ceil_div(columns, most - self._random))
        if m <= _SPANNED:
            extra = max(_RANDOM, most - width)
        elif m < LARGE:
            extra = max(_RANDOM, min(most, _NARROWEST) - width)
        else:
            extra = self._random

        used = self._fixed(threads, tile) + self._arrays(width + extra)
        spare = self.total - used
        rank = self._rank(width, spare)
        for_nystrom = rank * (m + width + 2 * rank) * self.needs.dtype.itemsize
        for_neighbours = min(spare, self.for_neighbours(width + extra, threads)[1])
        peak = max(used + max(for_nystrom, for_neighbours), self._reading)
        return Room(threads, tile, width, extra, spare, rank, peak)
