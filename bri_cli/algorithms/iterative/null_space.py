"""The null space of a positive semidefinite M, by subspace iteration with (M + δ·I)⁻¹."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.iterative.bases import eigenpairs, gram_schmidt, lengths
from bri_cli.blas import Array, DType
from bri_cli.errors import NotPositiveDefiniteError, ResourceError, SingularError

ARRAYS = 5  # of m numbers for each vector that is iterated
WIDEST = 512  # vectors in which the null space is sought
SPARE = 4  # vectors beyond the null space
_FIRST_WIDTH, _LEAST_STEPS, _MOST_STEPS = 16, 3, 40
_GAP = 30  # the least ratio between the first nonzero eigenvalue and the last zero


@dataclass(frozen=True)
class Zero:
    """How far rounding moves an eigenvalue."""

    worst: float
    usual: float

    @classmethod
    def of(cls, m: int, norm: float, dtype: DType, rounding: float, quantum: float) -> "Zero":
        """From ‖M‖₁, the working precision, and the input's relative and absolute precision."""
        arithmetic = max(8 * float(np.finfo(dtype).eps), max(m, 32) * float(np.finfo(float).eps))
        worst = norm * (arithmetic + rounding) + m * quantum
        return cls(worst, worst * min(1.0, 2 / math.sqrt(m)))

    @property
    def delta(self) -> float:
        return 2 * self.worst

    def count(self, values: Array) -> int | None:
        """Of ascending eigenvalues, how many lie below the widest gap that rounding allows. None without one."""
        doubtful = int((values <= self.worst).sum())
        if not doubtful:
            return 0
        if doubtful == len(values):
            return None
        below = np.maximum.accumulate(np.maximum(np.abs(values[:doubtful]), self.usual / _GAP))
        ratios = np.where(values[1 : doubtful + 1] > self.usual, values[1 : doubtful + 1] / below, 0)
        if values[0] > self.usual and ratios.max() < _GAP:
            return 0
        return int(ratios.argmax()) + 1 if ratios.max() >= _GAP else None


def negative_eigenvalue() -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        "--pseudo needs a positive semidefinite matrix, and this one has a negative eigenvalue that the precision of "
        "its entries does not explain; leave out --pseudo.",
        advised=True,
    )


def null_space(solve: Callable[[Array], Array], m: int, dtype: DType, zero: Zero, widest: int) -> Array:
    """An orthonormal basis, as rows. `solve` takes rows Q to Q·δ·(M + δ·I)⁻¹."""
    random = np.random.default_rng(0)
    eps = float(np.finfo(dtype).eps)
    basis = np.empty((0, m), dtype)
    width = min(m, widest, _FIRST_WIDTH)
    steps = 0
    before = math.inf
    while True:
        if len(basis) < width:
            basis = np.vstack([basis, random.standard_normal((width - len(basis), m)).astype(dtype)])
            steps = 0
        gram_schmidt(basis)
        images = solve(basis)
        steps = steps + 1
        ritz, vectors = eigenpairs(blas.product(images, basis, "NC"))
        ritz = np.maximum(ritz[::-1].astype(float), eps)
        vectors = vectors[::-1].copy()
        values = zero.delta * (1 / ritz - 1)
        if not values[0] >= -zero.worst:
            raise negative_eigenvalue()
        basis, images = blas.product(vectors, images), blas.product(vectors, basis)
        doubtful = int((values <= zero.worst).sum())
        if doubtful + SPARE > width and width < min(m, widest):
            width = min(m, widest, 2 * width)
            continue
        if doubtful == width < m:
            limit = "--pseudo"
            remedy = "add a ridge with --ridge"
            if widest < WIDEST:
                limit = "the memory that --pseudo may use"
                remedy = f"give a larger --memory, or {remedy}"
            raise ResourceError(f"the null space has {width} dimensions or more, too many for {limit}; {remedy}.")
        count = zero.count(values)
        wanted = slice(0, doubtful if count is None else count)
        misses = lengths(basis[wanted] - ritz[wanted, None].astype(blas.real_type(dtype)) * images[wanted])
        miss = float(misses.max(initial=0))
        if steps >= _MOST_STEPS or (steps >= _LEAST_STEPS and (miss <= 100 * eps or miss > 0.9 * before)):
            break
        before = miss
    if count is None:
        raise SingularError(
            "the matrix is all zeros but for rounding; check the file." if doubtful == m else
            f"the eigenvalues of the matrix run down to zero with no gap, at the precision of its entries "
            f"({zero.worst:.0e}), so its rank is not defined."
        )  # fmt: skip
    found = basis[:count].copy()
    gram_schmidt(found)
    return found
