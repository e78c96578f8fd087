"""Boxes that are halved level by level, and which pairs of them are summed through their nodes or directly."""

import math
from dataclasses import dataclass

import numpy as np

from bri_cli.algorithms.multipole import interpolation
from bri_cli.algorithms.multipole.interpolation import Offset
from bri_cli.blas import Array

_DIRECT = 256**2  # entries between two boxes that are cheaper to compute than to divide
_FINEST = 2.0**-44  # of its distance from the origin: a box that rounding would blur if it were halved
_WIDEST = 2.0**200
_MOST_PAIRS = 8  # for each point
_CORNERS = np.array([[-1, -1], [1, -1], [-1, 1], [1, 1]])
_NEGLIGIBLE, _SMOOTH, _ROUGH = range(3)


def joined(ranges: Array) -> Array:
    """All numbers from each start up to its stop."""
    counts = ranges[:, 1] - ranges[:, 0]
    return np.asarray(np.arange(counts.sum()) + np.repeat(ranges[:, 1] - np.cumsum(counts), counts))


def cut(ranges: Array, size: int) -> tuple[Array, Array]:
    """Into pieces of at most this `size`. Returns which range each piece is of, and its own start and stop."""
    counts = -(-(ranges[:, 1] - ranges[:, 0]) // size)
    wholes = np.repeat(np.arange(len(ranges)), counts)
    starts = ranges[wholes, 0] + size * joined(np.column_stack([0 * counts, counts]))
    return wholes, np.column_stack([starts, np.minimum(starts + size, ranges[wholes, 1])])


class Cloud:
    """Distinct points, which the halving sorts so that those of each box adjoin."""

    def __init__(self, given: Array, origin: Array, widths: Array) -> None:
        distinct, places = np.unique(np.ascontiguousarray(given).view(complex).ravel(), return_inverse=True)
        self.places: Array = places
        self.x = distinct.view(float).reshape(-1, 2)
        self.origin = origin
        self.widths = widths
        self._order = np.arange(len(distinct))

    def scaled(self, index: Array, axis: int) -> Array:
        """One coordinate of some points, in units of σ."""
        return np.asarray((self.x[index, axis] - self.origin[axis]) / self.widths[axis])

    @property
    def reach(self) -> float:
        ends = np.array([self.x.min(axis=0), self.x.max(axis=0)])
        return float(np.abs((ends - self.origin) / self.widths).max())

    def halved(self, ranges: Array, centres: Array) -> Array:
        """Sort the points of these boxes by quarter. Returns the range of each quarter."""
        index = joined(ranges)
        counts = ranges[:, 1] - ranges[:, 0]
        quarters = np.repeat(4 * np.arange(len(ranges), dtype=np.int32), counts)
        for axis in range(2):
            quarters += (self.scaled(index, axis) >= np.repeat(centres[:, axis], counts)).astype(np.int32) << axis

        moved = index[np.argsort(quarters, kind="stable")]
        self.x[index] = self.x[moved]
        self._order[index] = self._order[moved]
        sizes = np.bincount(quarters, minlength=4 * len(ranges)).reshape(-1, 4)
        stops = ranges[:, :1] + np.cumsum(sizes, axis=1)
        return np.column_stack([(stops - sizes).ravel(), stops.ravel()])

    def settle(self) -> None:
        """After the last halving: let `places` say where each given point now stands."""
        self.places = np.argsort(self._order).astype(np.int32)[self.places]
        self._order = np.zeros(0, int)


@dataclass
class Level:
    size: float  # the side of its boxes
    centres: Array
    sources: Array  # the range of those in each box
    targets: Array
    parents: Array
    corners: Array  # which quarter of its parent each box is
    is_leaf: Array
    far: dict[Offset, tuple[Array, Array]]  # the targets' and the sources' boxes of the smooth pairs, by target

    @classmethod
    def of(cls, size: float, centres: Array, sources: Array, targets: Array, quarters: Array) -> "Level":
        """`quarters` are four times each box's parent, plus its corner."""
        return cls(size, centres, sources, targets, quarters // 4, quarters % 4, np.ones(len(centres), bool), {})

    @property
    def halved(self) -> Array:
        """The boxes that are no leaves."""
        return np.flatnonzero(~self.is_leaf)


class Boxes:
    """`near` has a row for each pair that is summed directly: the range of its targets, and that of its sources."""

    def __init__(self, kind: str, sources: Cloud, targets: Cloud) -> None:
        self.kind = kind
        self.sources = sources
        self.targets = targets
        self.levels: list[Level] = []
        self.near = np.zeros((0, 4), int)

    def _rough_pairs(self, level: Level, pairs: Array) -> Array:
        """Drop those that are negligible, and note those that are smooth. Returns the others."""
        steps = np.rint((level.centres[pairs[:, 0]] - level.centres[pairs[:, 1]]) / level.size)
        offsets, numbers = np.unique(steps.view(complex).ravel(), return_inverse=True)
        groups = np.split(pairs[np.lexsort((pairs[:, 0], numbers))], np.cumsum(np.bincount(numbers))[:-1])

        natures: dict[Offset, int] = {}
        rough = [pairs[:0]]
        for step, group in zip(offsets.tolist(), groups):
            offset = int(step.real), int(step.imag)
            plain = interpolation.canonical(offset)
            if plain not in natures:
                natures[plain] = self._nature(level.size, plain)
            if natures[plain] == _SMOOTH:
                level.far[offset] = group[:, 0].astype(np.int32), group[:, 1].astype(np.int32)
            elif natures[plain] == _ROUGH:
                rough.append(group)
        return np.concatenate(rough)

    def _nature(self, size: float, offset: Offset) -> int:
        if interpolation.is_negligible(self.kind, size, offset):
            return _NEGLIGIBLE
        return _SMOOTH if interpolation.is_smooth(self.kind, size, offset) else _ROUGH

    def _large_pairs(self, level: Level, pairs: Array) -> Array:
        """Note those that are summed directly. Returns the others."""
        ranges = np.column_stack([level.targets[pairs[:, 0]], level.sources[pairs[:, 1]]])
        entries = (ranges[:, 1] - ranges[:, 0]) * (ranges[:, 3] - ranges[:, 2])
        is_blurred = level.size < _FINEST * np.abs(level.centres[pairs]).max(axis=(1, 2), initial=0)
        is_direct = (entries <= _DIRECT) | is_blurred
        self.near = np.concatenate([self.near, ranges[is_direct]])
        return np.asarray(pairs[~is_direct])

    def _below(self, level: Level, pairs: Array) -> tuple[Level, Array]:
        """Halve the boxes of these pairs. Returns the new level, and the pairs of their quarters."""
        level.is_leaf[pairs] = False
        halved = level.halved
        centres = level.centres[halved]
        sources = targets = self.sources.halved(level.sources[halved], centres)
        if self.targets is not self.sources:
            targets = self.targets.halved(level.targets[halved], centres)

        has_sources = sources[:, 1] > sources[:, 0]
        has_targets = targets[:, 1] > targets[:, 0]
        kept = has_sources | has_targets
        quarters = (4 * halved[:, None] + np.arange(4)).ravel()
        centres = (centres[:, None] + _CORNERS * level.size / 4).reshape(-1, 2)
        below = Level.of(level.size / 2, centres[kept], sources[kept], targets[kept], quarters[kept])

        first = 4 * np.searchsorted(halved, pairs)
        every = (first[:, None] + np.array(np.divmod(np.arange(16), 4)).T).reshape(-1, 2)
        return below, (np.cumsum(kept) - 1)[every[has_targets[every[:, 0]] & has_sources[every[:, 1]]]]

    def build(self) -> bool:
        """False if the points are too far apart for a double, or need too many pairs."""
        reach = max(self.sources.reach, self.targets.reach)
        if not reach < _WIDEST:
            return False
        everything = [np.array([[0, len(cloud.x)]]) for cloud in (self.sources, self.targets)]
        # Errors are largest in the corners of a box. So the origin, around which the points lie, is a third of the
        # way along each box that holds it.
        size = math.ldexp(4, math.frexp(reach)[1])
        centre = size * round(2**48 / 6) / 2**48
        level = Level.of(size, np.full((1, 2), centre), everything[0], everything[1], np.zeros(1, int))
        pairs = np.zeros((1, 2), int)
        while True:
            self.levels.append(level)
            pairs = self._large_pairs(level, self._rough_pairs(level, pairs))
            if 16 * len(pairs) > _MOST_PAIRS * (len(self.sources.x) + len(self.targets.x)):
                return False
            if not len(pairs):
                break
            level, pairs = self._below(level, pairs)

        for cloud in {self.sources, self.targets}:
            cloud.settle()
        return True
