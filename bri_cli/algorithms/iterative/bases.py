"""Small dense steps on a few long vectors, which are the rows of an array."""

from collections.abc import Iterator

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array
from bri_cli.slabs import SLAB_BYTES, spans


def eigenpairs(a: Array) -> tuple[Array, Array]:
    """A = Qᴴ·Λ·Q from its upper triangle: Λ ascending, and Q in place of A."""
    return blas.eigh(a, lambda count: np.empty(count, a.dtype)), a


def column_bands(rows: Array) -> Iterator[slice]:
    """Runs of columns small enough to be temporaries, and wide enough for BLAS."""
    return spans(0, rows.shape[1], max(256, 2 * SLAB_BYTES // rows[:, 0].nbytes))


def lengths(rows: Array, weights: Array | None = None) -> Array:
    """The 2-norm of each row, after its entries are multiplied by `weights`."""
    if weights is not None:
        parts = [np.linalg.norm(rows[:, part] * weights[part], axis=1) for part in column_bands(rows)]
        return np.asarray(np.linalg.norm(parts, axis=0))
    components = rows.view(blas.real_type(rows.dtype))
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", components, components, dtype=float)))


def _spectrum(rows: Array) -> tuple[Array, Array, Array, float]:
    """Scale the rows to length 1. Returns their lengths, their Gram matrix's eigenpairs, and its rounding."""
    sizes = lengths(rows).astype(blas.real_type(rows.dtype))
    rows /= np.where(sizes > 0, sizes, 1)[:, None]
    gram = np.zeros((len(rows),) * 2, rows.dtype)
    blas.herk(gram, rows, 1, "N")
    values, vectors = eigenpairs(gram)
    return sizes, values, vectors, 16 * float(np.finfo(rows.dtype).eps) * max(1.0, float(values[-1]))


def orthonormalize(rows: Array, out: Array) -> int:
    """Fill the first rows of `out` with a basis of `rows`, which are rescaled. Returns how many it takes.

    Directions too faint to show in the Gram matrix are dropped.
    """
    _, values, vectors, faint = _spectrum(rows)
    clear = values > faint
    blas.gemm(out[: clear.sum()], vectors[clear] / np.sqrt(values[clear, None]), rows, beta=0)
    return int(clear.sum())


def whiten(rows: Array) -> Array:
    """Turn R into W, in place, and return S with R = S·W. W is orthonormal but for faint directions, which grow."""
    sizes, values, vectors, faint = _spectrum(rows)
    roots = np.sqrt(np.maximum(values, faint))
    vectors /= roots[:, None]
    for part in column_bands(rows):
        rows[:, part] = blas.product(vectors, rows[:, part])
    return np.ascontiguousarray(vectors.conj().T * roots**2 * sizes[:, None])


def gram_schmidt(rows: Array) -> None:
    """Orthonormalize in place, however nearly dependent the rows are."""
    for i in range(len(rows)):
        row = rows[i : i + 1]
        for _ in range(3):
            if i:
                blas.gemm(row, blas.product(row, rows[:i], "NC"), rows[:i], -1)
            row /= float(lengths(row)[0]) or 1
