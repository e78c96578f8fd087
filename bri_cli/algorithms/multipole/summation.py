"""The sum itself. Weights are gathered at the nodes of ever larger boxes, cross between boxes that are apart, and are
handed down to the targets. Boxes that touch are summed entry by entry.
"""

from collections.abc import Iterator
from functools import partial
from itertools import groupby, pairwise
from threading import Lock

import numpy as np

from bri_cli.algorithms.multipole import interpolation
from bri_cli.algorithms.multipole.boxes import Boxes, Cloud, Level, joined
from bri_cli.algorithms.multipole.interpolation import HALVES, ORDER
from bri_cli.blas import Array
from bri_cli.matrices import distances
from bri_cli.matrices.fast_kernel import accelerated
from bri_cli.matrices.matrix import Matrix
from bri_cli.runtime.tasks import Phase, Run, Task
from bri_cli.runtime.workspace import Workspace
from bri_cli.slabs import spans

_CELL = 32  # points of one box that are taken as one small matrix
_CELLS = 256  # at once
_BOXES = 512  # whose nodes are worked on at once
_ENTRIES = 1 << 17  # that are computed at once
_WIDEST = 4096
_NEAR_TASK = 64  # boxes


def _cells(cloud: Cloud, level: Level, ranges: Array) -> Iterator[tuple[Array, Array, Array, list[Array]]]:
    """The points of a level's leaves, in cells of equal size.

    Yields the box of each cell, its points, which of those are no padding, and their polynomials in x and in y.
    """
    counts = np.where(level.is_leaf, -(-(ranges[:, 1] - ranges[:, 0]) // _CELL), 0)
    all_boxes = np.repeat(np.arange(len(counts)), counts)
    starts = ranges[all_boxes, 0] + _CELL * joined(np.column_stack([0 * counts, counts]))
    for part in spans(0, len(starts), _CELLS):
        boxes = all_boxes[part]
        index = starts[part, None] + np.arange(_CELL)
        is_real = index < ranges[boxes, 1:]
        index = np.minimum(index, ranges[boxes, 1:] - 1)
        within = [(cloud.scaled(index, axis) - level.centres[boxes, axis, None]) * (2 / level.size) for axis in (0, 1)]
        yield boxes, index, is_real, list(map(interpolation.basis, within))


def _by_corner(level: Level) -> Iterator[tuple[Array, Array, Array]]:
    """Some boxes, no two of which have the same parent, and the parent's polynomials at their nodes in x and in y."""
    for corner in range(4):
        boxes = np.flatnonzero(level.corners == corner)
        for part in spans(0, len(boxes), _BOXES):
            yield boxes[part], HALVES[corner % 2], HALVES[corner // 2]


class Summation:
    def __init__(self, boxes: Boxes) -> None:
        self.boxes = boxes
        self.is_symmetric = boxes.sources is boxes.targets
        self._lock = Lock()

        # Above the first level with a smooth pair, nothing needs to be gathered.
        first = next((i for i, level in enumerate(boxes.levels) if level.far), len(boxes.levels))
        self.levels = boxes.levels[first:]

        near = boxes.near
        if self.is_symmetric:  # each pair once, with the smaller box as the rows
            rows, columns = (near[:, 1] - near[:, 0]), (near[:, 3] - near[:, 2])
            near = near[(rows < columns) | ((rows == columns) & (near[:, 0] <= near[:, 2]))]
        self.near = near[np.lexsort((near[:, 1], near[:, 0]))]
        changes = np.flatnonzero(np.diff(self.near[:, :2], axis=0).any(axis=1)) + 1
        self.groups = list(pairwise([0, *changes.tolist(), len(near)])) if len(near) else []

    def _gathered(self, weights: Array) -> list[Array]:
        """For each level, the weights at the nodes of its boxes that stand for those of their points."""
        found: list[Array] = []
        below = None
        for level in reversed(self.levels):
            nodes = np.zeros((len(level.centres), ORDER, ORDER))
            for boxes, index, is_real, (in_x, in_y) in _cells(self.boxes.sources, level, level.sources):
                in_x *= (weights[index] * is_real)[:, :, None]
                firsts = np.flatnonzero(np.diff(boxes, prepend=-1))
                nodes[boxes[firsts]] += np.add.reduceat(in_x.transpose(0, 2, 1) @ in_y, firsts)
            if below:
                for boxes, in_x, in_y in _by_corner(below):
                    nodes[below.parents[boxes]] += in_x.T @ found[-1][boxes] @ in_y
            found.append(nodes)
            below = level
        return found

    def _cross(self, level: Level, weights: Array, values: Array) -> None:
        """Add to the `values` at a level's nodes what the `weights` at those of its smooth partners give."""
        weights = weights.reshape(len(weights), -1)
        values = values.reshape(len(values), -1)
        for plain, offsets in groupby(sorted(level.far, key=interpolation.canonical), interpolation.canonical):
            between = interpolation.between_nodes(self.boxes.kind, level.size, plain)
            for offset in offsets:
                matrix = interpolation.mirrored(between, offset)
                targets, sources = level.far[offset]
                for part in spans(0, len(targets), _BOXES):
                    values[targets[part]] += weights[sources[part]] @ matrix.T

    def _far(self, weights: Array, out: Array, workspace: Workspace) -> None:
        """Add the smooth pairs' share of one sum."""
        gathered = self._gathered(weights)
        above = None
        for level in self.levels:
            workspace.proceed()
            values = np.zeros((len(level.centres), ORDER, ORDER))
            if above is not None:
                for boxes, in_x, in_y in _by_corner(level):
                    values[boxes] = in_x @ above[level.parents[boxes]] @ in_y.T
            above = values
            self._cross(level, gathered.pop(), values)

            for boxes, index, is_real, (in_x, in_y) in _cells(self.boxes.targets, level, level.targets):
                sums = np.einsum("cpn,cpn->cp", in_x @ values[boxes], in_y)
                with self._lock:
                    out[index[is_real]] += sums[is_real]

    def _near(self, groups: list[tuple[int, int]], weights: Array, out: Array, workspace: Workspace) -> None:
        """Add the share of the pairs that are summed directly. Each group has the same targets."""
        boxes = self.boxes
        room = np.empty(_ENTRIES)
        np.setbufsize(64)  # NumPy would copy rows shorter than its buffer before it broadcasts them
        for first, last in groups:
            workspace.proceed()
            start, stop = self.near[first, :2].tolist()
            partners = joined(self.near[first:last, 2:])
            for columns in (partners[part] for part in spans(0, len(partners), _WIDEST)):
                # A box's pair with itself is met from both sides.
                shares = np.where((start <= columns) & (columns < stop), 0.5, 1.0) if self.is_symmetric else 1.0
                theirs = weights.take(columns, axis=1) * shares
                points = boxes.sources.x.take(columns, axis=0)
                for rows in spans(start, stop, _ENTRIES // len(columns)):
                    entries = room[: (rows.stop - rows.start) * len(columns)].reshape(-1, len(columns))
                    distances.by_differences(boxes.kind, boxes.sources.widths, boxes.targets.x[rows], points, entries)
                    forth = theirs @ entries.T
                    back = weights[:, rows] @ entries * shares if self.is_symmetric else None
                    with self._lock:
                        out[:, rows] += forth
                        if back is not None:
                            out[:, columns] += back

    def times(self, weights: Array, run: Run) -> Array:
        sources = self.boxes.sources
        merged = np.empty((len(weights), len(sources.x)))
        for given, row in zip(weights, merged):
            row[...] = np.bincount(sources.places, given, len(row))  # of points that are the same
        out = np.zeros((len(weights), len(self.boxes.targets.x)))

        far = [partial(self._far, *rows) for rows in zip(merged, out)] if self.levels else []
        near = [partial(self._near, self.groups[part], merged, out) for part in spans(0, len(self.groups), _NEAR_TASK)]
        run(Phase("multiply", (Task(work, here=True) for work in far + near)))
        del far, near, merged
        return out.take(self.boxes.targets.places, axis=1)


def prepare(kind: str, widths: Array, sources: Array, targets: Array | None) -> Summation | None:
    """Points on a line are taken to lie in the plane."""
    widths = np.resize(widths, 2)
    sides = [np.pad(x, [(0, 0), (0, 2 - x.shape[1])]) for x in (sources, targets) if x is not None]
    origin = np.median(sides[0], axis=0)  # near it, differences of large coordinates are exact
    clouds = [Cloud(x, origin, widths) for x in sides]
    del sides
    boxes = Boxes(kind, clouds[0], clouds[-1])
    return Summation(boxes) if boxes.build() else None


def with_fast_product(matrix: Matrix) -> Matrix:
    """The same matrix. If it is a large kernel of points in one or two dimensions, its product takes O(m) steps."""
    return accelerated(matrix, prepare)
