"""What a job produces, in a form that every writer understands."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TextIO

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.formats.source import Labels
from bri_cli.formats.sparse import Csr
from bri_cli.formats.storage import Storage
from bri_cli.slabs import bands

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Result:
    name: str  # of the dataset
    shape: tuple[int, int]
    dtype: DType
    vector: bool = False  # a single column, to be stored as 1-D
    rows: Labels | None = None
    columns: Labels | None = None
    edges: tuple[int, ...] | None = None  # of square diagonal blocks, which are held one under another
    pattern: Csr | None = None  # of a sparse matrix, whose entries are held as one column

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return self.shape[:1] if self.vector else self.shape

    def labels(self) -> Labels:
        return [*(self.rows or ()), *(self.columns or ())]

    def bare(self) -> "Result":
        return replace(self, rows=None, columns=None)

    def as_sparse(self, values: Array) -> Csr:
        assert self.pattern is not None
        return type(self.pattern)((values.ravel(), self.pattern.indices, self.pattern.indptr), self.pattern.shape)

    def parts(self) -> Iterator[tuple[int, int, int]]:
        """First row, height and width of each separate matrix."""
        if self.edges is None:
            yield 0, *self.shape
        else:
            yield from ((start, stop - start, stop - start) for start, stop in pairwise(self.edges))


class Writer:
    """An output format. Making one refuses a result that the format cannot hold.

    A format either has a `header`, behind which the numbers are written in place, or is exported at the end.
    """

    one_triangle = False  # so the result must be symmetric

    def __init__(self, result: Result) -> None:
        self.result = result

    def header(self) -> bytes | None:
        return None

    def export(self, path: str, values: Storage) -> None:
        with open(path, "w", encoding="utf-8", newline="") as stream:
            self.write(stream, values)

    def write(self, stream: TextIO, values: Storage) -> None:
        """For a format that is text."""
        raise NotImplementedError

    def export_bytes(self) -> int:
        """At most."""
        return 25 * self.result.nbytes // np.finfo(self.result.dtype).dtype.itemsize + 128 * self.result.shape[0]

    def annotate(self, descriptor: int, report: Mapping[str, Any]) -> None:
        """Add what follows the numbers to the finished file."""

    def companion(self) -> tuple[str, bytes] | None:
        """The suffix and the contents of a file that goes beside it. Without contents, none may stay there."""
        return None

    def others_in(self, path: str) -> str:
        """What an existing file holds that is not bri's, for a message."""
        return ""


def slabs(values: Storage, first: int, height: int, width: int) -> Iterator[tuple[slice, Array]]:
    """One part of a result, a few rows at a time."""
    for rows in bands(height, width * values.dtype.itemsize):
        slab = np.empty((rows.stop - rows.start, width), values.dtype)
        values.read(first + rows.start, 0, slab)
        yield rows, slab
