"""A kernel between two boxes that are apart is smooth, so its values at a few nodes of each stand for all others.

Distances here are in units of σ. Within a box, a coordinate runs from −1 to 1.
"""

from functools import cache, lru_cache

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array
from bri_cli.matrices import radial

ORDER = 16  # nodes along each side of a box
_NODES = np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)
_FROM_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, ORDER - 1))
_TOLERANCE = 1e-12  # the root mean square of the error in an entry
_NEGLIGIBLE = 1e-18
_LEFT_OVER = 3e-14  # the largest entry that the factors of a matrix may leave
_KEPT = 64  # pairs of factors, of about 120 KiB each: enough for nine levels

Offset = tuple[int, int]  # of a target's box from a source's, in boxes


def basis(x: Array) -> Array:
    """Lagrange's polynomial of each node at these coordinates, along a new last axis."""
    chebyshev = np.empty((ORDER, x.size))
    chebyshev[0] = 1
    chebyshev[1] = x.ravel()
    twice = 2 * chebyshev[1]
    for n in range(2, ORDER):
        np.multiply(twice, chebyshev[n - 1], out=chebyshev[n])
        chebyshev[n] -= chebyshev[n - 2]
    return np.asarray((chebyshev.T @ _FROM_CHEBYSHEV).reshape(*x.shape, ORDER))


# A box's polynomials at the nodes of its lower half, and of its upper half.
HALVES = basis((_NODES - 1) / 2), basis((_NODES + 1) / 2)


def _of_squares(kind: str, squares: Array) -> Array:
    radial.evaluate(kind, squares, 1.0, np.empty((radial.SPARES, *squares.shape)), np.inf)
    return squares


def _factored(matrix: Array) -> tuple[Array, Array]:
    """A and B with Aᵀ·B ≈ `matrix`, by Gauss's elimination with complete pivoting. It uses the matrix up."""
    a = np.empty(matrix.shape)
    b = np.empty(matrix.shape)
    for rank in range(len(matrix)):
        i, j = divmod(int(np.abs(matrix).argmax()), len(matrix))
        if abs(matrix[i, j]) <= _LEFT_OVER:
            return a[:rank].copy(), b[:rank].copy()
        a[rank] = matrix[:, j] / matrix[i, j]
        b[rank] = matrix[i]
        blas.gemm(matrix, a[rank, :, None], b[rank, None], -1)
    return a, b


@lru_cache(_KEPT)
def _canonical_factors(kind: str, size: float, offset: Offset) -> tuple[Array, Array]:
    across, up = (np.square(size * (step + (_NODES[:, None] - _NODES) / 2)) for step in offset)
    values = _of_squares(kind, across[:, None, :, None] + up[None, :, None, :])
    return _factored(values.reshape(ORDER**2, ORDER**2))


def canonical(offset: Offset) -> Offset:
    """The one that stands for all its mirror images."""
    return max(map(abs, offset)), min(map(abs, offset))


def _mirrored(factor: Array, offset: Offset) -> Array:
    """The factor for an offset, from that for its canonical one."""
    by_node = factor.reshape(-1, ORDER, ORDER)
    if abs(offset[0]) < abs(offset[1]):
        by_node = by_node.transpose(0, 2, 1)
    if offset[0] < 0:
        by_node = by_node[:, ::-1]
    if offset[1] < 0:
        by_node = by_node[:, :, ::-1]
    return np.ascontiguousarray(by_node).reshape(factor.shape)


def between_nodes(kind: str, size: float, offset: Offset) -> tuple[Array, Array]:
    """The kernel between the nodes of a target's box and of a source's, as Aᵀ·B. Its rank is about 30."""
    a, b = _canonical_factors(kind, size, canonical(offset))
    return _mirrored(a, offset), _mirrored(b, offset)


def is_negligible(kind: str, size: float, offset: Offset) -> bool:
    """Whether the kernel is as good as zero between all points of two boxes."""
    nearest = sum((size * max(0, abs(step) - 1)) ** 2 for step in offset)
    return bool(_of_squares(kind, np.array([float(nearest)]))[0] < _NEGLIGIBLE)


@cache
def _trial_points() -> tuple[Array, Array]:
    """Some coordinates, the corners among them, and the polynomials of all nodes there."""
    x = np.random.default_rng(0).uniform(-1, 1, (128, 2))
    x[:4] = [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    return x, (basis(x[:, 0])[:, :, None] * basis(x[:, 1])[:, None, :]).reshape(len(x), -1)


def error(kind: str, size: float, offset: Offset) -> float:
    """Of the interpolated kernel between two boxes, as it is found on trial points."""
    x, polynomials = _trial_points()
    gaps = size * (np.array(offset) + (x[:, None] - x) / 2)
    expected = _of_squares(kind, np.square(gaps).sum(axis=2))
    a, b = between_nodes(kind, size, offset)
    found = (polynomials @ a.T) @ (b @ polynomials.T)
    return float(np.sqrt(np.mean(np.square(found - expected))))


def is_smooth(kind: str, size: float, offset: Offset) -> bool:
    """Whether the nodes can stand for the points of two boxes."""
    farthest = size * np.hypot(abs(offset[0]) + 1, abs(offset[1]) + 1)
    if max(map(abs, offset)) < 2 or (kind == "spherical" and farthest > 1):  # which has a kink at its range
        return False
    return error(kind, size, offset) <= _TOLERANCE
