"""Binary numbers that can only be read in order, from a compressed stream."""

from typing import IO

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import InputError

Stream = IO[bytes]


def take(stream: Stream, count: int, dtype: DType, name: str) -> Array:
    """The next `count` numbers."""
    data = stream.read(count * dtype.itemsize)
    if len(data) != count * dtype.itemsize:
        raise InputError(f"{name} is truncated: it holds less than its header promises; copy it again.")
    return np.frombuffer(data, dtype)
