"""What a job produces, in a form that every writer understands."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.formats.matrix import Labels, Storage, bands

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

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return self.shape[:1] if self.vector else self.shape

    def parts(self) -> Iterator[tuple[int, int, int]]:
        """First row, height and width of each separate matrix."""
        if self.edges is None:
            yield 0, *self.shape
        else:
            yield from ((start, stop - start, stop - start) for start, stop in pairwise(self.edges))


def slabs(values: Storage, first: int, height: int, width: int) -> Iterator[tuple[slice, Array]]:
    """One part of a result, a few rows at a time."""
    for rows in bands(height, width * values.dtype.itemsize):
        slab = np.empty((rows.stop - rows.start, width), values.dtype)
        values.read(first + rows.start, 0, slab)
        yield rows, slab
