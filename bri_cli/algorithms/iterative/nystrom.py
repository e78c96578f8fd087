"""A preconditioner from a few random rows S of H: with a ridge μ, H ≈ Lᴴ·L + D.

L = U⁻ᴴ·(H − μ)[S, :] for Uᴴ·U = (H − μ)[S, S] is the Nyström approximation (Frangella, Tropp and Udell 2023),
and the diagonal D makes up the rest of H's.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.iterative.operator import Operator
from bri_cli.blas import Array
from bri_cli.formats import views
from bri_cli.formats.computed.kernel import Kernel
from bri_cli.formats.matrix import Matrix, spans
from bri_cli.runtime.tasks import Phase, Task
from bri_cli.runtime.workspace import Workspace

_BAND = 256


@dataclass(frozen=True)
class Nystrom:
    """By Woodbury's identity, with L̂ = L·D^−½: R·H⁻¹ ≈ (R̂ − R̂·L̂ᴴ·(I + L̂·L̂ᴴ)⁻¹·L̂)·D^−½, R̂ = R·D^−½."""

    weights: Array  # D^−½
    rows: Array  # L̂·D^−½
    core: Array  # the Cholesky factor of I + L̂·L̂ᴴ

    def coefficients(self, r: Array) -> Array:
        blas.trsm(t := blas.product(r, self.rows, "NC"), self.core, "R")
        blas.trsm(t, self.core, "R", op="C")
        return t

    def applied(self, r: Array, coefficients: Array, columns: slice) -> Array:
        """Those columns of R·H⁻¹."""
        z: Array = r[:, columns] * self.weights[columns] ** 2
        blas.gemm(z, coefficients, self.rows[:, columns], -1)
        return z


def _some_rows(matrix: Matrix, chosen: Array) -> Matrix:
    if isinstance(matrix.storage, Kernel):
        return replace(matrix, storage=matrix.storage.rows(chosen), shift=0.0)
    return views.selected(replace(matrix, shift=0.0), chosen, None)


def _ridge(corner: Array, share: float) -> float:
    """Just under the least eigenvalue of H[S, S], which for a smooth kernel is its ridge. By bisection."""
    low, high, trial = 0.0, float(corner.diagonal().real.min()), np.empty_like(corner)
    for _ in range(24):
        if high - low < share * low / 2:
            break
        middle = (low + high) / 2 if low > high / 4 else max(high / 16, (low * high) ** 0.5)
        np.copyto(trial, corner)
        trial.reshape(-1)[:: len(trial) + 1] -= middle
        low, high = (low, middle) if blas.potrf(trial) else (middle, high)
    return low * (1 - share)


def nystrom(
    h: Operator,
    diagonal: Array,
    first: int,
    rank: int,
    norm: float,
    rows: Array,
    all_cores: Callable[[], AbstractContextManager[None]],
) -> Nystrom | None:
    """Of H = M̃[first:, first:], given M̃'s diagonal and norm. `rows` is room for `rank` rows. None if it fails."""
    m, matrix = h.grid.m, h.matrix
    chosen = first + np.sort(np.random.default_rng(0).choice(m - first, rank, replace=False))
    source, on = _some_rows(matrix, chosen), (np.arange(rank), chosen)

    def fetch(part: slice, _: Workspace) -> None:
        source.read(part.start, 0, rows[part])
        rows[part] *= np.ldexp(1.0, h.scaling.rows[chosen[part]])[:, None]
        rows[part] *= np.ldexp(1.0, h.scaling.columns)

    h.run(Phase("cg", (Task(partial(fetch, part), here=True) for part in spans(0, rank, _BAND))))
    rows[on], rows[:, :first] = diagonal[chosen], 0
    with all_cores():
        return _from_rows(rows, chosen, diagonal, 100 * float(np.finfo(rows.dtype).eps) * norm)


def _from_rows(rows: Array, chosen: Array, diagonal: Array, floor: float) -> Nystrom | None:
    (rank, m), on = rows.shape, (np.arange(len(rows)), chosen)
    corner = rows.take(chosen, axis=1)
    ridge = _ridge(corner, rank / m)
    rows[on] -= ridge
    corner[on[0], on[0]] -= ridge
    if blas.potrf(corner):
        return None
    for part in spans(0, m, 16 * _BAND):
        blas.trsm(rows[:, part], corner, "L", op="C")
    parts = rows.view(blas.real_type(rows.dtype))
    captured = np.einsum("ij,ij->j", parts, parts).reshape(m, -1).sum(axis=1)
    weights = np.maximum(diagonal - captured, max(ridge, floor)).astype(parts.dtype) ** -0.5
    rows *= weights
    corner[...] = 0
    corner[on[0], on[0]] = 1
    for part in spans(0, m, 16 * _BAND):
        blas.herk(corner, rows[:, part], 1, "N")
    rows *= weights
    return None if blas.potrf(corner) else Nystrom(weights, rows, corner)
