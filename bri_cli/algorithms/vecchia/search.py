"""Which points serve as neighbours: the nearest ones, and a few from sparser samples.

The nearest alone would do only for a field without noise, and only if they lay on all sides. The samples show the field
from farther off.
"""

import numpy as np

from bri_cli.blas import Array
from bri_cli.slabs import spans
from bri_cli.units import MIB

ABSENT = -1  # fills a list of points that is too short
LIBRARIES = 25 * MIB  # SciPy's trees, and the sparse arrays that come with them

_SPARSER = 8, 64  # a sample has one in so many of the points
_AT_ONCE = 1 << 15  # candidates


def shuffled(count: int) -> Array:
    """A random order of so many points, and always the same one."""
    return np.random.default_rng(0).permutation(count)


def _first_distinct(candidates: Array, count: int) -> Array:
    """The first `count` different points of each row."""
    ascending = np.argsort(candidates, axis=1, kind="stable")
    steps = np.diff(np.take_along_axis(candidates, ascending, axis=1), axis=1, prepend=ABSENT)
    is_new = np.empty(candidates.shape, bool)
    np.put_along_axis(is_new, ascending, steps > 0, axis=1)

    places = np.cumsum(is_new, axis=1) - 1
    rows, columns = np.nonzero(is_new & (places < count))
    found = np.full((len(candidates), count), ABSENT)
    found[rows, places[rows, columns]] = candidates[rows, columns]
    return found


class Search:
    """Finds neighbours among the points `x`. Their order must be such that the first ones are a sample of all."""

    def __init__(self, x: Array, far: int) -> None:
        """So many `far` neighbours come from each sample."""
        from scipy.spatial import KDTree

        self.far = far
        self.tree = KDTree(x, balanced_tree=False)
        self.samples = [KDTree(x[: len(x) // sparser], balanced_tree=False) for sparser in _SPARSER if len(x) > sparser]

    def around(self, bunches: Array, count: int, before: Array) -> Array:
        """The places in `x` of `count` neighbours for each bunch of points. They all lie `before` a given place."""
        is_alone = bunches.shape[1] == 1
        return self._within(bunches, count, before, reach=count if is_alone else 1 + count // 4)

    def _within(self, bunches: Array, count: int, before: Array, reach: int) -> Array:
        """Among the `reach` nearest of each point, or else among more."""
        reach = min(reach, self.tree.n)
        found = np.empty((len(bunches), count), int)
        for some in spans(0, len(bunches), max(1, _AT_ONCE // (reach * bunches.shape[1]))):
            candidates = self._candidates(bunches[some], reach)
            candidates[candidates >= before[some, None]] = ABSENT
            found[some] = _first_distinct(candidates, count)

        is_short = (found != ABSENT).sum(axis=1) < np.minimum(count, before)
        if is_short.any() and reach < self.tree.n:
            found[is_short] = self._within(bunches[is_short], count, before[is_short], 2 * reach)
        return found

    def _candidates(self, bunches: Array, reach: int) -> Array:
        """Those of the samples. Then the nearest of each point, the second nearest of each, and so on."""
        centres = bunches.mean(axis=1)
        far = [sample.query(centres, range(1, 1 + min(sample.n, self.far)))[1] for sample in self.samples]
        near = self.tree.query(bunches, range(1, 1 + reach))[1]
        return np.hstack([*far, near.transpose(0, 2, 1).reshape(len(near), -1)])
