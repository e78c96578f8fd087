"""Cutting large arrays into pieces that are small enough to be temporaries."""

from collections.abc import Iterator
from typing import Any

import numpy as np

SLAB_BYTES = 1 << 19  # the size of a temporary array


def spans(start: int, stop: int, step: int) -> Iterator[slice]:
    """Slices of length `step` that cover start to stop. The last may be shorter."""
    for first in range(start, stop, step):
        yield slice(first, min(first + step, stop))


def bands(rows: int, row_bytes: int) -> Iterator[slice]:
    """Runs of rows that each fit in a slab."""
    return spans(0, rows, max(1, SLAB_BYTES // max(1, row_bytes)))


def on_diagonal(row: int, column: int, shape: tuple[int, ...]) -> np.ndarray[Any, Any]:
    """The rows of a matrix whose diagonal entry lies in the piece of this shape at (row, column)."""
    return np.arange(max(row, column), min(row + shape[0], column + shape[1]))


def widened(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The same kind of number, in at least double precision."""
    return np.result_type(dtype, np.float64)
