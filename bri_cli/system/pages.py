"""Memory for large arrays, which leaves RSS as soon as it is dropped."""

import mmap
import sys
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

Pages = mmap.mmap | bytearray


def new_pages(size: int) -> Pages:
    """Memory that goes back to the system when it is dropped, which malloc does not promise."""
    if size < 1 << 16:
        return bytearray(size)
    if sys.platform == "win32":
        return mmap.mmap(-1, size)
    else:
        pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        with suppress(AttributeError, OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
        return pages


def allocate(count: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    return np.frombuffer(new_pages(count * dtype.itemsize), dtype)
