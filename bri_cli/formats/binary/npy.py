"""NumPy's .npy. Only the header is interpreted, so nothing is ever unpickled."""

import math
import os
import zipfile
import zlib
from dataclasses import replace
from functools import partial
from io import BytesIO
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from bri_cli.blas import DType
from bri_cli.errors import InputError
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.limits import MAX_HEADER, MAX_LABEL
from bri_cli.formats.source import Labels, Source, as_labels
from bri_cli.formats.storage import Held

ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


def read_header(stream: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, DType]:
    try:
        major, _ = npy.read_magic(stream)
        size = stream.read(2 if major == 1 else 4)
        length = int.from_bytes(size, "little")
        if length > MAX_HEADER or major > 3:
            raise ValueError(f"version {major}, {length:,} bytes; the limit is {MAX_HEADER:,}")
        reader = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, fortran, dtype = reader(BytesIO(size + stream.read(length)))
        if min(shape, default=0) < 0:
            raise ValueError(f"shape {shape}")
    except Exception as error:  # NumPy lets the errors of Python's own parser through
        cause = str(error).splitlines()[0][:120] if str(error) else type(error).__name__
        raise InputError(f"{name} has a truncated or damaged .npy header ({cause}); save it again.") from error
    return shape, fortran, dtype


def array_entry(path: str, name: str, stream: IO[bytes], size: int, layout: str, storage: Any) -> Entry:
    shape, fortran, dtype = read_header(stream, path)
    offset = stream.tell()
    needed = offset + math.prod(shape) * dtype.itemsize

    def open_matrix() -> Source:
        if size < needed:
            raise InputError(
                f"{path} is truncated: its header promises {needed:,} bytes and it holds {size:,}; "
                "copy or save it again."
            )
        stored = (shape[0], 1) if len(shape) == 1 else shape[::-1] if fortran else shape
        turned = fortran and len(shape) == 2
        return Source(storage(stored, dtype, offset), path, transposed=turned, vector=len(shape) == 1)

    def words() -> Labels:
        sink = Held(np.empty((shape[0], 1), dtype))
        storage(sink.shape, dtype, offset).stream(sink)
        return as_labels(sink.values)

    order = "Fortran" if fortran else "C"
    entry = Entry(name, shape, dtype.name, f"{layout}, {order} order", open_matrix, numeric=dtype.kind in "biufc")
    listed = dtype.kind in "SU" and len(shape) == 1 and 0 < dtype.itemsize <= 4 * MAX_LABEL and size >= needed
    return replace(entry, words=words) if listed else entry


def entries(path: str, hints: Hints) -> list[Entry]:
    with open(path, "rb") as stream:
        name = os.path.basename(path)
        size = os.path.getsize(path)
        return [array_entry(path, name, stream, size, ".npy", partial(RawFile, path))]
