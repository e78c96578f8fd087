"""Points that lie together share their neighbours, and so one small factorization (Schäfer, Katzfuss and Owhadi 2021).

Such a bunch is a supernode. Each of its members is regressed on those neighbours, which are all in earlier supernodes,
and on the members before it. The first supernodes are spread over all the points, and later ones fill the gaps.
"""

from functools import partial

import numpy as np

from bri_cli.algorithms.vecchia.search import ABSENT, Search, shuffled
from bri_cli.blas import Array
from bri_cli.runtime.memory import ceil_div
from bri_cli.runtime.tasks import Each
from bri_cli.slabs import spans

_TASK = 2048  # points
_SHARE = 6  # one in so many neighbours comes from each sparser sample


def _power_of_two(most: int) -> int:
    """The largest one up to `most`, and at least 1."""
    return 1 << (max(1, most).bit_length() - 1)


def members(neighbours: int) -> int:
    """How many points share so many neighbours. More of them would leave too few for each."""
    return _power_of_two(neighbours // 4)


def _bunched(x: Array, points: Array, size: int) -> Array:
    """Halve the `points` across their widest extent, again and again. Returns a row for each bunch of this `size`."""
    bunches = points[None]
    while bunches.shape[1] > size:
        half = bunches.shape[1] // 2
        extents = [np.ptp(coordinate[bunches], axis=1) for coordinate in x.T]
        along = x[bunches, np.argmax(extents, axis=0)[:, None]]
        bunches = np.take_along_axis(bunches, np.argpartition(along, half, axis=1), axis=1).reshape(-1, half)
    return bunches


def _order(x: Array, size: int) -> Array:
    """The points, supernode after supernode. Only the first supernode may have fewer than `size`."""
    order = shuffled(len(x))
    stop = len(x)
    while stop > size:  # the last half or so of the points that are left make a level of supernodes
        count = _power_of_two(3 * stop // (4 * size))
        level = slice(stop - count * size, stop)
        order[level] = _bunched(x, order[level], size)[shuffled(count)].ravel()
        stop = level.start
    return order


def sets_of(x: Array, neighbours: int, each: Each) -> Array:
    """A row for each supernode, with its neighbours and then its members. Every point is a member of one."""
    size = members(neighbours)
    order = _order(x, size)
    x = x[order]
    lacking = -len(x) % size  # members of the first supernode
    places = np.maximum(np.arange(-lacking, len(x)), ABSENT).reshape(-1, size)
    sets = np.empty((len(places), neighbours + size), np.int32)

    def find(search: Search, part: slice) -> None:
        own = places[part]
        found = np.hstack([search.around(x[own], neighbours, before=own[:, 0]), own])
        sets[part] = np.where(found == ABSENT, ABSENT, order[found])

    start = 0
    while start < len(places):  # each search knows few points beyond those that are earlier
        stop = min(len(places), max(8, start * 5 // 4))
        search = Search(x[: 1 + places[stop - 1, -1]], far=ceil_div(neighbours, _SHARE))
        each(partial(find, search), list(spans(start, stop, max(1, _TASK // size))))
        start = stop
    return sets
