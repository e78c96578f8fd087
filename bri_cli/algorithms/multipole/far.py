"""The pairs of boxes that are apart. Weights are gathered at the nodes of ever larger boxes, cross between the boxes of
each pair, and are handed down to the targets.

An array of nodes goes by box, by vector, and then by the node's x and y. Threads share the boxes of a level.
"""

from collections.abc import Iterator
from functools import partial
from itertools import dropwhile

import numpy as np

from bri_cli.algorithms.multipole import interpolation
from bri_cli.algorithms.multipole.boxes import Boxes, Cloud, Level, cut
from bri_cli.algorithms.multipole.interpolation import HALVES, ORDER
from bri_cli.blas import Array
from bri_cli.runtime.tasks import Each
from bri_cli.slabs import spans

_CELL = 32  # points of one box that are taken as one small matrix
_CELLS = 256  # at once, for one vector
_BOXES = 384  # in a task, for one vector


class _Cells:
    """Some points of a level's leaves, in cells of equal size. The last cell of a box is padded."""

    def __init__(self, cloud: Cloud, level: Level, boxes: Array, ranges: Array) -> None:
        self.boxes = boxes
        points = ranges[:, :1] + np.arange(_CELL)
        self.is_real = points < ranges[:, 1:]
        self.points = np.minimum(points, ranges[:, 1:] - 1)

        gaps = [cloud.scaled(self.points, axis) - level.centres[boxes, axis, None] for axis in range(2)]
        self.in_x, self.in_y = (interpolation.basis(gap * (2 / level.size)) for gap in gaps)

    def gather(self, weights: Array, nodes: Array) -> None:
        """Add the `weights` of its points to the nodes of their boxes."""
        weighted = (weights[:, self.points] * self.is_real)[..., None] * self.in_x
        firsts = np.flatnonzero(np.diff(self.boxes, prepend=-1))
        nodes[self.boxes[firsts]] += np.add.reduceat(weighted.transpose(1, 0, 3, 2) @ self.in_y[:, None], firsts)

    def interpolate(self, values: Array, sums: Array) -> None:
        """Add to the `sums` at its points what the `values` at the nodes of each cell's box give."""
        found = np.einsum("cvpn,cpn->vcp", self.in_x[:, None] @ values, self.in_y)
        sums[:, self.points[self.is_real]] += found[:, self.is_real]


def _cells(cloud: Cloud, level: Level, ranges: Array, part: slice, vectors: int) -> Iterator[_Cells]:
    """Of the leaves in a `part` of the level. `ranges` has the cloud's points in each box."""
    leaves = part.start + np.flatnonzero(level.is_leaf[part])
    owners, pieces = cut(ranges[leaves], _CELL)
    for some in spans(0, len(pieces), max(1, _CELLS // vectors)):
        yield _Cells(cloud, level, leaves[owners[some]], pieces[some])


def _by_corner(level: Level, part: slice) -> Iterator[tuple[Array, Array, Array]]:
    """Some boxes, no two of which have the same parent, and the parent's polynomials at their nodes in x and in y."""
    for corner in range(4):
        yield part.start + np.flatnonzero(level.corners[part] == corner), HALVES[corner % 2], HALVES[corner // 2]


def _among(ascending: Array, part: slice) -> slice:
    """Where the numbers of `part` stand."""
    return slice(*ascending.searchsorted(np.array([part.start, part.stop], ascending.dtype)).tolist())


def _parts(level: Level, vectors: int) -> list[slice]:
    return list(spans(0, len(level.centres), max(1, _BOXES // vectors)))


class Far:
    def __init__(self, boxes: Boxes) -> None:
        self.kind = boxes.kind
        self.sources = boxes.sources
        self.targets = boxes.targets
        # Above the first level with a smooth pair, nothing needs to be gathered.
        self.levels = list(dropwhile(lambda level: not level.far, boxes.levels))

    def _gather(self, depth: int, weights: Array, gathered: list[Array], part: slice) -> None:
        """Give the nodes of some boxes the weights that stand for those of their points."""
        level = self.levels[depth]
        nodes = gathered[depth]
        for cells in _cells(self.sources, level, level.sources, part, len(weights)):
            cells.gather(weights, nodes)

        if depth + 1 < len(self.levels):
            below = self.levels[depth + 1]
            for boxes, in_x, in_y in _by_corner(below, _among(below.parents, part)):
                nodes[below.parents[boxes]] += in_x.T @ gathered[depth + 1][boxes] @ in_y

    def _crossed(self, level: Level, nodes: Array, part: slice) -> Array:
        """The values at the nodes of some boxes, from the weights at the `nodes` of their smooth partners."""
        values = np.zeros(nodes[part].shape)
        for offset in sorted(level.far, key=interpolation.canonical):  # mirror images share their factors
            targets, sources = level.far[offset]
            pairs = _among(targets, part)
            if pairs.stop > pairs.start:
                a, b = interpolation.between_nodes(self.kind, level.size, offset)
                found = nodes[sources[pairs]].reshape(-1, ORDER**2) @ b.T @ a
                values[targets[pairs] - part.start] += found.reshape(-1, *nodes.shape[1:])
        return values

    def _hand_down(self, depth: int, gathered: list[Array], handed: list[Array], sums: Array, part: slice) -> None:
        """Find the values at the nodes of some boxes. A leaf gives them to its points, and any other box keeps them."""
        level = self.levels[depth]
        values = self._crossed(level, gathered[depth], part)
        if depth:
            for boxes, in_x, in_y in _by_corner(level, part):
                kept = self.levels[depth - 1].halved.searchsorted(level.parents[boxes])
                values[boxes - part.start] += in_x @ handed[depth - 1][kept] @ in_y.T

        for cells in _cells(self.targets, level, level.targets, part, len(sums)):
            cells.interpolate(values[cells.boxes - part.start], sums)
        handed[depth][_among(level.halved, part)] = values[~level.is_leaf[part]]

    def add(self, weights: Array, sums: Array, each: Each) -> None:
        """Add the smooth pairs' share to the `sums`, for each row of `weights`."""
        shape = len(weights), ORDER, ORDER
        gathered = [np.zeros((len(level.centres), *shape)) for level in self.levels]
        for depth, level in reversed(list(enumerate(self.levels))):
            each(partial(self._gather, depth, weights, gathered), _parts(level, len(weights)))

        handed = [np.empty((len(level.halved), *shape)) for level in self.levels]
        for depth, level in enumerate(self.levels):
            each(partial(self._hand_down, depth, gathered, handed, sums), _parts(level, len(weights)))
