"""A preconditioner from a few rows of H: with a ridge μ, H ≈ Lᴴ·L + d·I.

Lᴴ·L is a Nyström approximation of H − μ (Frangella, Tropp and Udell 2023). Its rows are drawn in rounds, each
where the last left most of the diagonal (randomly pivoted Cholesky). d is the mean of what remains of H's diagonal.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.iterative.bases import column_bands, eigenpairs
from bri_cli.algorithms.iterative.operator import Operator
from bri_cli.blas import Array
from bri_cli.matrices.scaling import scale
from bri_cli.runtime.tasks import Phase, Task
from bri_cli.runtime.workspace import Workspace
from bri_cli.slabs import spans

_BAND, _ROUNDS, _SAMPLE = 4096, 8, 1000


@dataclass(frozen=True)
class Nystrom:
    """By Woodbury's identity, d·R·H⁻¹ ≈ R − R·Lᴴ·(d·I + L·Lᴴ)⁻¹·L."""

    rows: Array  # L
    core: Array  # the Cholesky factor of d·I + L·Lᴴ
    name = "nystrom"

    def applied(self, r: Array) -> Callable[[slice], Array]:
        t = blas.product(r, self.rows, "NC")
        blas.trsm(t, self.core, "R")
        blas.trsm(t, self.core, "R", op="C")

        def part(columns: slice) -> Array:
            z = r[:, columns].copy()
            blas.gemm(z, t, self.rows[:, columns], -1)
            return z

        return part


def _least_eigenvalue(corner: Array) -> float:
    """From below, by bisection."""
    low = 0.0
    high = float(corner.diagonal().real.min())
    trial = np.empty_like(corner)
    for _ in range(24):
        if high - low < low / 1000:
            break
        middle = (low + high) / 2 if low > high / 4 else max(high / 16, (low * high) ** 0.5)
        np.copyto(trial, corner)
        trial.reshape(-1)[:: len(trial) + 1] -= middle
        low, high = (low, middle) if blas.potrf(trial) else (middle, high)
    return low


@dataclass(frozen=True)
class Sampler:
    """Draws rows of H."""

    h: Operator
    diagonal: Array  # of M̃
    norm: float
    all_cores: Callable[[], AbstractContextManager[None]]

    def _fetch(self, chosen: Array, out: Array) -> None:
        """out ← the `chosen` rows of M̃"""
        matrix = self.h.matrix
        if matrix.access.by_columns and matrix.dtype.kind != "c":  # it is its own transpose, in the file's order
            matrix = matrix.T
        source = matrix.take(chosen, None)
        scaling = self.h.scaling

        def fetch(columns: slice, _: Workspace) -> None:
            source.read(0, columns.start, out[:, columns])
            scale(out[:, columns], scaling.rows[chosen], scaling.columns[columns])

        self.h.run(Phase("cg", (Task(partial(fetch, part), here=True) for part in spans(0, out.shape[1], _BAND))))
        out[np.arange(len(chosen)), chosen] = self.diagonal[chosen]

    def _ridge(self, rows: Array, random: np.random.Generator) -> Array:
        """The one that was asked for. Else a sample's least eigenvalue, which a smooth kernel owes to its ridge."""
        m = self.h.grid.m
        if np.min(self.h.matrix.ridge) > 0:
            return np.asarray(np.ldexp(self.h.matrix.ridge, 2 * self.h.scaling.rows))
        chosen = np.sort(random.choice(m, min(len(rows), _SAMPLE), replace=False))
        self._fetch(chosen, rows[: len(chosen)])
        return np.full(m, 0.99 * _least_eigenvalue(rows[: len(chosen)].take(chosen, axis=1)))

    def nystrom(self, rows: Array) -> Nystrom | None:
        """`rows` is the room for L. None if it fails."""
        random = np.random.default_rng(0)
        rank = 0
        floor = 100 * float(np.finfo(rows.dtype).eps) * self.norm
        ridge = self._ridge(rows, random)
        left = self.diagonal - ridge
        for part in spans(0, len(rows), -(-len(rows) // _ROUNDS)):
            weights = np.where(left > 1e-3 * ridge + floor / len(left), left, 0)
            count = min(part.stop - rank, part.stop - part.start, int(np.count_nonzero(weights)))
            if not count:
                break
            chosen = np.sort(random.choice(len(left), count, replace=False, p=weights / weights.sum()))
            new = rows[rank : rank + count]
            self._fetch(chosen, new)
            new[np.arange(count), chosen] -= ridge[chosen]
            with self.all_cores():
                if rank:
                    blas.gemm(new, rows[:rank].take(chosen, axis=1), rows[:rank], -1, ops="CN")
                values, vectors = eigenpairs(new.take(chosen, axis=1))
                clear = values > max(floor / 100, -10 * values[0], 1e-4 * float(ridge[chosen].min()))
                whitening = vectors[clear] / np.sqrt(values[clear, None])
                for columns in column_bands(new) if len(whitening) else ():
                    new[: len(whitening), columns] = band = blas.product(whitening, new[:, columns])
                    left[columns] -= (np.abs(band) ** 2).sum(axis=0)
            left[chosen] = 0
            rank = rank + len(whitening)
        if not rank:
            return None
        core = np.eye(rank, dtype=rows.dtype)
        core *= max(floor, float((np.maximum(left, 0) + ridge).mean()))
        with self.all_cores():
            for columns in spans(0, len(left), _BAND):
                blas.herk(core, rows[:rank, columns], 1, "N")
            return None if blas.potrf(core) else Nystrom(rows[:rank], core)
