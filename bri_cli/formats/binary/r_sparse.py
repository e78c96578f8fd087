"""The sparse classes of R's package Matrix, such as dgCMatrix.

The letters of a name give the values (double, logical, or none), the shape (general, symmetric, or triangular), and the
storage (by Columns, by Rows, or as Triplets).
"""

import re
from collections.abc import Callable, Iterator
from itertools import repeat

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.binary.r_objects import RUN, Object
from bri_cli.formats.source import Sides, Source
from bri_cli.formats.sparse import by_lines
from bri_cli.formats.storage import Sink, Storage
from bri_cli.slabs import SLAB_BYTES, spans

NAME = re.compile(r"[dln][gst][CRT]Matrix")
Runs = Callable[[Object], Iterator[Array]]  # the numbers of a vector, `RUN` at a time


class _Entries(Storage):
    sequential = True
    dtype = np.dtype(float)

    def __init__(self, name: str, value: Object, runs: Runs, decoder_bytes: int) -> None:
        self.name = name
        self.slots = value.attributes
        self.runs = runs
        self.shape = int(value.attribute("Dim")[0]), int(value.attribute("Dim")[1])
        self.has_unit_diagonal = value.attribute("diag") == ["U"]
        self.count = self.slots.get("i", self.slots.get("j", Object())).length
        self.listed = self.count + (self.shape[0] if self.has_unit_diagonal else 0)
        self.memory = 16 * SLAB_BYTES + 3 * decoder_bytes
        self.seconds_per_entry = 1e-7 * self.listed / max(1, self.shape[0] * self.shape[1])

    def _indices(self, slot: str) -> Iterator[Array]:
        """They are stored as they are, or else follow from where each line starts."""
        if slot in self.slots:
            return self.runs(self.slots[slot])
        return by_lines(np.concatenate(list(self.runs(self.slots["p"]))), RUN)

    def stream(self, sink: Sink) -> None:
        try:
            self._send(sink)
        except (KeyError, ValueError) as error:
            raise InputError(f"{self.name} holds a damaged sparse matrix ({error}); save it again.") from error
        if self.has_unit_diagonal:
            for part in spans(0, self.shape[0], RUN):
                on = np.arange(part.start, part.stop)
                sink.add(on, on, np.ones(len(on)))

    def _send(self, sink: Sink) -> None:
        values = self.runs(self.slots["x"]) if "x" in self.slots else repeat(np.ones(RUN))
        for rows, columns in zip(self._indices("i"), self._indices("j"), strict=True):
            run = next(values, np.zeros(0))[: len(rows)]
            if not len(rows) == len(columns) == len(run):
                raise ValueError("its slots differ in length")
            if not ((rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])).all():
                raise ValueError("an index is out of range")
            sink.add(rows.astype(np.int64), columns.astype(np.int64), run.astype(float))


def source(name: str, value: Object, runs: Runs, labels: Callable[[], Sides], decoder_bytes: int) -> Source:
    storage = _Entries(name, value, runs, decoder_bytes)
    if value.attribute("class")[0][1] != "s":
        return Source(storage, name, labels=labels)

    def either() -> Sides:
        rows, columns = labels()
        return rows or columns, columns or rows

    side = "lower" if value.attribute("uplo") == ["L"] else "upper"
    return Source(storage, name, labels=either, mirror="symmetric", side=side, hermitian=True)
