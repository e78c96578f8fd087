"""The two scratch-free methods as units of work, and the checks that suit them.

Neither is backward stable, so LAPACK's test would refuse useful results. They are held to a forward tolerance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.recursion import paper, principal
from bri_cli.algorithms.recursion.schur import Blocks, complements
from bri_cli.blas import Array, DType
from bri_cli.errors import CheckError
from bri_cli.matrices.survey import random_probes
from bri_cli.slabs import bands

Position = tuple[int, int]
Deliver = Callable[[int, int, Array], None]  # block (i, j) of N
DEFAULT = "the default method (--method auto) pivots across blocks and is as accurate as LAPACK."


def tolerance(dtype: DType) -> float:
    """The largest error, relative to the largest row of the result in the 2-norm, that may be published."""
    return 1e-6 if residuals.epsilon(dtype) < 1e-10 else 1e-2


@dataclass(frozen=True)
class Recursion:
    method: str
    k: int
    blocks: Blocks

    @property
    def depth(self) -> int:
        """The paper pads the matrix to k blocks; principal frames leave empty blocks out."""
        return self.k if self.method == "bri-paper" else len(self.blocks.grid)

    @property
    def reruns(self) -> int:
        """Of a checked block. A tiny block has so few roundings that two runs can agree by chance."""
        return 1 if self.blocks.grid.tile >= 8 else 4

    @property
    def unit_count(self) -> int:
        n = len(self.blocks.grid)
        return n * n if self.method == "bri-paper" else max(1, n * (n - 1) // 2)

    def units(self) -> Iterator[tuple[Position, list[Position]]]:
        """The reductions that give the whole inverse, each with the blocks to take from it."""
        n = len(self.blocks.grid)
        if self.method == "bri-paper" or n == 1:
            yield from (((i, j), [(i, j)]) for i, j in product(range(n), repeat=2))
            return
        for i, j in combinations(range(n), 2):
            diagonal = [(i, i), *([(j, j)] if j == n - 1 else [])] if j == i + 1 else []
            yield (i, j), [(i, j), (j, i), *diagonal]

    def complement_count(self, reductions: int) -> int:
        return reductions * complements(self.depth)

    def _reduce(self, blocks: Blocks, at: Position) -> Iterator[tuple[int, int, Array]]:
        reduce = paper.inverse_block if self.method == "bri-paper" else principal.inverse_blocks
        return reduce(blocks, self.depth, *at)

    def _restored(self, i: int, j: int, block: Array) -> Array:
        self.blocks.scaling.restore(block, self.blocks.grid.start(i), self.blocks.grid.start(j))
        if not all(np.isfinite(block[part]).all() for part in bands(len(block), block[0].nbytes)):
            raise CheckError(f"block ({i}, {j}) overflows {block.dtype}; try --scale, or a wider --dtype.")
        return block

    def run(self, at: Position, wanted: list[Position], deliver: Deliver) -> None:
        for i, j, block in self._reduce(self.blocks, at):
            if (i, j) in wanted:
                deliver(i, j, self._restored(i, j, block))

    def run_checked(self, at: Position, deliver: Deliver) -> float:
        """One block, and an estimate of its error.

        A block has no residual, and for k ≤ 3 there is no second order of elimination. So the tree is run again
        with every intermediate block disturbed by a few ε, which changes every rounding error and exaggerates
        it. Only the blocks' products with probes are compared, so no second block is held.
        """
        probes = random_probes(self.blocks.grid.tile, self.blocks.dtype, stream=2)

        def sketches(blocks: Blocks, deliver: Deliver | None) -> dict[Position, Array]:
            found = {}
            for i, j, block in self._reduce(blocks, at):
                found[i, j] = blas.product(block, probes[: block.shape[1]])
                if deliver and (i, j) == at:
                    deliver(i, j, self._restored(i, j, block))
            return found

        first = sketches(self.blocks, deliver)
        reruns = [sketches(replace(self.blocks, noise=np.random.default_rng(n)), None) for n in range(self.reruns)]
        gaps = {p: float(np.max([row_size(again[p] - first[p]) for again in reruns])) for p in first}
        # A block may be zero, so its companions give the scale; but only those that are not noise themselves.
        scale = max((size for p in first if gaps[p] < (size := row_size(first[p])) / 10), default=0.0)
        return require_within(gaps[at] / scale if scale else np.inf, self, f"block {at}")


def row_size(probed: Array) -> float:
    """From E·X, about the largest 2-norm of a row of E."""
    return float(np.sqrt(np.mean(np.abs(probed).astype(np.float64) ** 2, axis=1)).max())


def require_within(error: float, recursion: Recursion, what: str) -> float:
    limit = tolerance(recursion.blocks.dtype)
    if not error <= limit / 2:  # an estimate needs a margin
        rcond, frame = recursion.blocks.worst
        raise CheckError(
            f"{what} has an estimated error of {error:.1e}, too much for the tolerance of {limit:.0e}; its worst pivot "
            f"(rcond {rcond:.1e}) is that of frame {frame}, and {DEFAULT}"
        )
    return error
