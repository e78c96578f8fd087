"""Block arithmetic for the two scratch-free recursions."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array, DType
from bri_cli.errors import PivotError
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling
from bri_cli.slabs import bands
from bri_cli.system.pages import allocate

Pivot = tuple[Array, Array]  # LU factors and their exchanges


def complements(k: int) -> int:
    """Schur complements in the tree for one block: 1 + 4 + … + 4^(k−2)."""
    return (1 << 2 * (k - 1)) // 3


@dataclass
class Blocks:
    """Reads blocks of M̃ when a leaf needs them, and counts the work done on them."""

    matrix: Matrix
    grid: Grid
    scaling: Scaling
    dtype: DType
    padded: bool = False  # blocks are those of Γ = [[M, 0], [0, I]], all of order b
    noise: np.random.Generator | None = None  # disturbs every block by a few ε, to expose instability
    tick: Callable[[], None] | None = None  # called after each Schur complement
    count: int = 0
    worst: tuple[float, str] = (math.inf, "M")  # the smallest rcond of a pivot, and its frame

    def new(self, rows: int, columns: int) -> Array:
        return allocate(rows * columns, self.dtype).reshape(rows, columns)

    def identity(self, order: int) -> Array:
        block = self.new(order, order)
        block[...] = 0
        np.fill_diagonal(block, 1)
        return block

    def read(self, i: int, j: int) -> Array:
        rows = max(0, self.grid.size(i))
        columns = max(0, self.grid.size(j))
        if self.padded:
            block = self.identity(self.grid.tile)
            if i != j:
                np.fill_diagonal(block, 0)
        else:
            block = self.new(rows, columns)
        if rows and columns:
            self.matrix.read(self.grid.start(i), self.grid.start(j), block[:rows, :columns])
            self.scaling.apply(block[:rows, :columns], self.grid.start(i), self.grid.start(j))
        return self.disturbed(block)

    def disturbed(self, block: Array) -> Array:
        if self.noise is not None:
            # A large block has roundings enough of its own, once they are shaken; a small one needs more.
            size = np.finfo(self.dtype).eps * (2 + 64 / len(block))
            for part in bands(len(block), 4 * block[0].nbytes):
                block[part] += block[part] * self.noise.uniform(-size, size, block[part].shape)
        return block

    def pivot(self, block: Array, frame: str) -> Pivot:
        """Factor `block` in place."""
        norm = max(np.abs(block[part]).sum(axis=1).max() for part in bands(len(block), block[0].nbytes))
        rcond = 0.0
        if 0 < norm < np.inf:
            swaps, zero_pivot = blas.getrf(block)
            rcond = 0.0 if zero_pivot else blas.gecon(block, float(norm))
        if not rcond >= np.finfo(self.dtype).eps:
            raise PivotError(
                f"the pivot of frame {frame} is singular (rcond {rcond:.1e}), which this method cannot avoid; "
                "the default method (--method auto) pivots across blocks and inverts any nonsingular matrix."
            )
        self.worst = min(self.worst, (rcond, frame))
        return block, swaps

    def divide(self, block: Array, pivot: Pivot) -> Array:
        """B·D⁻¹, in place."""
        blas.getrs(block, *pivot)
        return self.disturbed(block)

    def invert(self, pivot: Pivot) -> Array:
        return self.divide(self.identity(len(pivot[0])), pivot)

    def multiply(self, a: Array, b: Array, alpha: float = 1) -> Array:
        block = self.new(len(a), b.shape[1])
        blas.gemm(block, a, b, alpha, 0)
        return self.disturbed(block)

    def subtract(self, corner: Array, product: Array) -> Array:
        """The last step of a Schur complement, in place."""
        self.count += 1
        if self.tick:
            self.tick()
        corner -= product
        return self.disturbed(corner)
