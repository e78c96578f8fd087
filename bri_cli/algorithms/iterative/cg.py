"""Block conjugate gradients for X·H = B, in the form that cannot break down (Ji and Li 2017).

Vectors are rows, since BLAS multiplies a few rows by a tile faster than a tile by a few columns. X itself is not
held: each step goes to an observer, which keeps what it wants. The residuals soon point almost the same way, so
they are held as S·W with W orthonormal (Dubrulle 2001), and the iteration works on W.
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

ARRAYS, SQUARES = 3, 8  # of w×m numbers, and of w×w
_PATIENCE = 100, 400  # passes in which the residual must fall tenfold: over a large matrix, and over a small one
_FORWARD = 10  # times the tolerance: the relative error that is aimed at


def not_definite(why: str, *, symmetric: bool = True) -> NotPositiveDefiniteError:
    message = f"--method cg needs a positive definite matrix, and {why}; --method auto takes any."
    return NotPositiveDefiniteError(message, advised=not symmetric)


class Preconditioner(Protocol):
    @property
    def name(self) -> str: ...

    def applied(self, r: Array) -> Callable[[slice], Array]:
        """A function that gives some columns of R·H⁻¹, roughly and up to a factor."""


@dataclass
class Gradients:
    h: Operator
    norm: float  # ‖M̃‖₁
    probes: Array
    tolerance: float  # of a residual, relative to its right-hand side
    preconditioner: Preconditioner | None
    all_cores: Callable[[], AbstractContextManager[None]]  # for the steps between passes
    least: float = math.inf  # the smallest curvature that was met, which tends to H's least eigenvalue

    def _direct(self, r: Array, p: Array, q: Array, rank: int, inverse: Array) -> int:
        """P ← a basis of Z − Z·Qᴴ·G⁻¹·P, where Z is the preconditioned residual. Z takes the place of Q."""
        applied, coupling = self.preconditioner and self.preconditioner.applied(r), np.zeros((len(r), rank), r.dtype)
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

    def solve(self, r: Array, observe: Callable[[Array, Array], None], advance: Callable[[float], None]) -> None:
        """`r` is B, and is used up. `observe(α, P)` is told of each step X ← X + α·P, and `advance` of its share."""
        p, q, given, eps = np.empty_like(r), np.empty_like(r), lengths(r), float(np.finfo(r.dtype).eps)
        sketch, rank, inverse = np.zeros((len(r), self.probes.shape[1]), r.dtype), 0, r[:0, :0]
        patience = max(_PATIENCE[0], min(_PATIENCE[1], 2_000_000_000 // r.shape[1] ** 2))
        with self.all_cores():
            s = whiten(r)
        done, mark, waited = 0.0, math.inf, 0
        while True:
            with self.all_cores():
                rank = self._direct(r, p, q, rank, inverse)
            self.h.multiply(p[:rank], q[:rank])
            with self.all_cores():
                inverse = self._inverse(blas.product(q[:rank], p[:rank], "NC"))
                alpha = blas.product(blas.product(r, p[:rank], "NC"), inverse)
                blas.gemm(r, alpha, q[:rank], -1)
                alpha, s = blas.product(s, alpha), blas.product(s, whiten(r))
                blas.gemm(sketch, alpha, blas.product(p[:rank], self.probes))
                observe(alpha, p[:rank])
            # The error is at most ‖r‖/λ, and no residual is meaningful below the rounding of x·H.
            size = lengths(sketch) / math.sqrt(sketch.shape[1])
            target = self.tolerance * np.minimum(given, _FORWARD * self.least * size)
            target = np.maximum(target, eps * np.maximum(given, self.norm * size / math.sqrt(r.shape[1])))
            excess = float(np.max(lengths(s) / np.where(given > 0, target, np.inf)))
            share = 1 - math.log(max(1.0, excess)) / -math.log(max(self.tolerance, eps))
            advance(max(0.0, share - done))
            done = max(done, share)
            if excess <= 1:
                return
            mark, waited = (excess, 0) if excess < mark / 10 else (mark, waited + 1)
            if waited >= patience or not math.isfinite(excess):
                raise CheckError(
                    f"--method cg does not converge: {self.h.passes} passes leave a relative residual of "
                    f"{np.max(lengths(s) / np.where(given > 0, given, 1)):.0e}; give a larger ridge or more --memory, "
                    "or use --method auto."
                )
