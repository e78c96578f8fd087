"""The sum itself: boxes that are apart through their nodes, and boxes that touch entry by entry."""

from functools import partial

import numpy as np

from bri_cli.algorithms.multipole.boxes import Boxes, Cloud
from bri_cli.algorithms.multipole.far import Far
from bri_cli.algorithms.multipole.near import Near
from bri_cli.blas import Array
from bri_cli.matrices.fast_kernel import accelerated, entries_at_once, vectors_at_nodes
from bri_cli.matrices.matrix import Matrix
from bri_cli.runtime.tasks import Run, for_each
from bri_cli.slabs import spans


class Summation:
    def __init__(self, boxes: Boxes) -> None:
        self.sources = boxes.sources
        self.targets = boxes.targets
        self.points = sum(len(cloud.places) for cloud in {boxes.sources, boxes.targets})
        self.far = Far(boxes)
        self.near = Near(boxes, entries_at_once(self.points))

    def _sums(self, weights: Array, run: Run) -> Array:
        """For the distinct points, in the order of their boxes."""
        each = partial(for_each, run, "multiply")
        sums = np.zeros((len(weights), len(self.targets.x)))
        for some in spans(0, len(weights), vectors_at_nodes(self.points)):
            self.far.add(weights[some], sums[some], each)
        self.near.add(weights, sums, each)
        return sums

    def _merged(self, weights: Array) -> Array:
        """Points that are the same have the sum of their weights."""
        merged = np.zeros((len(weights), len(self.sources.x)))
        for given, row in zip(weights, merged):
            np.add.at(row, self.sources.places, given)
        return merged

    def times(self, weights: Array, run: Run) -> Array:
        return self._sums(self._merged(weights), run).take(self.targets.places, axis=1)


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
