"""Checked solutions of M·x = b by conjugate gradients, for a positive definite M or the paper's A_γ.

A_γ = [[d, cᴴ], [c, H]] is indefinite, but H is not. With H·p = c and H·y = b₁,
x₀ = (b₀ − cᴴ·y)/(d − cᴴ·p) and x₁ = y − p·x₀.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.checks.survey import PROBES, Pass, hermitian_diagonal, random_probes
from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.iterative.bases import lengths
from bri_cli.algorithms.iterative.cg import Gradients, not_definite
from bri_cli.algorithms.iterative.nystrom import Sampler
from bri_cli.algorithms.iterative.operator import Operator
from bri_cli.algorithms.scaling import Scaling, exponents, scale
from bri_cli.blas import Array, DType
from bri_cli.errors import CheckError, NotSymmetricError
from bri_cli.formats.computed.kernel import Kernel
from bri_cli.formats.matrix import Matrix
from bri_cli.runtime.tasks import Run

TOLERANCE = 1e-10
UNIT_TOLERANCE = 1e-9  # for columns of the identity, whose solutions are large beside their residuals
_DRIFT = 100  # times the tolerance: what the true residual may be
_WORTH_THREADS = 1e8  # operations


@dataclass(frozen=True)
class Room:
    """How the memory is spent."""

    width: int  # right-hand sides in a group
    extra: int  # vectors beside them: the border, and random ones that reach every eigenvalue
    rank: int  # of the preconditioner
    threads: int


def _has_border(matrix: Matrix, diagonal: Array) -> bool:
    if isinstance(matrix.storage, Kernel):
        return matrix.storage.gamma is not None
    if len(diagonal) < 2 or diagonal[0] != matrix.shift:
        return False
    matrix.read(0, 1, row := np.empty((1, len(diagonal) - 1), np.result_type(matrix.dtype, float)))
    return bool(row[0, 0] and (row == row[0, 0]).all())


class System:
    """Of the scaled matrix M̃."""

    def __init__(self, matrix: Matrix, dtype: DType, tile: int, run: Run, room: Room, tolerance: float) -> None:
        m, self.room, self.tolerance, self.residual = matrix.shape[0], room, tolerance, 0.0
        grid, probes = Grid(m, min(m, tile)), random_probes(m, dtype)
        try:
            diagonal = hermitian_diagonal(matrix, dtype)
            self.first = first = int(_has_border(matrix, diagonal))
            if diagonal[first:].min() <= 0:
                raise not_definite(f"diagonal entry {first + int(diagonal[first:].argmin())} is not positive")
            self.scaling = Scaling.of_diagonal(np.concatenate([diagonal[first:][:first], diagonal[first:]]), dtype)
            survey = Pass(matrix, grid, self.scaling, probes, None, diagonal).run(run, None)
        except NotSymmetricError as error:
            raise not_definite(error.finding) from None
        self.probed = residuals.Probed(probes, survey.right, survey.left, survey.norm)
        self.h = Operator(matrix, self.scaling, grid, run, passes=1)
        self.h.read(0, 0, border := np.empty((1, m), dtype))
        self.border = border[:first]
        diagonal, rank = np.ldexp(diagonal, 2 * self.scaling.rows), min(room.rank, (m - first) // 2)
        busy = room.threads > 1 and (room.width + room.extra + room.rank) ** 2 * m > _WORTH_THREADS
        cores: Callable[[], AbstractContextManager[None]] = partial(blas.threads, room.threads) if busy else nullcontext
        sampler = Sampler(self.h, first, diagonal, survey.norm, cores)
        helper = sampler.nystrom(np.empty((rank, m), dtype)) if rank else None
        self.gradients = Gradients(self.h, first, survey.norm, probes, tolerance, helper, cores)

    @property
    def rcond(self) -> float:
        """An estimate, and for A_γ that of H."""
        return residuals.rcond(self.probed.norm, 1 / self.gradients.least)

    def solve(self, fill: Callable[[Array], None], count: int, kept: slice, advance: Callable[[float], None]) -> Array:
        """The entries `kept` of `count` solutions, as conjugated rows. `fill` gives R·b for each, likewise."""
        m, first, dtype = self.h.grid.m, self.first, self.probed.probes.dtype
        r = np.zeros((count + self.room.extra, m), dtype)
        fill(b := r[:count])
        powers = exponents(np.array([np.abs(row).max() for row in b]))
        scale(b, -powers, None)
        r[count : count + first] = self.border
        r[count + first :] = np.random.default_rng(0).standard_normal((len(r) - count - first, m))
        # The check follows a few random mixtures V·X of the solutions in full.
        mix = random_probes(count, dtype, stream=2).T / np.maximum(lengths(b), 0.5).astype(blas.real_type(dtype))
        mix = np.ascontiguousarray(mix)
        mixed_b, edge = blas.product(mix, b), r[: count + first, :first].copy()
        x, mixed = np.zeros((count + first, kept.stop - kept.start), dtype), np.zeros((PROBES + first, m), dtype)
        r[:, :first] = 0

        def observe(alpha: Array, p: Array) -> None:
            blas.gemm(x, alpha[: len(x)], p[:, kept])
            blas.gemm(mixed, np.vstack([blas.product(mix, alpha[:count]), alpha[count : len(x)]]), p)
            if first:
                blas.gemm(edge, alpha[: len(x)], blas.product(p, self.border, "NC"), -1)

        self.gradients.solve(r, observe, advance)
        del r, b
        if first:
            heads = edge[:count] / edge[count]
            x[count, : int(kept.start == 0)] = mixed[PROBES, 0] = -1
            blas.gemm(x[:count], heads, x[count:], -1)
            blas.gemm(mixed[:PROBES], blas.product(mix, heads), mixed[PROBES:], -1)
        self._check(blas.product(mix, x[:count]), kept, mixed[:PROBES], mixed_b)
        scale(x := x[:count], powers, self.scaling.columns[kept])
        if not math.isfinite(max(np.abs(row).max() for row in x)):
            raise CheckError(f"the result overflows {dtype}; try --scale, or a wider --dtype.")
        return x

    def _check(self, delivered: Array, kept: slice, x: Array, b: Array) -> None:
        """The recurrence's residual drifts from the true one, so the mixtures are held against the matrix."""
        m, eps = self.h.grid.m, residuals.epsilon(x.dtype)
        residuals.require_regular(self.rcond, x.dtype)
        gap = self.probed.gap(np.conjugate(x.T, order="C"), np.conjugate(b.T, order="C"))
        residual = residuals.solve_residual(gap, np.abs(x).sum(axis=1), self.probed.norm)
        misses = lengths(gap.T.copy()) / PROBES**0.5
        converged = residual < residuals.limit(m, eps) or (misses <= _DRIFT * self.tolerance * lengths(b)).all()
        if not (converged and (lengths(delivered - x[:, kept]) <= math.sqrt(eps) * 10 * lengths(x)).all()):
            raise CheckError(
                f"the result of --method cg failed its check against the input (residual {residual:.1e}); "
                "use --method auto, or add a ridge with --ridge or --shift."
            )
        error = float(np.max(misses / self.gradients.least / np.where(x.any(axis=1), lengths(x), 1)))
        residuals.require_digits(error, "the result")
        self.residual = max(self.residual, residual)
