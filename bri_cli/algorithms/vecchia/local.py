"""The small systems: the covariances within sets of points, many sets at a time."""

from collections.abc import Callable

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.vecchia.search import ABSENT
from bri_cli.blas import Array
from bri_cli.matrices import radial
from bri_cli.matrices.kernel import Points
from bri_cli.runtime.tasks import Each
from bri_cli.slabs import spans

JITTER = 1e-12  # for each point of a small system: the least ridge, with which it can be solved
_BATCH = 1 << 16  # entries of the small systems that are solved at once
_BATCHES = 32  # in a task


def in_widths(points: Points, given: Array | None = None) -> Array:
    """The coordinates of the points, or other `given` ones, in units of σ and from the first of its own."""
    own = points.coordinates
    first = own.window(slice(0, 1), slice(0, own.shape[1]), np.dtype(float))
    if given is None:
        given = own.window(slice(0, own.shape[0]), slice(0, own.shape[1]), np.dtype(float))
    return np.asarray((given - first) / points.sigma)


def kernel_between(kind: str, rows: Array, columns: Array) -> Array:
    """Between two sets of points in units of σ, or between each pair of many sets. Coordinates are the last axis."""
    squares = np.zeros((*rows.shape[:-1], columns.shape[-2]))
    spares = np.empty((radial.SPARES, *squares.shape))
    gap = spares[0]
    for axis in range(rows.shape[-1]):
        across = np.ascontiguousarray(columns[..., axis])
        squares += np.square(np.subtract(rows[..., axis, None], across[..., None, :], out=gap), out=gap)
    radial.evaluate(kind, squares, 1.0, spares, np.inf)
    return squares


def covariances(kind: str, x: Array, ridges: Array, sets: Array) -> Array:
    """Within each set, whose coordinates are `x`. `ridges` are those of all points.

    A point that is absent is independent of the others, and so has no effect on them.
    """
    h = kernel_between(kind, x, x)
    is_present = sets != ABSENT
    if not is_present.all():
        h *= is_present[:, None, :] & is_present[:, :, None]
    on = np.arange(sets.shape[1])
    h[:, on, on] = 1 + np.maximum(ridges[sets], len(on) * JITTER)
    return h


def whitenings(h: Array, count: int) -> Array:
    """The last `count` rows of L⁻¹, for each covariance L·Lᵀ in `h`, which is used up.

    A row regresses its point on those before it, and divides the error by its standard deviation.
    """
    size = h.shape[1]
    rows = np.tile(np.eye(count, size, size - count), (len(h), 1, 1))
    for factor, some in zip(h, rows):
        blas.potrf(factor)  # which the jitter keeps from failing
        blas.trsm(some, factor, "R", op="C")
    return rows


def in_batches(work: Callable[[slice], None], count: int, size: int, each: Each) -> None:
    """Work on `count` small systems of this `size`, a few at a time."""
    batch = max(1, _BATCH // size**2)

    def some(part: slice) -> None:
        for rows in spans(part.start, part.stop, batch):
            work(rows)

    each(some, list(spans(0, count, _BATCHES * batch)))
