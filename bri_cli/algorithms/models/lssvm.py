"""Exact cross-validation of the least-squares SVM (An, Liu and Venkatesh 2007), without retraining.

With A_γ·[bias; α] = [0; y] and C the trailing n×n part of A_γ⁻¹, the held-out residuals of fold I are
C_II⁻¹·α_I. A_γ is indefinite, but H = K + I/γ is not: with p = H⁻¹·1 and s = 1ᵀ·p, C = H⁻¹ − p·pᵀ/s.
"""

from dataclasses import dataclass

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array
from bri_cli.errors import SingularError
from bri_cli.formats.matrix import Storage, bands


@dataclass(frozen=True)
class Trained:
    """The machine on all the data."""

    p: Array
    alpha: Array  # a column for each response
    bias: Array

    @classmethod
    def from_solution(cls, solution: Array) -> "Trained":
        """From H⁻¹·[1, y]: bias = 1ᵀ·H⁻¹·y / s, and α = H⁻¹·y − p·bias."""
        p, q = solution[:, :1], solution[:, 1:]
        bias = q.sum(axis=0) / p.sum()
        return cls(p[:, 0], q - p * bias, bias)

    def leave_one_out(self, diagonal: Array) -> Array:
        """Residuals from the diagonal of H⁻¹."""
        c = diagonal - self.p**2 / self.p.sum()
        if not (c > 0).all():
            raise lost_fold()
        return np.asarray(self.alpha / c[:, None])


class FoldBlock(Storage):
    """C_II, from the diagonal blocks of H⁻¹ held one under another."""

    def __init__(self, blocks: Storage, trained: Trained, fold: slice) -> None:
        self.blocks, self.first = blocks, fold.start
        self.p = trained.p[fold] / np.sqrt(trained.p.sum())
        self.shape, self.dtype = (len(self.p), len(self.p)), blocks.dtype

    def read(self, row: int, column: int, out: Array) -> None:
        self.blocks.read(self.first + row, column, out)
        for part in bands(len(out), out[0].nbytes):
            out[part] -= np.outer(self.p[row:][part], self.p[column:][: out.shape[1]])


def solve_in_memory(c: Array, alpha: Array) -> Array:
    """C_II⁻¹·α_I, for a fold that fits in one tile."""
    if blas.potrf(c):
        raise lost_fold()
    residuals = alpha.copy()
    blas.trsm(residuals, c, "L", op="C")
    blas.trsm(residuals, c, "L")
    return residuals


def lost_fold() -> SingularError:
    return SingularError(
        "a fold's block of the inverse is singular to working precision; use a smaller --gamma.", advised=True
    )
