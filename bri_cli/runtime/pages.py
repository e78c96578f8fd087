"""Memory for large arrays, which leaves RSS as soon as it is dropped."""

import mmap
from contextlib import suppress

import numpy as np

from bri_cli.blas import Array, DType

Pages = mmap.mmap | bytearray


def new_pages(size: int) -> Pages:
    """Memory that goes back to the system when it is dropped, which malloc does not promise."""
    if size < 1 << 16:
        return bytearray(size)
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return pages


def allocate(count: int, dtype: DType) -> Array:
    return np.frombuffer(new_pages(count * dtype.itemsize), dtype)
