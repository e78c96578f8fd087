"""Which tasks are finished: a byte a task, written when it ends."""

import os

_DONE = b"\xa5"


class Journal:
    def __init__(self, descriptor: int | None, offset: int = 0) -> None:
        """The marks start at `offset` in an open file. Without a file, nothing is remembered."""
        self._descriptor, self._offset, self._marks = descriptor, offset, b""
        if descriptor is not None:
            self._marks = os.pread(descriptor, max(0, os.fstat(descriptor).st_size - offset), offset)

    def __contains__(self, index: int) -> bool:
        return self._marks[index : index + 1] == _DONE

    def add(self, index: int) -> None:
        if self._descriptor is not None:
            os.pwrite(self._descriptor, _DONE, self._offset + index)
