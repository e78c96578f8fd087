"""The pairs of boxes that are summed entry by entry."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from threading import Lock

import numpy as np

from bri_cli.algorithms.multipole.boxes import Boxes, cut, joined
from bri_cli.blas import Array
from bri_cli.matrices.distances import Differences
from bri_cli.runtime.tasks import Each
from bri_cli.slabs import spans

_WIDEST = 4096  # sources of a pair; a wider one is cut
_BATCHES = 12  # in a task
_SOURCE = 64  # entries that cost as much as fetching a source
Place = tuple[slice, slice]  # of some entries, among the targets and the sources of a task


def _runs(values: Array) -> list[tuple[int, int]]:
    """The start and the stop of each run of equal rows."""
    starts = np.flatnonzero(np.diff(values, axis=0, prepend=-1).any(axis=1))
    return list(pairwise([*starts.tolist(), len(values)]))


def _lengths(ranges: Array) -> Array:
    return np.asarray(ranges[:, 1] - ranges[:, 0])


def _edges(ranges: Array) -> list[int]:
    """Where each range starts once they are `joined`, and where the last one stops."""
    return [0, *np.cumsum(_lengths(ranges)).tolist()]


def _batches(strips: Iterable[Place], most: int) -> Iterator[list[Place]]:
    """The strips, or bands of them, in lists of at `most` so many entries."""
    batch: list[Place] = []
    entries = 0
    for rows, columns in strips:
        width = columns.stop - columns.start
        for band in spans(rows.start, rows.stop, max(1, most // width)):
            more = (band.stop - band.start) * width
            if batch and entries + more > most:
                yield batch
                batch = []
                entries = 0
            batch.append((band, columns))
            entries += more
    yield batch


class Near:
    """If the targets are the sources, each pair is computed once and serves both ways."""

    def __init__(self, boxes: Boxes, at_once: int) -> None:
        """A thread computes so many entries `at_once`."""
        self.kind = boxes.kind
        self.sources = boxes.sources
        self.targets = boxes.targets
        self.is_symmetric = boxes.sources is boxes.targets
        self.at_once = at_once

        rows = boxes.near[:, :2]
        columns = boxes.near[:, 2:]
        if self.is_symmetric:  # the smaller box gives the rows
            excess = _lengths(columns) - _lengths(rows)
            is_kept = (excess > 0) | ((excess == 0) & (rows[:, 0] <= columns[:, 0]))
            rows = rows[is_kept]
            columns = columns[is_kept]

        by_rows = np.lexsort((rows[:, 1], rows[:, 0]))
        pairs, self.columns = cut(columns[by_rows], _WIDEST)
        self.rows = rows[by_rows][pairs]
        work = np.cumsum(_lengths(self.columns) * np.maximum(_lengths(self.rows), _SOURCE))
        self.parts = [slice(*run) for run in _runs(work[:, None] // (_BATCHES * at_once))]

    def _laid_out(self, part: slice) -> tuple[Array, Array, list[Place]]:
        """The targets and the sources of some pairs, and their strips. A strip is the pairs that have the same rows."""
        runs = _runs(self.rows[part])
        rows = self.rows[part][[first for first, _ in runs]]
        columns = self.columns[part]
        down = [slice(*ends) for ends in pairwise(_edges(rows))]
        edges = _edges(columns)
        across = [slice(edges[first], edges[last]) for first, last in runs]
        return joined(rows), joined(columns), list(zip(down, across))

    def _shares(self, weights: Array, part: slice) -> list[tuple[Array, Array]]:
        """Some points, and what a `part` of the pairs adds to their sums for each row of `weights`."""
        targets, sources, strips = self._laid_out(part)
        x = self.targets.x.take(targets, axis=0)
        y = self.sources.x.take(sources, axis=0)
        kernel = Differences(self.kind, self.sources.widths, x, y)
        theirs = weights.take(sources, axis=1)
        own = weights.take(targets, axis=1) if self.is_symmetric else None
        forth = np.empty((len(weights), len(targets)))
        back = np.zeros_like(theirs)

        np.setbufsize(64)  # NumPy would copy rows shorter than its buffer before it broadcasts them
        for batch in _batches(strips, self.at_once):
            for (rows, columns), entries in zip(batch, kernel.pieces(batch)):
                np.matmul(theirs[:, columns], entries.T, out=forth[:, rows])
                if own is not None:
                    back[:, columns] += own[:, rows] @ entries
        if own is None:
            return [(targets, forth)]

        # A box's pair with itself has no other way.
        starts = self.columns[part, 0]
        is_other = (starts < self.rows[part, 0]) | (self.rows[part, 1] <= starts)
        back *= np.repeat(is_other, _lengths(self.columns[part]))
        return [(targets, forth), (sources, back)]

    def add(self, weights: Array, sums: Array, each: Each) -> None:
        """Add the share of these pairs to the `sums`, for each row of `weights`."""
        lock = Lock()

        def add_part(part: slice) -> None:
            for points, shares in self._shares(weights, part):
                with lock:
                    for row, share in zip(sums, shares):
                        np.add.at(row, points, share)

        each(add_part, self.parts)
