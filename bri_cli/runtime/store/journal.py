"""Which tasks are finished: a byte a task, written when it ends."""

import os
from collections.abc import Sequence
from pathlib import Path

from bri_cli.system import files

_DONE = b"\xa5"


class Journal:
    """The marks that are in the file `path` now."""

    def __init__(self, path: str | None) -> None:
        self._marks = Path(path).read_bytes() if path and os.path.exists(path) else b""

    def __contains__(self, index: int) -> bool:
        return self._marks[index : index + 1] == _DONE


def mark(path: str, indices: Sequence[int]) -> None:
    descriptor = files.open_file(path, files.CREATE)
    try:
        first = min(indices)
        count = max(indices) + 1 - min(indices)
        marks = bytearray(files.bytes_at(descriptor, count, first).ljust(count, b"\0"))
        for index in indices:
            marks[index - first] = _DONE[0]
        files.write_at(descriptor, bytes(marks), first)
    finally:
        os.close(descriptor)
