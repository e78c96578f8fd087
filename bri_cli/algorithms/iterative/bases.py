"""Small dense steps on a few long vectors, which are the rows of an array."""

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array


def eigenpairs(a: Array) -> tuple[Array, Array]:
    """A = Qᴴ·Λ·Q from its upper triangle: Λ ascending, and Q in place of A."""
    return blas.eigh(a, lambda count: np.empty(count, a.dtype)), a


def lengths(rows: Array) -> Array:
    parts = rows.view(blas.real_type(rows.dtype))
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", parts, parts, dtype=float)))


def orthonormalize(rows: Array, out: Array) -> int:
    """Fill the first rows of `out` with a basis of `rows`, which are rescaled. Returns how many it takes.

    Directions too faint to show in the Gram matrix are dropped.
    """
    sizes = lengths(rows)
    rows /= np.where(sizes > 0, sizes, 1).astype(blas.real_type(rows.dtype))[:, None]
    blas.herk(gram := np.zeros((len(rows),) * 2, rows.dtype), rows, 1, "N")
    values, vectors = eigenpairs(gram)
    clear = values > 16 * np.finfo(rows.dtype).eps * values[-1]
    blas.gemm(out[: clear.sum()], vectors[clear] / np.sqrt(values[clear, None]), rows, beta=0)
    return int(clear.sum())


def gram_schmidt(rows: Array) -> None:
    """Orthonormalize in place, however nearly dependent the rows are."""
    for i in range(len(rows)):
        row = rows[i : i + 1]
        for _ in range(3):
            if i:
                blas.gemm(row, blas.product(row, rows[:i], "NC"), rows[:i], -1)
            row /= float(lengths(row)[0]) or 1
