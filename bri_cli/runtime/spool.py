"""Input that can only be read in order is decoded once, to a spool with random access."""

import os
from contextlib import nullcontext

import numpy as np
import xxhash

from bri_cli.blas import Array, DType
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.pace import counted_elsewhere
from bri_cli.formats.source import Source
from bri_cli.formats.storage import Held, Sink
from bri_cli.runtime.progress import Progress
from bri_cli.runtime.store.state import read_note, write_note
from bri_cli.slabs import SLAB_BYTES
from bri_cli.system import files, heap
from bri_cli.units import MIB

SMALL_SPOOL = 2 * MIB  # up to this size it is in memory, not on disk
HELD = 12 * MIB  # what the bound of --k has room for; a larger result in memory comes on top of it


def spool_bytes(matrix: Source) -> int:
    base = matrix.storage.base
    return base.shape[0] * base.shape[1] * base.dtype.itemsize if base.sequential else 0


def is_read_in_place(matrix: Source) -> bool:
    """Whether a job without scratch decodes parts of a large file as it needs them, and makes no copy."""
    base = matrix.storage.base
    needed = spool_bytes(matrix)
    return needed > HELD and base.seekable and base.memory < needed


def copied_bytes(matrix: Source, *, scratch: bool) -> int:
    """The disk that the decoded copy of an input takes, in a job with or without a scratch folder."""
    needed = spool_bytes(matrix)
    if scratch or (needed > HELD and not is_read_in_place(matrix)):
        return needed
    return 0


def temporary_file(folder: str, shape: tuple[int, int], dtype: DType) -> RawFile:
    """Zeros in a file without a name, which vanishes with the process."""
    descriptor = files.nameless(folder)
    try:
        files.truncate(descriptor, shape[0] * shape[1] * dtype.itemsize)
        return RawFile(folder, shape, dtype, 0, descriptor)
    finally:
        os.close(descriptor)


class _Counted:
    def __init__(self, sink: Sink, progress: Progress) -> None:
        self.sink = sink
        self.progress = progress

    def write(self, row: int, column: int, values: Array) -> None:
        self.sink.write(row, column, values)
        self.progress.advance(values.size)

    def add(self, rows: Array, columns: Array, values: Array) -> bool:
        self.progress.advance(values.size)
        return self.sink.add(rows, columns, values)


def decode(matrix: Source, sink: Sink, progress: Progress | None = None) -> None:
    base = matrix.storage.base
    progress = progress or Progress(visible=False)
    progress.label = "decode"
    progress.begin(base.listed or base.shape[0] * base.shape[1] / (2 if matrix.mirror else 1))
    with counted_elsewhere() if progress.visible else nullcontext():
        base.stream(_Counted(sink, progress))
    heap.trim()


def in_memory(matrix: Source) -> Source:
    base = matrix.storage.base
    copy = Held(np.zeros(base.shape, base.dtype))
    decode(matrix, copy)
    return matrix.rebased(copy)


def with_random_access(matrix: Source, folder: str, most_held: int, progress: Progress | None = None) -> Source:
    """For a job without a scratch folder."""
    base = matrix.storage.base
    needed = spool_bytes(matrix)
    if not needed:
        return matrix
    if needed <= most_held:
        return in_memory(matrix)
    copy = temporary_file(folder, base.shape, base.dtype)
    decode(matrix, copy, progress)
    return matrix.rebased(copy)


def kept_copy(matrix: Source, path: str, progress: Progress) -> RawFile:
    """The decoded numbers in a scratch folder, where a run that continues this one finds them."""
    base = matrix.storage.base
    note = read_note(path + ".json")
    progress.note(f"reading {matrix.name}")
    if not (note and os.path.exists(path) and note.get("numbers") == _file_digest(path)):
        decode(matrix, RawFile.create(path, base.shape, base.dtype), progress)
        write_note(path + ".json", {"numbers": _file_digest(path)})
    return RawFile(path, base.shape, base.dtype)


def _file_digest(path: str) -> str:
    digest = xxhash.xxh3_64()
    with open(path, "rb", buffering=0) as stream:
        while data := stream.read(SLAB_BYTES):
            digest.update(data)
    return digest.hexdigest()
