"""Block conjugate gradients for X·H = B, in the form that cannot break down (Ji and Li 2017).

Vectors are rows, since BLAS multiplies a few rows by a tile faster than a tile by a few columns. The residuals soon
point almost the same way, so they are held as S·W with W orthonormal (Dubrulle 2001), and the iteration works on W.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.iterative.bases import column_bands, eigenpairs, lengths, orthonormalize, whiten
from bri_cli.algorithms.iterative.operator import Operator
from bri_cli.blas import Array
from bri_cli.errors import CheckError, NotPositiveDefiniteError

Goal = Callable[[], Array]
ARRAYS, SQUARES = 4, 8  # of w×m numbers, and of w×w
_PATIENCE = 100, 400  # passes in which the residual must fall tenfold: over a large matrix, and over a small one


def not_definite(why: str, *, symmetric: bool = True) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(f"--method cg needs a positive definite matrix, and {why}.", symmetric=symmetric)


class Preconditioner(Protocol):
    @property
    def name(self) -> str: ...

    def applied(self, r: Array) -> Callable[[slice], Array]:
        """A function that gives some columns of R·H⁻¹, roughly and up to a factor."""


class _Patience:
    """Counts the passes since the residual last fell tenfold."""

    def __init__(self, m: int) -> None:
        self.most = max(_PATIENCE[0], min(_PATIENCE[1], 2_000_000_000 // m**2))
        self.mark = math.inf
        self.waited = 0

    def has_run_out(self, excess: float) -> bool:
        if excess < self.mark / 10:
            self.mark = excess
            self.waited = 0
        else:
            self.waited += 1
        return self.waited >= self.most or not math.isfinite(excess)


@dataclass
class Gradients:
    h: Operator
    preconditioner: Preconditioner | None
    all_cores: Callable[[], AbstractContextManager[None]]  # for the steps between passes
    least: float = math.inf  # the smallest curvature that was met, which tends to H's least eigenvalue

    def _direct(self, r: Array, p: Array, q: Array, rank: int, inverse: Array) -> int:
        """P ← a basis of Z − Z·Qᴴ·G⁻¹·P, where Z is the preconditioned residual. Z takes the place of Q."""
        applied = self.preconditioner and self.preconditioner.applied(r)
        coupling = np.zeros((len(r), rank), r.dtype)
        for part in column_bands(r):
            z = applied(part) if applied else r[:, part]
            if rank:
                blas.gemm(coupling, z, q[:rank, part], ops="NC")
            q[:, part] = z
        if rank:
            before = lengths(q)
            blas.gemm(q, blas.product(coupling, inverse), p[:rank], -1)
            if 2 * np.count_nonzero(lengths(q) < before / 100) > np.count_nonzero(before):  # P spanned all there is
                return self._direct(r, p, q, 0, inverse)
        return orthonormalize(q, p)

    def _inverse(self, curvature: Array) -> Array:
        """Of G = P·H·Pᴴ."""
        values, vectors = eigenpairs(curvature)
        if not values[0] > 0:
            raise not_definite("this one is singular or has a negative eigenvalue")
        self.least = min(self.least, float(values[0]))
        return blas.product(vectors, vectors / values[:, None], "CN")

    def solve(self, r: Array, x: Array, goal: Goal, advance: Callable[[float], None]) -> None:
        """Add R·H⁻¹ to X, and use R up. `goal` gives the length of residual that each row may be left with."""
        p = np.empty_like(r)
        q = np.empty_like(r)
        given = lengths(r)
        rounding = float(np.finfo(r.dtype).eps) * given
        patience = _Patience(r.shape[1])
        with self.all_cores():
            s = whiten(r)

        rank = 0
        inverse = r[:0, :0]
        first_excess = done = 0.0
        while True:
            with self.all_cores():
                rank = self._direct(r, p, q, rank, inverse)
            self.h.multiply(p[:rank], q[:rank])  # Q = P·H
            with self.all_cores():
                inverse = self._inverse(blas.product(q[:rank], p[:rank], "NC"))
                alpha = blas.product(blas.product(r, p[:rank], "NC"), inverse)  # α = W·Pᴴ·G⁻¹
                blas.gemm(x, blas.product(s, alpha), p[:rank])  # X ← X + S·α·P
                blas.gemm(r, alpha, q[:rank], -1)  # W ← W − α·Q
                s = blas.product(s, whiten(r))

            allowed = np.where(given > 0, np.maximum(goal(), rounding), np.inf)
            excess = float(np.max(lengths(s) / allowed))
            if excess <= 1:
                return advance(1 - done)
            if patience.has_run_out(excess):
                raise CheckError(
                    f"--method cg does not converge: {self.h.passes} passes leave a relative residual of "
                    f"{np.max(lengths(s) / np.where(given > 0, given, 1)):.0e}; give it more --memory, or use "
                    "--method auto."
                )

            first_excess = max(first_excess, excess)
            share = max(done, 1 - math.log(excess) / math.log(first_excess))
            advance(share - done)
            done = share
