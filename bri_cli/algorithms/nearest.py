"""Points of a radial kernel and their nearest neighbours, on which each is regressed (Vecchia 1988)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bri_cli.blas import Array
from bri_cli.matrices import radial
from bri_cli.matrices.kernel import Points
from bri_cli.slabs import spans
from bri_cli.units import MIB

BATCH = 1 << 16  # entries of the small systems that are solved at once
JITTER = 1e-12  # for each point of a small system: the least ridge, with which it can be solved
LIBRARIES = 25 * MIB  # SciPy's trees, and the sparse arrays that come with them
_ROWS = 1024  # points in a task
Each = Callable[[Callable[[slice], None], list[slice]], None]  # does the work for each part, on all threads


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


def local_covariances(kind: str, x: Array, ridges: Array, sets: Array) -> Array:
    """Of each set of a point and its neighbours, whose coordinates are `x`. `ridges` are those of all points.

    A point stands in for the neighbours that it lacks, and those places are kept apart from the others.
    """
    h = kernel_between(kind, x, x)
    is_real = sets != sets[:, :1]
    is_real[:, 0] = True
    if not is_real.all():
        h *= is_real[:, None, :] & is_real[:, :, None]
    on = np.arange(sets.shape[1])
    h[:, on, on] = 1 + np.maximum(ridges[sets], len(on) * JITTER)
    return h


def _earlier(tree: Any, x: Array, places: Array, count: int, reach: int) -> Array:
    """The places of the `count` nearest earlier points, among the `reach` nearest of all, or else among more."""
    found = tree.query(x[places], range(1, min(reach, tree.n) + 1))[1]
    found = np.take_along_axis(found, np.argsort(found >= places[:, None], axis=1, kind="stable")[:, :count], axis=1)
    short = np.flatnonzero((found < places[:, None]).sum(axis=1) < np.minimum(count, places))
    for some in spans(0, len(short), max(1, BATCH // reach)):
        found[short[some]] = _earlier(tree, x, places[short[some]], count, 2 * reach)
    return np.asarray(np.minimum(found, places[:, None]))


def with_earlier_neighbours(x: Array, count: int, each: Each) -> Array:
    """Take the points in random order. Returns a row for each: the point, and its nearest earlier ones."""
    from scipy.spatial import KDTree

    m = len(x)
    count = min(count, m - 1)
    order = np.random.default_rng(0).permutation(m)
    x = x[order]
    sets = np.empty((m, count + 1), np.int32 if m * (count + 1) < 2**31 else np.int64)

    def find(tree: Any, start: int, places: Array, part: slice) -> None:
        rows = slice(start + part.start, start + part.stop)
        sets[rows, 0] = order[places[part]]
        sets[rows, 1:] = order[_earlier(tree, x, places[part], count, 3 * count // 2)]

    start = 0
    while start < m:  # each tree holds few points beyond those that are earlier
        stop = min(m, max(4 * count, start * 5 // 4))
        tree = KDTree(x[:stop], balanced_tree=False)
        places = tree.indices[tree.indices >= start]  # as the tree holds them, so that each search is near the last
        each(partial(find, tree, start, places), list(spans(0, len(places), _ROWS)))
        start = stop
    return sets


def in_batches(work: Callable[[slice], None], count: int, size: int, each: Each) -> None:
    """Work on `count` small systems of this `size`, a few at a time."""

    def some(part: slice) -> None:
        for rows in spans(part.start, part.stop, max(1, BATCH // size**2)):
            work(rows)

    each(some, list(spans(0, count, _ROWS)))
